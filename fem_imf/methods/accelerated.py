"""The default method: trust-region cycles, with seeded restarts and symmetry breaking."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_imf.errors import ConvergenceError, require_count
from fem_imf.methods.base import Diverged, Goal, Method, Run
from fem_imf.methods.starts import Push, exits, towards_uniform
from fem_imf.methods.string import summits
from fem_imf.methods.trust_cycle import Attempt, leave
from fem_imf.parallel import peak
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.spectrum.index import Spectrum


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

    def start(self, problem: Problem, point: Point, goal: Goal) -> Run:
        """Begin a search."""
        return _Restarting(problem, point, goal, self.restarts, None)


@dataclass(frozen=True)
class Climbing(Method):
    """The default method without restarts, made to leave a stationary state in one given way."""

    push: Push = field(repr=False)

    def start(self, problem: Problem, point: Point, goal: Goal) -> Run:
        """Begin a search."""
        return _Restarting(problem, point, goal, 0, self.push)


class _Restarting(Run):
    """Attempts, one after another, and the ways out of a stationary point of the wrong index."""

    def __init__(
        self, problem: Problem, point: Point, goal: Goal, restarts: int, push: Push | None
    ) -> None:
        self._problem, self._goal, self._guess = problem, goal, point.x
        self._restarts, self._most_kicks = restarts if goal.index else 0, 3 + 2 * restarts
        self._attempt = Attempt(problem, point, goal, push)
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

    def redirect(self, point: Point, spectrum: Spectrum) -> Point | None:
        index = self._goal.index
        if spectrum.index < index:
            if self._restarted == self._restarts:
                return None
            self._base = self._base or point
            return self._restart()
        if self._kicks == self._most_kicks:
            return None
        # Symmetry has held the field on a ridge. A seeded kick breaks it.
        self._kicks += 1
        extra = spectrum.physical.vectors[index : max(spectrum.index, index + 1)]
        weights = np.random.default_rng(self._kicks).uniform(0.2, 0.5, len(extra) - 1)
        self._renew(point, None)
        kick = extra[0] + weights / np.arange(1, len(extra)) @ extra[1:]
        return leave(point, kick, 0.25 * self._attempt.relaxation.reach(point))

    def release(self) -> None:
        self._attempt.relaxation.convex.release()

    def close(self) -> None:
        self.release()
        self._starts = None  # it refers to this run

    def _renew(self, point: Point, push: Push | None) -> None:
        self.release()
        self._goal.scale = point.scale
        self._attempt = Attempt(self._problem, point, self._goal, push)

    def _restart(self) -> Point:
        self.release()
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
        # A string to another minimum is the surest way out of a deep one.
        distance = 0.0 if uniform is None else peak(guess.system.comm, uniform.x - base.x)
        if self._goal.index == 1 and uniform is not None and distance > 0.3 * base.scale.amplitude:
            for summit in summits(base, uniform, 0)[:1]:
                self._renew(summit, None)
                yield summit
        for number in itertools.count():
            self._renew(base, None)
            attempt, scale = self._attempt, base.scale
            modes = attempt.tracker.update(base, scale, attempt.generators(base), 0.01).vectors
            convex, size = attempt.relaxation.convex.at(base, scale), attempt.relaxation.reach(base)
            push = next(itertools.islice(exits(base, modes, convex, 0.4 * size), number, None))
            self._renew(base, push)
            yield leave(base, push.direction, 0.1 * scale.amplitude)

    def _minimum(self, point: Point) -> Point | None:
        """Roughly the minimum below a field, if there is one."""
        if not point.finite:
            return None
        attempt = Attempt(self._problem, point, Goal(0, point.scale, 0.0, lambda *_: None), None)
        try:
            for _ in range(15):
                point = attempt.cycle(point)
                if point.residual < 1e-3 * point.scale.force:
                    break
        except (Diverged, ConvergenceError):
            return None
        finally:
            attempt.relaxation.convex.release()
        return point
