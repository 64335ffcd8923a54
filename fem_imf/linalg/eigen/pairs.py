"""Eigenpairs, and the Rayleigh–Ritz method on a few vectors.

Source: Wikipedia, "Rayleigh–Ritz method".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_imf.linalg.metric import Metric
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.space import Space
from fem_imf.linalg.sparse import LinearMap, each
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import Array, Comm, dot


@dataclass(frozen=True)
class Pairs:
    """Ascending eigenvalues, and their G-orthonormal eigenvectors as rows."""

    values: Array
    vectors: Array

    @classmethod
    def none(cls, space: Space) -> "Pairs":
        """No pairs."""
        return cls(np.empty(0), np.empty((0, space.size)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Pairs":
        return Pairs(self.values[which], self.vectors[which])

    def __add__(self, other: "Pairs") -> "Pairs":
        values = np.concatenate([self.values, other.values])
        vectors = np.vstack([self.vectors, other.vectors])
        return Pairs(values, vectors)[np.argsort(values, kind="stable")]


def orthonormalize(comm: Comm, gram: LinearMap, block: Array, cut: float = 1e-12) -> Array:
    """A G-orthonormal basis of the rows' span, dropping scaled Gram eigenvalues below `cut`."""
    products = dot(comm, block, each(gram, block))
    size = np.sqrt(np.abs(products.diagonal()))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    kept = values > cut
    return (vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]).T @ block


def rayleigh_ritz(operator: Operator, gram: LinearMap, block: Array) -> Pairs:
    """The Ritz pairs in the span of the rows."""
    comm = operator.space.comm
    basis = orthonormalize(comm, gram, operator.allowed.transport(block))
    values, vectors = np.linalg.eigh(dot(comm, basis, each(operator, basis)))
    return Pairs(values, vectors.T @ basis)


def whole_basis(gram: Metric, tangent: Tangent, excluded: Array) -> Array:
    """A dense G-orthonormal basis of the complement of `excluded` in a small tangent space."""
    space, comm = gram.space, gram.space.comm
    free, root = space.layout.free, np.sqrt(gram.diagonal)
    if tangent.held is not None:  # the whole space may be large, so take random vectors in the face
        basis = (
            np.random.default_rng(comm.rank).normal(size=(tangent.dimension + 10, free.size)) / root
        )
        for _ in range(2):
            basis = tangent.transport(basis)
            basis = orthonormalize(
                comm, gram, basis - dot(comm, basis, each(gram, excluded)) @ excluded
            )
        return basis[max(len(basis) + len(excluded) - tangent.dimension, 0) :]
    rows = np.vstack([tangent.rows, each(gram, excluded)]) / root
    units = np.eye(free.total, free.size, -free.offsets[comm.rank])
    rows = dot(comm, rows, units)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if tangent.sparse is not None:
        images = each(tangent.sparse.project_dual, units * root)
        normals = np.linalg.svd(np.eye(free.total) - dot(comm, images / root, units))[2]
        rows = np.vstack([normals[: free.total - space.dimension - len(tangent.rows)], rows])
    # Reflections keep the fields apart where the rows do, and the scaling survives them.
    allowed = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
    return orthonormalize(comm, gram, allowed.T @ units / root, cut=0.0)
