"""Periodic pairs and Dirichlet values as one map: all coefficients = P · free ones + a lift."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.sparse import Numbering, Pattern
from fem_imf.errors import InputError
from fem_imf.parallel import Array, lasting, refuse_if
from fem_imf.problem.geometry import Geometry
from fem_imf.problem.periodic import identify, is_translation, periodic_maps


class Constraints:
    """The free coefficients of a function space.

    Attributes:
        periodic: The periodic pairs.
        fixed: For each local coefficient, whether a Dirichlet condition sets it.
        any_fixed: Whether one does on any rank.
        walls: The boundary facets that are not periodic.
        free: The numbering of the others.
        owned: How many local coefficients this rank owns.
    """

    def __init__(self, V: Any, geometry: Geometry, bcs: Any, periodic: Any) -> None:
        self._comm = comm = lasting(V.mesh.comm)
        self.bcs = _checked(V, bcs)
        index_map, self._block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned = self._block * index_map.size_local
        nodes = index_map.local_to_global(np.arange(len(geometry.points), dtype=np.int32))
        maps = periodic_maps(periodic, geometry.gdim)
        if self._block > 1 and not all(map(is_translation, maps)):
            raise InputError(
                "Periodicity by rotation is supported for scalar fields only, since components "
                "may or may not turn with the domain. Mesh the whole domain instead."
            )
        self.periodic = identify(geometry, maps, nodes)
        self._global = self._unroll(nodes)
        self._all = Numbering(comm, self._global, self.owned)
        #: For each local coefficient, the highest global index among its periodic copies.
        self._leader = self._leaders()
        self._copies = Numbering(comm, self._leader, self.owned)
        marked = np.zeros(len(self._global))
        for bc in self.bcs:
            marked[bc.dof_indices()[0]] = 1.0
        self.fixed = self.highest(marked) > 0
        self.any_fixed = comm.allreduce(bool(self.fixed.any()), MPI.LOR)
        self.walls = geometry.boundary[~self.periodic.on_facet]
        self.free = self.numbering(self.fixed)
        self._multiplicity = self.free.restrict(self._is_owned)

    def _unroll(self, nodes: Array) -> Array:
        return (self._block * nodes[:, None] + np.arange(self._block)).ravel()

    @property
    def _is_owned(self) -> Array:
        return np.arange(len(self._global)) < self.owned

    def _leaders(self) -> Array:
        """Pass the highest index along the pairs until it settles, so that corners join too."""
        labels = self._global.astype(float)
        if self.periodic.maps:
            sources = self._unroll(self.periodic.nodes)
            links = Numbering(self._comm, self._unroll(self.periodic.partners), self.owned)
            while True:
                heard = self._all.expand(
                    np.maximum(links.largest(labels[sources]), labels[: self.owned])
                )
                if not self._comm.allreduce(bool(np.any(heard != labels)), MPI.LOR):
                    break
                labels = heard
        return labels.astype(int)

    def highest(self, local: Array) -> Array:
        """For each local coefficient, the highest value on any rank and any periodic copy."""
        return self._copies.expand(self._copies.largest(local))

    def numbering(self, left_out: Array) -> Numbering:
        """Number the periodic classes, but for those left out."""
        counted = ((self._leader == self._global) & ~left_out)[: self.owned]
        start = self._comm.exscan(int(counted.sum())) or 0
        numbers = np.where(counted, start + np.cumsum(counted) - 1, -1)
        return Numbering(self._comm, self._copies.expand(numbers), int(counted.sum()))

    def free_values(self, local: Array) -> Array:
        """The free coefficients of a field, averaged over periodic copies."""
        return self.free.restrict(np.where(self._is_owned, local, 0.0)) / self._multiplicity

    def lift(self) -> Array:
        """The present Dirichlet values as local coefficients, with zeros at the free ones."""
        if not self.any_fixed:
            return np.zeros(len(self._global))
        values, given = np.zeros(len(self._global)), np.zeros(len(self._global), bool)
        for bc in self.bcs:
            bc.set(values)
            given[bc.dof_indices()[0]] = True
        sizes = Fields(self._comm, self.component, self._block).peaks(values)
        if np.isinf(sizes).any():
            raise InputError("A Dirichlet value is NaN or infinite. Correct bcs.")
        high, low = (
            np.where(self.fixed, self.highest(signed), 0.0)
            for signed in (np.where(given, values, -np.inf), np.where(given, -values, -np.inf))
        )
        refuse_if(
            self._comm,
            self.periodic.maps and np.any(high + low > 1e-8 * sizes[self.component]),
            "Dirichlet values differ between periodic partners. Make them periodic too.",
        )
        return high

    def pieces(self, pattern: Pattern) -> tuple[Array, Array]:
        """The connected pieces of the mesh, for each component of the field.

        Returns:
            For each local coefficient: the number of its piece and component, and whether it is
            the one at which that piece's potential is grounded.
        """
        size = len(self._global)
        alike = pattern.rows % self._block == pattern.columns % self._block
        edges = pattern.rows[alike], pattern.columns[alike]
        graph = coo_array((np.ones(len(edges[0]), bool), edges), shape=(size, size))
        count, local_piece = connected_components(graph, directed=False)
        labels = self._leader.astype(float)
        while True:
            highest = np.full(count, -1.0)
            np.maximum.at(highest, local_piece, labels)
            heard = self.highest(highest[local_piece])
            if not self._comm.allreduce(bool(np.any(heard != labels)), MPI.LOR):
                break
            labels = heard
        names = np.unique(np.concatenate(self._comm.allgather(np.unique(labels))))
        return np.searchsorted(names, labels), labels == self._leader

    @cached_property
    def component(self) -> Array:
        """For each local coefficient, its component."""
        return np.arange(len(self._global)) % self._block


def _checked(V: Any, bcs: Any) -> tuple[Any, ...]:
    bcs = tuple(bcs) if isinstance(bcs, list | tuple) else (bcs,)
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold results of dolfinx.fem.dirichletbc, not {type(bc)}.")
        if not V._cpp_object.contains(bc.function_space):
            raise InputError("A Dirichlet condition is on another space. Make it on V or V.sub(i).")
    return bcs
