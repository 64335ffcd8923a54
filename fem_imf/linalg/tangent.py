"""Tangent spaces of constraints, and projections of vectors and inverses onto them.

A few constraints are dense rows, which enter a factorisation as a bordered system. Nodal
constraints are sparse, and enter by the null-space method or as rows of the mixed (KKT) system.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fem_imf.errors import InputError
from fem_imf.linalg.inverses import Bordered, Inverse
from fem_imf.linalg.mixed import Augmentation, MixedSystem
from fem_imf.linalg.space import Space
from fem_imf.linalg.sparse import each
from fem_imf.parallel import Array, dot, peak, total


class SparseTangent(Augmentation):
    """The tangent space of sparse constraints, of which there are about as many as nodes.

    Attributes:
        held: Which coefficients their bounds keep from moving; None if there are no bounds.
    """

    held: Array | None = None

    @abstractmethod
    def project(self, v: Array) -> Array:
        """The projection P of a variation onto the tangent space."""

    @abstractmethod
    def project_dual(self, g: Array) -> Array:
        """Pᵀ g: a gradient without its components along the constraints' normals."""

    def __and__(self, other: "SparseTangent") -> "SparseTangent":
        raise InputError(
            "A multiplier field that constrains fields with dynamics cannot be combined with a "
            "constraint at the nodes, such as UnitLength. Use a penalty for one."
        )


@dataclass(frozen=True, eq=False)
class NodalTangent(SparseTangent):
    """At each node, the variations that are orthogonal to one vector.

    Attributes:
        space: The space of free coefficients.
        table: A row of free coefficients for each node that this rank owns, padded with -1.
        normals: The unit normals, in the shape of the table. They are zero in the padding.
        held: The coefficients that do not move at all. The normals are zero there too.
    """

    space: Space
    table: Array
    normals: Array
    held: Array | None = None

    def project(self, v: Array) -> Array:
        """The part of a variation, or of a gradient, that is tangent at every node."""
        padded = np.append(v if self.held is None else np.where(self.held, 0.0, v), 0.0)
        values = padded[self.table]
        along = np.einsum("ij,ij->i", values, self.normals)
        padded[self.table] = values - along[:, None] * self.normals
        return padded[:-1]

    def project_dual(self, g: Array) -> Array:
        """The projection of a gradient, which equals `project` because P is symmetric."""
        return self.project(g)

    def __and__(self, other: SparseTangent) -> SparseTangent:
        """The intersection with another, which must be on other coefficients."""
        if not isinstance(other, NodalTangent):
            return super().__and__(other)
        width = max(self.table.shape[1], other.table.shape[1])

        def stacked(parts: tuple[Array, Array], fill: int) -> Array:
            pad = partial(np.pad, constant_values=fill)
            return np.vstack([pad(a, [(0, 0), (0, width - a.shape[1])]) for a in parts])

        table, normals = (self.table, other.table), (self.normals, other.normals)
        masks = [mask for mask in (self.held, other.held) if mask is not None]
        held = np.any(masks, axis=0) if masks else None
        return NodalTangent(self.space, stacked(table, -1), stacked(normals, 0), held)

    def join(self, system: MixedSystem, units: Array) -> None:
        """Have the system factorised in a basis of the tangent space."""
        system.basis = self._basis, len(self.table)
        lost = self.space.fields.sums(np.bincount(self.table[:, 0], minlength=self.space.size))
        system.log_determinant -= 2 * float(lost @ np.log(units))

    def _basis(self, size: int) -> tuple[Array, Array, Array]:
        """Rows, columns and values of an orthonormal basis of the tangent space, in `size` rows.

        At each node, it comes from the Householder reflection of one axis onto the normal. The
        column of a coefficient that is held is zero.
        """
        table, mirror, nodes = self.table, self.normals.copy(), np.arange(len(self.table))
        pivots = np.argmax(mirror != 0, axis=1)
        mirror[nodes, pivots] += np.sign(mirror[nodes, pivots])
        outer = np.einsum("ni,nj,n->nij", mirror, mirror, 2 / np.sum(mirror**2, axis=1))
        reflections = np.eye(table.shape[1]) - outer
        reflections[nodes, :, pivots] = reflections[:, :, 0]  # the first column is left out
        rows, columns = np.broadcast_arrays(table[:, :, None], table[:, None, 1:])
        exists, others, kept = (rows >= 0) & (columns >= 0), *np.ones((2, size + 1), bool)
        others[table], kept[table[:, 0]] = False, False
        others, number = np.flatnonzero(others[:-1]), np.cumsum(kept) - 1
        rows = np.append(rows[exists], others)
        values = np.append(reflections[:, :, 1:][exists], np.ones(len(others)))
        if self.held is not None:
            values[np.pad(self.held, (0, size - len(self.held)))[rows]] = 0.0
        return rows, number[np.append(columns[exists], others)], values


