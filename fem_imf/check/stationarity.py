"""Whether a field is stationary: Newton's correction must be negligible in every field.

A residual can be small because a field is soft, or large because it is stiff. The correction is a
change of the field itself, so no unit, stiff term or graded mesh comes into it.
"""

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.krylov import conjugate_gradients
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point

#: The correction, beside its field's own size, that counts as none.
NEGLIGIBLE = 1e-7
#: Up to this size a correction is a small one: the linear model that gave it can be trusted.
SMALL = 1e-3
_SMALLEST = 1e-6  # of a borrowed size: the other fields' round-off is then still negligible
_ROUNDING, _FAR = 1e-12, 1e4  # a correction that may be round-off, in amplitudes; a longer one
_CANCELLED = 0.1  # what a correction leaves of a field whose true value is zero, at most
_REDUCTION, _TINY = 1e-4, np.finfo(float).tiny ** 0.5


def own_sizes(point: Point, step: Array) -> Array:
    """What each field's correction is measured against: its largest magnitude.

    A field that is zero has none. It borrows a size, but never on the word of `Scale` alone.
    """
    scale, space = point.scale, point.system.space
    if space.fields.relative(step, np.maximum(point.sizes, _TINY)) <= NEGLIGIBLE:
        return np.where(point.sizes > 0, point.sizes, scale.amplitudes)
    if scale.size(step) < _ROUNDING and (_is_round_off(point, step) or _is_zero(point, step)):
        return np.maximum(point.sizes, scale.amplitudes)
    if point.start is not None:  # fields without dynamics add round-off that `Scale` cannot see
        gain = dot(point.system.comm, abs(step), abs(point.gradient))
        if gain < (0.1 * _ROUNDING) ** 2 * abs(point.energy):
            return np.maximum(point.sizes, space.fields.peaks(step) / _ROUNDING).clip(_TINY)
    # The size at which it would hold as much energy as another field does, or as there is in all.
    roots = np.sqrt(scale.metric.weights)
    whole = np.sqrt(abs(point.energy) / (scale.stiffnesses * space.volume))
    lent = np.minimum(np.maximum(np.max(roots * point.sizes), whole) / roots, scale.amplitudes)
    vanishing = point.system.sizes(point.x + step) <= _CANCELLED * point.sizes
    sizes = np.maximum(point.sizes, np.where(vanishing, lent, _SMALLEST * lent))
    return np.maximum(sizes, _TINY)


def _is_round_off(point: Point, step: Array) -> bool:
    """Whether a correction fails to remove the force, though a far longer one acts as predicted."""
    comm = point.system.comm
    force, curvature = dot(comm, np.array([point.gradient, point.hessian(step)]), step)
    near, far = (dot(comm, point.moved(t * step).gradient, step) for t in (1, _FAR))
    linear = abs(far - _FAR * curvature) < _CANCELLED * _FAR * abs(curvature)
    return bool(linear and abs(near) > _CANCELLED * abs(force))


def _is_zero(point: Point, step: Array) -> bool:
    """Whether a correction cancels the field, in an energy that has a size of its own.

    It has one if it is far from quadratic at the `Scale`'s amplitude.
    """
    system, size = point.system, point.scale.size(step)
    if not size or np.any(system.sizes(point.x + step) > SMALL * point.sizes):
        return False
    far = step / size
    force, linear = dot(system.comm, np.array([point.moved(far).gradient, point.hessian(far)]), far)
    return not abs(force - linear) <= SMALL * abs(linear)


def relative_size(point: Point, step: Array) -> float:
    """The largest correction of any field, beside that field's own size."""
    return point.system.space.fields.relative(step, own_sizes(point, step))


def correction_across(
    point: Point, metric: Metric, modes: Array, preconditioner: Inverse
) -> tuple[Array, bool]:
    """The part of Newton's correction that is orthogonal to the lowest modes.

    Returns:
        That part, and whether the Hessian proved positive on the way, as it must be there.
    """
    comm, rows = point.system.comm, each(metric, modes)
    if len(modes) == metric.space.dimension:
        return np.zeros_like(point.x), True

    def precondition(b: Array) -> Array:
        x = preconditioner(b - dot(comm, b, modes) @ rows)
        return x - dot(comm, x, rows) @ modes

    gradient = point.tangent.adopt_dual(point.gradient - dot(comm, point.gradient, modes) @ rows)
    found = conjugate_gradients(
        comm, point.hessian, precondition, gradient, None, lambda _: _REDUCTION
    )
    # What is left of the gradient may be round-off, and that may lie along the modes.
    left = point.scale.force(gradient) > _REDUCTION * point.scale.force(point.gradient)
    return found.step, not (found.truncated and left and point.scale.error(gradient))


def corrected(point: Point, step: Array) -> Point:
    """The field after a correction, with those that it all but cancels set to zero."""
    fields = point.system.space.fields
    gone = point.system.sizes(point.x + step) <= SMALL * point.sizes
    return point.moved_within(np.where(fields.spread(gone), -point.x, step))
