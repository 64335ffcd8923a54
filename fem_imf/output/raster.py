"""Triangles as an image. Each rank draws its own, so that no field is ever gathered."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_imf.parallel import Array, Comm, total

#: The number of pixels that are tested against their triangles at once.
_BATCH = 1 << 19


def bounds(comm: Comm, points: Array) -> tuple[Array, Array]:
    """The lowest and highest coordinates on any rank. Collective."""
    ends = np.array([(-points).max(axis=0, initial=-np.inf), points.max(axis=0, initial=-np.inf)])
    low, high = total(comm, ends, MPI.MAX)
    return -low, high


def normals(triangles: Array) -> tuple[Array, Array]:
    """The unit normal and the area of each triangle."""
    across = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    size = np.linalg.norm(across, axis=1)
    return across / np.where(size > 0, size, 1.0)[:, None], size / 2


@dataclass(frozen=True)
class Camera:
    """A parallel projection onto a grid of pixels.

    Attributes:
        comm: The ranks that draw.
        axes: Unit rows: to the right, up, and towards the viewer.
        low: The lower left corner of the image, along the first two axes.
        size: Its width and height.
        pixels: Its columns and rows.
    """

    comm: Comm
    axes: Array
    low: Array
    size: Array
    pixels: Array

    @staticmethod
    def framing(comm: Comm, points: Array, axes: Array, pixels: int) -> "Camera":
        """The camera that just sees all points, with `pixels` on its long side. Collective."""
        low, high = bounds(comm, points @ axes[:2].T)
        size = np.maximum(high - low, 1e-9 * (high - low).max())
        counts = np.maximum(pixels * size / size.max(), pixels / 6).astype(int)
        return Camera(comm, axes, low, size, counts)

    def shoot(self, triangles: Array, values: Array, *, back: bool = False) -> tuple[Array, Array]:
        """Draw the nearest triangle at each pixel, or the farthest. Collective.

        Args:
            triangles: Corners, with shape (triangles, 3, 3).
            values: What to interpolate, with shape (triangles, 3, channels).
            back: Whether to draw the farthest.

        Returns:
            The values, with shape (rows, columns, channels) and the lowest row first, and the
            nearness to the viewer (negated for `back`). Empty pixels have NaN and -inf.
        """
        seen = triangles @ self.axes.T
        corners = (seen[..., :2] - self.low) / self.size * self.pixels - 0.5
        first = np.maximum(np.ceil(corners.min(axis=1) - 1e-6), 0).astype(int)
        last = np.minimum(np.floor(corners.max(axis=1) + 1e-6), self.pixels - 1).astype(int)
        box = np.maximum(last - first + 1, 0)
        sides = corners[:, 1:] - corners[:, :1]
        counts = box.prod(axis=1) * (np.abs(np.linalg.det(sides)) > 1e-12)
        shown = np.flatnonzero(counts)
        depth = np.full(self.pixels.prod(), -np.inf)
        image = np.full((len(depth), values.shape[2]), -np.inf)
        breaks = np.flatnonzero(np.diff(np.cumsum(counts[shown]) // _BATCH)) + 1
        for batch in np.split(shown, breaks):
            repeats = counts[batch]
            which = np.repeat(batch, repeats)
            place = np.arange(len(which)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            at = first[which] + np.column_stack(np.divmod(place, box[which, 0])[::-1])
            inverse = np.repeat(np.linalg.inv(sides[batch]), repeats, axis=0)
            weights = np.einsum("pi,pij->pj", at - corners[which, 0], inverse)
            weights = np.column_stack([1 - weights[:, 0] - weights[:, 1], weights])
            inside = (weights > -1e-7).all(axis=1)
            which, weights, pixel = which[inside], weights[inside], at[inside] @ [1, self.pixels[0]]
            nearness = np.einsum("pk,pk->p", weights, seen[which, :, 2]) * (-1 if back else 1)
            np.maximum.at(depth, pixel, nearness)
            wins = nearness == depth[pixel]
            image[pixel[wins]] = np.einsum("pk,pkc->pc", weights[wins], values[which[wins]])
        nearest = total(self.comm, depth, MPI.MAX)
        image[(depth < nearest)[:, None] | ~np.isfinite(image)] = -np.inf
        image = total(self.comm, image, MPI.MAX)
        image[np.isinf(image)] = np.nan
        columns, rows = self.pixels
        return image.reshape(rows, columns, -1), nearest.reshape(rows, columns)
