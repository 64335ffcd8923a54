"""The distinct maps between the periodic sides of a mesh."""

import numpy as np

from fem_imf.meshfiles.raw import Link, RawMesh
from fem_imf.parallel import Array

# Positions agree if they differ by less than this fraction of the mesh's extent.
_TOLERANCE = 1e-6


def periodic_maps(raw: RawMesh, points: Array, tdim: int, gdim: int) -> tuple[Array, ...]:
    """One homogeneous matrix for each pairing of sides. May add to the notes of `raw`.

    Args:
        raw: The content of the file.
        points: The nodes of the cells, with all their coordinates.
        tdim: The dimension of the cells.
        gdim: The number of coordinates that the mesh keeps; the others are constant.
    """
    low, high = points[:, :gdim].min(axis=0), points[:, :gdim].max(axis=0)
    reach = _TOLERANCE * np.linalg.norm(high - low)
    probes = np.vstack([low, low + np.linalg.norm(high - low) * np.eye(gdim)])
    maps: list[Array] = []
    for link in raw.links:
        if link.dim != tdim - 1 or (link.matrix is None and not len(link.pairs)):
            continue
        image, source = raw.points[link.pairs.T, :gdim]
        candidates = _stated(link, points[0], gdim) + _fitted(source, image)
        matrix = next((m for m in candidates if _takes(m, source, image, reach)), None)
        if matrix is None:
            raw.notes.append(
                "a pair of its periodic sides is related by no translation or rotation, and was "
                "left out of `periodic`. Mesh the sides with Gmsh's Periodic command."
            )
            continue
        moved = _apply(matrix, probes)
        if not any(
            _takes(known, probes, moved, reach) or _takes(known, moved, probes, reach)
            for known in [np.eye(gdim + 1), *maps]
        ):
            maps.append(matrix)
    return tuple(maps)


def _apply(matrix: Array, x: Array) -> Array:
    return x @ matrix[:-1, :-1].T + matrix[:-1, -1]


def _takes(matrix: Array, source: Array, image: Array, reach: float) -> bool:
    return bool(np.abs(_apply(matrix, source) - image).max(initial=0.0) <= reach)


def _homogeneous(linear: Array, shift: Array) -> Array:
    matrix = np.eye(len(shift) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, shift
    return matrix


def _stated(link: Link, point: Array, gdim: int) -> list[Array]:
    """The file's own map in the coordinates that are kept, in both directions."""
    if link.matrix is None:
        return []
    rows = link.matrix[:gdim]
    matrix = _homogeneous(rows[:, :gdim], rows[:, 3] + rows[:, gdim : len(point)] @ point[gdim:])
    return [matrix, np.linalg.inv(matrix)] if np.linalg.det(matrix) else []


def _fitted(source: Array, image: Array) -> list[Array]:
    """The best translation, and the best rotation with translation (Kabsch's method)."""
    if not len(source):
        return []
    start, end = source.mean(axis=0), image.mean(axis=0)
    left, _, right = np.linalg.svd((image - end).T @ (source - start))
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return [_homogeneous(turn, end - turn @ start) for turn in (np.eye(len(start)), left @ right)]