@dataclass(frozen=True, eq=False)
class Tangent:
    """The tangent space of some `sparse` constraints, intersected with `rows` · δ = 0.

    Attributes:
        space: The space of free coefficients.
        rows: The gradient of each mass, and then of each constrained integral.
        directions: The dual basis: for each row, a variation that changes only that, by one.
        sparse: The other constraints, if there are any.
        independent: Independent combinations of the rows, if on this face they are not so.
    """

    space: Space
    rows: Array
    directions: Array
    sparse: SparseTangent | None = None
    independent: Array | None = None

    @classmethod
    def of_masses(cls, space: Space) -> "Tangent":
        """The tangent space of the conserved masses alone, which is the same at every point."""
        return cls(space, space.mass_rows, space.mass_directions)

    @classmethod
    def whole(cls, space: Space) -> "Tangent":
        """All variations, even those that change a conserved mass."""
        return cls(space, space.mass_rows[:0], space.mass_rows[:0])

    @cached_property
    def curved(self) -> bool:
        """Whether more than the masses are constrained, so that it differs between points."""
        return self.rows is not self.space.mass_rows or self.sparse is not None

    @property
    def held(self) -> Array | None:
        """Which coefficients their bounds keep from moving; None if there are no bounds."""
        return self.sparse.held if self.sparse else None

    @cached_property
    def dimension(self) -> int:
        """The number of independent variations."""
        if self.held is None or self.independent is None:
            return self.space.dimension
        redundant = len(self.rows) - len(self.independent)
        return self.space.dimension + redundant - int(total(self.space.comm, self.held.sum()))

    def is_same_face(self, other: "Tangent") -> bool:
        """Whether another tangent space holds the same coefficients at their bounds."""
        if self.held is None or other is self:
            return True
        return not peak(self.space.comm, self.held != other.held)

    def project(self, v: Array) -> Array:
        """The projection P of a variation onto the tangent space."""
        v = self.sparse.project(v) if self.sparse else v
        return v - dot(self.space.comm, v, self.rows) @ self.directions if len(self.rows) else v

    def project_dual(self, g: Array) -> Array:
        """Pᵀ g: a gradient without its components along the constraints' normals."""
        g = g - dot(self.space.comm, g, self.directions) @ self.rows if len(self.rows) else g
        return self.sparse.project_dual(g) if self.sparse else g

    def transport(self, block: Array) -> Array:
        """Vector transport, by projection, of variations at another point, given as rows."""
        return each(self.project, block) if self.curved else block

    def transport_dual(self, g: Array) -> Array:
        """Vector transport, by projection, of a gradient at another point."""
        return self.project_dual(g) if self.curved else g

    def transport_inverse(self, inverse: Inverse) -> Inverse:
        """Vector transport, by projection, of a preconditioner at another point."""
        if not self.curved or (isinstance(inverse, Projected) and inverse.tangent is self):
            return inverse
        return Projected(self, inverse)

    def restrict(self, inverse: Inverse) -> Inverse:
        """The inverse on this tangent space, from one under the `sparse` constraints alone."""
        rows = self.rows if self.independent is None else self.independent
        return self.transport_inverse(Bordered(self.space.comm, inverse, rows))

    def restrict_preconditioner(self, inverse: Inverse) -> Inverse:
        """A preconditioner on this tangent space, from an unconstrained one."""
        if self.sparse is not None:
            inverse = Projected(replace(Tangent.whole(self.space), sparse=self.sparse), inverse)
        return self.restrict(inverse)


class Projected(Inverse):
    """P A⁻¹ Pᵀ."""

    def __init__(self, tangent: Tangent, inverse: Inverse) -> None:
        self.tangent, self._inverse = tangent, inverse
        self.negatives, self.log_determinant = inverse.negatives, inverse.log_determinant

    def __call__(self, b: Array) -> Array:
        return self.tangent.project(self._inverse(self.tangent.project_dual(b)))

    def project_dual(self, b: Array) -> Array:
        return self.tangent.project_dual(b)

    def release(self) -> None:
        self._inverse.release()
