"""The matrix of a convex-splitting step with Δt = ∞: ∇²F_c, kept for as long as it serves.

F_c is the user's, taken to second order if it is not quadratic. Without one, or once steps with it
prove slow, F_c is derived: ∇²F_c = H + s M at the present field, with s just large enough.
"""

from dataclasses import replace

import numpy as np

from fem_imf.algebra.inverse import Factors, Inverse
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import convexify
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale
from fem_imf.problem.splitting import ImplicitParts
from fem_imf.relaxation import KEEP_FACTORS, SMALL_STEP, ConvexPart

_TURNED = 0.5  # how far the field may move, in amplitudes, where the constraints turn with it
_TIGHTENING, _LEAST_MARGIN = 30.0, 1e-5  # of the shift that is to spare, in typical eigenvalues


class StepMatrix(ConvexPart):
    """The inverse of ∇²F_c. It also preconditions the eigensolver.

    Args:
        factors: Its owner.
        parts: The user's splittings, if there are any.
        constant: Their C. With None it is fitted, so that F_c has the mean curvature of F + s M.
            A line search sees to it that L falls, so C need not make F_e convex.
    """

    def __init__(
        self, factors: Factors, parts: ImplicitParts | None, constant: float | None
    ) -> None:
        super().__init__(factors)
        self._parts, self._constant = parts, constant
        self._expansive: Operator | None = None
        self._follows = False

    def is_from(self, point: Point, scale: Scale, within: float = SMALL_STEP) -> bool:
        """Whether it was derived at this point, to within so many amplitudes."""
        return self._parts is None and self.drift(point, scale) < within

    def forget(self) -> None:
        """Derive the next one."""
        super().forget()
        self._parts = self._expansive = None

    def follow(self) -> None:
        """From now on derive it whenever the field has moved, as Newton's method needs."""
        if self._parts is not None:
            self.forget()
        self._follows = True

    def tighten(self) -> None:
        """Derive the next one with less shift to spare, as modes far softer than most need."""
        self.forget()
        self._margin = max(self._margin / _TIGHTENING, _LEAST_MARGIN)

    def ask_for_inertia(self, point: Point, scale: Scale) -> None:
        """Derive the next one by a factorisation, unless this is one from nearby."""
        if not (point.system.space.needs_factors and self.is_from(point, scale, KEEP_FACTORS)):
            self.give_up(point)

    def expansive(self, modes: Array, scale: Scale) -> Array:
        """vᵀ ∇²F_e v for each mode v."""
        comm = scale.metric.space.comm
        if self._expansive is None:
            return self._shift * dot(comm, modes, each(scale.metric, modes)).diagonal()
        return np.maximum(dot(comm, modes, each(self._expansive, modes)).diagonal(), 0.0)

    def _serves(self, point: Point, scale: Scale, wanted: float, *, known: bool) -> bool:
        if self._follows:
            return super()._serves(point, scale, wanted, known=known)
        return not point.tangent.curved or self.drift(point, scale) < _TURNED

    def _convexify(self, point: Point, scale: Scale, shift: float) -> tuple[Inverse, float]:
        if (parts := self._parts) is None:
            return super()._convexify(point, scale, shift)
        contractive, expansive = parts.contractive.hessian(point), parts.expansive.hessian(point)
        constant = self._constant
        if constant is None:
            probe = scale.units * point.system.probe
            images = point.hessian.unconfined(probe) - contractive(probe), parts.stabilizer(probe)
            lacking, unit = dot(point.system.comm, np.array(images), probe)
            constant = max(parts.constant + lacking / unit, 0.0) if unit > 0 else parts.constant
        extra = (constant - parts.constant) * parts.stabilizer
        self._expansive = expansive + extra if parts.shared else expansive
        contractive = replace(contractive + extra, tangent=point.hessian.tangent)
        return convexify(contractive, shift, scale.metric)
