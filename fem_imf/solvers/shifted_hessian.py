"""The shifted-Hessian preconditioner B⁻¹ = (H + s M)⁻¹, for an indefinite H and the mass matrix M.

The shift s just makes B positive definite, as in a modified Newton method. B is lagged: it is
rebuilt only when the field or the shift has changed enough, by rules that are our own.
"""

import numpy as np

from fem_imf.linalg.inverses import Factors, Inverse
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.shifted import convexify
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import dot
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale

#: How far the field may move, in amplitudes, before B is rebuilt, and before a model's H is.
KEEP_FACTORS, KEEP_HESSIAN = 0.15, 0.05


class _Shift:
    """The parameters of the shift s."""

    margin = 0.01  # the lowest eigenvalue of H + s M, relative to a typical one
    safety = 1.15  # the factor on an estimate of the lowest eigenvalue of H


def _initial_shift(point: Point, scale: Scale) -> float:
    """A first shift, from the Rayleigh quotient of the field, which often resembles the mode."""
    comm, field = point.system.comm, point.tangent.project(point.x)
    square = dot(comm, field, scale.metric(field))
    curvature = dot(comm, field, point.hessian(field)) / square if square else 0.0
    return max(-1.5 * curvature, 10 * _Shift.margin * scale.stiffness)


class ShiftedHessian:
    """B⁻¹, reused while the field stays near the point where it was built.

    Attributes:
        found_lower: Whether the last call met an eigenvalue well below the estimate `lowest`.
    """

    def __init__(self, factors: Factors) -> None:
        self._factors = factors
        self._inverse: Inverse | None = None
        self._built_at = self._weights = np.empty(0)
        self._tangent: Tangent
        self._shift = self._wanted = 0.0
        self._margin = _Shift.margin
        self.found_lower = False

    def at(self, point: Point, scale: Scale, lowest: float | None = None) -> Inverse:
        """The preconditioner for a point, given an estimate of the lowest eigenvalue."""
        margin, self.found_lower = self._margin * scale.stiffness, False
        if lowest is not None:
            wanted = max(-_Shift.safety * lowest, 0.0) + margin
        else:
            wanted = max(self._shift / 8, margin) if self._shift else _initial_shift(point, scale)
        if (
            self._inverse is not None
            and self._inverse is self._factors.get("convex")
            and np.all(self._weights == scale.metric.weights)
            and point.tangent.is_same_face(self._tangent)
            and self._is_reusable(point, scale, wanted, known=lowest is not None)
        ):
            return point.tangent.transport_inverse(self._inverse)

        def make() -> Inverse:
            matrix, factorizing = self._unshifted(point, scale), self._factors.prefers_factorization
            inverse, self._shift = convexify(matrix, wanted, scale.metric, factorizing=factorizing)
            return inverse

        self._inverse = self._factors.renew("convex", make)
        self._built_at, self._weights = point.x, scale.metric.weights
        self._tangent = point.tangent
        self._wanted = wanted if lowest is not None else np.inf
        self.found_lower = lowest is not None and self._shift > wanted
        return self._inverse

    def drift(self, point: Point, scale: Scale) -> float:
        """The distance from the point where B was built, in amplitudes."""
        return scale.size(point.x - self._built_at)

    def _is_reusable(self, point: Point, scale: Scale, wanted: float, *, known: bool) -> bool:
        """Whether to reuse B. `known` says that the shift `wanted` comes from an eigenvalue."""
        moved = self.drift(point, scale)
        if known:  # a larger shift is excessive, unless the smaller one has already failed
            tight = self._shift < 1.5 * wanted or self._wanted < 1.5 * wanted < self._shift / 2
        else:
            tight = self._shift < 6 * wanted or moved < KEEP_HESSIAN / 5
        return moved < KEEP_FACTORS and tight

    def _unshifted(self, point: Point, scale: Scale) -> Operator:
        """The matrix to be shifted."""
        return point.hessian

    def invalidate(self) -> None:
        """Rebuild B at the next use."""
        self._inverse = None

    def request_factorization(self, point: Point, scale: Scale) -> None:
        """From now on factorise B, if that is affordable. A factorisation gives the inertia."""
        self._factors.prefers_factorization = True

    def refactorize(self) -> None:
        """Rebuild B at the next use, by a factorisation if affordable, as it has proved slow."""
        self.invalidate()
        self._factors.prefers_factorization = True
