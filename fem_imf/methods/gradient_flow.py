"""Traces the gradient flow in the problem's metric, by arc length.

Each step is backward Euler with its time step left open: go a set distance along the tangent, and
minimise F + ‖φ - φⁿ‖²/(2Δt) across it. Time scales may differ by many orders along one path, and
this takes no notice of them.
"""

import numpy as np

from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.point import Point
from fem_imf.relaxation import Relaxation
from fem_imf.spectrum.index import SOFT

# Step sizes, as fractions of a large change of the field.
_SHORTEST, _FIRST, _LONGEST = 0.01, 0.05, 0.15
_MOST_STEPS = 5000


def trace(saddle: Point, mode: Array, growth: float, *, flat: bool) -> list[Point]:
    """Points on the way down from a saddle, until Newton's method can see the bottom.

    Args:
        saddle: The start, which is left out of the result.
        mode: The direction to leave in, of unit length in the metric.
        growth: The size of its eigenvalue.
        flat: Whether to coast across stretches on which the mesh's pinning hides the slope.
    """
    system, comm, scale = saddle.system, saddle.system.comm, saddle.scale
    relaxation = Relaxation(saddle, scale)
    bound = 100 * (relaxation.reach(saddle) + peak(comm, saddle.x))
    point, tangent, size = saddle, mode, _FIRST
    path: list[Point] = []
    try:
        for _ in range(_MOST_STEPS):
            reach = relaxation.reach(point)
            length = size * reach / peak(comm, tangent)
            rate = max(-dot(comm, point.gradient, tangent), 0.0) / length if path else growth
            ahead = end = point.moved(length * tangent)
            if ahead.finite:
                relaxation.radius = size * reach
                target = max(0.1 * rate * length, scale.tolerance)
                rows = system.gram(tangent)[None]
                end, _ = relaxation.run(ahead, rows, target, steps=6, spring=rate)
            lower = end.energy < point.energy + flat * SOFT * scale.curvature * length**2
            turn = system.length(end.x - ahead.x) / length
            if size > _SHORTEST and not (lower and turn < 0.5):
                size /= 2
                continue
            if not lower:  # the floor of a valley: the way on is Newton's, if there is one
                onward = _newton_step(relaxation, point, 3 * _SHORTEST * reach)
                if onward is None:
                    return path
                end = onward
            elif turn < 0.2:
                size = min(1.5 * size, _LONGEST)
            tangent = (end.x - point.x) / system.length(end.x - point.x)
            point = end
            point.forget_hessian()
            path.append(point)
            if peak(comm, point.x) > bound:
                break
    finally:
        relaxation.convex.release()
    raise ConvergenceError(
        "The gradient flow from the saddle reached no minimum on one side: the energy had fallen "
        f"to {point.energy:.3g}. It is probably unbounded below there, so that the saddle joins "
        "no two minima; use find_minimum for the side that has one."
    )


def _newton_step(relaxation: Relaxation, point: Point, radius: float) -> Point | None:
    """One trust-region step, or None if the bottom is within it."""
    relaxation.radius, rows = radius, np.empty((0, len(point.x)))
    for _ in range(4):
        limit = relaxation.radius
        end, _ = relaxation.run(point, rows, relaxation.scale.tolerance, steps=1)
        if end is not point:
            return end if peak(point.system.comm, end.x - point.x) > 0.99 * limit else None
    return None
