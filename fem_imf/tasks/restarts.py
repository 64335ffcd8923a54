"""New starts for a search that has failed, or has ended at the wrong index, by any method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_imf.check.verdict import Verdict
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale
from fem_imf.ways.directions import leave
from fem_imf.ways.guesses import WaysOut, relaxed, up_from
from fem_imf.ways.nuclei import Guess
from fem_imf.ways.phases import quench

_KICK = 0.25  # in extents
_FROM_EACH_BATCH = 4  # guesses, before a restart turns to another kind
_HILL_KICKS = 2  # then a pinned symmetry is reported as it is


@dataclass(frozen=True)
class Start:
    """Where a run begins.

    Attributes:
        point: The field.
        scale: The units to steer by.
        ascent: The direction to climb in while F is convex, if one is known.
        avoids_hills: Whether it has left a maximum of the mesh's pinning, and must not go back.
    """

    point: Point
    scale: Scale
    ascent: Array | None = None
    avoids_hills: bool = False


class Restarts:
    """The starts after the first, for a search from `guess` that may restart `most` times."""

    def __init__(self, problem: Problem, guess: Point, index: int, most: int) -> None:
        self._problem, self._index = problem, index
        self._guess = Point(guess.system, guess.x, guess.start)  # without its Hessian
        self._left, self._most_kicks, self._kicks = most if index else 0, 3 + 2 * most, 0
        self._guesses: Iterator[Guess] | None = None

    def after_failure(self, minimum: Point | None = None) -> Start | None:
        """The next start on a way out of the first minimum met, or of the one below the guess."""
        if not self._left:
            return None
        self._left -= 1
        self._guesses = self._guesses or _ways_out(self._problem, self._guess, minimum, self._index)
        if (guess := next(self._guesses, None)) is None:
            return None
        point = relaxed(self._problem, guess)
        return Start(point, point.scale, guess.tangent)

    def after_wrong_index(self, point: Point, verdict: Verdict) -> Start | None:
        """The start after a stationary point of another index, or on a maximum of the pinning."""
        index, on_hill = self._index, verdict.admits(self._index)
        if verdict.index < index and not on_hill:
            return self.after_failure(point)
        # Symmetry has held the field on a ridge. A seeded kick breaks it.
        if self._kicks >= (_HILL_KICKS if on_hill else self._most_kicks):
            return None
        self._kicks += 1
        extra = verdict.physical.vectors[index : max(verdict.index, index + 1)]
        extra = verdict.pairs.vectors[verdict.on_hill] if on_hill else extra
        extra = extra / np.array([[point.fraction(mode, point.scale)] for mode in extra])
        weights = np.random.default_rng(self._kicks).uniform(0.2, 0.5, len(extra) - 1)
        kick = extra[0] + weights / np.arange(1, len(extra)) @ extra[1:]
        return Start(leave(point, kick, _KICK, point.scale), point.scale, avoids_hills=on_hill)


def _ways_out(problem: Problem, guess: Point, base: Point | None, index: int) -> Iterator[Guess]:
    """Guesses of this index on the ways out of `base`, or else of the minimum below the guess."""
    # If the energy is unbounded below the guess, there may be a minimum below a fainter one.
    faint = (guess.moved_within(-fade * guess.x) for fade in (0.0, 0.7, 0.97))
    base = base or next(filter(None, (quench(problem, point, []) for point in faint)), None)
    if base is None:
        return
    batches: Iterable[list[Guess]] = (
        (batch[:_FROM_EACH_BATCH] for batch in WaysOut(problem, base))
        if index == 1
        else [up_from(problem, base, index - 1)]
    )
    for batch in batches:
        yield from batch
