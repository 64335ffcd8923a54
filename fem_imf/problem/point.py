"""A field together with what has been computed at it."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.operator import Operator
from fem_imf.parallel import Array, total
from fem_imf.problem.scale import Scale, measure
from fem_imf.problem.system import System


class Point:
    """Free coefficients `x`, which must not change. Each property is collective on first use."""

    def __init__(self, system: System, x: Array) -> None:
        self.system, self.x = system, x

    def moved(self, step: Array) -> "Point":
        """The point at x + step, with the same masses to round-off."""
        return Point(self.system, self.x + self.system.space.project(step))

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
        return self.system.norm(self.gradient)

    @cached_property
    def scale(self) -> Scale:
        """The problem's units here."""
        return measure(self.system, self.x, self.gradient, self.hessian)

    @cached_property
    def finite(self) -> bool:
        """Whether the energy and its gradient are numbers here."""
        return bool(np.isfinite(self.energy + self.system.space.rough_norm(self.gradient)))

    @cached_property
    def variation(self) -> float:
        """Half the range of the field, in the component where that is largest."""
        system = self.system
        values = system.local(self.x).reshape(-1, system.space.layout.components)
        ends = [v.max(axis=0, initial=-np.inf) for v in (values, -values)]
        return float(total(system.comm, np.array(ends), MPI.MAX).sum(axis=0).max() / 2)

    def forget_hessian(self) -> None:
        """Free the largest thing held, for a point that is kept but not worked on."""
        self.__dict__.pop("hessian", None)
