"""Pseudo-arclength steps along a curve of stationary states, as a parameter changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.sparse import each
from fem_imf.check.stationarity import NEGLIGIBLE
from fem_imf.check.verdict import Verdict
from fem_imf.errors import ConvergenceError
from fem_imf.methods.base import Diverged
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.symmetry import CLEAR, FAINT

_NUDGE = 1e-6  # a length that gives a derivative, if the problem is linear over it
_LINEAR = 1e-4  # the second difference, beside the first, that still counts as linear
_MOST_ITERATIONS = 10
_POWER_ITERATIONS = 6


@dataclass(frozen=True)
class Station:
    """A point of the curve.

    Attributes:
        point: The field. What it has not computed yet needs the parameter to be set to `value`.
        value: The parameter.
        slope: The field's part of the unit tangent.
        speed: The parameter's part.
        iterations: The Newton steps that it took.
        softening: The reciprocal of the distance ahead at which the Hessian, extrapolated along
            the tangent, is singular; negative if the nearest such place lies behind.
    """

    point: Point
    value: float
    slope: Array
    speed: float
    iterations: int
    softening: float = 0.0


class Curve:
    """Lengths count each field's root mean square and the parameter, each in a unit of its own.

    Args:
        problem: The problem.
        parameter: The `Constant` to change.
        start: A stationary point at its present value.
        end: Its last value.
    """

    def __init__(self, problem: Problem, parameter: Any, start: Point, end: float) -> None:
        self._problem, self._parameter, self._system = problem, parameter, problem.system
        self._ends, self._start = (float(parameter.value), end), start.x
        self._means = self._system.masses.means(self._system.local(start.x))
        self._extents = np.zeros(self._system.space.fields.count)

    def adopt(self, point: Point, value: float, verdict: Verdict) -> None:
        """Take the units, and the modes to hold still, from a state that has been checked."""
        system, (begin, end), self._scale = self._system, self._ends, point.scale
        travelled = system.space.fields.peaks(point.x - self._start)
        self._extents = np.maximum(point.extents(point.scale), travelled)
        self._weights = system.space.fields.spread(self._extents**-2) / system.space.volume
        # Between ends of one sign, every decade gets its share of the steps.
        self._unit = abs(end - begin)
        if begin * end > 0:
            self._unit = min(self._unit, abs(value) * max(1.0, abs(np.log(end / begin))))
        self._unresolved = verdict.pairs.vectors[verdict.unresolved]
        clear = len(self._problem.symmetries.generators(point, self._scale))
        self._least = CLEAR if clear >= verdict.zero_modes else FAINT

    def renormalized(self, station: Station) -> Station:
        """A station with its tangent of length one in the present units."""
        norm = self.length(station.slope, station.speed)
        return replace(
            station,
            slope=station.slope / norm,
            speed=station.speed / norm,
            softening=station.softening / norm,
        )

    def at(self, x: Array, value: float, start: Array | None = None) -> Point:
        """Set the parameter, and give a point that is valid until it is set again."""
        self._parameter.value = value
        self._system.refresh()
        return Point.nearest(self._system, self._system.with_means(x, self._means), start)

    def length(self, step: Array, change: float) -> float:
        """The length of a step of the field and the parameter."""
        return float(np.sqrt(self._product(step, change, step, change)))

    def cosine(self, a: Station, b: Station) -> float:
        """Of the angle between two tangents."""
        return self._product(a.slope, a.speed, b.slope, b.speed)

    def distance(self, a: Station, b: Station) -> float:
        """How far along the tangent of `a` the station `b` lies."""
        return self._product(a.slope, a.speed, b.point.x - a.point.x, b.value - a.value)

    def detour(self, a: Station, b: Station) -> float:
        """The angle between the chord and the mean of the tangents. A smooth arc makes none."""
        chord, mean = (
            (b.point.x - a.point.x, b.value - a.value),
            (a.slope + b.slope, a.speed + b.speed),
        )
        first, second = self.length(*chord), self.length(*mean)
        return self.length(chord[0] / first - mean[0] / second, chord[1] / first - mean[1] / second)

    def _product(self, x: Array, p: float, y: Array, q: float) -> float:
        field = dot(self._system.comm, self._weights * x, self._system.space.mass(y))
        return float(field + p * q / self._unit**2)

    def land(self, x: Array, value: float) -> Station:
        """The station at exactly this value of the parameter, from a guess of its field."""
        return self._correct(x, value, 0 * x, self._ends[1] - self._ends[0], looking=True)

    def advance(self, station: Station, length: float, *, looking: bool = False) -> Station:
        """The station that lies this far along the tangent; with its `softening` if `looking`.

        Raises:
            Diverged: Newton's method did not find it.
        """
        x, value = station.point.x + length * station.slope, station.value + length * station.speed
        return self._correct(x, value, station.slope, station.speed, looking=looking)

    def _correct(
        self, x: Array, value: float, slope: Array, speed: float, looking: bool
    ) -> Station:
        """Newton's method in the hyperplane normal to (slope, speed), and across the symmetries."""
        system, scale, before = self._system, self._scale, np.inf
        if (point := self.at(x, value)).trouble:
            raise Diverged(point.trouble)
        held = self._problem.symmetries.generators(point, scale, least=self._least)
        rows = each(scale.metric, np.vstack([held, self._unresolved]))
        for iteration in range(_MOST_ITERATIONS):
            x = self.at(x, value).x if system.manifold.curved else x
            force, drift = self._derivatives(x, value)
            point = self.at(x, value)
            if not point.finite or not np.isfinite(scale.force(force)):
                break
            try:
                with invert(point.hessian, point.hessian.resolution, scale.metric) as whole:
                    inverse = Restricted(system.comm, whole, rows)
                    response, step = drift - inverse(force), -inverse(point.gradient)
                    along = self._product(slope, speed, response, 1.0)
                    change = -self._product(slope, speed, step, 0.0) / along
                    step = step + change * response
                    size = max(
                        system.space.fields.relative(step, self._extents), abs(change) / self._unit
                    )
                    if size < NEGLIGIBLE / 10 or before / 2 < size < np.sqrt(NEGLIGIBLE):
                        norm = np.copysign(self.length(response, 1.0), along)
                        tangent = response / norm, float(1 / norm)
                        rate = self._softening(point, value, *tangent, inverse) if looking else 0.0
                        end = self.at(point.x + step, value + change)
                        return Station(end, value + change, *tangent, iteration, rate)
            except ConvergenceError as error:
                raise Diverged(str(error)) from None
            if not size < before:
                break
            x, value, before = point.x + step, value + change, size
        raise Diverged("Newton's method did not converge")

    def _derivatives(self, x: Array, value: float) -> tuple[Array, Array]:
        """How the gradient, and the field that keeps its masses, change with the parameter."""
        scale, nudge, middle = self._scale, _NUDGE * self._unit, self.at(x, value).gradient
        while True:
            ends = []
            for sign in (1, -1):
                point = self.at(x, value + sign * nudge)
                ends.append((point.gradient, point.x))
            (above, ahead), (below, behind) = ends
            linear = scale.error((above - 2 * middle + below) / 10) <= _LINEAR * scale.force(
                above - below
            )
            finest = nudge < max(_NUDGE * abs(value), _NUDGE**4 * self._unit)
            if finest or (linear and np.isfinite(scale.force(above - below))):
                return (above - below) / (2 * nudge), (ahead - behind) / (2 * nudge)
            nudge /= 100

    def _softening(
        self, point: Point, value: float, slope: Array, speed: float, inverse: Inverse
    ) -> float:
        """The dominant μ of H′ v = -μ H v, by power iteration. It weighs all the modes."""
        system, metric = self._system, self._scale.metric
        hessian, ahead = point.hessian, self.at(point.x + _NUDGE * slope, value + _NUDGE * speed)
        vector = system.soft_noise(inverse, metric, range(1))[0]
        for _ in range(_POWER_ITERATIONS):
            before = vector / metric.length(vector)
            vector = -inverse(ahead.hessian(before) - hessian(before)) / _NUDGE
            if not metric.length(vector):
                return 0.0
        return float(np.copysign(metric.length(vector), dot(system.comm, vector, metric(before))))
