"""Finds where an energy is not smooth enough for its Hessian to tell the index.

Across a kink the gradient jumps. That is a curvature without bound, and the Hessian of each smooth
piece knows nothing of it.
"""

import numpy as np
from ufl.classes import Abs, Condition, MaxValue, MinValue, Power, RealValue, Sqrt

from fem_imf.algebra.eigen import Pairs
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.forms import holds, nodes
from fem_imf.problem.point import Point
from fem_imf.problem.system import System

_NUDGE = 1e-6  # in amplitudes: far above round-off, and far below any smooth feature
_HALVINGS = 14
_SLACK = 100.0  # on the gradient's round-off


def may_have_kinks(system: System) -> bool:
    """Whether the field stands under an operation that is not smooth everywhere."""

    def switches(node: object) -> bool:
        if isinstance(node, Power):
            exponent = node.ufl_operands[1]
            return not (isinstance(exponent, RealValue) and exponent.value() % 1 == 0)
        return isinstance(node, Abs | Condition | MaxValue | MinValue | Sqrt)

    forms = (functional.form for functional in (system.total, *system.manifold.functionals))
    return any(
        switches(node) and holds(node, system.phi, 0) for form in forms for node in nodes(form)
    )


def gradient_jumps(point: Point) -> bool:
    """Whether the gradient jumps while the field moves by up to a cell.

    The interval with the largest second difference is halved again and again. That difference
    falls fourfold each time for a smooth energy, twofold where the Hessian jumps, and not at all
    where the gradient does.
    """
    system, scale, fields = point.system, point.scale, point.system.space.fields
    direction = (point.steps + _NUDGE * scale.units) * fields.spread(0.7 ** np.arange(fields.count))
    direction = direction * (1 + 0.1 * system.noise(5))
    unit = np.maximum(scale.round_off, np.finfo(float).tiny ** 0.5)
    samples: dict[float, Array] = {}

    def bend(start: float, width: float) -> float:
        places = start, start + width / 2, start + width
        for t in places:
            if t not in samples:
                samples[t] = system.space.project_dual(point.pulled((t - 0.47) * direction))
        first, middle, last = (samples[t] for t in places)
        return peak(
            system.comm, np.nan_to_num((first - 2 * middle + last) / unit, posinf=0, neginf=0)
        )

    start, width, bends = 0.0, 1.0, []
    for _ in range(_HALVINGS):
        width /= 2
        size, start = max(
            (bend(start + k * width / 2, width), start + k * width / 2) for k in range(3)
        )
        if size < _SLACK:
            return False
        bends.append(size)
        samples = {t: g for t, g in samples.items() if start <= t <= start + width}
    return bends[-1] > 0.3 * bends[-5]


def curvature_flips(point: Point, pairs: Pairs) -> bool:
    """Whether a mode's curvature on either side of the field has not its eigenvalue's sign."""
    system, scale, before = point.system, point.scale, point.pulled()
    for value, mode in zip(pairs.values, pairs.vectors, strict=True):
        noise = dot(system.comm, scale.round_off, abs(mode))
        for t in np.array([_NUDGE, -_NUDGE]) / scale.size(mode):
            change = dot(system.comm, point.pulled(t * mode) - before, mode)
            if change * np.sign(t * value) < -noise:
                return True
    return False
