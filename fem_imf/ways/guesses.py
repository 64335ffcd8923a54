"""The guesses of saddles between two minima, or out of one. Every task draws on these."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fem_imf.algebra.inverse import Factors
from fem_imf.algebra.sparse import each
from fem_imf.check.identity import Identity
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import ConvexPart, Relaxation
from fem_imf.tracker import ModeTracker
from fem_imf.ways.directions import along_line, leave
from fem_imf.ways.nuclei import Guess, Ways
from fem_imf.ways.phases import Phase, Surroundings, quench
from fem_imf.ways.slides import slides
from fem_imf.ways.string import summits

_FIRST_STEP = 0.1  # of a climb, in extents
_UPWARD = 3  # stable modes that a state of higher index is left along
_SURE = 1e-7  # the `Scale.error` at which a phase is more than a slow place on the way home
#: The batch that says that no other is worth its cost, for as long as the level stands.
ENOUGH: list[Guess] = []
_ALIKE = 0.5  # of a saddle's height: a reflection that differs by more is no near-symmetry
_TWIN = 1e-4  # guesses whose heights agree this well are taken for copies under a symmetry


def between(problem: Problem, start: Point, end: Point) -> list[Guess]:
    """Guesses from the blends of two minima, the lowest first."""
    end = Identity(problem, start).closest(end)
    guesses = list(Ways(start, end.x).guesses())
    # It is the lower phase that has nuclei, in the higher.
    lowest = min((guess.estimate for guess in guesses), default=np.inf)
    if start.energy - end.energy < (lowest - start.energy) / 2:
        guesses += Ways(end, start.x, whole=False).guesses()
    if start.scale.metric.length(end.steps) > start.scale.metric.length(start.steps):
        start, end = end, start
    return _ranked([*guesses, *slides(start, end)], max(start.energy, end.energy))


def by_string(problem: Problem, start: Point, end: Point, seed: int) -> list[Guess]:
    """Guesses from a relaxed path, which can bend in ways that no blend does."""
    end = Identity(problem, start).closest(end)
    return [
        Guess(top, tangent, top.energy, "a string") for top, tangent in summits(start, end, seed)
    ]


def mirrored(problem: Problem, start: Point, saddle: Point, end: Point) -> list[Guess]:
    """A saddle's reflection in the line between its minima: the way round the other side."""
    metric, comm, line = saddle.scale.metric, saddle.system.comm, end.x - start.x
    if not (square := dot(comm, line, metric(line))):
        return []
    aside = saddle.x - start.x - dot(comm, saddle.x - start.x, metric(line)) / square * line
    image = saddle.moved(-2 * aside)
    if saddle.fraction(aside, saddle.scale) < _FIRST_STEP or not image.finite:
        return []
    height = saddle.energy - max(start.energy, end.energy)
    if abs(image.energy - saddle.energy) < _TWIN * height:
        return []
    image = relaxed(problem, Guess(image, line, image.energy, ""))
    if abs(image.energy - saddle.energy) > _ALIKE * height:
        return []
    return [Guess(image, line, image.energy, "a mirror image")]


