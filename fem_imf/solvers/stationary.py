"""The damped Newton method for the nearest stationary point, whatever its index.

Steps are damped by Deuflhard's natural monotonicity test: the simplified Newton correction at the
trial point must be shorter than the step. Steps are orthogonal to the symmetry generators.

Source: PETSc's manual page of SNESLINESEARCHNLEQERR, which has a more elaborate damping rule.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fem_imf.errors import ConvergenceError
from fem_imf.linalg.inverses import Bordered, Factors
from fem_imf.linalg.newton import DampedNewton, NewtonFailure
from fem_imf.linalg.shifted import invert
from fem_imf.linalg.sparse import each
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import Array
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale
from fem_imf.solvers.shifted_hessian import KEEP_HESSIAN
from fem_imf.symmetry.generators import Symmetries

NEWTON_RADIUS = 0.5  # the longest step, in extents
_CONVERGED = 3e-5  # a step this short leaves an error of about its square


def nearest_stationary(
    symmetries: Symmetries,
    point: Point,
    scale: Scale,
    *,
    enough: Callable[[Point, Array], bool] | None = None,
) -> Point | None:
    """The stationary point that Newton's method converges to, or None.

    Args:
        symmetries: The problem's symmetries.
        point: The start.
        scale: The fields' scale.
        enough: Whether a point and its step are accurate enough. With this, the Hessian is kept
            while steps are short. Without it, the result is accurate to near round-off.
    """
    with Factors() as factors, suppress(NewtonFailure, ConvergenceError):
        if point.finite:
            return _Stationary(symmetries, scale, factors, enough).solve(point)
    return None


class _Stationary(DampedNewton[Point, Point]):
    max_steps, max_trials = 15, 4

    def __init__(
        self,
        symmetries: Symmetries,
        scale: Scale,
        factors: Factors,
        enough: Callable[[Point, Array], bool] | None,
    ) -> None:
        self._symmetries, self._scale, self._factors = symmetries, scale, factors
        self._enough = enough or (lambda point, step: point.step_size(step, scale) < _CONVERGED)
        self._tangent: Tangent
        self._short, self._size, self._stale = KEEP_HESSIAN * bool(enough), np.inf, True

    def linearize(self, iterate: Point) -> Point | None:
        scale = self._scale
        if self._stale or not iterate.tangent.is_same_face(self._tangent):
            hessian, self._tangent = iterate.hessian, iterate.tangent
            self._rows = each(scale.metric, self._symmetries.generators(iterate, scale))
            self._unbordered = self._factors.renew(
                "newton", lambda: invert(hessian, hessian.resolution, scale.metric)
            )
        inverse = iterate.tangent.transport_inverse(self._unbordered)
        self._inverse = Bordered(iterate.system.comm, inverse, self._rows)
        self._step = -self._inverse(iterate.gradient)
        self._size, before = iterate.step_size(self._step, scale), self._size
        self._stale = self._size > min(self._short, before / 2)
        if not self._enough(iterate, self._step):
            return None
        return iterate.retract(self._step) if self._size < KEEP_HESSIAN else iterate

    def trial(self, iterate: Point, damping: float) -> Point | None:
        size, scale = self._size, self._scale
        trial = iterate.retract_in_domain(min(1.0, NEWTON_RADIUS / size) * damping * self._step)
        if not trial.finite:
            return None
        if size < self._short or iterate.step_size(self._inverse(trial.gradient), scale) < size:
            return trial
        return None
