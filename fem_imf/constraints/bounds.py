"""Lower and upper bounds at the nodes, as for an obstacle potential, damage or contact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.constraints.base import Constraint, NodalConstraint, components_of_field
from fem_imf.constraints.inequality import Inequality
from fem_imf.discretization.dofs import Dofs
from fem_imf.discretization.forms.rewriting import require_own_mesh
from fem_imf.discretization.forms.unknown import Energy
from fem_imf.discretization.functional import Functional
from fem_imf.discretization.interpolation import at_nodes, values_at
from fem_imf.discretization.locating import in_3d
from fem_imf.errors import InputError, require_count
from fem_imf.linalg.space import Space
from fem_imf.linalg.tangent import NodalTangent
from fem_imf.parallel import Array, refuse_if, together

_SLACK = 1e-12  # relative: by how much a Dirichlet value or a mean may miss its bound


@dataclass(frozen=True, eq=False)
class Bounds(Constraint):
    """The constraint lower ≤ φ ≤ upper at every node.

    Attributes:
        lower: A number, a `Constant`, a `Function`, a UFL expression or a callable of x; or None.
            For several components it may have a value for each.
        upper: Likewise.
        field: The number of a subspace of a mixed space, or of a component of a shaped one. None
            is every field that has dynamics.
    """

    lower: Any = None
    upper: Any = None
    field: int | None = None

    shares_unit = False

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("Bounds needs a lower bound, an upper bound or both.")
        if self.field is not None:
            require_count("The field of Bounds", self.field, 0)

    def mapped(self, change: Callable[[Energy], Energy]) -> Self:
        """These bounds, with any that are written in UFL changed."""
        lower, upper = (
            change(bound)(None)
            if isinstance(bound, ufl.core.expr.Expr) and not isinstance(bound, fem.Function)
            else bound
            for bound in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def components(self, dofs: Dofs) -> Array:
        """The bounded components."""
        return components_of_field(dofs, self.field, "Bounds")

    def discretized(
        self, dofs: Dofs, space: Space, functionals: Sequence[Functional]
    ) -> NodalConstraint:
        """The inequalities on one space."""
        return _Box(self, dofs, space)


class _Box(Inequality):
    count = 0

    def __init__(self, given: Bounds, dofs: Dofs, space: Space) -> None:
        self._given, self._dofs, self.space = given, dofs, space
        self._components = given.components(dofs)
        self._bounded = np.isin(dofs.components.labels, self._components)
        self.constants = [
            term
            for bound in (given.lower, given.upper)
            if isinstance(bound, ufl.core.expr.Expr)
            for term in unique_pre_traversal(bound)
        ]
        functions = (term for term in self.constants if isinstance(term, fem.Function))
        if any(function.ufl_element().discontinuous for function in functions):
            raise InputError(
                "A bound holds at the nodes, where a discontinuous Function has no one value. "
                "Interpolate it into a Lagrange space."
            )

    def refresh(self) -> None:
        dofs, given = self._dofs, self._given
        lower, upper = self._local(given.lower, -np.inf), self._local(given.upper, np.inf)
        finite = [np.where(np.isfinite(bound), bound, 0.0) for bound in (lower, upper)]
        below, above = (_SLACK * dofs.sizes(values) for values in finite)
        refuse_if(
            dofs.comm,
            not np.all((lower - below <= upper) & (lower < np.inf) & (upper > -np.inf)),
            "The Bounds leave no room: at some nodes lower is above upper, or one of them is NaN.",
        )
        refuse_if(
            dofs.comm,
            np.any(dofs.fixed & ((dofs.lift < lower - below) | (dofs.lift > upper + above))),
            "A Dirichlet value lies outside the Bounds. Change one or the other.",
        )
        self._require_room_for_means(*(np.where(dofs.fixed, dofs.lift, b) for b in (lower, upper)))
        self.upper = -dofs.free.largest(-upper)
        self.lower = np.minimum(dofs.free.largest(lower), self.upper)
        self.data = [*finite, 1.0 * np.isfinite(lower), 1.0 * np.isfinite(upper)]

    def _require_room_for_means(self, lower: Array, upper: Array) -> None:
        dofs, layout = self._dofs, self.space.layout
        weights, means = layout.row_sums(layout.mass), dofs.dynamics.means[dofs.dynamics.moving]
        with np.errstate(invalid="ignore"):  # a mean without a bound is NaN, and passes
            least, most = (layout.fields.sums(weights * b) / layout.volume for b in (lower, upper))
        for k in np.flatnonzero((means <= least) | (means >= most)):
            raise InputError(
                f"The Bounds leave no room for the mean {means[k]:g}: it must lie strictly between "
                f"{least[k]:g} and {most[k]:g}."
            )

    def _local(self, bound: Any, default: float) -> Array:
        """A bound as local coefficients."""
        components, local = self._dofs.components, np.full(len(self._bounded), default)
        for place, component in enumerate(self._components if bound is not None else ()):
            rows = self._rows(bound, components.family_of(component))
            if len(rows) not in (1, len(self._components)):
                raise InputError(
                    f"A bound has {len(rows)} values for {len(self._components)} components. Give "
                    "one for all or one for each, or name one field with field=."
                )
            local[components.table(np.array([component]))[:, 0]] = rows[place % len(rows)]
        return local

    def _rows(self, bound: Any, family: Any) -> Array:
        """A row of nodal values, or of one value, for each entry of a bound."""
        if isinstance(bound, fem.Function):
            return values_at(bound, family, "A bound")
        if isinstance(bound, fem.Constant):
            return np.reshape(bound.value, (-1, 1))
        if isinstance(bound, ufl.core.expr.Expr):
            require_own_mesh(unique_pre_traversal(bound), self._dofs.V.mesh, "A bound")
            return at_nodes(bound, family.space)
        points = in_3d(family.geometry.points).T
        with together(self._dofs.comm):
            given = bound(points) if callable(bound) else bound
            try:
                values = np.asarray(given, dtype=float)
            except (TypeError, ValueError):
                raise InputError(
                    f"A bound must be a number or a field, not {given!r:.60}."
                ) from None
        varies = callable(bound) and values.shape[-1:] == points.shape[1:]
        return np.atleast_2d(values) if varies else values.reshape(-1, 1)

    def project(self, x: Array) -> Array:
        return self.clipped(x)

    def face(self, held: Array) -> NodalTangent:
        return NodalTangent(self.space, np.empty((0, 1), int), np.empty((0, 1)), held)

    def normal_parts(self, local: Array, change: Array) -> Array:
        return change[self._bounded]
