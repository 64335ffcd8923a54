"""`descend`: the two minima that a saddle joins, and the path between them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_imf.check.examine import examine
from fem_imf.methods.gradient_flow import trace
from fem_imf.parallel import dot, report
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Path, Transition
from fem_imf.tasks.given import given_state
from fem_imf.tasks.search import CriticalPoint, Search, Settings

_KEPT = 30  # the most fields kept of each side
_MOST_RIDGES = 10


def descend(problem: Problem, saddle: Any, *, verbose: bool = True) -> Transition:
    """Follow the gradient flow down both sides of a transition state.

    Args:
        problem: The problem.
        saddle: A stationary state of index 1.
        verbose: Print progress on rank 0.

    Returns:
        The transition, starting from the higher of the two minima.

    Raises:
        ConvergenceError: One side has no minimum.
    """
    with working_on(problem):
        link = link_through(problem, given_state(problem, saddle, "The saddle", 1), verbose)
        first, last = link.ends
        drop = last.state.energy - first.state.energy
        if drop > 1e-9 * (link.saddle.state.energy - first.state.energy):
            link = link.reversed()
        return as_transition([link.ends[0], link.saddle, link.ends[1]], [link])


@dataclass(frozen=True)
class Link:
    """A saddle, the minima on either side of it, and points on the flow from one to the other."""

    saddle: CriticalPoint
    ends: tuple[CriticalPoint, CriticalPoint]
    points: list[Point]

    def reversed(self) -> "Link":
        """The same link, the other way round."""
        return Link(self.saddle, self.ends[::-1], self.points[::-1])


def down_one_side(
    problem: Problem, saddle: CriticalPoint, sign: int
) -> tuple[CriticalPoint, list[Point]]:
    """The minimum at the end of the flow along ± the unstable mode, and points on the way."""
    start, mode = saddle.point, sign * saddle.verdict.physical.vectors[0]
    pinned, points = bool(saddle.verdict.pinned.any()), []
    for _ in range(_MOST_RIDGES):
        descent = trace(problem, start, mode, pinned=pinned)
        start.forget_hessian()
        points += descent.points
        start, pinned = points[-1], False
        # A symmetry of the path has led it onto another saddle. The least noise leads on.
        if not descent.on_ridge or not (verdict := examine(problem, start)).index:
            break
        mode = verdict.physical.vectors[0]
        mode = -mode if dot(problem.system.comm, mode, start.gradient) > 0 else mode
    minimum = Search(problem, Settings(0)).run(start)
    points = [point for point in points[:-1] if point.energy > minimum.state.energy]
    return minimum, [*points[:: len(points) // _KEPT + 1], minimum.point]


def link_through(problem: Problem, saddle: CriticalPoint, verbose: bool) -> Link:
    """Descend both sides."""
    (first, before), (last, after) = (down_one_side(problem, saddle, sign) for sign in (-1, 1))
    if verbose:
        energies = (f"{found.state.energy:.10g}" for found in (saddle, first, last))
        report(problem.system.comm, "the saddle at {} leads down to {} and {}".format(*energies))
    return Link(saddle, (first, last), [*before[::-1], saddle.point, *after])


def as_transition(chain: Sequence[CriticalPoint], links: Sequence[Link]) -> Transition:
    """The record of minima and saddles in turn, and of the links that run through them."""
    system = chain[0].point.system
    points, steps = links[0].points[:1], [0.0]
    for link in links:
        points += link.points[1:]
        steps += [system.metric.length(b.x - a.x) for a, b in itertools.pairwise(link.points)]
    for found in chain:
        found.verdict.warn()
    path = Path(
        tuple(system.function(point.x) for point in points),
        np.array([point.energy for point in points]),
        np.cumsum(steps),
    )
    return Transition(tuple(found.state for found in chain), path)
