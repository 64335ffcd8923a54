"""The variations that the constraints allow at one field."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot


class Sparse(Protocol):
    """Constraints of which there are about as many as nodes, so that they cannot be dense rows."""

    def project(self, v: Array) -> Array:
        """The part of a variation that keeps them."""

    def project_dual(self, g: Array) -> Array:
        """The transpose of that: a gradient without what they balance."""


@dataclass(frozen=True, eq=False)
class Spheres:
    """Each node's vector keeps its length.

    Attributes:
        table: The free coefficients of each vector, the first of which exists. Others may be -1.
        normals: The vectors, scaled to length one, in the same shape.
    """

    table: Array
    normals: Array

    def project(self, v: Array) -> Array:
        """The part of a variation, or of a gradient, that is tangent at every node."""
        padded = np.append(v, 0.0)
        values = padded[self.table]
        along = np.einsum("ij,ij->i", values, self.normals)
        padded[self.table] = values - along[:, None] * self.normals
        return padded[:-1]

    project_dual = project

    def basis(self, size: int) -> tuple[Array, Array, Array]:
        """Rows, columns and values of an orthonormal basis of the allowed vectors of this length.

        At each node, it is a reflection that takes the first axis to the normal.
        """
        table, mirror = self.table, self.normals.copy()
        mirror[:, 0] += np.where(mirror[:, 0] < 0, -1.0, 1.0)
        reflections = np.eye(table.shape[1]) - np.einsum(
            "ni,nj,n->nij", mirror, mirror, 2 / np.sum(mirror**2, axis=1)
        )
        rows, columns = np.broadcast_arrays(table[:, :, None], table[:, None, 1:])
        exists, others = (rows >= 0) & (columns >= 0), np.setdiff1d(np.arange(size), table)
        number = np.cumsum(~np.isin(np.arange(size), table[:, 0])) - 1
        return (
            np.append(rows[exists], others),
            number[np.append(columns[exists], others)],
            np.append(reflections[:, :, 1:][exists], np.ones(len(others))),
        )


@dataclass(frozen=True, eq=False)
class Tangent:
    """The variations that keep some `sparse` constraints and have `rows` · δ = 0.

    Attributes:
        space: Where they are.
        rows: The derivative of each mass, and then of each integral that is held.
        directions: For each row, a variation that changes it by one and keeps all else.
        sparse: The other constraints, if there are any.
    """

    space: Space
    rows: Array
    directions: Array
    sparse: Sparse | None = None

    @classmethod
    def of_masses(cls, space: Space) -> "Tangent":
        """That of a problem with no other constraints, which is the same at every field."""
        return cls(space, space.mass_rows, space.mass_directions)

    @cached_property
    def curved(self) -> bool:
        """Whether it holds more than the masses, so that another field's vectors may not fit."""
        return self.rows is not self.space.mass_rows or self.sparse is not None

    def project(self, v: Array) -> Array:
        """The allowed part of a variation."""
        v = self.sparse.project(v) if self.sparse else v
        return v - dot(self.space.comm, v, self.rows) @ self.directions if len(self.rows) else v

    def project_dual(self, g: Array) -> Array:
        """A gradient without what the constraints balance."""
        g = g - dot(self.space.comm, g, self.directions) @ self.rows if len(self.rows) else g
        return self.sparse.project_dual(g) if self.sparse else g

    def adopt(self, block: Array) -> Array:
        """Variations of another field, as rows, made to fit this one."""
        return each(self.project, block) if self.curved else block

    def adopt_dual(self, g: Array) -> Array:
        """The same for one gradient."""
        return self.project_dual(g) if self.curved else g

    def adopt_inverse(self, inverse: Inverse) -> Inverse:
        """A preconditioner from another field, made to give variations that fit this one."""
        if not self.curved or (isinstance(inverse, _Confined) and inverse.tangent is self):
            return inverse
        return _Confined(self, inverse)

    def restrict(self, inverse: Inverse) -> Inverse:
        """The inverse on these variations, from one that keeps the `sparse` constraints alone."""
        return self.adopt_inverse(Restricted(self.space.comm, inverse, self.rows))

    def restrict_roughly(self, inverse: Inverse) -> Inverse:
        """A preconditioner on these variations, from one that knows of no constraints."""
        if self.sparse is not None:
            none = self.rows[:0]
            inverse = _Confined(Tangent(self.space, none, none, self.sparse), inverse)
        return self.restrict(inverse)


class _Confined(Inverse):
    """P A⁻¹ Pᵀ."""

    def __init__(self, tangent: Tangent, inverse: Inverse) -> None:
        self.tangent, self._inverse = tangent, inverse
        self.negatives, self.log_determinant = inverse.negatives, inverse.log_determinant

    def __call__(self, b: Array) -> Array:
        return self.tangent.project(self._inverse(self.tangent.project_dual(b)))

    def felt(self, b: Array) -> Array:
        return self.tangent.project_dual(b)

    def release(self) -> None:
        self._inverse.release()
