"""Turns sets of nodes into groups, so that a field of any degree can be fixed on them."""

import numpy as np

from fem_imf.meshfiles.cells import entities
from fem_imf.meshfiles.raw import Block, Name, RawMesh, simplest
from fem_imf.parallel import Array


def add_node_sets(raw: RawMesh, cells: Block, facets: Array, outer: Array) -> None:
    """Make each set a group of vertices, and one of the facets or else the edges between them.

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
    taken = {(name.dim, name.tag) for name in raw.names}
    for node_set in raw.node_sets:
        inside = np.zeros(len(raw.points), bool)
        inside[node_set.nodes] = True
        between = facets[inside[facets].all(axis=1)]
        between = between if len(between) else edges[inside[edges].all(axis=1)]
        tag = node_set.tag
        if tag is None:
            tag = tags.setdefault(node_set.names[0], max(tags.values(), default=0) + 1)
        parts = [node_set.nodes[:, None]] + [between] * (len(between) > 0 and cells.dim > 1)
        for block in (simplest(corners, tag) for corners in parts):
            if any(name[:2] == (node_set.names[0], block.dim) for name in raw.names):
                continue  # the file has these facets itself
            own = raw.private_tag() if (block.dim, tag) in taken else tag
            raw.blocks.append(simplest(block.nodes, own))
            raw.names += [
                Name(name, block.dim, own, "nodes", node_set.listed and not i)
                for i, name in enumerate(node_set.names)
            ]
