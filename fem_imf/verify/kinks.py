"""Detects kinks: points at which the energy is not twice differentiable.

Where the gradient jumps, the Hessian of each smooth piece misses an unbounded curvature, and does
not determine the index. The tests are our own heuristics, built on finite differences.
"""

import numpy as np
from ufl.classes import Abs, Condition, MaxValue, MinValue, Power, RealValue, Sqrt

from fem_imf.discretization.forms.flat_limit import DirectionalOffset
from fem_imf.discretization.forms.unknown import contains_field, nodes
from fem_imf.linalg.eigen.pairs import Pairs
from fem_imf.parallel import Array, dot, peak
from fem_imf.points.point import Point
from fem_imf.points.system import System


class _Differences:
    step = 1e-6  # in amplitudes: far above round-off, and far below any smooth feature
    bisections = 14
    noise = 100.0  # times the gradient's round-off


def may_have_kinks(system: System) -> bool:
    """Whether a form applies a non-smooth operation, such as `abs`, to the field."""

    def is_nonsmooth(node: object) -> bool:
        if isinstance(node, Power):
            exponent = node.ufl_operands[1]
            return not (isinstance(exponent, RealValue) and exponent.value() % 1 == 0)
        return isinstance(node, Abs | Condition | MaxValue | MinValue | Sqrt)

    terms = (node for functional in system.functionals for node in nodes(functional.form))
    return any(is_nonsmooth(node) and contains_field(node, system.energy.phi) for node in terms)


def is_directional_limit(point: Point) -> bool:
    """Whether the Hessian is a limit along one direction, as the field is flat in places."""
    system = point.system
    if not any(isinstance(c, DirectionalOffset) for c in system.energy.form.constants()):
        return False
    return bool(peak(system.comm, point.jumps < _Differences.step * point.scale.units))


def gradient_jumps(point: Point) -> bool:
    """Whether the gradient jumps while the field moves by up to a cell.

    The interval with the largest second difference is bisected repeatedly. That difference
    falls fourfold each time for a smooth energy, twofold where the Hessian jumps, and not at all
    where the gradient does.
    """
    system, scale, fields = point.system, point.scale, point.system.space.fields
    direction = point.jumps + _Differences.step * scale.units
    direction *= fields.spread(0.7 ** np.arange(fields.count))
    direction *= 1 + 0.1 * system.probes.noise(5)
    unit = np.maximum(scale.round_off, np.finfo(float).tiny ** 0.5)
    samples: dict[float, Array] = {}

    def second_difference(start: float, width: float) -> float:
        stencil = start, start + width / 2, start + width
        for t in stencil:
            if t not in samples:
                gradient = point.lagrangian_gradient((t - 0.47) * direction)
                samples[t] = system.space.project_dual(gradient)
        first, middle, last = (samples[t] for t in stencil)
        difference = (first - 2 * middle + last) / unit
        return peak(system.comm, np.nan_to_num(difference, posinf=0, neginf=0))

    start, width, sizes = 0.0, 1.0, []
    for _ in range(_Differences.bisections):
        width /= 2
        starts = [start + k * width / 2 for k in range(3)]
        size, start = max((second_difference(t, width), t) for t in starts)
        if size < _Differences.noise:
            return False
        sizes.append(size)
        samples = {t: g for t, g in samples.items() if start <= t <= start + width}
    return sizes[-1] > 0.3 * sizes[-5]


def curvature_flips(point: Point, pairs: Pairs) -> bool:
    """Whether a one-sided curvature along some mode differs in sign from its eigenvalue."""
    system, scale, before = point.system, point.scale, point.lagrangian_gradient()
    for value, mode in zip(pairs.values, pairs.vectors, strict=True):
        noise = dot(system.comm, scale.round_off, abs(mode))
        for t in np.array([_Differences.step, -_Differences.step]) / scale.size(mode):
            change = dot(system.comm, point.lagrangian_gradient(t * mode) - before, mode)
            if change * np.sign(t * value) < -noise:
                return True
    return False
