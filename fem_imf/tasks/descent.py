"""`descend`: the two minima that a saddle joins, and the path between them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_imf.check.examine import examine
from fem_imf.errors import warn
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
        top = given_state(problem, saddle, "The saddle", 1)
        link = joined(top, *(down_one_side(problem, top, sign) for sign in (-1, 1)))
        if verbose:
            report(problem.system.comm, link.summary)
        first, last = link.ends
        drop = last.state.energy - first.state.energy
        if drop > 1e-9 * (link.saddle.state.energy - first.state.energy):
            link = link.reversed()
        return as_transition([link.ends[0], link.saddle, link.ends[1]], [link])


@dataclass(frozen=True)
class Side:
    """Where the flow from a saddle ends, points on the way, and whether it had to coast."""

    minimum: CriticalPoint
    points: list[Point]
    coasted: bool


@dataclass(frozen=True)
class Link:
    """A saddle, the minima on either side of it, and points on the flow from one to the other."""

    saddle: CriticalPoint
    ends: tuple[CriticalPoint, CriticalPoint]
    points: list[Point]
    coasted: bool

    def reversed(self) -> "Link":
        """The same link, the other way round."""
        return Link(self.saddle, self.ends[::-1], self.points[::-1], self.coasted)

    @property
    def summary(self) -> str:
        """Its three energies, in a line."""
        energies = (f"{found.state.energy:.10g}" for found in (self.saddle, *self.ends))
        return "the saddle at {} leads down to {} and {}".format(*energies)


def down_one_side(
    problem: Problem, saddle: CriticalPoint, sign: int, *, coasting: bool = False
) -> Side:
    """Follow the flow along ± the unstable mode; past the mesh's pinning if `coasting`."""
    start, mode = saddle.point, sign * saddle.verdict.physical.vectors[0]
    pinned, points = coasting or bool(saddle.verdict.pinned[~saddle.verdict.symmetric][0]), []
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
    return Side(minimum, [*points[:: len(points) // _KEPT + 1], minimum.point], coasting)


def joined(saddle: CriticalPoint, first: Side, last: Side) -> Link:
    """The link from the end of one side to the end of the other."""
    points = [*first.points[::-1], saddle.point, *last.points]
    return Link(saddle, (first.minimum, last.minimum), points, first.coasted or last.coasted)


def as_transition(chain: Sequence[CriticalPoint], links: Sequence[Link], **rest: Any) -> Transition:
    """The record of minima and saddles in turn, and of the links that run through them."""
    system = chain[0].point.system
    points, steps = links[0].points[:1], [0.0]
    for link in links:
        points += link.points[1:]
        steps += [system.metric.length(b.x - a.x) for a, b in itertools.pairwise(link.points)]
    for found in chain:
        found.verdict.warn()
    if any(link.coasted for link in links):
        warn(
            "The mesh pins an interface in every cell on this way. The minima and saddles that it "
            "makes were passed over, and the barrier is uncertain by their height. Refine the mesh."
        )
    path = Path(
        tuple(point.function() for point in points),
        np.array([point.energy for point in points]),
        np.cumsum(steps),
    )
    return Transition(tuple(found.state for found in chain), path, **rest)
