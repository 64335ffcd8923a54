"""The interface of a constraint: what the user writes, and the equations c(x) = 0 that it gives.

A `GlobalConstraint` is one equation with a dense gradient. A `NodalConstraint` has about as many
equations as there are nodes, each with a sparse gradient. `Manifold` combines any number of both.
Each method takes free coefficients `x`, and `local` coefficients for the eliminated fields.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from fem_imf.discretization.components import Components
from fem_imf.discretization.dofs import Dofs
from fem_imf.discretization.forms.unknown import Energy
from fem_imf.discretization.functional import Functional
from fem_imf.errors import InputError
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.space import Space
from fem_imf.linalg.tangent import SparseTangent
from fem_imf.parallel import Array


class Infeasible(Exception):
    """No field that meets the constraints was found. The message says why."""


class GlobalConstraint(ABC):
    """One equation c(x) = `target`, with a dense gradient.

    Attributes:
        functional: The integral that c is a function of. A symmetry must leave it invariant.
        constants: Any `fem.Constant`s that c depends on outside that integral.
    """

    functional: Functional
    constants: Sequence[Any] = ()

    @property
    @abstractmethod
    def target(self) -> float:
        """The value to meet."""

    @abstractmethod
    def value(self, x: Array, local: Array | None) -> float:
        """The value c(x)."""

    @abstractmethod
    def gradient(self, x: Array, local: Array | None) -> Array:
        """The gradient ∇c(x)."""

    @abstractmethod
    def hessian(self, x: Array, local: Array | None) -> Operator:
        """The Hessian ∇²c(x)."""


class NodalConstraint(ABC):
    """Equations that are alike at every node, each linear or of the form Σ aᵢ xᵢ² = b.

    Attributes:
        count: The number of equations, on all ranks.
        is_explicit: Whether `project` solves them. If not, Newton's method on `residual` does.
        constants: Any `fem.Constant`s that the equations depend on.
        data: Local arrays that they depend on. A symmetry must leave each invariant.
    """

    count: int
    is_explicit = True
    constants: Sequence[Any] = ()
    data: Sequence[Array] = ()

    def refresh(self) -> None:  # noqa: B027
        """Read the Dirichlet values again. It is called before any other method."""

    @abstractmethod
    def project(self, x: Array) -> Array:
        """A field that satisfies the equations: to first order in the residual, the nearest.

        Raises:
            Infeasible: There is none.
        """

    @abstractmethod
    def tangent(self, x: Array, local: Array | None) -> SparseTangent:
        """The tangent space of the equations at a field."""

    @abstractmethod
    def curvature(self, x: Array, g: Array) -> Array | float:
        """The diagonal of Σ μᵢ ∇²cᵢ, with the multipliers μ for which g - Σ μᵢ ∇cᵢ is tangent."""

    @abstractmethod
    def normal_parts(self, local: Array, change: Array) -> Array:
        """For each local node, ∇c · change. A symmetry of the components must make it zero."""

    def project_dirichlet(self, components: Components, values: Array, fixed: Array) -> Array:
        """Project Dirichlet values that were interpolated on a finer space onto the constraint."""
        return values

    def midpoint_offsets(self, change: Array) -> Iterator[Array]:
        """Midpoint offsets for a path on which `project` would fail. The last is generic."""
        return iter(())

    # For equations that are not explicit.

    def residual(self, x: Array, local: Array | None) -> Array:
        """The residual c(x)."""
        return np.empty(0)

    def residual_sizes(self, x: Array, tangent: Any) -> Array:
        """The magnitude of the terms in each entry of the residual, for a relative tolerance."""
        return np.empty(0)

    def correction(self, residual: Array, tangent: Any) -> Array | float:
        """The Newton step that removes a residual."""
        return 0.0

    def with_multipliers(self, local: Array | None, g: Array, tangent: Any) -> Array | None:
        """The local coefficients, with any multipliers that are fields set to balance g."""
        return local

    def irregularity(self, tangent: Any) -> str:
        """Why the equations are not independent, if they are not."""
        return ""


class Constraint(ABC):
    """An entry of `Problem(constraints=...)`. It holds no state, and may serve many problems.

    Attributes:
        shares_unit: Whether it couples its `components`, so that they have one unit.
    """

    shares_unit = True

    def functionals(self) -> Sequence[Energy]:
        """The constraint's UFL functionals, which share the energy's quadrature rule."""
        return ()

    def mapped(self, change: Callable[[Energy], Energy]) -> Self:
        """This constraint with `change` applied to each functional, as for another mesh."""
        return self

    def components(self, dofs: Dofs) -> Array:
        """The components that are constrained at each node. They have no other such constraint."""
        return np.empty(0, int)

    @abstractmethod
    def discretized(
        self, dofs: Dofs, space: Space, functionals: Sequence[Functional]
    ) -> GlobalConstraint | NodalConstraint:
        """The constraint's equations on one space, given its `functionals` there."""


def components_of_field(dofs: Dofs, field: int | None, name: str) -> Array:
    """The components of the field that the user names, or all that have dynamics."""
    dynamics = dofs.dynamics
    components = dynamics.moving if field is None else np.flatnonzero(dynamics.fields == field)
    if not len(components) or not np.isin(components, dynamics.moving).all():
        raise InputError(
            f"{name}(field={field}) must name a field that has dynamics, such as "
            f"{dynamics.name(dynamics.moving)}. An eliminated field cannot be constrained."
        )
    return components


def checked_constraints(given: Any) -> list[Constraint]:
    """The user's `constraints`, as a list."""
    given = () if given is None else given if isinstance(given, list | tuple) else (given,)
    for constraint in given:
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"constraints holds objects such as Integral(functional, value) and UnitLength(), "
                f"not {constraint!r:.60}. Dirichlet conditions go in bcs."
            )
    return list(given)
