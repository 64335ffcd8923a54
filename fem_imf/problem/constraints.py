"""Periodic pairs and Dirichlet values as one map: all coefficients = P · free ones + a lift."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.sparse import Numbering, Pattern
from fem_imf.errors import InputError
from fem_imf.parallel import Array, comm_of, refuse_if
from fem_imf.problem.components import Components, Family
from fem_imf.problem.periodic import identify, is_translation, periodic_maps


@dataclass(frozen=True, eq=False)
class Condition:
    """A Dirichlet condition that the library has made, with the methods of DOLFINx's own.

    Attributes:
        dofs: The local coefficients.
        values: Their values, or which entry of `g` each takes.
        g: The Constant, if there is one.
    """

    dofs: Array
    values: Array
    g: Any

    def dof_indices(self) -> tuple[Array]:
        """The coefficients."""
        return (self.dofs,)

    def set(self, local: Array) -> None:
        """Put the values in their places."""
        local[self.dofs] = self.values if self.g is None else np.ravel(self.g.value)[self.values]


class Constraints:
    """The free coefficients of a function space.

    Attributes:
        periodic: The periodic pairs.
        fixed: For each local coefficient, whether a Dirichlet condition sets it.
        any_fixed: Whether one does on any rank.
        walls: The boundary facets that are not periodic.
        free: The numbering of the others, in the fields that have dynamics.
        count: The number of those in all fields.
        owned: How many local coefficients this rank owns.
    """

    def __init__(
        self, V: Any, components: Components, moving: Array, bcs: Any, periodic: Any
    ) -> None:
        self._comm = comm = comm_of(V.mesh)
        self.bcs, self._components = _checked(V, bcs), components
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned, geometry = block * index_map.size_local, components.families[0].geometry
        nodes = index_map.local_to_global(np.arange(len(moving) // block, dtype=np.int32))
        self._global = (block * nodes[:, None] + np.arange(block)).ravel()
        maps = periodic_maps(periodic, geometry.gdim)
        if any(part.shape for part in components.parts) and not all(map(is_translation, maps)):
            raise InputError(
                "Periodicity by rotation is supported for scalar fields only, since components "
                "may or may not turn with the domain. Mesh the whole domain instead."
            )
        self._pairs = [
            identify(f.geometry, maps, self._global[f.table]) for f in components.families
        ]
        self.periodic = self._pairs[0]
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
        self.free = self.numbering(self.fixed | ~moving)
        self.count = comm.allreduce(int(self._counted(self.fixed).sum()))
        self._multiplicity = self.free.restrict(self._is_owned)

    @property
    def _is_owned(self) -> Array:
        return np.arange(len(self._global)) < self.owned

    def _leaders(self) -> Array:
        """Pass the highest index along the pairs until it settles, so that corners join too."""
        labels = self._global.astype(float)
        if self.periodic.maps:
            pairs = list(zip(self._components.families, self._pairs, strict=True))
            sources = np.concatenate([f.table[pair.nodes].ravel() for f, pair in pairs])
            partners = np.concatenate([pair.partners.ravel() for _, pair in pairs])
            links = Numbering(self._comm, partners, self.owned)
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

    def highest_at_nodes(self, nodal: Array, family: Family) -> Array:
        """The same for one value at each of a family's nodes."""
        local = np.zeros(len(self._global))
        local[family.table[:, 0]] = nodal
        return self.highest(local)[family.table[:, 0]]

    def numbering(self, left_out: Array) -> Numbering:
        """Number the periodic classes, but for those left out."""
        counted = self._counted(left_out)
        start = self._comm.exscan(int(counted.sum())) or 0
        numbers = np.where(counted, start + np.cumsum(counted) - 1, -1)
        return Numbering(self._comm, self._copies.expand(numbers), int(counted.sum()))

    def _counted(self, left_out: Array) -> Array:
        return ((self._leader == self._global) & ~left_out)[: self.owned]

    def free_values(self, local: Array) -> Array:
        """The free coefficients of a field, averaged over periodic copies."""
        return self.free.restrict(np.where(self._is_owned, local, 0.0)) / self._multiplicity

    def averaged(self, local: Array) -> Array:
        """All local coefficients of a field, made the same on all ranks and periodic copies."""
        sums, counts = (
            self._copies.restrict(np.where(self._is_owned, v, 0.0)) for v in (local, 1.0)
        )
        return self._copies.expand(sums / np.maximum(counts, 1.0))

    def summed(self, local: Array) -> Array:
        """For each local coefficient, the sum of the shares on all ranks and periodic copies."""
        return self._copies.expand(self._copies.restrict(local))

    def shared_out(self, g: Array) -> Array:
        """Local shares of a gradient on the free coefficients."""
        return self._is_owned * self.free.expand(g / self._multiplicity)

    def lift(self) -> Array:
        """The present Dirichlet values as local coefficients, with zeros at the free ones."""
        if not self.any_fixed:
            return np.zeros(len(self._global))
        values, given = np.zeros(len(self._global)), np.zeros(len(self._global), bool)
        for bc in self.bcs:
            bc.set(values)
            given[bc.dof_indices()[0]] = True
        labels = self._components.labels
        sizes = Fields(self._comm, labels, self._components.count).peaks(values)
        if np.isinf(sizes).any():
            raise InputError("A Dirichlet value is NaN or infinite. Correct bcs.")
        high, low = (
            np.where(self.fixed, self.highest(signed), 0.0)
            for signed in (np.where(given, values, -np.inf), np.where(given, -values, -np.inf))
        )
        refuse_if(
            self._comm,
            self.periodic.maps and np.any(high + low > 1e-8 * sizes[labels]),
            "Dirichlet values differ between periodic partners. Make them periodic too.",
        )
        return high

    def pieces(self, pattern: Pattern) -> tuple[Array, Array]:
        """The connected pieces of the mesh, for each component of the field.

        Returns:
            For each local coefficient: the number of its piece and component, and whether it is
            the one at which that piece's potential is grounded.
        """
        size, component = len(self._global), self._components.labels
        alike = component[pattern.rows] == component[pattern.columns]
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


def _checked(V: Any, bcs: Any) -> tuple[Any, ...]:
    bcs = tuple(bcs) if isinstance(bcs, list | tuple) else (bcs,)
    for bc in bcs:
        if isinstance(bc, Condition):
            continue
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold results of dolfinx.fem.dirichletbc, not {type(bc)}.")
        if not V._cpp_object.contains(bc.function_space):
            raise InputError("A Dirichlet condition is on another space. Make it on V or V.sub(i).")
    return bcs
