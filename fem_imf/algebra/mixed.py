"""Factorises a symmetric system of sparse blocks, and keeps its analysis for the next one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_imf.algebra.costs import memory_limit
from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.solvers import Factorization
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import Numbering, Pattern, allocate
from fem_imf.algebra.tangent import Spheres
from fem_imf.errors import InputError
from fem_imf.parallel import Array


@dataclass
class Blocks:
    """One triangle of a mixed system. Its vectors hold each group of unknowns in turn.

    Attributes:
        groups: The numbering of each group.
        values: The local pattern and values of each block.
        spheres: Constraints on the first group.
        rows: Dense rows on one group each, with their compliances; see `Restricted`.
        negatives: What the groups after the first add to the inertia.
        log_determinant: And to the determinant.
    """

    groups: list[Numbering] = field(default_factory=list)
    values: dict[tuple[int, int], tuple[Pattern, Array]] = field(default_factory=dict)
    spheres: Spheres | None = None
    rows: list[tuple[int, Array, float]] = field(default_factory=list)
    negatives: int = 0
    log_determinant: float = 0.0

    def padded(self, group: int, values: Array) -> Array:
        """A vector of the system that is zero but for one group."""
        sizes = [numbering.size for numbering in self.groups]
        return np.concatenate(
            [np.zeros(sum(sizes[:group])), values, np.zeros(sum(sizes[group + 1 :]))]
        )


def factorized(space: Space, blocks: Blocks) -> Inverse:
    """The inverse of a mixed system by LDLᵀ.

    Raises:
        SingularError: The matrix has a zero pivot.
    """
    inverse = _Factorized(space, blocks)
    if not blocks.rows:
        return inverse
    rows = np.array([blocks.padded(group, row) for group, row, _ in blocks.rows])
    return Restricted(space.comm, inverse, rows, np.array([c for *_, c in blocks.rows]))


class _Factorized(Inverse):
    def __init__(self, space: Space, blocks: Blocks) -> None:
        self._space = space
        patterns = tuple((key, id(pattern)) for key, (pattern, _) in blocks.values.items())
        self._key = tuple(map(id, blocks.groups)), patterns, blocks.spheres is None
        self._system = space.idle.pop(self._key, None)
        if self._system is None:
            self._system = _MixedSystem(space, blocks)
        else:
            self._system.refactorize(blocks)
        space.work.factorizations += 1
        solver = self._system.solver
        self.negatives = solver.negatives - blocks.negatives
        self.log_determinant = solver.log_determinant - blocks.log_determinant

    def __call__(self, b: Array) -> Array:
        self._space.work.solves += 1
        return self._system.solve(b)

    def release(self) -> None:
        if self._system is not None:
            self._space.idle[self._key], self._system = self._system, None


class _MixedSystem:
    """The storage and symbolic analysis of one shape of mixed system."""

    def __init__(self, space: Space, blocks: Blocks) -> None:
        self._comm = comm = space.comm
        require_memory(space, sum(group.total for group in blocks.groups))
        self._shape = blocks.groups, [p for p, _ in blocks.values.values()]  # their ids are a key
        offsets = np.array([group.offsets for group in blocks.groups])
        # Each rank holds its part of the first group, then of the second, and so on.
        sizes = np.diff(offsets)
        starts = offsets.sum(axis=0)[:-1] + np.cumsum(sizes, axis=0) - sizes
        index = []
        for group, start in zip(blocks.groups, starts, strict=True):
            owner = np.searchsorted(group.offsets, np.maximum(group.index, 0), "right") - 1
            owner = np.minimum(owner, len(start) - 1)
            moved = group.index - group.offsets[owner] + start[owner]
            index.append(np.where(group.index < 0, -1, moved).astype(group.index.dtype))
        rows: list[Array] = []
        columns: list[Array] = []
        for (i, j), (pattern, _) in blocks.values.items():
            pair = index[i][pattern.rows], index[j][pattern.columns]
            rows += pair[: 1 + (i != j)]
            columns += pair[::-1][: 1 + (i != j)]
        self._size = size = int(sizes[:, comm.rank].sum())
        self._mat = allocate(comm, (size, size), np.concatenate(rows), np.concatenate(columns))
        self._basis: Any = None
        self._reduced: Any = None
        self.solver = Factorization(self._filled(blocks), space.options, "", space.layout.dimension)

    def _filled(self, blocks: Blocks) -> Any:
        """The matrix; under `spheres`, in a basis of their tangents."""
        parts = [v for (i, j), (_, v) in blocks.values.items() for _ in range(1 + (i != j))]
        self._mat.setValuesCOO(np.concatenate(parts))
        if blocks.spheres is None:
            return self._mat
        rows, columns, values = blocks.spheres.basis(self._size)
        if self._basis is None:
            sizes = self._size, self._size - len(blocks.spheres.table)
            first = [self._comm.exscan(size) or 0 for size in sizes]
            self._basis = allocate(self._comm, sizes, rows + first[0], columns + first[1])
            self._short, self._long = self._basis.createVecs()
        self._basis.setValuesCOO(values)
        self._reduced = self._mat.ptap(self._basis, result=self._reduced)
        return self._reduced

    def refactorize(self, blocks: Blocks) -> None:
        self._filled(blocks)
        self.solver.refactorize()

    def solve(self, b: Array) -> Array:
        if self._basis is None:
            return self.solver(b)
        self._long.array_w[:] = b
        self._basis.multTranspose(self._long, self._short)
        self._short.array_w[:] = self.solver(self._short.array_r)
        self._basis.mult(self._short, self._long)
        return self._long.array_r.copy()


def require_memory(space: Space, unknowns: int) -> None:
    """Refuse a factorisation whose estimated size exceeds the memory of the machines in use."""
    needed = space.layout.shape.gigabytes(unknowns)
    if needed > (limit := memory_limit(space.comm, space.options, needed)):
        raise InputError(
            f"This needs a factorisation of {unknowns:,} unknowns, estimated at "
            f"{needed:.3g} GB, and there are {limit:.3g} GB. Use a coarser mesh or more "
            "machines; searches can also run without one, with petsc_options={'pc_type': 'gamg'}. "
            "The option 'memory_limit' (in GB) overrides the limit."
        )
