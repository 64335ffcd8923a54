"""Identification of the active bounds of a guess, by projected, implicit gradient steps.

A smooth guess has tails just off the bounds. They count as free, and an obstacle potential is
concave there, so its min-modes mean nothing until they have settled. This is the gradient
projection phase of Moré and Toraldo's GPCG, with a time step too short to move the soft modes.
"""

from fem_imf.linalg.inverses import Factors
from fem_imf.linalg.shifted import convexify
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale

_SHIFT = 10.0  # the reciprocal of the time step, in typical eigenvalues
_GAIN = 0.02  # the fraction of the free coefficients that a step must bring to rest


def settled(point: Point, scale: Scale) -> Point:
    """The point after as many steps as keep bringing coefficients onto their bounds."""
    with Factors() as factors:
        while point.tangent.held is not None and point.tangent.dimension:
            inverse = factors.renew(
                "settling",
                lambda at=point: convexify(at.hessian, _SHIFT * scale.stiffness, scale.metric)[0],  # type: ignore[misc]
            )
            trial = point.retract(-inverse(point.gradient))
            if not (
                trial.finite and trial.tangent.dimension < (1 - _GAIN) * point.tangent.dimension
            ):
                break
            point = trial
    return point
