"""Pseudo-arclength steps along a curve of stationary states, as a parameter changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.sparse import each
from fem_imf.methods.base import Diverged
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale


@dataclass(frozen=True)
class Station:
    """A point of the curve, and its unit tangent: `slope` for the field, `speed` for the value."""

    point: Point
    value: float
    slope: Array
    speed: float
    iterations: int


class Curve:
    """Lengths count the field's root mean square and the parameter, each against its own range.

    Args:
        problem: The problem.
        parameter: The `Constant` to change.
        start: A stationary point at its present value.
        span: The signed distance that the parameter is to go.
    """

    def __init__(self, problem: Problem, parameter: Any, start: Point, span: float) -> None:
        self._problem, self._parameter, self._span = problem, parameter, span
        self._system = system = problem.system
        size = max(start.scale.amplitude, start.variation)
        self._weight = 1 / (size**2 * system.comm.allreduce(system.weights.sum()))
        #: The problem's units near the last station; the owner keeps them current.
        self.scale: Scale = start.scale

    def at(self, x: Array, value: float) -> Point:
        """Set the parameter, and give a point that is valid until it is set again."""
        self._parameter.value = value
        self._problem.refresh()
        return Point(self._system, x)

    def cosine(self, a: Station, b: Station) -> float:
        """Of the angle between two tangents."""
        return self._product(a.slope, a.speed, b.slope, b.speed)

    def distance(self, a: Station, b: Station) -> float:
        """How far along the tangent of `a` the station `b` lies."""
        return self._product(a.slope, a.speed, b.point.x - a.point.x, b.value - a.value)

    def _product(self, x: Array, p: float, y: Array, q: float) -> float:
        field = dot(self._system.comm, x, self._system.space.mass(y))
        return float(self._weight * field + p * q / self._span**2)

    def first(self, x: Array) -> Station:
        """The station at the present value of the parameter."""
        value = float(self._parameter.value)
        return self._correct(x, value, 0 * x, self._span)

    def advance(self, station: Station, length: float) -> Station:
        """The station that lies this far along the tangent.

        Raises:
            Diverged: Newton's method did not find it.
        """
        x, value = station.point.x + length * station.slope, station.value + length * station.speed
        return self._correct(x, value, station.slope, station.speed)

    def land(self, station: Station, value: float) -> Station:
        """The station at exactly this value of the parameter."""
        x = station.point.x + (value - station.value) / station.speed * station.slope
        return self._correct(x, value, 0 * x, self._span)

    def _correct(self, x: Array, value: float, slope: Array, speed: float) -> Station:
        """Newton's method in the hyperplane normal to (slope, speed), and across the symmetries."""
        system, scale, comm = self._system, self.scale, self._system.comm
        nudge, before = 1e-6 * abs(self._span), np.inf
        rows = each(
            system.space.mass, self._problem.symmetries.generators(x, scale.amplitude).clear
        )
        for iteration in range(10):
            above, below = (self.at(x, value + sign * nudge).gradient for sign in (1, -1))
            point = self.at(x, value)
            if not point.finite or not np.isfinite(peak(comm, above - below)):
                break
            with invert(point.hessian, 1e-11 * scale.stiffness) as unconstrained:
                inverse = Restricted(comm, unconstrained, rows)
                response = -inverse((above - below) / (2 * nudge))
                residual = system.norm(inverse.unbalanced(point.gradient))
                along = self._product(slope, speed, response, 1.0)
                if residual <= max(0.1 * scale.tolerance, 2 * scale.round_off):
                    norm = np.copysign(np.sqrt(self._product(response, 1, response, 1)), along)
                    return Station(point, value, response / norm, float(1 / norm), iteration)
                step = -inverse(point.gradient)
            change = -self._product(slope, speed, step, 0.0) / along
            step = system.space.project(step + change * response)
            size = self._product(step, change, step, change)
            if not size < before:
                break
            x, value, before = x + step, value + change, size
        raise Diverged("Newton's method did not converge")