class WaysOut:
    """The guesses out of a minimum, in batches that cost more and more.

    The ways towards `known` minima are left out.

    Attributes:
        level: The energy of the lowest saddle so far. The owner keeps it current. Once there is
            one, `ENOUGH` follows the last batch that a lower one is likely to come from.
        phases: The other minima that have been seen.
        local_phases: The number of other phases that only part of the domain can take.
    """

    def __init__(self, problem: Problem, home: Point, known: Sequence[Point] = ()) -> None:
        self._problem, self._home, self._known = problem, home, list(known)
        self._surroundings = Surroundings(problem, home, known)
        self._higher: list[Point] = []
        self.level, self.local_phases = np.inf, 0
        self.phases: list[Point] = []

    def __iter__(self) -> Iterator[list[Guess]]:
        home, surroundings = self._home, self._surroundings
        guesses = self._towards(surroundings.plain_phases())
        # One uniform field has no phases but uniform ones, unless it prefers a wavelength.
        searched = not (is_plain(home) and (guesses or self._higher or self._known))
        if searched:
            guesses += self._towards(surroundings.other_phases())
        climbs = [climb(home, v, "a direction that softens") for v in surroundings.directions]
        yield _ranked(guesses + [g for g in climbs if g.estimate < np.inf], home.energy)
        yield from self._uphill()
        while self.level < np.inf:
            yield ENOUGH
        yield [guess for guess in climbs if guess.estimate == np.inf]
        if not searched:
            yield _ranked(self._towards(surroundings.other_phases()), home.energy)
            yield from self._uphill()
        for phase in self.phases:
            yield by_string(self._problem, home, phase, 0)
        modes = surroundings.soft_modes()
        for sign in (1, -1):
            yield [climb(home, sign * mode, "a soft mode") for mode in modes]

    def _towards(self, phases: Iterable[Phase]) -> list[Guess]:
        """The guesses towards the phases that are lower. The others are put off."""
        guesses: list[Guess] = []
        for phase in phases:
            if phase.local:
                self.local_phases += 1
                guesses += Ways(self._home, phase.x, whole=False).guesses()
            elif (
                point := Point(self._home.system, phase.x, phase.start)
            ).energy < self._home.energy:
                guesses += self._between(point)
            else:
                self._higher.append(point)
        return guesses

    def _uphill(self) -> Iterator[list[Guess]]:
        """The guesses towards each higher phase that is below the lowest saddle, and is real."""
        self._higher.sort(key=lambda point: point.energy)
        while self._higher and (point := self._higher.pop(0)).energy < self.level:
            if (phase := quench(self._problem, point, [self._home], _SURE)) is not None:
                yield self._between(phase)

    def _between(self, phase: Point) -> list[Guess]:
        for other in (self._home, *self._known, *self.phases):
            if Identity(self._problem, other).resembles(phase):
                return []
        self.phases.append(phase)
        return between(self._problem, self._home, phase)


def is_plain(state: Point) -> bool:
    """Whether a state is one uniform field, with no preference for a wavelength."""
    system = state.system
    flat = state.variations[0] < _FIRST_STEP * state.scale.amplitudes[0]
    simple = not (system.prefers_wavelength or system.manifold.curved)
    return system.space.fields.count == 1 and simple and bool(flat)


def climb(home: Point, direction: Array, name: str) -> Guess:
    """The hump along a direction; or else a first step along it, with no estimate."""
    if (hump := along_line(home, direction, home.scale)) is not None:
        return Guess(hump.top, direction, hump.top.energy, name)
    return Guess(leave(home, direction, _FIRST_STEP, home.scale), direction, np.inf, name)


def up_from(problem: Problem, state: Point, index: int) -> list[Guess]:
    """First steps from a state towards one above this index, along either side of its low modes."""
    scale = state.scale
    generators = problem.symmetries.generators(state, scale)
    count = min(index + _UPWARD, state.system.space.dimension - len(generators))
    with Factors() as factors:
        tracker = ModeTracker(state.system, count, ConvexPart(factors))
        modes = tracker.update(state, scale, generators, 0.01).vectors[index:]
    return [
        Guess(leave(state, side, _FIRST_STEP, scale), side, np.inf, "a soft mode")
        for mode in modes
        for side in (mode, -mode)
    ]


def _ranked(guesses: list[Guess], floor: float) -> list[Guess]:
    kept: list[Guess] = []
    for guess in sorted(guesses, key=lambda guess: guess.estimate):
        twin = (
            kept and guess.estimate - kept[-1].estimate < _TWIN * (guess.estimate - floor) < np.inf
        )
        if not twin and guess.point.finite:
            kept.append(guess)
    return kept


def relaxed(problem: Problem, guess: Guess) -> Point:
    """A guess after some steps downhill across its way, which leave one unstable direction."""
    if guess.estimate == np.inf:  # a first step, which is not on any ridge
        return guess.point
    point, scale = guess.point, guess.point.scale
    held = np.vstack([guess.tangent, problem.symmetries.generators(point, scale)])
    with Factors() as factors:
        target = 0.05 * scale.error(point.gradient)
        relaxation = Relaxation(scale, factors)
        return relaxation.run(point, each(scale.metric, held), target, steps=4, travel=0.3)[0]
