"""Small meshes without symmetries, as points and cells."""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay


def _jittered(dice, length, cells):
    edges = np.linspace(0, length, cells + 1)
    edges[1:-1] += dice.between(-0.15, 0.15, cells - 1) * length / cells
    return edges


def interval(dice, length, cells):
    return _jittered(dice, length, cells)[:, None], np.arange(cells)[:, None] + [0, 1]


def rectangle(dice, sides, boxes):
    axes = [_jittered(dice, side, count) for side, count in zip(sides, boxes, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    number = np.arange(points.size // 2).reshape(points.shape[:2])
    a, b, c, d = number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]
    cells = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    return points.reshape(-1, 2), cells


def star(dice, radius, rings):
    """A smooth domain, and the projection onto its boundary."""
    stretch, ripple, phase = dice.between(0.05, 0.2), dice.between(0.01, 0.05), dice.between(0, 7)

    def reach(angle):
        return radius * (1 + stretch * np.cos(2 * angle) + ripple * np.cos(3 * angle + phase))

    turns = [np.arange(6 * k) * np.pi / (3 * k) + k for k in range(1, rings + 1)]
    z = np.concatenate([[0], *(k / rings * np.exp(1j * a) for k, a in enumerate(turns, 1))])
    disk = np.column_stack([z.real, z.imag])

    def project(x):
        return x * reach(np.arctan2(x[1], x[0])) / np.hypot(x[0], x[1])

    return disk * reach(np.angle(z))[:, None], Delaunay(disk).simplices, project


def ellipsoid(axes, count):
    """A closed surface whose cells face outwards, and the projection onto it."""
    z, angle = np.linspace(1, -1, 2 * count + 1)[1::2], np.pi * (3 - 5**0.5) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    sphere = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    cells = ConvexHull(sphere).simplices
    inwards = np.linalg.det(sphere[cells]) < 0
    cells[inwards] = cells[inwards, ::-1]
    return sphere * axes, cells, lambda x: x / np.linalg.norm(x / axes[:, None], axis=0)
