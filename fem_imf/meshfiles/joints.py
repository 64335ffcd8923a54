"""Whether neighbouring cells are joined, by sharing the nodes between them."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_imf.errors import InputError
from fem_imf.meshfiles.cells import lagrange
from fem_imf.meshfiles.raw import Block, distinct_rows
from fem_imf.parallel import Array

_SAME = 1e-3  # of a cell's size: two nodes for one place may differ by the digits of a file
_TOUCHING = 1e-7  # of the mesh's extent
_STEPS = 10_000  # to which a weight is rounded


def share_nodes(cells: Block, degree: int, points: Array) -> Array:
    """The cells' nodes, with one node for each place on a curved edge or face.

    DOLFINx takes that for granted, and corrupts its memory otherwise.
    """
    count = cells.corners.shape[1]
    if degree == 1:
        return cells.nodes
    # A place is known by the corners that it lies between, and by its weight on each.
    reference = lagrange(cells.shape, degree).points[count:]
    weights = np.rint(_STEPS * lagrange(cells.shape, 1).tabulate(0, reference)[0, :, :, 0])
    weights = weights.astype(np.int64)
    places = np.sort((cells.corners[:, None] * _STEPS + weights) * (weights > 0), axis=2)
    first, which = distinct_rows(places.reshape(-1, count))
    given = cells.nodes[:, count:]
    shared = given.ravel()[first][which].reshape(given.shape)
    sizes = np.ptp(points[cells.corners], axis=1).max(axis=1, keepdims=True)
    apart = abs(points[shared] - points[given]).max(axis=2) > _SAME * sizes
    uses = np.bincount(np.concatenate([given.ravel()[first], np.unique(cells.corners)]))
    if (wrong := apart | (uses[shared] > 1)).any():
        raise InputError(
            f"its curved cells do not fit together at {_place(points[given[wrong][0]])}: two "
            "differ in a mid-side node, or one hangs on another's. Make the mesh conforming."
        )
    return np.hstack([cells.corners, shared])


def loose_joints(cells: Block, points: Array) -> list[str]:
    """A note if separate pieces of the mesh have vertices in the same place."""
    corners, size = cells.corners, len(points)
    edges = np.repeat(corners[:, 0], corners.shape[1]), corners.ravel()
    piece = connected_components(coo_array((np.ones(corners.size), edges), (size, size)))[1]
    vertices = np.unique(corners)
    if np.ptp(piece[vertices]) == 0:
        return []
    reach = _TOUCHING * np.ptp(points[vertices], axis=0).max()
    pairs = vertices[KDTree(points[vertices]).query_pairs(reach, output_type="ndarray")]
    loose = pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]]
    if not len(loose):
        return []
    return [
        f"pieces of it touch without sharing their nodes, as at {_place(points[loose.min()])}, so "
        "a field is not continuous between them. Merge the nodes if it should be."
    ]


def _place(point: Array) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
