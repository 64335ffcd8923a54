"""A cycle of the iterative minimisation formulation (IMF), globalised by trust regions.

It solves for the min-modes, takes an ascent step along them, and minimises L from there. Subclasses
choose the metric of the modes and the minimiser. The globalisation is our own heuristic, and is
nearest to hybrid eigenvector following.

Source: Gu and Zhou, section 2.1, for the IMF.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from fem_imf.linalg.metric import Metric
from fem_imf.linalg.sparse import each
from fem_imf.methods.ascent import Ascent, AscentStep
from fem_imf.methods.base import Run, SearchContext
from fem_imf.methods.safeguards import MIN_RADIUS, DescentRegion, DivergenceMonitor, finite_step
from fem_imf.parallel import Array, dot
from fem_imf.points.cancellation import SOFT_MODE
from fem_imf.points.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.solvers.faces import settled
from fem_imf.solvers.mode_tracking import ModeTracker
from fem_imf.solvers.newton_cg import SMALL_STEP, NewtonCG
from fem_imf.solvers.shifted_hessian import ShiftedHessian


class _Safeguards:
    """The parameters of a safeguarded cycle."""

    mode_accuracy = 1e-5, 0.03  # the range of the min-modes' relative residual
    max_forcing = 0.05  # the inner tolerance, relative to the cycle's first residual
    max_overshoot, max_halvings = 10.0, 5  # of the ascent step: actual over predicted increase
    newton_steps = 6  # in a cycle
    # In extents: `Subproblem.growth`, since F may be unbounded below orthogonally to the modes,
    # and `Subproblem.travel`, since unstable modes are soon out of date.
    max_growth, max_travel = 0.1, 0.1
    saddle_range, minimum_range = 30.0, 1e6  # in sizes of the field; beyond, a search has diverged


@dataclass(frozen=True)
class Subproblem:
    """The minimisation in one cycle, with its stopping criteria.

    Attributes:
        anchor: φᵏ, the outer iterate.
        ascent: The ascent step from φᵏ.
        start: The point after that step.
        symmetry_rows: Variations δ must have `symmetry_rows` · δ = 0.
        target: The `Scale.error` of the gradient at which to stop.
        growth: Stop after a truncated step if a field's range has grown by this many extents.
        travel: Stop after a truncated step if the field is this many extents from the start.
    """

    anchor: Point
    ascent: AscentStep
    start: Point
    symmetry_rows: Array
    target: float
    growth: float
    travel: float

    @property
    def held_rows(self) -> Array:
        """The constraint rows that fix both the ascent directions and the symmetries."""
        return np.vstack([self.ascent.rows, self.symmetry_rows])


class SafeguardedRun(Run):
    """The cycles from one start. `preconditioner` serves both the eigensolver and Newton–CG.

    Attributes:
        newton_cg: The Newton–CG solver. Every other minimiser shares its trust region.
    """

    def __init__(
        self, problem: Problem, point: Point, context: SearchContext, preconditioner: ShiftedHessian
    ) -> None:
        self._problem, self.context, self._preconditioner = problem, context, preconditioner
        self.tracker = ModeTracker(point.system, context.index, preconditioner)
        self.newton_cg = NewtonCG(context.scale, context.factors, preconditioner)
        self._ascent, self._descent = Ascent(context, self.tracker), DescentRegion()
        max_range = _Safeguards.saddle_range if context.index else _Safeguards.minimum_range
        self._monitor = DivergenceMonitor(point, context.scale, max_range)
        self.modes, self._last, self._is_fresh = self.tracker.vectors, point.x, True

    @abstractmethod
    def metric(self, point: Point) -> Metric:
        """The metric of the min-modes."""

    @abstractmethod
    def minimise(self, subproblem: Subproblem) -> Point:
        """The translation step: minimise L, and return φᵏ⁺¹."""

    def tolerates(self, start: Point, step: Array) -> bool:
        """Whether `minimise` can start here without `NewtonCG.relax_stiff_terms`."""
        return False

    def newton(self, subproblem: Subproblem, point: Point, offset: float) -> Point:
        """Minimise F orthogonally to the modes by Newton–CG. L is F + `offset`."""
        record, norm = self.context.record, point.metric.dual_norm
        return self.newton_cg.run(
            point,
            subproblem.held_rows,
            subproblem.target,
            steps=_Safeguards.newton_steps,
            lowest=self.tracker.lowest,
            nearby=subproblem.anchor,
            growth=subproblem.growth,
            travel=subproblem.travel,
            callback=lambda at, gradient: record(norm(gradient), at.energy + offset),
        )[0]

    def cycle(self, point: Point) -> Point:
        """One cycle.

        Raises:
            Diverged: The search from this start has failed.
        """
        context, scale, monitor = self.context, self.context.scale, self._monitor
        if self._is_fresh:
            point, self._is_fresh = settled(point, scale), False
        if point.x is not self._last:
            monitor.forget_residual()
        generators, error = context.generators(self._problem, point), scale.error(point.gradient)
        ascent = self._ascent_step(point, generators, error)
        symmetry_rows = each(self.tracker.metric, generators)
        self.newton_cg.scale = scale
        ascent, start = self._backtrack(point, ascent, symmetry_rows, error)
        self._fit_radius(point, start)
        target = error * min(_Safeguards.max_forcing, max(scale.size(ascent.step), error))
        concave = context.index and self._ascent.direction is None
        target = max(target, 0.2 * context.tolerance)
        growth = _Safeguards.max_growth if context.index else np.inf
        travel = min(_Safeguards.max_travel, self._descent.region.radius / 2) if concave else np.inf
        end = self.minimise(Subproblem(point, ascent, start, symmetry_rows, target, growth, travel))
        self._descent.record(point, start, end, scale)
        monitor.check_field(end)
        if monitor.stalled_cycles > 1:  # the inertia would reveal a lower mode that was missed
            self._preconditioner.request_factorization(end, scale)
        self._last = end.x
        return end

    def _backtrack(
        self, point: Point, ascent: AscentStep, symmetry_rows: Array, error: float
    ) -> tuple[AscentStep, Point]:
        """Halve the ascent step while it overshoots. Return it, and the point after it."""
        rows = np.vstack([ascent.rows, symmetry_rows])
        for halvings in range(_Safeguards.max_halvings):
            ascent = self._ascent.halved(point, ascent) if halvings else ascent
            start = unrelaxed = finite_step(point, ascent.step)
            if not self.tolerates(start, ascent.step):
                start = self.newton_cg.relax_stiff_terms(start, rows, error)
            if not self._overshoots(point, ascent.step, start):
                break
        return replace(ascent, is_newton=ascent.is_newton and start is unrelaxed), start

    def _overshoots(self, point: Point, step: Array, start: Point) -> bool:
        """Whether the ascent step has raised F by far more than its quadratic model predicts."""
        if self.context.scale.size(step) < SMALL_STEP:
            return False
        space, hessian = point.system.space, point.hessian
        forces = point.gradient, hessian(step), hessian.diffusion * space.stiffness(step)
        slope, curvature, gradient_term = abs(dot(space.comm, np.array(forces), step))
        # A straight step along a nearly flat valley always does, and the minimisation mends it.
        if curvature < SOFT_MODE * gradient_term:
            return False
        predicted = slope + curvature / 2 * (self._ascent.direction is not None)  # if F is convex
        return bool(start.energy - point.energy > _Safeguards.max_overshoot * predicted)

    def _fit_radius(self, point: Point, start: Point) -> None:
        scale, region = self.context.scale, self.newton_cg.region
        if self.context.index:
            region.largest = self._descent.region.radius
        else:  # the radius may grow with the distance travelled
            region.largest = max(1.0, point.step_size(point.x - self._monitor.origin, scale) / 2)
        if start is not point:  # the radius was adapted at another point
            least = MIN_RADIUS * np.min(scale.amplitudes / point.extents(scale))
            region.radius = max(region.radius, least)
        region.radius = min(region.radius, region.largest)

    def _ascent_step(self, point: Point, generators: Array, error: float) -> AscentStep:
        """The rotation step: solve for the min-modes. Then choose the step along them."""
        context, tracker, system = self.context, self.tracker, point.system
        # Convergence stays quadratic if the modes are only as accurate as the field.
        accuracy = max(error, 0.1 * context.tolerance / (error or 1.0))
        accuracy = np.clip(accuracy, *_Safeguards.mode_accuracy)
        direction = self._ascent.direction
        if direction is not None:  # it may approximate a mode that is not yet the lowest
            direction = point.tangent.transport(direction[None])[0]
            direction = direction / (context.scale.metric.length(direction) or 1.0)
            tracker.vectors = np.vstack([tracker.vectors, direction])
        pairs = tracker.update(point, context.scale, generators, accuracy, self.metric(point))
        self.modes = pairs.vectors
        if context.index:
            self.eigenvalue, curvature = float(pairs.values[0]), pairs.values[-1]
            if direction is not None and curvature > 0:
                curvature = dot(system.comm, direction, point.hessian(direction))
            self._monitor.check_ascent(point, curvature)
            self._descent.adapt(point, pairs)
        return self._ascent.step(point, pairs, generators)
