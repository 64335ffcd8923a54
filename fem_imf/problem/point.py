"""A field together with what has been computed at it."""

from functools import cached_property

import numpy as np

from fem_imf.algebra.operator import EPSILON, Operator
from fem_imf.parallel import Array
from fem_imf.problem.scale import Scale, measure
from fem_imf.problem.system import System

_EDGE, _MARGIN = 1.2, 0.85  # how closely the edge is located, and the share of the way to go
_SHORTEST = 1e-12


class Point:
    """Free coefficients `x`, which must not change. Each property is collective on first use."""

    def __init__(self, system: System, x: Array) -> None:
        self.system, self.x = system, x

    def moved(self, step: Array) -> "Point":
        """The point at x + step, with the same masses to round-off."""
        return Point(self.system, self.x + self.system.space.project(step))

    def moved_within(self, step: Array) -> "Point":
        """`moved`, or if that leaves the energy's domain, moved most of the way to its edge.

        The result is not `finite` if no part of the step can be taken.
        """
        point = self.moved(step)
        if point.finite:
            return point
        outside, inside = 1.0, 0.0
        while outside > max(_EDGE * inside, _SHORTEST):
            middle = np.sqrt(inside * outside) if inside else outside * min(outside, 0.5)
            defined = self.moved(middle * step).finite
            outside, inside = (outside, middle) if defined else (middle, inside)
        return self.moved(_MARGIN * inside * step) if inside else point

    @cached_property
    def energy(self) -> float:
        """F."""
        return self.system.energy(self.x)

    @cached_property
    def gradient(self) -> Array:
        """dF."""
        return self.system.gradient(self.x)

    @cached_property
    def hessian(self) -> Operator:
        """d²F."""
        return self.system.hessian(self.x)

    @cached_property
    def residual(self) -> float:
        """The gradient's norm in the problem's metric; infinite if it is not finite."""
        return self.system.metric.dual_norm(self.gradient)

    @cached_property
    def least_residual(self) -> float:
        """The residual that rounding the field makes."""
        system = self.system
        rounding = EPSILON * system.space.fields.spread(self.sizes) * system.noise(1)
        return system.metric.dual_norm(self.hessian(rounding))

    @cached_property
    def scale(self) -> Scale:
        """The fields' units here."""
        return measure(self.system, self.x, self.gradient, self.hessian, self.steps)

    @cached_property
    def finite(self) -> bool:
        """Whether the energy and its gradient are numbers here."""
        norms = self.system.space.rough_norms(self.gradient)
        return bool(np.isfinite(norms).all() and np.isfinite(self.energy))

    @cached_property
    def sizes(self) -> Array:
        """Each field's largest magnitude."""
        return self.system.sizes(self.x)

    @cached_property
    def variations(self) -> Array:
        """Half the range of each field."""
        return self.system.ranges(self.system.local(self.x)) / 2

    @cached_property
    def steps(self) -> Array:
        """For each coefficient, the most that its field changes across a cell beside it."""
        return self.system.steps(self.x)

    def extents(self, scale: Scale) -> Array:
        """A large change of each field. Trust radii and step sizes are fractions of these."""
        return np.maximum(scale.amplitudes, self.variations)

    def fraction(self, step: Array, scale: Scale) -> float:
        """The size of a step, as a fraction of the `extents`."""
        return self.system.space.fields.relative(step, self.extents(scale))

    def forget_hessian(self) -> None:
        """Free the largest thing held, for a point that is kept but not worked on."""
        self.__dict__.pop("hessian", None)
