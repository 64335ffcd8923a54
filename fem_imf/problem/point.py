"""A field together with what has been computed at it."""

from functools import cached_property
from typing import Any

import numpy as np

from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import EPSILON, SingularError
from fem_imf.algebra.tangent import Tangent
from fem_imf.errors import UndefinedHessian
from fem_imf.parallel import Array
from fem_imf.problem.manifold import Multipliers, Unmet
from fem_imf.problem.scale import Scale, measure
from fem_imf.problem.system import System

_EDGE, _MARGIN = 1.2, 0.85  # how closely the edge is located, and the share of the way to go
_SHORTEST = 1e-12


class Point:
    """Free coefficients `x`, which must not change. Each property is collective on first use.

    Args:
        system: The problem.
        x: Free coefficients that meet the constraints. `nearest` takes any.
        start: Local coefficients from which to solve for the fields without dynamics.

    Attributes:
        trouble: Why no field meets the constraints here, if none does. The energy is then NaN.
    """

    def __init__(self, system: System, x: Array, start: Array | None = None) -> None:
        self.system, self.x, self.trouble = system, x, ""
        self._start = system.following.last if start is None else start

    @classmethod
    def nearest(cls, system: System, x: Array, start: Array | None = None) -> "Point":
        """The point that meets the constraints and is near `x`, with the same masses."""
        point = cls(system, x, start)
        if system.manifold.curved:
            try:
                point.x = system.manifold.restored(x, point._start)
            except Unmet as reason:
                point.trouble = str(reason)
        return point

    def moved(self, step: Array) -> "Point":
        """The point `nearest` to x + step, with the same masses to round-off."""
        return Point.nearest(self.system, self.x + self.system.space.project(step), self.start)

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

    @property
    def start(self) -> Array | None:
        """The best that is at hand of the fields without dynamics."""
        solved = self.__dict__.get("_solved")
        return self._start if solved is None else solved

    @cached_property
    def _solved(self) -> Array | None:
        following = self.system.following
        if self._start is None or self.trouble:
            return None
        if (local := following.solved(self.x, self._start)) is None:
            self.trouble = following.trouble or "the energy is NaN there"
        else:
            following.last = self._start = local
        return local

    @property
    def _defined(self) -> bool:
        return self._solved is not None or not self.trouble

    @property
    def local(self) -> Array:
        """The local coefficients of all fields."""
        if self._start is None or not self.finite:
            return self.system.local(self.x, self.start)
        return self.system.local(self.x, self.multipliers.local)

    def function(self) -> Any:
        """A new `Function` of all fields."""
        return self.system.function(self.system.following.presentable(self.local))

    def variation(self, v: Array, name: str) -> Any:
        """A new `Function` of a variation, with the change of the eliminated fields."""
        system, following = self.system, self.system.following
        local = system.constraints.free.expand(v)
        if following.eliminated and self.hessian.eliminated:
            local += following.eliminated.numbering.expand(self.hessian.eliminated.response(v))
        return system.function(following.presentable(local), name)

    @cached_property
    def energy(self) -> float:
        """F."""
        return self.system.energy(self.x, local=self._solved) if self._defined else np.nan

    @cached_property
    def tangent(self) -> Tangent:
        """The variations that the constraints allow."""
        try:
            return self.system.manifold.tangent(self.x, self._start)
        except (Unmet, SingularError) as reason:
            self.trouble, self._solved = self.trouble or str(reason), None
            return self.system.manifold.flat

    @cached_property
    def full_gradient(self) -> Array:
        """dF, before any constraint."""
        if not self._defined:
            return np.full(len(self.x), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):  # callers test the result
            return self.system.full_gradient(self.x, local=self._solved)

    @cached_property
    def gradient(self) -> Array:
        """dF, less what the constraints balance."""
        tangent = self.system.manifold.flat if self.trouble else self.tangent
        with np.errstate(over="ignore", invalid="ignore"):
            return tangent.project_dual(self.full_gradient)

    @cached_property
    def multipliers(self) -> Multipliers:
        """The forces of the constraints."""
        manifold = self.system.manifold
        return manifold.multipliers(self.x, self._solved, self.tangent, self.full_gradient)

    def pulled(self, step: Array | None = None) -> Array:
        """The gradient at x + step, on the constraints or off them, with their forces as here.

        Its derivative is the `unconfined` Hessian. The forces on the masses are left out.
        """
        system, x, local = self.system, self.x, self._solved
        if system.manifold.curved:
            local = self.multipliers.local
        elif step is None:
            return self.full_gradient
        x = x if step is None else x + step
        if local is not None and (local := system.following.solved(x, local)) is None:
            return np.full(len(x), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            g = system.full_gradient(x, local=local)
            return (
                g + system.manifold.reaction(x, self.multipliers) if system.manifold.curved else g
            )

    @cached_property
    def hessian(self) -> Operator:
        """d²F, with the curvature of the constraints."""
        system, manifold = self.system, self.system.manifold
        if not self._defined:
            raise UndefinedHessian(self.trouble)
        if not manifold.curved:
            return system.hessian(self.x, local=self._solved)
        hessian = system.hessian(self.x, local=self.multipliers.local)
        return manifold.with_curvature(hessian, self.x, self.tangent, self.multipliers)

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
        return measure(self)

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
        return self.system.ranges(self.x) / 2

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
