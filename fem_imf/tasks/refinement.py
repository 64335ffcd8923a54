"""`refine`: a result on a mesh that is fine enough for it."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from fem_imf.check.identity import Identity
from fem_imf.check.stationarity import NEGLIGIBLE
from fem_imf.errors import ConvergenceError, InputError, require_count, require_number, warn
from fem_imf.methods.base import Method
from fem_imf.parallel import dot, report
from fem_imf.problem.guesses import from_local
from fem_imf.problem.locating import ancestors
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.problem.subdividing import can_subdivide, largest_share, subdivided
from fem_imf.problem.transfer import carried
from fem_imf.problem.transplant import Transplant
from fem_imf.results import Level, Refinement, State, Transition
from fem_imf.tasks.descent import Link, as_transition, down_one_side, joined
from fem_imf.tasks.estimate import Estimate, Estimator, deciding, figure, kept_means
from fem_imf.tasks.search import CriticalPoint, Search, Settings, require_method

_RTOL = 1e-3
_DOUBT = 0.05  # the share of each state's estimate that may be missing from it
_SHARES = 0.3, 0.85  # of the error, that the cells which are divided hold
_AIM = 0.6  # the share of the tolerance that the last refinement aims for
_HIGHEST = {1: 12, 2: 10, 3: 6}  # degree, by the dimension of the cells
_MOST_MESHES = 60
# A state is still itself if it has changed by no more than a move of a cell does, or than these
# shares of its own variation and of its amplitude.
_VARIATION, _AMPLITUDE = 0.3, 0.05
_NONLINEAR = 0.1  # or if the force on the way departs from a line by less than this share


def refine(
    problem: Problem,
    result: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_unknowns: int = 500_000,
    method: Method | None = None,
    verbose: bool = True,
) -> Refinement:
    """Follow a result to finer meshes, until its estimated error meets a tolerance.

    Flat simplices are divided where the error is. Other cells get a higher degree. The index is
    checked on every mesh.

    Args:
        problem: The problem. It is not changed.
        result: A `State`, for its energy, or a `Transition`, for its barrier.
        rtol: The error that will do, as a share of that figure. With neither tolerance, 1e-3.
        atol: Or as an energy. With both, the larger will do.
        max_unknowns: The most that the problem may have. The estimate takes a higher degree.
        method: That of the search for each state on each mesh; see `find_saddle`.
        verbose: Print a line for each mesh, on rank 0.

    Raises:
        ConvergenceError: The cap was reached, or the state changed its nature. The error's
            `refinement` is the best so far, and its `state` is that one's state or saddle.
    """
    rtol = _RTOL if rtol is None and atol is None else rtol
    rtol, atol = (
        0.0 if value is None else require_number(name, value, positive=True)
        for name, value in (("rtol", rtol), ("atol", atol))
    )
    require_count("max_unknowns", max_unknowns)
    require_method(method)
    with working_on(problem):
        ladder = _Ladder(problem, result, method, verbose)
        try:
            ladder.climb(rtol, atol, max_unknowns)
            return ladder.outcome(quiet=False)
        except ConvergenceError as reason:
            best = ladder.outcome(quiet=True)
            state = best.result if isinstance(best.result, State) else best.result.saddle
            error = ConvergenceError(
                f"{str(reason).rstrip('.')}. This error's `refinement` is the best so far, with "
                f"{best.history[-1].unknowns:,} unknowns and an error of about {best.error:.2g}.",
                state,
            )
            error.refinement = best
            raise error from None


class _Ladder:
    """The meshes in turn. Each gets its data from the user's own problem."""

    def __init__(self, problem: Problem, result: Any, method: Method | None, verbose: bool) -> None:
        self._root, self._given, self._method, self._verbose = problem, result, method, verbose
        self._started = time.perf_counter()
        self._first = self._states = deciding(problem, result)
        self._problem, self._transplant, self._raised = (
            problem,
            Transplant(problem, problem.V.mesh),
            0,
        )
        self._history: list[Level] = []
        self._dividing = can_subdivide(problem.V.mesh)

    def climb(self, rtol: float, atol: float, most: int) -> None:
        """Refine until the tolerance is met."""
        for _ in range(_MOST_MESHES):
            value, estimate = figure([found.state.energy for found in self._states]), None
            tolerance = max(atol, rtol * abs(value))
            try:
                estimator = Estimator(self._problem, self._transplant, self._raised, self._method)
                estimate = estimator(self._states, careful=False)
                if _bound(estimate) <= tolerance:
                    estimate = estimator.reconsidered(self._states, estimate)
            finally:
                self._note(value, estimate)
            if _bound(estimate) <= tolerance and not estimate.rough:
                return
            if max(abs(value), estimate.parts) <= _least_energy(self._states[0].point):
                return  # it is zero, so a relative error means nothing
            if estimate.parts < 1e-13 * max(abs(found.state.energy) for found in self._states):
                raise ConvergenceError("Round-off is reached before the tolerance. Ask for less")
            self._step(estimate, tolerance, most)
        raise ConvergenceError(f"The error did not settle on {_MOST_MESHES} meshes")

    def _note(self, value: float, estimate: Estimate | None) -> None:
        system, V = self._problem.system, self._problem.V
        level = Level(
            unknowns=_unknowns(V),
            cells=V.mesh.topology.index_map(V.mesh.topology.dim).size_global,
            degree=system.components.degree,
            value=value,
            error=np.nan if estimate is None else estimate.error,
            seconds=system.comm.bcast(time.perf_counter() - self._started),
        )
        self._history.append(level)
        if self._verbose:
            report(system.comm, level.line("energy" if len(self._states) == 1 else "barrier"))

    def _step(self, estimate: Estimate, tolerance: float, most: int) -> None:
        """Go on to the next mesh or degree."""
        transplant, raised = self._transplant, self._raised
        if self._dividing:
            transplant = Transplant(self._root, self._divided(estimate, tolerance))
        elif self._problem.system.components.degree >= _HIGHEST[transplant.mesh.topology.dim]:
            raise ConvergenceError("The highest degree is reached. Start from a finer mesh")
        else:
            raised += 1
        if (count := _unknowns(V := transplant.space(raised))) > most:
            raise ConvergenceError(
                f"The next mesh has {count:,} unknowns. Raise max_unknowns (now {most:,}), or the "
                "tolerance"
            )
        try:
            problem = transplant.problem(raised, V)
        except InputError as error:
            if not self._dividing or "periodic sides" not in str(error):
                raise
            self._dividing = False  # a face with two longest edges was divided unlike its partner
            return self._step(estimate, tolerance, most)
        parents = ancestors(self._problem.V.mesh, V.mesh)
        with working_on(problem) as system:
            guesses = (carried(field, system.components, parents) for field in estimate.fields)
            states = [
                self._followed(problem, transplant, first, guess)
                for first, guess in zip(self._first, guesses, strict=True)
            ]
        self._problem, self._transplant, self._raised, self._states = (
            problem,
            transplant,
            raised,
            states,
        )
        return None

    def _divided(self, estimate: Estimate, tolerance: float) -> Any:
        system = self._problem.system
        left = 4.0**-system.components.degree  # of a cell's error, once it is divided
        share = float(
            np.clip((1 - _AIM * tolerance / (_bound(estimate) or 1.0)) / (1 - left), *_SHARES)
        )
        cells = largest_share(system.comm, estimate.indicators, share)
        return subdivided(self._problem.V.mesh, cells, system.constraints.periodic.maps)

    def _followed(
        self, problem: Problem, transplant: Transplant, first: CriticalPoint, guess: Any
    ) -> CriticalPoint:
        """One of the user's states on a new mesh, with the same masses."""
        system, root = problem.system, self._root.system
        problem.refresh()
        original = carried(first.state.phi, system.components, transplant.parents)
        means = kept_means(first.point, system, transplant.parents)
        kind, settings = first.state.kind, Settings.within_task(first.state.index, self._method, 40)
        changed = f"The {kind} at {first.state.energy:.8g} changes its nature on a finer mesh"
        cure = "The coarse mesh may have made it: search again on a finer one"
        try:
            found = Search(problem, settings).run(from_local(system, guess, means))
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{changed}. {str(error).partition('. The best')[0]}. {cure}"
            ) from None
        point, fields = first.point, root.space.fields
        centred = root.constraints.free_values(root.masses.centred(point.local))
        sizes = [point.steps, _VARIATION * centred, _AMPLITUDE * point.scale.units + 0 * centred]
        allowed = np.max([fields.sums(size * root.space.mass(size)) for size in sizes], axis=0)
        before = Point(system, system.constraints.free_values(original), found.point.start)

        def is_near(other: Point) -> bool:
            change = other.x - found.point.x
            return bool(
                np.all(system.space.fields.sums(change * system.space.mass(change)) <= allowed)
            )

        if not (
            is_near(before)
            or _is_linear(found.point, before)
            or is_near(Identity(problem, found.point).closest(from_local(system, original, means)))
        ):
            raise ConvergenceError(
                f"{changed}: it moves to another, at {found.state.energy:.8g}. {cure}"
            )
        return found

    def outcome(self, *, quiet: bool) -> Refinement:
        """The record of the last mesh; without warnings if `quiet`."""
        problem, result = self._problem, self._given
        if problem is not self._root:
            self._transplant.keep_labels()
            result = self._states[0].state
            if isinstance(self._given, Transition):
                try:
                    with working_on(problem):
                        result = self._transition()
                except ConvergenceError:
                    if not quiet:
                        raise
                    result = max(
                        (found.state for found in self._states[1:]), key=lambda s: s.energy
                    )
            elif not quiet:
                replace(self._states[0].verdict, coarse=False).warn()
        return Refinement(problem, result, self._history[-1].error, tuple(self._history))

    def _transition(self) -> Transition:
        """The way on the last mesh, by descent from its saddles."""
        problem, chain, links = self._problem, self._states[:1], []
        means = kept_means(self._first[0].point, problem.system, self._transplant.parents)
        for saddle, end in zip(self._states[1:], self._given.chain[2::2], strict=True):
            local = carried(end.phi, problem.system.components, self._transplant.parents)
            minimum = Search(problem, Settings(0)).run(from_local(problem.system, local, means))
            links.append(_link(problem, saddle, chain[-1], minimum))
            chain += [saddle, minimum]
        chain = [replace(found, verdict=replace(found.verdict, coarse=False)) for found in chain]
        return as_transition(chain, links, exhausted=self._given.exhausted)


