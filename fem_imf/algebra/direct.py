"""Direct solves with an operator, as one sparse mixed system.

With A the sparse part, c K M⁻¹ K the Laplacian's and s M K⁺ M the nonlocal one, the matrix is

    [ A    K     M   ]      or, where the Laplacian's      [ A   Bᵀ  K    M   ]
    [ K  -M/c        ]      terms are not uniform,         [ B   C   M        ]
    [ M        -K/s  ]                                     [ K   M   0        ]
                                                           [ M          -K/s  ]

less the rows that are not needed.
"""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import Factorization
from fem_imf.algebra.space import Layout, Space
from fem_imf.algebra.sparse import Numbering, allocate
from fem_imf.errors import InputError
from fem_imf.parallel import Array, peak


@dataclass
class _Blocks:
    """The upper triangle of a mixed system, and what its auxiliary fields add to the inertia."""

    layout: Layout
    fields: list[Numbering]
    values: dict[tuple[int, int], Array]
    negatives: int = 0
    log_determinant: float = 0.0

    def eliminate(
        self, field: Numbering, sizes: Array, coupling: Array, diagonal: Array, weights: Array
    ) -> None:
        """Add unknowns whose elimination gives weights · coupling diagonal⁻¹ coupling.

        `sizes` and `weights` have an entry for each field of the problem.
        """
        k, by_entry = len(self.fields), self.layout.by_entry
        self.fields.append(field)
        # Scaled so that both ends of the coupling have the magnitude of the term that it makes.
        ratio = peak(field.comm, coupling) / peak(field.comm, diagonal)
        pivots = np.where(weights != 0, weights, 1.0) * ratio**2
        self.values[0, k] = by_entry(abs(weights) * ratio) * coupling
        self.values[k, k] = -by_entry(pivots) * diagonal
        self.negatives += int(sizes @ (pivots > 0))
        self.log_determinant += float(sizes @ np.log(abs(pivots)))


def _blocks(operator: Operator, units: Array) -> _Blocks:
    """The mixed system, with each field counted in a unit of its own so that pivots compare."""
    space, layout = operator.space, operator.space.layout
    free, mass, stiffness = layout.free, layout.mass, layout.stiffness
    factors = layout.by_entry(units) * layout.by_entry(units, "columns")
    local = factors * operator.sparse
    blocks = _Blocks(layout, [free], {(0, 0): local})
    if not operator.uniform:
        cross, bending = (factors * operator.values(b) for b in (operator.cross, operator.bending))
        ratio = peak(free.comm, stiffness) / peak(free.comm, mass)
        size = max(peak(free.comm, b) for b in (local, ratio * cross, ratio**2 * bending))
        scale = size / peak(free.comm, stiffness)
        blocks.fields += [free, free]
        blocks.values |= {
            (1, 0): ratio * cross,
            (1, 1): ratio**2 * bending,
            (0, 2): scale * stiffness,
            (1, 2): scale * ratio * mass,
        }
        blocks.negatives = free.total
        blocks.log_determinant = 2 * free.total * math.log(scale * ratio)
    elif operator.bending:
        blocks.eliminate(free, space.fields.sizes, stiffness, mass, units**2 * operator.bending)
    if np.any(operator.long_range):
        assert layout.potential is not None
        sizes = space.potential_fields.sizes
        blocks.eliminate(
            layout.potential, sizes, mass, layout.laplace, units**2 * operator.long_ranges
        )
    return blocks


class _MixedSystem:
    """The storage and symbolic analysis of one shape of mixed system."""

    def __init__(self, space: Space, blocks: _Blocks) -> None:
        require_memory(space, len(blocks.fields))
        offsets = np.array([field.offsets for field in blocks.fields])
        # Each rank holds its part of the first field, then of the second, and so on.
        sizes = np.diff(offsets)
        starts = offsets.sum(axis=0)[:-1] + np.cumsum(sizes, axis=0) - sizes
        index = []
        for field, start in zip(blocks.fields, starts, strict=True):
            owner = np.searchsorted(field.offsets, np.maximum(field.index, 0), "right") - 1
            owner = np.minimum(owner, len(start) - 1)
            moved = field.index - field.offsets[owner] + start[owner]
            index.append(np.where(field.index < 0, -1, moved).astype(field.index.dtype))
        pattern = space.layout.pattern
        rows: list[Array] = []
        columns: list[Array] = []
        for i, j in blocks.values:
            pair = index[i][pattern.rows], index[j][pattern.columns]
            rows += pair[: 1 + (i != j)]
            columns += pair[::-1][: 1 + (i != j)]
        self.size = int(sizes[:, space.comm.rank].sum())
        self.mat = allocate(
            space.comm, (self.size, self.size), np.concatenate(rows), np.concatenate(columns)
        )
        self._fill(blocks)
        self.solver = Factorization(self.mat, space.options, "", space.layout.dimension)

    def _fill(self, blocks: _Blocks) -> None:
        parts = [v for (i, j), v in blocks.values.items() for _ in range(1 + (i != j))]
        self.mat.setValuesCOO(np.concatenate(parts))

    def refactorize(self, blocks: _Blocks) -> None:
        self._fill(blocks)
        self.solver.refactorize()


class DirectInverse(Inverse):
    """An operator's inverse by LDLᵀ, before the mass constraint.

    Raises:
        SingularError: The matrix has a zero pivot.
    """

    def __init__(self, operator: Operator) -> None:
        self._space = space = operator.space
        units = operator.field_weights**-0.5
        self._units = space.fields.spread(units)
        blocks = _blocks(operator, units)
        self._key = tuple(map(id, blocks.fields)), tuple(blocks.values)
        self._system = space.idle.pop(self._key, None)
        if self._system is None:
            self._system = _MixedSystem(space, blocks)
        else:
            self._system.refactorize(blocks)
        space.work.factorizations += 1
        solver = self._system.solver
        self.negatives = solver.negatives - blocks.negatives
        self.log_determinant = solver.log_determinant - blocks.log_determinant
        self.log_determinant -= 2 * float(space.fields.sizes @ np.log(units))

    def __call__(self, b: Array) -> Array:
        self._space.work.solves += 1
        padded = np.zeros(self._system.size)
        padded[: len(b)] = self._units * b
        return self._units * self._system.solver(padded)[: len(b)]

    def release(self) -> None:
        if self._system is not None:
            self._space.idle[self._key], self._system = self._system, None


def require_memory(space: Space, fields: int) -> None:
    """Refuse a factorisation whose estimated size exceeds the memory of the machines in use."""
    layout = space.layout
    nodes = max(layout.free.total / layout.fields.count, 2)
    # Entries of the factor under nested dissection, on a square or a cube.
    entries = (10 * nodes, 5 * nodes * math.log2(nodes), 11 * nodes ** (4 / 3))
    needed = 14 * entries[layout.dimension - 1] * (fields * layout.fields.count) ** 2 / 1e9
    limit = space.options.get("memory_limit")
    if limit is None:
        if needed < 0.5:
            return
        machine = space.comm.Split_type(MPI.COMM_TYPE_SHARED)
        limit = space.comm.allreduce(_machine_memory() / machine.size) / 1e9
        machine.Free()
    if needed > float(limit):
        raise InputError(
            f"This needs a factorisation of {fields * layout.free.total:,} unknowns, estimated at "
            f"{needed:.3g} GB, and there are {float(limit):.3g} GB. Use a coarser mesh or more "
            "machines; searches can also run without one, with petsc_options={'pc_type': 'gamg'}. "
            "The option 'memory_limit' (in GB) overrides the limit."
        )


def _machine_memory() -> float:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container, or one without a limit
        return physical
