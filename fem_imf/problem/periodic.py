"""Pairs the nodes on periodic sides, in parallel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_imf.errors import InputError
from fem_imf.parallel import Array, Comm, refuse_if
from fem_imf.problem.geometry import Geometry

_MATCH = 1e-4  # how far partners may be apart, in units of their facet's size


@dataclass(frozen=True)
class Identification:
    """Which nodes are periodic copies of which.

    Attributes:
        maps: The homogeneous matrices that take one side to the other.
        nodes: Local nodes that have a partner.
        partners: The global node that each is paired with.
        on_facet: For each of the geometry's boundary facets, whether it is on a periodic side.
    """

    maps: list[Array]
    nodes: Array
    partners: Array
    on_facet: Array


def periodic_maps(periodic: Any, gdim: int) -> list[Array]:
    """Translation vectors and rigid motions, all as homogeneous matrices."""
    advice = (
        f"periodic is a list of translation vectors of length {gdim}, such as "
        f"{[(1.0, 0.0, 0.0)[:gdim]]}, or the `periodic` of read_mesh; it cannot be {periodic!r}."
    )
    try:
        items = [np.asarray(item, dtype=float) for item in periodic]
    except (TypeError, ValueError):
        raise InputError(advice) from None
    maps = []
    for item in items:
        matrix = np.eye(gdim + 1)
        if item.shape == matrix.shape:
            matrix = item
        elif item.ndim <= 1 and gdim <= item.size <= 3 and not item.ravel()[gdim:].any():
            matrix[:gdim, gdim] = item.ravel()[:gdim]
        else:
            raise InputError(advice)
        linear = matrix[:gdim, :gdim]
        if not np.isfinite(matrix).all() or not np.allclose(
            linear @ linear.T, np.eye(gdim), atol=1e-6
        ):
            raise InputError(advice)
        maps.append(matrix)
    return maps


def is_translation(matrix: Array) -> bool:
    """Whether a homogeneous matrix turns nothing."""
    return np.allclose(matrix[:-1, :-1], np.eye(len(matrix) - 1), atol=1e-9)


def identify(geometry: Geometry, maps: list[Array], global_nodes: Array) -> Identification:
    """Match the sides that each map joins, and refuse those that do not match."""
    comm, facets = geometry.comm, geometry.boundary
    on_facet = np.zeros(len(facets.sizes), bool)
    nodes, partners = [np.empty(0, int)], [np.empty(0, int)]
    records = np.column_stack([facets.midpoints, facets.normals])
    gdim = geometry.gdim
    for given in maps:
        name = given[:-1, -1].tolist() if is_translation(given) else given.tolist()
        mismatch = (
            f"The periodic sides joined by {name} do not match. The vector must be the exact "
            "period, and both sides must have the same nodes (in Gmsh, use Periodic Curve or "
            "Periodic Surface)."
        )
        for matrix in (given, np.linalg.inv(given)):
            linear, offset = matrix[:-1, :-1], matrix[:-1, -1]
            images, turned = facets.midpoints @ linear.T + offset, facets.normals @ linear.T
            distance, found = _nearest(comm, facets.midpoints, records, images, facets.sizes)
            facing = np.sum(found[:, gdim:] * turned, axis=1) < -0.9
            gap = np.abs(np.sum((found[:, :gdim] - images) * turned, axis=1))
            touching = facing & (gap < 0.1 * facets.sizes) & (distance < 0.7 * facets.sizes)
            refuse_if(comm, not comm.allreduce(int(touching.sum())), mismatch)
            refuse_if(comm, np.any(touching & (distance > _MATCH * facets.sizes)), mismatch)
            on_facet |= touching
            own = facets.nodes[touching].ravel()
            radii = np.repeat(_MATCH * facets.sizes[touching], facets.nodes.shape[1])
            candidates = np.unique(facets.nodes)
            distance, found = _nearest(
                comm,
                geometry.points[candidates],
                global_nodes[candidates, None].astype(float),
                geometry.points[own] @ linear.T + offset,
                radii,
            )
            refuse_if(comm, np.any(distance > radii), mismatch)
            nodes.append(own)
            partners.append(found[:, 0].astype(int))
    return Identification(maps, np.concatenate(nodes), np.concatenate(partners), on_facet)


def _nearest(
    comm: Comm, points: Array, records: Array, queries: Array, radii: Array
) -> tuple[Array, Array]:
    """The distance to, and the record of, the nearest point on any rank within each radius.

    A query goes only to the ranks whose bounding box it touches.
    """
    boxes = comm.allgather(
        (points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf))
    )
    reach = radii[:, None]
    asked = [
        np.flatnonzero(np.all((queries + reach >= low) & (queries - reach <= high), axis=1))
        for low, high in boxes
    ]
    tree = KDTree(points)
    answers = []
    for received in comm.alltoall([queries[which] for which in asked]):
        distance, index = tree.query(received)
        answers.append((distance, records[index]))
    best, found = np.full(len(queries), np.inf), np.zeros((len(queries), records.shape[1]))
    for which, (distance, record) in zip(asked, comm.alltoall(answers), strict=True):
        closer = distance < best[which]
        best[which[closer]], found[which[closer]] = distance[closer], record[closer]
    return best, found
