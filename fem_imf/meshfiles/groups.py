"""The groups of one dimension on a distributed mesh, which may overlap."""

import copy
from collections.abc import Collection
from typing import Any

import dolfinx
import numpy as np

from fem_imf.meshfiles.raw import NO_TAG, distinct_rows
from fem_imf.meshfiles.tidy import Membership
from fem_imf.parallel import Array, comm_of


class Groups:
    """The groups of the entities of one dimension. Making it is collective; using it is not.

    Mesh tags hold one value an entity, so each combination of groups that occurs is a *region*
    with a label of its own, and a group is a union of regions. A region that is in one group only
    has that group's tag as its label.

    Attributes:
        regions: Mesh tags with the label of each entity's region.
        tags: Mesh tags with the tag of each entity's smallest group. Without overlaps they are
            the same object as `regions`.
        present: The tags of the groups that have an entity on any rank.
        on_boundary: The tags of the groups that have a boundary facet on any rank.
    """

    def __init__(self, mesh: Any, dim: int, membership: Membership) -> None:
        first, region = distinct_rows(membership.tags)
        self._members = membership.tags[first]
        shared = (self._members[:, 1:] != NO_TAG).any(axis=1)
        self._labels = self._members[:, 0].copy()
        self._labels[shared] = self._members.max() + 1 + np.arange(shared.sum())

        rows = _rows(mesh, dim, membership.corners)
        entities = np.flatnonzero((rows >= 0) & (membership.tags[rows, 0] != NO_TAG))
        entities = entities.astype(np.int32)
        local = region[rows[entities]]
        self.regions = self.tags = dolfinx.mesh.meshtags(mesh, dim, entities, self._labels[local])
        if shared.any():
            self.tags = dolfinx.mesh.meshtags(mesh, dim, entities, self._members[local, 0])

        def anywhere(regions: Array) -> set[int]:
            own = np.unique(self._members[np.unique(regions)]).tolist()
            return set().union(*comm_of(mesh).allgather(own)) - {NO_TAG}

        self.present = anywhere(local)
        self.on_boundary: set[int] = set()
        if dim == mesh.topology.dim - 1:
            boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
            self.on_boundary = anywhere(local[np.isin(entities, boundary)])

    def on(self, regions: Any) -> "Groups":
        """The same groups on a refinement of the mesh, to which `regions` were carried."""
        other = copy.copy(self)
        other.regions = other.tags = regions
        return other

    def labels(self, tags: Collection[int]) -> tuple[int, ...]:
        """The labels of the regions that make up the union of these groups."""
        inside = np.isin(self._members, list(tags)).any(axis=1)
        return tuple(sorted(self._labels[inside].tolist()))

    def listing(self) -> tuple[Array, Array]:
        """This rank's entities, ghosts included, once for each of their groups; and those tags."""
        order = np.argsort(self._labels)
        tags = self._members[order[np.searchsorted(self._labels[order], self.regions.values)]]
        rows, columns = np.nonzero(tags != NO_TAG)
        return self.regions.indices[rows], tags[rows, columns]

    def entities(self, tags: Collection[int]) -> Array:
        """This rank's entities, ghosts included, in the union of these groups."""
        return self.regions.indices[np.isin(self.regions.values, self.labels(tags))]


def _rows(mesh: Any, dim: int, corners: Array | None) -> Array:
    """For each of this rank's entities, its row in the file's list, or -1. Collective."""
    topology = mesh.topology
    if corners is None:
        return np.asarray(topology.original_cell_index)
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    index_map = topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities)[:, : corners.shape[1]]
    own = np.sort(mesh.geometry.input_global_indices[nodes], axis=1)
    rows = distinct_rows(np.vstack([corners, own.reshape(-1, corners.shape[1])]))[1][len(corners) :]
    return np.where(rows < len(corners), rows, -1)
