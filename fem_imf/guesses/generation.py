"""Generates and ranks initial guesses of saddles: between two minima, or out of one.

Most guesses are the maximum of F along a trial path, which estimates the saddle's energy from above
as in the mountain-pass characterisation. The choice and order of the paths are our own heuristic.
"""

from collections.abc import Iterable, Iterator, Sequence

from mpi4py import MPI

import numpy as np

from fem_imf.guesses.blend import prefers_wavelength
from fem_imf.guesses.directions import displace, maximum_along_line
from fem_imf.guesses.expulsion import expulsion_guesses
from fem_imf.guesses.guess import Guess
from fem_imf.guesses.nuclei import NucleationPaths
from fem_imf.guesses.phases import Phase, PhaseSearch, quench
from fem_imf.guesses.string import path_maxima, polygon, string_maxima
from fem_imf.linalg.inverses import Factors
from fem_imf.linalg.sparse import each
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.points.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.solvers.faces import settled
from fem_imf.solvers.mode_tracking import ModeTracker
from fem_imf.solvers.newton_cg import NewtonCG
from fem_imf.solvers.shifted_hessian import ShiftedHessian
from fem_imf.verify.equivalence import Equivalence

#: An empty batch, meaning that later ones are not worth their cost while a saddle is known.
CUTOFF: list[Guess] = []


class _Guessing:
    """Parameters of the generation of guesses."""

    first_step = 0.1  # away from a state, in extents
    upward_modes = 3  # the stable modes along which a state of higher index is sought
    phase_error = 1e-7  # the `Scale.error` at which a phase is a minimum, and not a plateau
    mirror_tolerance = 0.5  # of the barrier: a reflection that differs by more is no near-symmetry
    progress = 0.8  # its relaxation goes on while each round leaves less than this of the excess
    duplicate = 1e-4  # guesses whose heights agree this well are taken for copies under a symmetry


def guesses_between(problem: Problem, start: Point, end: Point) -> list[Guess]:
    """Guesses from paths that interpolate between two minima, the lowest first."""
    end = Equivalence(problem, start).closest(end)
    guesses = list(NucleationPaths(start, end.x).guesses())
    # Nuclei are of the lower phase within the higher, so the reverse path may be needed.
    lowest = min((guess.estimate for guess in guesses), default=np.inf)
    if start.energy - end.energy < (lowest - start.energy) / 2:
        guesses += NucleationPaths(end, start.x, whole=False).guesses()
    if start.scale.metric.length(end.jumps) > start.scale.metric.length(start.jumps):
        start, end = end, start
    return _ranked([*guesses, *expulsion_guesses(start, end)], max(start.energy, end.energy))


def string_guesses(problem: Problem, start: Point, end: Point, seed: int) -> list[Guess]:
    """Guesses from the string method, whose path can bend as no interpolant does."""
    end = Equivalence(problem, start).closest(end)
    maxima = string_maxima(polygon([start, end]), seed)
    return [Guess(top, tangent, top.energy, "the string method") for top, tangent in maxima]


def guesses_along(corners: list[Point]) -> list[Guess]:
    """Guesses from a path that the user suggests: as it is, and after the string method."""
    images = [image for image in polygon(corners) if image.finite]
    maxima = [*path_maxima(images), *string_maxima(images, 0)]
    return [Guess(top, tangent, top.energy, "the suggested path") for top, tangent in maxima]


def mirror_guesses(problem: Problem, start: Point, saddle: Point, end: Point) -> list[Guess]:
    """A saddle's reflection in the line between its minima, if its energy is similar."""
    metric, comm, line = saddle.scale.metric, saddle.system.comm, end.x - start.x
    if not (square := dot(comm, line, metric(line))):
        return []
    normal = saddle.x - start.x - dot(comm, saddle.x - start.x, metric(line)) / square * line
    image = saddle.retract(-2 * normal)
    if saddle.step_size(normal, saddle.scale) < _Guessing.first_step or not image.finite:
        return []
    height = saddle.energy - max(start.energy, end.energy)
    if abs(image.energy - saddle.energy) < _Guessing.duplicate * height:
        return []
    # A reflection may excite a stiff term, such as an arch's stretching, that is slow to relax.
    before = np.inf
    while (excess := image.energy - saddle.energy) < _Guessing.progress * before:
        image, before = relaxed(problem, Guess(image, line, image.energy, "")), excess
        if image.energy - saddle.energy <= _Guessing.mirror_tolerance * height:
            break
    if abs(image.energy - saddle.energy) > _Guessing.mirror_tolerance * height:
        return []
    return [Guess(image, line, image.energy, "a mirror image")]