def _link(
    problem: Problem, saddle: CriticalPoint, start: CriticalPoint, end: CriticalPoint
) -> Link:
    """The flow down both sides of a saddle, past any place where coarse cells pin it."""
    identities = [Identity(problem, found.point) for found in (start, end)]
    sides, reached = [], []
    for sign in (-1, 1):
        for coasting in (False, True):
            side = down_one_side(problem, saddle, sign, coasting=coasting)
            if any(ends := [identity.matches(side.minimum.point) for identity in identities]):
                break
        sides.append(replace(side, coasted=False))
        reached.append(ends)
    link = joined(saddle, *sides)
    if reached[0][0] and reached[1][1]:
        return link
    if not (reached[1][0] and reached[0][1]):
        warn(
            f"On the final mesh, {link.summary}, and not to both of the minima that it joined. The "
            "mesh is fine only where the barrier needs it; the `path` ends where the flow did."
        )
    return link.reversed() if reached[1][0] or reached[0][1] else link


def _is_linear(point: Point, other: Point) -> bool:
    """Whether the force is all but linear from a stationary point to another field.

    Then that field has no other state near it, however far it is.
    """
    change = other.x - point.x
    linear = dot(point.system.comm, point.hessian(change), change)
    forces = (
        dot(point.system.comm, point.moved(t * change).gradient, change) / t for t in (0.5, 1)
    )
    return all(abs(force - linear) < _NONLINEAR * abs(linear) for force in forces)


def _least_energy(point: Point) -> float:
    """What a negligible correction of the softest field does to the energy."""
    scale = point.scale
    densities = scale.stiffnesses * scale.metric.weights * (NEGLIGIBLE * scale.amplitudes) ** 2
    return float(densities.min() * point.system.space.volume)


def _bound(estimate: Estimate) -> float:
    """The error, with room for a barrier's being the difference of two inexact ones."""
    return abs(estimate.error) + _DOUBT * estimate.parts


def _unknowns(V: Any) -> int:
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs
