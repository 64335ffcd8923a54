"""Finds the phases that compete with a minimum, by perturbing it and minimising again.

The perturbations are uniform shifts, softening directions and soft modes. This is our own
heuristic, nearest to one round of basin hopping with chosen displacements in place of random ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_imf.errors import ConvergenceError
from fem_imf.guesses.directions import displace, maximum_along_line, softening, softness, unit
from fem_imf.guesses.reservoir import local_phases
from fem_imf.linalg.inverses import Bordered, Factors
from fem_imf.linalg.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.solvers.mode_tracking import ModeTracker
from fem_imf.solvers.newton_cg import NewtonCG
from fem_imf.solvers.shifted_hessian import ShiftedHessian


class _Hopping:
    """Parameters of the perturbations."""

    modes, tried_modes = 10, 3  # the low modes that are ranked, and the best that are tried
    seeds = 2  # random starts for the softening directions
    rounds = 2, 8  # of their iteration: for a delocalised direction, then for a localised one
    distances = 1.0, 2.5  # in extents, along a line that has no maximum
    remnant = 0.03  # the fraction that is left of a state or direction that has all but vanished
    same_basin = 0.15  # in extents: fields that are closer are taken to share a minimum


class _Quench:
    """Parameters of the rough minimisation."""

    tolerance = 1e-4  # on the `Scale.error`
    max_rounds, steps = 15, 4  # the scale is measured again after each round of Newton–CG steps
    divergence = 1e8  # the growth of every field at which F is taken to be unbounded below


@dataclass(frozen=True)
class Phase:
    """A competing phase. It is `local` if it violates the mass or integral constraints."""

    x: Array
    local: bool = False
    warm_start: Array | None = None


def quench(
    problem: Problem, point: Point, known: list[Point], error: float = _Quench.tolerance
) -> Point | None:
    """Roughly the minimum below a field; None if that is one of the `known`, or there is none."""
    if not point.finite:
        return None
    initial = point
    with Factors() as factors:
        newton_cg = NewtonCG(point.scale, factors)
        for _ in range(_Quench.max_rounds):
            generators = problem.symmetries.generators(point, newton_cg.scale)
            rows = each(newton_cg.scale.metric, generators)
            try:
                point, done = newton_cg.run(point, rows, error, steps=_Quench.steps)
            except ConvergenceError:  # the Hessian has blown up
                return None
            if _is_near(point, known):
                return None
            distance = initial.step_size(point.x - initial.x, initial.scale)
            reference = initial.sizes + initial.extents(initial.scale)
            if np.all(point.sizes > _Quench.divergence * reference):
                return None
            if done and point.scale.error(point.gradient) < max(10 * error, _Quench.tolerance):
                break
            newton_cg.scale, newton_cg.region.largest = point.scale, max(1.0, distance / 2)
    point.forget_hessian()
    return point


def _is_near(point: Point, minima: list[Point]) -> bool:
    return any(m.step_size(point.x - m.x, m.scale) < _Hopping.same_basin for m in minima)


class PhaseSearch:
    """The search for other phases around one minimum.

    Attributes:
        directions: The directions along which the energy softens, the likeliest first.
    """

    def __init__(self, problem: Problem, start: Point, known: Sequence[Point]) -> None:
        self._start, self._system, self._scale = start, start.system, start.scale
        self._problem, self._found = problem, [start, *known]
        system, scale = self._system, self._scale
        self._generators = problem.symmetries.generators(start, scale)
        with Factors() as factors:
            rows = each(scale.metric, self._generators)
            inverse = Bordered(system.comm, ShiftedHessian(factors).at(start, scale, 0.0), rows)
            self._noise = system.probes.soft_noise(inverse, scale.metric, range(_Hopping.seeds))
            few, many = _Hopping.rounds
            self._delocalised = [softening(start, v, inverse, scale, few) for v in self._noise]
            localised = [softening(start, v, inverse, scale, many) for v in self._delocalised]
        self.directions = [v for v in localised if softness(start, v, scale).min() < 1]

    def soft_modes(self) -> list[Array]:
        """Low modes, each signed towards its softer side, the softest at one extent first."""
        start, scale = self._start, self._scale
        count = min(_Hopping.modes, start.tangent.dimension - len(self._generators))
        with Factors() as factors:
            tracker = ModeTracker(self._system, count, ShiftedHessian(factors))
            tracker.lowest = 0.0
            pairs = tracker.update(start, scale, self._generators, 0.03)
        ranked = []
        for i, (value, mode) in enumerate(zip(pairs.values, pairs.vectors, strict=True)):
            repeated = i and np.isclose(value, pairs.values[i - 1], rtol=1e-3, atol=0)
            if repeated and len(self._generators):
                continue  # a copy under a symmetry
            ratios = softness(start, mode, scale, 1.0)
            side = -mode if ratios[1] < 0.999 * ratios[0] else mode
            ranked.append((ratios.min(), i, side))
        return [mode for *_, mode in sorted(ranked, key=lambda entry: entry[:2])]

    def phases_along_lines(self) -> list[Phase]:
        """The phases that a straight line leads to."""
        local = [Phase(x, local=True) for x in local_phases(self._start)]
        return [*local, *self._quenched(self._beyond_maxima())]

    def phases_along_soft_directions(self) -> list[Phase]:
        """The phases beyond softening directions and soft modes. These cost more to find."""
        return list(self._quenched(self._displaced()))

    def _quenched(self, trials: Iterator[Point]) -> Iterator[Phase]:
        for trial in trials:
            if _is_near(trial, self._found):
                continue
            if phase := quench(self._problem, trial, self._found):
                self._found.append(phase)
                yield Phase(phase.x, warm_start=phase.warm_start)

    def _beyond_maxima(self) -> Iterator[Point]:
        """Fields past the first maximum as each field is shifted uniformly, or reversed."""
        start, system, space = self._start, self._system, self._system.space
        inwards = space.project(-start.x)
        unconserved = np.flatnonzero(~system.dofs.dynamics.conserved_fields)
        shifts = [space.fields.only(k, system.probes.uniform) for k in unconserved]
        lines = [sign * part for part in shifts if dot(space.comm, part, part) for sign in (1, -1)]
        parts = [space.fields.only(k, inwards) for k in range(space.fields.count)]
        parts = [part for part in parts if start.step_size(part, self._scale) > _Hopping.same_basin]
        parts += [inwards] * (len(parts) > 1)
        if start.tangent.curved:  # no straight line leads to the reversed field
            yield from (start.retract(2 * part) for part in parts)
        for line in lines + parts:
            allowed = start.step_size(start.tangent.transport(line[None])[0], self._scale)
            if allowed < _Hopping.remnant * start.step_size(line, self._scale):
                continue
            if (top := maximum_along_line(start, line, self._scale)) and top.beyond:
                yield top.beyond

    def _displaced(self) -> Iterator[Point]:
        """Fields far along soft directions, and the state scaled almost to zero."""
        start, scale = self._start, self._scale
        for direction in [*self._delocalised, *self.soft_modes()[: _Hopping.tried_modes]]:
            top, known = maximum_along_line(start, direction, scale), len(self._found)
            if top and top.beyond:
                yield top.beyond
            for size in () if top else _Hopping.distances:
                if len(self._found) == known:  # the last trial has led to nothing new
                    yield displace(start, direction, size, scale)
        inwards = self._system.space.project(-start.x)
        if start.step_size(inwards, scale) > _Hopping.same_basin:
            noise = _Hopping.remnant * unit(start, self._noise[0], scale)
            yield start.retract_in_domain((1 - _Hopping.remnant) * inwards + noise)
