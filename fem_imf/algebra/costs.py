"""Predicts what a factorisation costs, to choose between it and iterations.

Under nested dissection nearly all the work is on the largest separators, which are dense. A
separator has about the nodes of a cross-section, whatever the degree, times the unknowns at a node.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.options import Options
from fem_imf.parallel import Comm

# The most work for which the index is proven by inertia, by the dimension of the cells. It is that
# of a scalar on a square of 1,000,000 nodes, and on a cube of 40,000.
_AFFORDABLE = {2: 1e9, 3: 1.6e9}
_WITHOUT_BOX = 20.0  # how much more it may be at fourth order, where multigrid is slow
_ALWAYS_THERE = 0.5  # gigabytes
_FAST = 3e5  # the work beyond which a search on a box does better without factorisations


@dataclass(frozen=True)
class Shape:
    """What the cost depends on.

    Attributes:
        dimension: That of the cells.
        nodes: Their number.
        depth: The unknowns at each node, auxiliary ones included.
        slenderness: The volume of a cube as long as the domain, over the domain's own.
        periodic: Whether a cut must be made twice to divide the domain.
    """

    dimension: int
    nodes: float
    depth: float
    slenderness: float
    periodic: bool

    @property
    def work(self) -> float:
        """That of a factorisation, up to a factor."""
        slenderness, d = max(self.slenderness, 1.0), self.dimension
        section = self.nodes ** (1 - 1 / d) / slenderness ** (1 / d) * (1 + 0.5 * self.periodic)
        return float((self.depth * section) ** 3 * np.sqrt(slenderness))

    def gigabytes(self, unknowns: float) -> float:
        """The size of the factor of so many unknowns, were the domain a square or a cube."""
        nodes = max(self.nodes, 2)
        entries = (10 * nodes, 5 * nodes * np.log2(nodes), 11 * nodes ** (4 / 3))
        return float(14 * entries[self.dimension - 1] * (unknowns / nodes) ** 2 / 1e9)

    def is_affordable(self, *, hard_to_iterate: bool) -> bool:
        """Whether the check should factorise."""
        limit = _AFFORDABLE.get(self.dimension, np.inf)
        if self.dimension == 2:  # there iterations gain little, and memory sets the limit
            limit *= self.depth**3
        return self.work <= limit * (_WITHOUT_BOX if hard_to_iterate and self.dimension == 3 else 1)

    @property
    def repays_a_box(self) -> bool:
        """Whether fast solves would save time, if the mesh is a box."""
        return self.dimension > 1 and self.work > _FAST


def memory_limit(comm: Comm, options: Options, needed: float) -> float:
    """The gigabytes of the machines in use; they are not asked if little is `needed`."""
    if (limit := options.get("memory_limit")) is not None:
        return float(limit)
    if needed < _ALWAYS_THERE:
        return _ALWAYS_THERE
    size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # not in a container, or one without a limit
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    limit = comm.allreduce(size / machine.size) / 1e9
    machine.Free()
    return limit
