"""Decides whether the mesh resolves a very small eigenvalue.

No threshold can: a true eigenvalue may be smaller than one that a mesh makes by pinning an
interface. But a pinning force turns round within one cell, and a true one does not. So the field
is moved half a cell along the mode and relaxed, and the force is compared with λ times the
displacement.
"""

import numpy as np

from fem_imf.algebra.eigen import Pairs
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.point import Point
from fem_imf.problem.system import System
from fem_imf.relaxation import Relaxation


def _by_cell(system: System, local: Array) -> Array:
    """Values with shape (cells, nodes of a cell, components)."""
    return local.reshape(-1, system.space.layout.components)[system.geometry.cells]


def _spread(point: Point) -> Array:
    """How much the field changes across each cell."""
    return np.ptp(_by_cell(point.system, point.system.local(point.x)), axis=1).max(axis=1)


def is_resolved(point: Point, held: Pairs, which: int) -> bool:
    """Test one of the modes of a stationary point; `held` are all that are not clearly stable."""
    system, scale, comm = point.system, point.scale, point.system.comm
    value, mode = held.values[which], held.vectors[which]
    if abs(value) <= 100 * scale.precision * scale.curvature:
        return False
    height, eps = peak(comm, mode), np.finfo(float).eps
    noise = abs(dot(comm, point.gradient, mode)) + 10 * np.sqrt(scale.precision * eps) * scale.force
    length = max(0.5 * peak(comm, _spread(point)) / height, 10 * noise / abs(value))
    relaxation = Relaxation(point, scale)
    if length * height > relaxation.reach(point):
        return False
    rows, expected = each(system.gram, held.vectors), value * length
    try:
        for sign in (1, -1):
            moved = point.moved(sign * length * mode)
            if not moved.finite:
                return False
            target = max(0.02 * abs(expected), scale.floor)
            moved, _ = relaxation.run(moved, rows, target, steps=12)
            force = sign * dot(comm, moved.gradient - point.gradient, mode)
            if not abs(force - expected) < 0.5 * abs(expected):
                return False
    finally:
        relaxation.convex.release()
    return True


def moves_an_interface(point: Point, mode: Array) -> bool:
    """Whether a mode lives where the field changes quickly, as one that shifts a layer does."""
    system, spread = point.system, _spread(point)
    if peak(system.comm, spread) < 1e-4 * point.scale.amplitude:
        return False
    size = np.abs(_by_cell(system, system.constraints.free.expand(mode))).max(axis=(1, 2))
    steep = spread > 0.05 * peak(system.comm, spread)
    inside, everywhere = total(system.comm, np.array([size[steep] @ size[steep], size @ size]))
    return bool(inside > 0.95 * everywhere)
