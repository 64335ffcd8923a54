"""The default method: trust-region cycles, with seeded restarts and symmetry breaking."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_imf.check.verdict import Verdict
from fem_imf.errors import ConvergenceError, require_count
from fem_imf.methods.base import Diverged, Method, Run, SearchContext
from fem_imf.methods.trust_cycle import Attempt
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.ways.directions import leave
from fem_imf.ways.guesses import WaysOut, relaxed, up_from
from fem_imf.ways.nuclei import Guess
from fem_imf.ways.phases import quench

_KICK = 0.25  # in extents
_FROM_EACH_BATCH = 4  # guesses, before a restart turns to another kind
_HILL_KICKS = 2  # then a pinned symmetry is reported as it is


@dataclass(frozen=True)
class Accelerated(Method):
    """The default method. It needs no step size, shift or constant.

    Attributes:
        restarts: How often a search that runs away, stalls or ends at too low an index may start
            afresh, from a minimum near the guess. With 0 it fails instead.
    """

    restarts: int = 10

    def __post_init__(self) -> None:
        require_count("restarts", self.restarts, 0)

    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a search."""
        return _Restarting(problem, point, context, self.restarts, None)


@dataclass(frozen=True, eq=False)
class Climbing(Method):
    """The default method without restarts, made to climb in one given direction."""

    ascent: Array = field(repr=False)

    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a search."""
        return _Restarting(problem, point, context, 0, self.ascent)


class _Restarting(Run):
    """Attempts, one after another, and the ways out of a stationary point of the wrong index."""

    quadratic = True

    def __init__(
        self,
        problem: Problem,
        point: Point,
        context: SearchContext,
        restarts: int,
        ascent: Array | None,
    ) -> None:
        self._problem, self._context, self._guess = (
            problem,
            context,
            Point(point.system, point.x, point.start),
        )
        self._restarts, self._most_kicks = restarts if context.index else 0, 3 + 2 * restarts
        self._attempt = Attempt(problem, point, context, ascent)
        self._base: Point | None = None
        self._starts: Iterator[Point] | None = None
        self._restarted = self._kicks = 0
        self.modes = self._attempt.tracker.vectors

    def cycle(self, point: Point) -> Point:
        while True:
            try:
                point = self._attempt.cycle(point)
            except (Diverged, ConvergenceError):
                if (fresh := self._restart()) is None:
                    raise
                point = fresh
            else:
                self.modes, self.eigenvalue = (
                    self._attempt.tracker.vectors,
                    self._attempt.eigenvalue,
                )
                return point

    def redirect(self, point: Point, verdict: Verdict) -> Point | None:
        index = self._context.index
        if verdict.index < index and not verdict.admits(index):
            self._base = self._base or point
            return self._restart()
        # Symmetry has held the field on a ridge, or on a hill of the mesh's pinning. A seeded kick
        # breaks it.
        on_hill = verdict.admits(index)
        if self._kicks >= (min(_HILL_KICKS, self._most_kicks) if on_hill else self._most_kicks):
            return None
        self._kicks += 1
        extra = verdict.physical.vectors[index : max(verdict.index, index + 1)]
        extra = verdict.pairs.vectors[verdict.on_hill] if on_hill else extra
        extra = extra / np.array([[point.fraction(mode, point.scale)] for mode in extra])
        weights = np.random.default_rng(self._kicks).uniform(0.2, 0.5, len(extra) - 1)
        self._renew(point, None)
        self._attempt.avoids_hills = on_hill
        kick = extra[0] + weights / np.arange(1, len(extra)) @ extra[1:]
        return leave(point, kick, _KICK, point.scale)

    def close(self) -> None:
        self._starts = None  # it refers to this run

    def _renew(self, point: Point, ascent: Array | None) -> None:
        self._context.scale = point.scale
        self._attempt = Attempt(self._problem, point, self._context, ascent)

    def _restart(self) -> Point | None:
        if self._restarted == self._restarts:
            return None
        self._context.factors.discard()
        self._starts = self._starts or self._fresh_starts()
        self._restarted += 1
        return next(self._starts, None)

    def _fresh_starts(self) -> Iterator[Point]:
        """Starts on the ways out of the minimum below the guess. Each becomes the attempt's."""
        problem, guess = self._problem, self._guess
        # If the energy is unbounded below the guess, there may be a minimum below a fainter one.
        faint = (guess.moved_within(-fade * guess.x) for fade in (0.0, 0.7, 0.97))
        base = self._base or next(
            filter(None, (quench(problem, point, []) for point in faint)), None
        )
        if base is None:
            return
        if self._context.index == 1:
            batches: Iterable[list[Guess]] = WaysOut(problem, base)
        else:
            batches = [up_from(problem, base, self._context.index - 1)]
        for batch in batches:
            for found in batch[:_FROM_EACH_BATCH] if self._context.index == 1 else batch:
                start = relaxed(problem, found)
                self._renew(start, found.tangent)
                yield start
