"""Damped Newton steps to the nearest stationary state, whatever its index."""

from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.sparse import each
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale

RADIUS = 0.5  # of a step, in extents
_CONVERGED = 3e-5  # a step this short leaves an error of about its square
_MOST_STEPS, _MOST_HALVINGS = 15, 4
_FIRST, _STRIDE, _MOST_STRIDES = 0.05, 1.3, 40  # of a line search, in extents


def valley_floor(point: Point, direction: Array, scale: Scale) -> Point:
    """The first minimum of the energy along a direction in which it falls."""
    step = _FIRST / point.fraction(direction, scale) * direction
    best = point.moved_within(step)
    for stride in range(1, _MOST_STRIDES):
        if not (further := point.moved(_STRIDE**stride * step)).energy < best.energy:
            break
        best = further
    return best


def damped(
    point: Point, step: Array, inverse: Inverse, scale: Scale, trusted: float = 0.0
) -> Point | None:
    """Deuflhard's test: the next step, by the same matrix, must be shorter.

    A step below `trusted`, in extents, is spared the test.
    """
    size = point.fraction(step, scale)
    for halvings in range(_MOST_HALVINGS):
        trial = point.moved_within(min(1.0, RADIUS / size) / 2**halvings * step)
        if trial.finite and (
            size < trusted or point.fraction(inverse(trial.gradient), scale) < size
        ):
            return trial
    return None


def nearest_stationary(problem: Problem, point: Point, scale: Scale) -> Point | None:
    """Where Newton's method leads, with the symmetries held still; None if it does not converge."""
    comm = point.system.comm
    for _ in range(_MOST_STEPS):
        if not point.finite:
            break
        rows = each(scale.metric, problem.symmetries.generators(point, scale))
        try:
            with invert(point.hessian, point.hessian.resolution, scale.metric) as whole:
                inverse = Restricted(comm, whole, rows)
                step = -inverse(point.gradient)
                if point.fraction(step, scale) < _CONVERGED:
                    return point.moved(step)
                if (trial := damped(point, step, inverse, scale)) is None:
                    break
        except ConvergenceError:
            break
        point = trial
    return None
