"""Decides whether the mesh resolves a very small eigenvalue.

No threshold can: a true eigenvalue may be smaller than one that a mesh makes by pinning an
interface. But a pinning force turns round within one cell, and a true one does not. So the field
is moved half a cell along the mode and relaxed, and the force is compared with λ times the
displacement.
"""

import numpy as np

from fem_imf.algebra.eigen import Pairs
from fem_imf.algebra.inverse import Factors
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.point import Point
from fem_imf.relaxation import Relaxation

_FLAT = 1e-4  # a field that changes by less across every cell, in amplitudes, has no interface
_PRESENT = 0.1  # a mode lives, and a field is steep, where each has this share of its most
_ALIKE = 0.6  # the squared cosine between the two that makes a mode a shift
_STIFF = 3.0  # terms beyond this many typical ones are constraints, which a soft mode obeys
_SIGNAL = 10.0  # the force that is looked for, over round-off


def cancelling_terms(point: Point, modes: Array) -> Array:
    """For each mode, the size of the terms without a derivative in its eigenvalue."""
    scale, space = point.scale, point.system.space
    ordinary = space.fields.spread(scale.stiffnesses * scale.metric.weights) * space.row_sizes[0]
    return dot(space.comm, modes**2, np.minimum(point.hessian.potential, _STIFF * ordinary))


def moves_an_interface(point: Point, metric: Metric, modes: Array) -> Array:
    """Which modes have the shape of the field's slope where they live, as a layer's shift has."""
    fields, steps = metric.space.fields, point.steps
    steps = steps * fields.spread(fields.peaks(steps) > _FLAT * point.scale.amplitudes)
    roots = metric.roots

    def is_shift(mode: Array) -> bool:
        size, slope = abs(mode) * roots, steps * roots
        there = slope * (size > _PRESENT * peak(fields.comm, size))
        both = np.array([size, there])
        (own, shared), (_, other) = dot(fields.comm, both, both * metric.space.diagonal)
        return shared**2 > _ALIKE * own * other and peak(fields.comm, there) > _PRESENT * peak(
            fields.comm, slope
        )

    return np.array([is_shift(mode) for mode in modes], bool)


def is_resolved(point: Point, metric: Metric, held: Pairs, which: int) -> bool:
    """Test one of the modes of a stationary point; `held` are all that are not clearly stable."""
    scale, comm, fields = point.scale, point.system.comm, metric.space.fields
    value, mode = held.values[which], held.vectors[which]
    noise = np.sqrt(dot(comm, scale.round_off**2, mode**2))
    cell = np.maximum(fields.peaks(point.steps), _FLAT * scale.amplitudes)
    length = max(0.5 / fields.relative(scale.trimmed(mode), cell), _SIGNAL * noise / abs(value))
    if point.fraction(length * scale.trimmed(mode), scale) > 1:
        return False
    rows, expected = each(metric, held.vectors), value * length
    target = 0.2 / _SIGNAL * scale.force(expected * rows[which])
    with Factors() as factors:
        relaxation = Relaxation(scale, factors)
        for sign in (1, -1):
            moved = point.moved(sign * length * scale.trimmed(mode))
            if not moved.finite:
                return False
            moved, _ = relaxation.run(moved, rows, target, steps=12)
            force = sign * dot(comm, moved.gradient - point.gradient, mode)
            if not abs(force - expected) < 0.5 * abs(expected):
                return False
    return True
