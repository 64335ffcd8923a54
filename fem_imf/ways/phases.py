"""Finds the phases that compete with a minimum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_imf.algebra.inverse import Factors, Restricted
from fem_imf.algebra.sparse import each
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import ConvexPart, Relaxation
from fem_imf.tracker import ModeTracker
from fem_imf.ways.directions import along_line, leave, softening, softness, unit
from fem_imf.ways.reservoir import local_phases

_MODES, _PUSHED = 10, 3  # low modes that are weighed, and the number of them that are tried
_SEEDS, _ROUNDS = 2, (2, 8)  # of the softening directions: still spread out, and then gathered
_PUSHES = 1.0, 2.5  # in extents, where a line has no hump
_FADED = 0.03  # what is left of a state that has been wiped out
_ROUGH = 1e-4  # the `Scale.error` to which a phase is relaxed
_MOST_ROUNDS, _STEPS = 15, 4
_RUNAWAY = 1e8
_APART = 0.15  # in extents: fields that are closer are in one basin, or on the way there


@dataclass(frozen=True)
class Phase:
    """Another phase. One that has not the masses and integrals that are held is only `local`."""

    x: Array
    local: bool = False
    start: Array | None = None


def quench(
    problem: Problem, point: Point, known: list[Point], error: float = _ROUGH
) -> Point | None:
    """Roughly the minimum below a field; None if that is one of the `known`, or there is none."""
    if not point.finite:
        return None
    start = point
    with Factors() as factors:
        relaxation = Relaxation(point.scale, factors)
        for _ in range(_MOST_ROUNDS):
            rows = each(
                relaxation.scale.metric, problem.symmetries.generators(point, relaxation.scale)
            )
            try:
                point, done = relaxation.run(point, rows, error, steps=_STEPS)
            except ConvergenceError:  # the Hessian has blown up
                return None
            if any(other.fraction(point.x - other.x, other.scale) < _APART for other in known):
                return None
            distance = start.fraction(point.x - start.x, start.scale)
            if np.all(point.sizes > _RUNAWAY * (start.sizes + start.extents(start.scale))):
                return None
            if done and point.scale.error(point.gradient) < max(10 * error, _ROUGH):
                break
            relaxation.scale, relaxation.largest = point.scale, max(1.0, distance / 2)
    point.forget_hessian()
    return point


class Surroundings:
    """What lies around a minimum.

    Attributes:
        directions: Those along which the energy softens, the likeliest first.
    """

    def __init__(self, problem: Problem, home: Point, known: Sequence[Point]) -> None:
        self._home, self._system, self._scale = home, home.system, home.scale
        self._problem, self._found = problem, [home, *known]
        system, scale = self._system, self._scale
        generators = problem.symmetries.generators(home, scale)
        with Factors() as factors:
            convex = ConvexPart(factors)
            rows = each(scale.metric, generators)
            inverse = Restricted(system.comm, convex.at(home, scale, 0.0), rows)
            self._noise = system.soft_noise(inverse, scale.metric, range(_SEEDS))
            self._spread = [softening(home, v, inverse, scale, _ROUNDS[0]) for v in self._noise]
            gathered = [softening(home, v, inverse, scale, _ROUNDS[1]) for v in self._spread]
        self._generators = generators
        self.directions = [v for v in gathered if softness(home, v, scale).min() < 1]

    def soft_modes(self) -> list[Array]:
        """Low modes, each on its softer side, those that cost least at a finite size first."""
        home, scale = self._home, self._scale
        count = min(_MODES, self._system.space.dimension - len(self._generators))
        with Factors() as factors:
            tracker = ModeTracker(self._system, count, ConvexPart(factors))
            tracker.lowest = 0.0
            pairs = tracker.update(home, scale, self._generators, 0.03)
        ranked = []
        for i, (value, mode) in enumerate(zip(pairs.values, pairs.vectors, strict=True)):
            if (
                i
                and np.isclose(value, pairs.values[i - 1], rtol=1e-3, atol=0)
                and len(self._generators)
            ):
                continue  # a copy under a symmetry
            ratios = softness(home, mode, scale, 1.0)
            side = -mode if ratios[1] < 0.999 * ratios[0] else mode
            ranked.append((ratios.min(), i, side))
        return [mode for *_, mode in sorted(ranked, key=lambda entry: entry[:2])]

    def plain_phases(self) -> list[Phase]:
        """The phases that a straight line leads to."""
        local = [Phase(x, local=True) for x in local_phases(self._home)]
        return [*local, *self._quenched(self._across_humps())]

    def other_phases(self) -> list[Phase]:
        """Those that lie beyond directions that soften. They cost more to find."""
        return list(self._quenched(self._pushed()))

    def _quenched(self, starts: Iterator[Point]) -> Iterator[Phase]:
        for start in starts:
            near = (p.fraction(start.x - p.x, p.scale) < _APART for p in self._found)
            if not any(near) and (phase := quench(self._problem, start, self._found)) is not None:
                self._found.append(phase)
                yield Phase(phase.x, start=phase.start)

    def _across_humps(self) -> Iterator[Point]:
        """The valleys along straight lines: each field as a whole, and towards its negative."""
        home, system, space = self._home, self._system, self._system.space
        inwards = space.project(-home.x)
        evens = [space.fields.only(k, system.even) for k in np.flatnonzero(~system.conserved)]
        lines = [sign * part for part in evens if dot(space.comm, part, part) for sign in (1, -1)]
        parts = [space.fields.only(k, inwards) for k in range(space.fields.count)]
        parts = [part for part in parts if home.fraction(part, self._scale) > _APART]
        parts += [inwards] * (len(parts) > 1)
        if home.tangent.curved:  # no line leads there
            yield from (home.moved(2 * part) for part in parts)
        for line in lines + parts:
            allowed = home.fraction(home.tangent.adopt(line[None])[0], self._scale)
            if allowed < _FADED * home.fraction(line, self._scale):
                continue
            if (hump := along_line(home, line, self._scale)) is not None:
                yield hump.beyond

    def _pushed(self) -> Iterator[Point]:
        """Fields far out along directions that soften, and the state all but wiped out."""
        home, scale, system = self._home, self._scale, self._system
        for direction in [*self._spread, *self.soft_modes()[:_PUSHED]]:
            hump, known = along_line(home, direction, scale), len(self._found)
            if hump is not None:
                yield hump.beyond
            for size in () if hump else _PUSHES:
                if len(self._found) == known:  # the last start has led to nothing new
                    yield leave(home, direction, size, scale)
        inwards = system.space.project(-home.x)
        if home.fraction(inwards, scale) > _APART:
            noise = _FADED * unit(home, self._noise[0], scale)
            yield home.moved_within((1 - _FADED) * inwards + noise)
