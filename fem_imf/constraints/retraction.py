"""The retraction onto the constraint manifold, by a simplified Newton (chord) method.

Explicit nodal constraints are imposed by projection after each step. A Jacobian is reused for as
long as each step reduces the residual tenfold.
"""

import numpy as np

from fem_imf.constraints.base import Infeasible
from fem_imf.constraints.manifold import Manifold
from fem_imf.linalg.ksp import EPSILON
from fem_imf.linalg.newton import DampedNewton, NewtonFailure, is_round_off
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import Array, dot, peak, total


class _Newton:
    """Parameters of the Newton iteration. Residuals are relative to the terms that they sum."""

    tolerance = 8 * EPSILON
    stalled = 1e-11  # below this, a residual that has stopped falling is round-off
    contraction = 0.1  # a Jacobian is reused while the residual falls by this factor in a step
    max_halvings = 300  # a guess in other units may be far too small


def retract(manifold: Manifold, x: Array, local: Array | None) -> Array:
    """A field near `x` that meets the constraints to round-off, and has the masses of `x`.

    Raises:
        Infeasible: None was found.
    """
    if not manifold.curved:
        return x
    start = manifold.project(x)
    if not (manifold.integrals or len(manifold.flat.rows)) and manifold.is_explicit:
        return start
    newton = _Retraction(manifold, x, local, start)
    try:
        return newton.solve(start)
    except NewtonFailure:
        targets = [constraint.target for constraint in manifold.integrals]
        reached = targets + manifold.violations(newton.iterate, local)
        found = ", ".join(f"{a:.6g} for {b:.6g}" for a, b in zip(reached, targets, strict=True))
        raise Infeasible(
            f"the constraints cannot be met{found and f': the integrals came to {found}'}. Check "
            "that some field meets them all, with the boundary values and means, and start nearer "
            "to one"
        ) from None


class _Retraction(DampedNewton[Array, Array]):
    """The Newton iteration. A residual lists the dense rows' part, then each nodal part."""

    max_steps, max_trials = 100, _Newton.max_halvings

    def __init__(
        self, manifold: Manifold, origin: Array, local: Array | None, start: Array
    ) -> None:
        self._manifold, self._origin, self._local = manifold, origin, local
        self._comm, self._residual = manifold.space.comm, self._residual_at(start)
        self._tangent: Tangent | None = None
        self._at_round_off = False

    def _residual_at(self, x: Array) -> list[Array]:
        manifold, local = self._manifold, self._local
        masses = dot(manifold.space.comm, manifold.flat.rows, x - self._origin)
        dense = np.append(masses, manifold.violations(x, local))
        return [dense, *(constraint.residual(x, local) for constraint in manifold.nodal)]

    def _norm(self, residual: list[Array]) -> float:
        return peak(self._comm, np.concatenate(residual) / np.maximum(self._sizes, 1e-300))

    def linearize(self, iterate: Array) -> Array | None:
        if self._at_round_off:
            return iterate
        manifold, self._fresh = self._manifold, self._tangent is None
        if (tangent := self._tangent) is None:
            tangent = self._tangent = manifold.tangent(iterate, self._local)
            layout, fields = manifold.space.layout, manifold.space.fields
            shared = fields.spread(layout.tied(fields.peaks(iterate)) * layout.is_tied)
            dense = total(self._comm, abs(tangent.rows) @ np.maximum(abs(iterate), shared))
            dense[len(manifold.flat.rows) :] += [abs(c.target) for c in manifold.integrals]
            nodal = (c.residual_sizes(iterate, tangent.sparse) for c in manifold.nodal)
            self._sizes = np.concatenate([dense, *nodal])
        self._error = self._norm(self._residual)
        if self._error <= _Newton.tolerance:
            return iterate
        self._step = self._correction(tangent)
        left = self._residual[0] + dot(self._comm, tangent.rows, self._step)
        if tangent.held is not None and self._norm([left, *self._residual[1:]]) > self._error / 2:
            whole = manifold.faces(iterate, self._local)(np.zeros_like(tangent.held))
            self._step = self._correction(whole)  # some coefficients have to leave their bounds
        return None

    def _correction(self, tangent: Tangent) -> Array:
        dense, *sparse = self._residual
        pairs = zip(self._manifold.nodal, sparse, strict=True)
        step = np.zeros(tangent.space.size) + sum(c.correction(r, tangent.sparse) for c, r in pairs)
        return step - (dense + dot(self._comm, tangent.rows, step)) @ tangent.directions

    def trial(self, iterate: Array, damping: float) -> Array | None:
        """A step by a kept Jacobian is not damped: if it fails, the Jacobian is renewed."""
        trial = self._manifold.project(iterate + damping * self._step)
        ratio = self._norm(residual := self._residual_at(trial)) / self._error
        better = ratio < 1 - 0.1 * damping
        failed = self._fresh and damping == 1 and not ratio < 0.5
        self._at_round_off = failed and (
            self._error < _Newton.stalled or self._is_round_off(iterate)
        )
        if self._fresh and not (better or self._at_round_off):
            if abs(ratio - 1) < _Newton.stalled:
                raise NewtonFailure
            return None
        if not ratio < _Newton.contraction:
            self._tangent = None
        if better:
            self._residual = residual
        return trial if better else iterate

    def _is_round_off(self, iterate: Array) -> bool:
        def after(multiple: float) -> Array:
            far = self._manifold.project(iterate + multiple * self._step)
            return np.concatenate(self._residual_at(far))

        return is_round_off(np.concatenate(self._residual), after, lambda r: self._norm([r]))
