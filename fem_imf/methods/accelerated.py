"""The default method: trust-region cycles, with seeded restarts and symmetry breaking."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_imf.check.stationarity import SMALL
from fem_imf.check.verdict import Verdict
from fem_imf.errors import ConvergenceError, require_count
from fem_imf.methods.base import Diverged, Method, Run, SearchContext
from fem_imf.methods.starts import Ascent, exits, leave, towards_uniform
from fem_imf.methods.string import summits
from fem_imf.methods.trust_cycle import Attempt
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem

_KICK = 0.25  # in extents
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


@dataclass(frozen=True)
class Climbing(Method):
    """The default method without restarts, made to leave a stationary state in one given way."""

    ascent: Ascent = field(repr=False)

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
        ascent: Ascent | None,
    ) -> None:
        self._problem, self._context, self._guess = problem, context, point.x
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
                if self._restarted == self._restarts:
                    raise
                point = self._restart()
            else:
                self.modes, self.eigenvalue = (
                    self._attempt.tracker.vectors,
                    self._attempt.eigenvalue,
                )
                return point

    def redirect(self, point: Point, verdict: Verdict) -> Point | None:
        index = self._context.index
        if verdict.index < index and not verdict.admits(index):
            if self._restarted == self._restarts:
                return None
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

    def _renew(self, point: Point, ascent: Ascent | None) -> None:
        self._context.scale = point.scale
        self._attempt = Attempt(self._problem, point, self._context, ascent)

    def _restart(self) -> Point:
        self._starts = self._starts or self._fresh_starts()
        self._restarted += 1
        return next(self._starts)

    def _fresh_starts(self) -> Iterator[Point]:
        """Starts near the minimum below the guess. Each is made the present attempt's."""
        guess = Point(self._problem.system, self._guess)
        faint, faintest = (guess.moved(fade * towards_uniform(guess)) for fade in (0.7, 0.97))
        uniform = self._minimum(faintest)
        base = self._base or self._minimum(guess) or self._minimum(faint) or uniform
        base = base or (faintest if faintest.finite else guess)
        scale = base.scale
        # A string to another minimum is the surest way out of a deep one.
        if self._context.index == 1 and uniform and scale.size(uniform.x - base.x) > _KICK:
            self._context.factors.discard()
            for summit in summits(base, uniform, 0)[:1]:
                self._renew(summit, None)
                yield summit
        for number in itertools.count():
            self._renew(base, None)
            generators = self._problem.symmetries.generators(base, scale)
            modes = self._attempt.tracker.update(base, scale, generators, 0.01).vectors
            convex = self._attempt.relaxation.convex.at(base, scale)
            ascent = next(itertools.islice(exits(base, modes, convex, scale), number, None))
            self._renew(base, ascent)
            yield leave(base, ascent.direction, _KICK / 4, scale)

    def _minimum(self, point: Point) -> Point | None:
        """Roughly the minimum below a field, if there is one."""
        if not point.finite:
            return None
        try:
            context = SearchContext(0, point.scale, 0.0, lambda *_: None, self._context.factors)
            attempt = Attempt(self._problem, point, context, None)
            for _ in range(15):
                point = attempt.cycle(point)
                context.scale = point.scale
                if point.scale.error(point.gradient) < SMALL:
                    break
        except (Diverged, ConvergenceError):
            return None
        return point
