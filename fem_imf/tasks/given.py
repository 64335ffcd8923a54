"""Checks the stationary states that a user hands to a task."""

from typing import Any

from fem_imf.errors import InputError
from fem_imf.methods.accelerated import Accelerated
from fem_imf.parallel import peak
from fem_imf.problem.fields import as_point
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.results import State
from fem_imf.spectrum.index import examine
from fem_imf.tasks.analysis import Recorder, loosest
from fem_imf.tasks.search import Found, Search, Settings


def proven(problem: Problem, point: Point, index: int | None = None) -> Found:
    """The record of a point that is stationary or all but so, with `index` if it admits that."""
    recorder, tolerance = Recorder(problem), point.scale.tolerance
    spectrum = examine(problem, point, modes=1, stationary=True)
    index = index if index is not None and spectrum.admits(index) else spectrum.index
    if point.residual > tolerance:
        return Search(problem, Settings(index, Accelerated(restarts=0))).run(point)
    point.forget_hessian()
    return Found(recorder.state(point, spectrum, tolerance, True, index=index), point, spectrum)


def finish(problem: Problem, summit: Point) -> Found:
    """The transition state near the summit of a string."""
    return Search(problem, Settings(1, Accelerated(restarts=0), max_cycles=100)).run(summit)


def given_state(problem: Problem, given: Any, name: str, index: int | None = None) -> Found:
    """A state that must be stationary, and of this index if one is named."""
    point = as_point(problem.system, given, name)
    if point.residual > loosest(point):
        raise InputError(
            f"{name} is not stationary in this problem (residual {point.residual:.2g}). Pass a "
            "result of find_saddle or find_minimum, found with the present parameters."
        )
    found = proven(problem, point, index)
    if index is not None and found.state.index != index:
        cure = "find_minimum" if index == 0 else "find_saddle"
        raise InputError(f"{name} has index {found.state.index}, not {index}. Get it from {cure}.")
    return found


def given_minimum(problem: Problem, given: Any, name: str) -> Found:
    """A minimum, or the one below a field that is not stationary."""
    point = as_point(problem.system, given, name)
    if point.residual <= point.scale.tolerance or (isinstance(given, State) and given.index > 0):
        return given_state(problem, given, name, 0)
    return Search(problem, Settings(0)).run(point)


def require_same_mass(problem: Problem, a: Any, b: Any) -> None:
    """Refuse two states that no path with conserved mass can join."""
    system = problem.system
    if not len(system.space.mass_rows):
        return
    points = [as_point(system, given, "A state") for given in (a, b)]
    # A guess is shifted to the problem's mean, but a State is taken at its word.
    first, second = (
        system.masses.means(given.phi.x.array if isinstance(given, State) else system.local(p.x))
        for given, p in zip((a, b), points, strict=True)
    )
    if abs(first - second).max() > 1e-9 * sum(peak(system.comm, p.x) for p in points):
        raise InputError(
            f"The two states have different masses (means {first} and {second}), and this problem "
            "conserves mass. Find both with the same mean=."
        )
