"""Minimisation of the energy on an affine subspace by trust-region Newton–CG (Steihaug's method).

The trust region is a max-norm ball. The preconditioner is a `ShiftedHessian`, bordered by the rows
that define the subspace. A poor step gets second-order corrections before it is rejected.
`relax_stiff_terms` is our own heuristic, nearest to a Levenberg–Marquardt step.

Source: SciPy's documentation of minimize(method="trust-ncg").
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_imf.linalg.inverses import Bordered, Factors, Inverse
from fem_imf.linalg.krylov import Correction, conjugate_gradients
from fem_imf.linalg.ksp import EPSILON
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.shifted import convexify
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale
from fem_imf.solvers.shifted_hessian import KEEP_HESSIAN, ShiftedHessian
from fem_imf.solvers.trust_region import TrustRegion

#: In amplitudes. Over a shorter step, a difference of energies is mostly round-off.
SMALL_STEP = 1e-3


class _NewtonCG:
    """The parameters of the trust-region iteration."""

    acceptance = 0.01  # the least ratio of actual to predicted decrease
    tiny_step = 1e-6  # in amplitudes; a shorter step is accepted untested
    max_iterations = 100  # including steps cut short by the energy's domain, which `steps` omits
    max_cg_iterations = 40  # beyond this, a new factorisation is cheaper
    max_projections = 4  # halvings of a step that crosses a bound
    max_corrections = 3  # second-order corrections of one step
    stiff_growth = 5.0  # a step that multiplies the gradient by this may have excited a stiff term
    stiff_shift = 30.0  # in typical eigenvalues: it keeps the soft modes fixed
    max_misses = 2  # relaxations of stiff terms that fail in a row, after which none is tried


class NewtonCG:
    """Trust-region minimisation, whose radius and preconditioner persist between calls.

    Attributes:
        scale: The fields' scale, which the owner keeps up to date.
        region: The trust region.
        preconditioner: The shifted Hessian.
    """

    def __init__(
        self, scale: Scale, factors: Factors, preconditioner: ShiftedHessian | None = None
    ) -> None:
        self.scale, self.region = scale, TrustRegion()
        self.preconditioner = preconditioner or ShiftedHessian(factors)
        self._factors, self._at_edge, self._misses = factors, False, 0

    def run(
        self,
        point: Point,
        rows: Array,
        target: float,
        *,
        steps: int,
        lowest: float | None = None,
        nearby: Point | None = None,
        growth: float = np.inf,
        travel: float = np.inf,
        callback: Callable[[Point, Array], None] | None = None,
    ) -> tuple[Point, bool]:
        """Minimise F over the variations with `rows` · δ = 0.

        Args:
            point: The start.
            rows: The constraints.
            target: The `Scale.error` of the constrained gradient at which to stop.
            steps: The maximum number of steps.
            lowest: An estimate of the lowest eigenvalue, in the scale's metric.
            nearby: A point whose Hessian is assembled, and is reused while the field is near it.
            growth: Stop after a truncated step if a field's range has grown by this many extents.
            travel: Stop after a truncated step if the field is this many extents from the start.
            callback: Called with the point and the constrained gradient after each step.

        Returns:
            The last point, and whether it met the target.
        """
        comm, scale, spread = point.system.comm, self.scale, point.system.space.fields.spread
        max_ranges = point.half_ranges + growth * point.extents(scale)
        start, lagged, slow, inverse = point, nearby or point, False, None
        for _ in range(_NewtonCG.max_iterations):
            if self._at_edge:  # of the energy's domain, where the curvature changes abruptly
                self.preconditioner.invalidate()
            elif (steps := steps - 1) < 0:
                break
            drift = scale.size(point.x - lagged.x)
            stale = slow or self._at_edge or not point.tangent.is_same_face(lagged.tangent)
            if drift > KEEP_HESSIAN or (stale and drift > 0):
                lagged, drift = point, 0.0
            current = point.tangent.transport_inverse(self.preconditioner.at(lagged, scale, lowest))
            if current is not inverse:
                inverse, bordered = current, Bordered(comm, current, rows)
            gradient = bordered.projected_gradient(point.gradient)
            if (before := scale.error(gradient)) <= target:
                return point, True
            forcing = partial(self._forcing_term, 0.3 * target / before, drift)
            bounds = self.region.radius * spread(point.extents(scale))
            correction = conjugate_gradients(
                comm, lagged.hessian, bordered, gradient, bounds, forcing
            )
            if correction.iterations > _NewtonCG.max_cg_iterations:
                self.preconditioner.refactorize()
            if point.is_blocked(correction.step):
                trial = self._projected_search(point, correction, gradient)
            else:
                trial = self._try_step(point, correction, lagged.hessian, bordered, rows)
            if trial is None:
                slow = True
                continue
            point = trial
            if point.tangent.curved:
                bordered = Bordered(comm, point.tangent.transport_inverse(inverse), rows)
            gradient = bordered.projected_gradient(point.gradient)
            if callback is not None:
                callback(point, gradient)
            if (after := scale.error(gradient)) <= target:
                return point, True
            if correction.truncated and (
                np.any(point.half_ranges > max_ranges)
                or start.step_size(point.x - start.x, scale) > travel
            ):
                break
            slow = after > 0.1 * before
        return point, False

    def _forcing_term(self, floor: float, drift: float, size: float) -> float:
        """The relative tolerance of CG. The model's error grows with the step, and so may this."""
        return max(floor, min(0.1, 0.2 * (drift + size * self.region.radius)), 1e-8)

    def _try_step(
        self, point: Point, correction: Correction, hessian: Operator, inverse: Inverse, rows: Array
    ) -> Point | None:
        """The point after a step, or None if the step is rejected. It updates the radius."""
        comm, scale, predicted = point.system.comm, self.scale, correction.predicted
        self._at_edge = False
        if not predicted < 0:
            return None
        size, trial = point.step_size(correction.step, scale), point.retract(correction.step)
        if cut := not trial.finite:
            trial = point.retract_in_domain(correction.step)
            step = trial.x - point.x
            predicted = dot(comm, step, point.gradient + hessian(step) / 2)
        if not (trial.finite and predicted < 0):
            self.region.update(0.0, size, at_boundary=False)
            return None
        self._at_edge = cut
        if scale.size(correction.step) <= _NewtonCG.tiny_step:
            return trial
        size = point.step_size(trial.x - point.x, scale)
        trial = trial if cut else self.relax_stiff_terms(trial, rows, scale.error(point.gradient))
        ratio = _energy_change(point, trial, scale) / predicted
        if ratio < self.region.poor:
            # Second-order corrections: a straight step leaves a curved valley.
            expected = point.gradient + hessian(trial.x - point.x)
            for _ in range(_NewtonCG.max_corrections):
                second_order = -inverse(trial.gradient - expected)
                if point.step_size(second_order, scale) > size / 2:
                    break
                if not (other := trial.retract(second_order)).finite:
                    break
                if (better := _energy_change(point, other, scale) / predicted) <= ratio:
                    break
                trial, ratio = other, better
                if ratio > self.region.good:
                    break
        self.region.update(ratio, size, at_boundary=correction.truncated and not cut)
        return trial if ratio > _NewtonCG.acceptance else None

    def _projected_search(
        self, point: Point, correction: Correction, gradient: Array
    ) -> Point | None:
        """Backtrack along a step that the bounds bend; failing that, take a Cauchy step."""
        comm, hessian = point.system.comm, point.hessian
        stiffness = hessian.magnitude + self.scale.stiffness * self.scale.metric.diagonal
        steps = [correction.step / 2**k for k in range(_NewtonCG.max_projections)]
        size, self._at_edge = point.step_size(correction.step, self.scale), False
        for step in (*steps, -point.tangent.project(gradient / stiffness)):
            trial = point.retract_in_domain(step)
            slope = dot(comm, point.gradient, trial.x - point.x)
            if not (trial.finite and slope < 0):
                continue
            if _energy_change(point, trial, self.scale) < _NewtonCG.acceptance * slope:
                self._at_edge = not trial.tangent.is_same_face(point.tangent)
                self.region.update(float(step is steps[0]), size, at_boundary=correction.truncated)
                return trial
        self.region.update(0.0, size, at_boundary=False)
        return None

    def relax_stiff_terms(self, point: Point, rows: Array, before: float) -> Point:
        """Relax any stiff term that a step has excited. `before` is the residual before the step.

        A straight step violates a penalty to second order, and the Hessian there misrepresents all
        soft modes. Newton steps with a large shift remove the violation, and leave those modes.
        """
        scale, comm = self.scale, point.system.comm
        threshold = _NewtonCG.stiff_growth * before
        if self._misses >= _NewtonCG.max_misses or not scale.error(point.gradient) > threshold:
            return point
        for attempt in range(_NewtonCG.max_corrections + 2):
            error, shift = scale.error(point.gradient), _NewtonCG.stiff_shift * scale.stiffness
            inverse = self._factors.renew(
                "stress",
                lambda at=point, by=shift: convexify(at.hessian, by, scale.metric)[0],  # type: ignore[misc]
            )
            other = point.retract(-Bordered(comm, inverse, rows)(point.gradient))
            if not (other.finite and scale.error(other.gradient) < error / 2):
                self._misses += not attempt
                break
            point, self._misses = other, 0
            if scale.error(point.gradient) < before:
                break
        self._factors.discard("stress")
        return point


def _energy_change(point: Point, trial: Point, scale: Scale) -> float:
    step, values = trial.x - point.x, lambda: (point.energy, trial.energy)
    ends = np.array([point.gradient, trial.gradient])
    if point.tangent.held is not None:  # a coefficient that arrives at its bound has done work too
        ends[1] = point.tangent.project_dual(trial.full_gradient)
    slopes = dot(point.system.comm, ends, step)
    return change_along(scale.size(step), slopes, values)


def change_along(size: float, slopes: Array, values: Callable[[], tuple[float, float]]) -> float:
    """The change of a functional over a step, by the trapezoidal rule if its values would cancel.

    Args:
        size: The size of the step, in amplitudes.
        slopes: The functional's derivatives along the whole step, at its two ends.
        values: Gives the functional's values at the two ends.
    """
    if size > SMALL_STEP:
        before, after = values()
        if not abs(after - before) <= 1e3 * EPSILON * abs(before):
            return after - before
    return float(np.mean(slopes))
