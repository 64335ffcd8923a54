"""The Gibbs simplex of a multi-phase field: fractions that are non-negative and sum to one.

The projection, and the choice of the fractions that are held at zero, are Michelot's iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_imf.constraints.base import Constraint, NodalConstraint, components_of_field
from fem_imf.constraints.inequality import Inequality
from fem_imf.constraints.node_table import NodeTable
from fem_imf.discretization.dofs import Dofs
from fem_imf.discretization.functional import Functional
from fem_imf.errors import InputError, require_count
from fem_imf.linalg.space import Space
from fem_imf.linalg.tangent import NodalTangent
from fem_imf.parallel import Array, refuse_if

_SLACK = 1e-12  # by how much Dirichlet values, or means, may miss the simplex


@dataclass(frozen=True)
class Simplex(Constraint):
    """The constraint that some components are non-negative, and sum to one, at every node.

    Attributes:
        field: The number of a subspace of a mixed space. None is every field that has dynamics.
    """

    field: int | None = None

    def __post_init__(self) -> None:
        if self.field is not None:
            require_count("The field of a Simplex", self.field, 0)

    def components(self, dofs: Dofs) -> Array:
        """The fractions."""
        components = components_of_field(dofs, self.field, "Simplex")
        if len(components) < 2 or len(set(map(dofs.components.family_of, components))) > 1:
            raise InputError(
                f"Simplex(field={self.field}) needs two or more components of one degree, such as "
                "those of ('Lagrange', 1, (3,)). In a mixed space, name their subspace with field=."
            )
        return components

    def discretized(
        self, dofs: Dofs, space: Space, functionals: Sequence[Functional]
    ) -> NodalConstraint:
        """The equations and inequalities on one space."""
        return _Simplices(dofs, space, self.components(dofs))


class _Simplices(Inequality):
    """Where Dirichlet conditions fix some fractions, the others share what is left."""

    def __init__(self, dofs: Dofs, space: Space, components: Array) -> None:
        self._dofs, self.space, self._nodes = dofs, space, NodeTable(dofs, components)
        self._local, self._free = dofs.components.table(components), self._nodes.table >= 0
        self.count = self._nodes.count
        self.lower = self._nodes.replaced(np.full(space.size, -np.inf), 0.0 * self._free)
        self.upper = np.full(space.size, np.inf)
        means = dofs.dynamics.means[components]
        excess = np.nansum(means) - 1
        if np.any(means < 0) or (excess if np.isnan(means).any() else abs(excess)) > _SLACK:
            raise InputError(
                f"The Simplex leaves no room for the means {means.tolist()}. They must be "
                "non-negative, and sum to one."
            )

    def refresh(self) -> None:
        values, whole = self._dofs.lift[self._local], self._dofs.fixed[self._local].all(axis=1)
        excess = values.sum(axis=1) - 1
        refuse_if(
            self._dofs.comm,
            np.any(values < -_SLACK) or np.any(np.where(whole, abs(excess), excess) > _SLACK),
            "Dirichlet values lie outside the Simplex. Make them non-negative, with a sum of one.",
        )
        self._totals = 1 - self._nodes.fixed_values().sum(axis=1, keepdims=True)
        room = np.where(self._totals > _SLACK, np.inf, 0.0) + 0.0 * self._free
        self.upper = self._nodes.replaced(np.full(self.space.size, np.inf), room)

    @property
    def half_widths(self) -> Array:
        return np.where(self.space.fields.peaks(self.lower) < np.inf, 0.5, np.inf)

    def _level(self, values: Array, total: Array | float, may_leave: Array) -> Array:
        """At each node, the ν with Σ (values - ν) = total, over those that stay above ν or must."""
        values, stays, must = (np.ascontiguousarray(a.T) for a in (values, self._free, ~may_leave))
        for _ in range(len(values)):  # NumPy reduces far faster along the first axis
            level = ((values * stays).sum(axis=0) - np.ravel(total)) / stays.sum(axis=0)
            highest = np.where(stays, values, -np.inf).max(axis=0)
            before, stays = stays, stays & (must | (values >= np.minimum(level, highest)))
            if np.array_equal(before, stays):
                break
        return level[:, None]

    def project(self, x: Array) -> Array:
        values = self._nodes.values(x)
        y = self.clipped(
            self._nodes.replaced(x, values - self._level(values, self._totals, self._free))
        )
        values = self._nodes.values(y)  # without the round-off of the sum, a pure phase is exact
        sums = values.sum(axis=1, keepdims=True)
        return self._nodes.replaced(y, values / np.where(sums > 0, sums, 1.0) * self._totals)

    def reduced(self, x: Array, g: Array) -> Array:
        forces, absent = -self._nodes.values(g), self._nodes.values(self.sides(x)) != 0
        return self._nodes.replaced(g, self._level(forces, 0.0, absent) - forces)

    def face(self, held: Array) -> NodalTangent:
        moving = self._free & (self._nodes.values(held) == 0)
        moving[:, 0] |= ~moving.any(axis=1)  # the sum holds the last fraction
        held = self._nodes.replaced(1.0 * held, 1.0 * ~moving) > 0
        normals = moving / np.sqrt(moving.sum(axis=1, keepdims=True))
        return NodalTangent(self.space, self._nodes.table, normals, held)

    def normal_parts(self, local: Array, change: Array) -> Array:
        return change[self._local].ravel()