class EscapeGuesses:
    """The guesses out of a minimum, in batches of increasing cost.

    Paths towards the `known` minima are left out.

    Attributes:
        ceiling: The energy of the lowest saddle so far, which the caller keeps current. Once it is
            finite, `CUTOFF` follows the last batch that is likely to give a lower saddle.
        phases: The other minima that have been seen.
        local_phases: The number of other phases that only part of the domain can take.
    """

    def __init__(self, problem: Problem, start: Point, known: Sequence[Point] = ()) -> None:
        self._problem, self._start, self._known = problem, start.released(), list(known)
        self._search = PhaseSearch(problem, self._start, known)
        self._higher: list[Point] = []
        self.ceiling, self.local_phases = np.inf, 0
        self.phases: list[Point] = []

    def __iter__(self) -> Iterator[list[Guess]]:
        start, search = self._start, self._search
        guesses = self._towards_lower(search.phases_along_lines())
        # One uniform field has no phases but uniform ones, unless it prefers a wavelength.
        searched = not (is_uniform_scalar(start) and (guesses or self._higher or self._known))
        if searched:
            guesses += self._towards_lower(search.phases_along_soft_directions())
        lines = [_line_guess(start, v, "a softening direction") for v in search.directions]
        yield _ranked(guesses + [g for g in lines if g.estimate < np.inf], start.energy)
        yield from self._uphill()
        while self.ceiling < np.inf:
            yield CUTOFF
        yield [guess for guess in lines if guess.estimate == np.inf]
        if not searched:
            yield _ranked(self._towards_lower(search.phases_along_soft_directions()), start.energy)
            yield from self._uphill()
        for phase in self.phases:
            yield string_guesses(self._problem, start, phase, 0)
        modes = search.soft_modes()
        for sign in (1, -1):
            yield [_line_guess(start, sign * mode, "a soft mode") for mode in modes]

    def _towards_lower(self, phases: Iterable[Phase]) -> list[Guess]:
        """The guesses towards the lower phases. Higher ones are deferred to `_uphill`."""
        guesses: list[Guess] = []
        for phase in phases:
            if phase.local:
                self.local_phases += 1
                guesses += NucleationPaths(self._start, phase.x, whole=False).guesses()
                continue
            point = Point(self._start.system, phase.x, phase.warm_start)
            if point.energy < self._start.energy:
                guesses += self.towards(point)
            else:
                self._higher.append(point)
        return guesses

    def _uphill(self) -> Iterator[list[Guess]]:
        """The guesses towards each higher phase that is a minimum below the lowest saddle."""
        self._higher.sort(key=lambda point: point.energy)
        while self._higher and (point := self._higher.pop(0)).energy < self.ceiling:
            if phase := quench(self._problem, point, [self._start], _Guessing.phase_error):
                yield self.towards(phase)

    def beyond(self, end: Point) -> list[Guess]:
        """The guesses towards an open end: nuclei of the values where it has run furthest."""
        start, system = self._start, self._start.system
        change = system.dofs.nodal(system.dofs.free.expand(end.x - start.x))
        sizes = np.sum(change**2 * start.scale.metric.weights, axis=1)
        furthest = change[sizes == peak(system.comm, sizes)].max(axis=0, initial=-np.inf)
        shift = system.space.fields.spread(total(system.comm, furthest, MPI.MAX))
        paths = NucleationPaths(start, start.x + shift * system.probes.uniform, whole=False)
        return _ranked(list(paths.guesses()), start.energy)

    def towards(self, phase: Point) -> list[Guess]:
        """The guesses towards another minimum; none if it has been seen before."""
        for other in (self._start, *self._known, *self.phases):
            if Equivalence(self._problem, other).resembles(phase):
                return []
        self.phases.append(phase)
        return guesses_between(self._problem, self._start, phase)


def is_uniform_scalar(state: Point) -> bool:
    """Whether a state is one uniform field, with no preference for a wavelength."""
    system = state.system
    flat = state.half_ranges[0] < _Guessing.first_step * state.scale.amplitudes[0]
    simple = not (prefers_wavelength(system) or system.manifold.curved)
    return system.space.fields.count == 1 and simple and bool(flat)


def _line_guess(start: Point, direction: Array, name: str) -> Guess:
    """The first maximum along a direction; or else a first step along it, with no estimate."""
    if (top := maximum_along_line(start, direction, start.scale)) is not None:
        return Guess(top.point, direction, top.point.energy, name)
    return _first_step(start, direction, name)


def _first_step(state: Point, direction: Array, name: str) -> Guess:
    point = displace(state, direction, _Guessing.first_step, state.scale)
    return Guess(point, direction, np.inf, name)


def upward_guesses(problem: Problem, state: Point, index: int) -> list[Guess]:
    """First steps towards a state of higher index, along ± each of the lowest stable modes."""
    state = state.released()
    scale = state.scale
    generators = problem.symmetries.generators(state, scale)
    count = min(index + _Guessing.upward_modes, state.tangent.dimension - len(generators))
    with Factors() as factors:
        tracker = ModeTracker(state.system, count, ShiftedHessian(factors))
        modes = tracker.update(state, scale, generators, 0.01).vectors[index:]
    return [_first_step(state, side, "a soft mode") for mode in modes for side in (mode, -mode)]


def _ranked(guesses: list[Guess], floor: float) -> list[Guess]:
    """The finite guesses, lowest first, without duplicates under a symmetry."""
    kept: list[Guess] = []
    for guess in sorted(guesses, key=lambda guess: guess.estimate):
        gap = guess.estimate - kept[-1].estimate if kept else np.inf
        if not gap < _Guessing.duplicate * (guess.estimate - floor) < np.inf and guess.point.finite:
            kept.append(guess)
    return kept


def relaxed(problem: Problem, guess: Guess) -> Point:
    """A guess after a few Newton–CG steps in the hyperplane normal to its path."""
    if guess.estimate == np.inf:  # a first step, which is not near a maximum
        return guess.point
    scale = guess.point.scale
    point = settled(guess.point, scale)
    held = np.vstack([guess.tangent, problem.symmetries.generators(point, scale)])
    with Factors() as factors:
        target = 0.05 * scale.error(point.gradient)
        newton_cg = NewtonCG(scale, factors)
        return newton_cg.run(point, each(scale.metric, held), target, steps=4, travel=0.3)[0]
