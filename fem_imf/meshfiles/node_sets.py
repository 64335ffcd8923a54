"""Turns sets of nodes into groups, so that a field of any degree can be fixed on them."""

import numpy as np

from fem_imf.meshfiles.cells import entities
from fem_imf.meshfiles.raw import PRIVATE, Block, Name, NodeSet, RawMesh, simplest
from fem_imf.parallel import Array


def add_node_sets(raw: RawMesh, cells: Block, facets: Array, outer: Array) -> None:
    """Make each set a group of vertices, and of the facets and edges between them.

    Args:
        raw: Gains the blocks and the names.
        cells: The cells.
        facets: The corners of each facet.
        outer: Which facets are on the boundary.
    """
    if not raw.node_sets:
        return
    on_boundary = np.zeros(len(raw.points), bool)
    on_boundary[facets[outer]] = True
    # An inner facet between boundary nodes cuts off a corner, and is no part of that boundary.
    facets = facets[outer | ~on_boundary[facets].all(axis=1)]
    edges = entities(cells, 1) if cells.dim == 3 else facets[:0]
    tags = {name.name: name.tag for name in raw.names}
    taken = {(block.dim, tag) for block in raw.blocks for tag in np.unique(block.tags).tolist()}
    for node_set in raw.node_sets:
        inside = np.zeros(len(raw.points), bool)
        inside[node_set.nodes] = True
        tag = node_set.tag
        if tag is None:
            tag = tags.setdefault(node_set.names[0], max(tags.values(), default=0) + 1)
        parts = [node_set.nodes[:, None]]
        found = [(cells.dim - 1, own) for own in _facets_of(raw, node_set, cells)]
        if cells.dim > 1 and not found:
            parts.append(facets[inside[facets].all(axis=1)])
            parts.append(edges[inside[edges].all(axis=1) & ~np.isin(edges, parts[1]).all(axis=1)])
        for block in (simplest(corners, tag) for corners in parts if len(corners)):
            found.append((block.dim, raw.private_tag() if (block.dim, tag) in taken else tag))
            raw.blocks.append(simplest(block.nodes, found[-1][1]))
        raw.names += [
            Name(name, dim, own, "nodes", node_set.listed and not i and own < PRIVATE)
            for i, name in enumerate(node_set.names)
            for dim, own in found
        ]


def _facets_of(raw: RawMesh, node_set: NodeSet, cells: Block) -> list[int]:
    """The tag of the file's own facets, if they have a set's name and just its vertices."""
    dim = cells.dim - 1
    for name in (name for name in raw.names if name[:2] == (node_set.names[0], dim)):
        corners = [b.corners[b.tags == name.tag].ravel() for b in raw.blocks if b.dim == dim]
        vertices = np.intersect1d(node_set.nodes, cells.corners)
        if np.array_equal(np.unique(np.concatenate(corners)), vertices):
            return [name.tag]
    return []
