"""The cycle of `ConvexSplitting()`: Gu and Zhou's scheme, with nothing to set.

With Δt = ∞ their step is δ = -(∇²L_c)⁻¹ ∇L, where ∇²L_c = ∇²F_c + (α + β) (vᵀ ∇²F_e v) w wᵀ. That
is one solve with the kept ∇²F_c, and a Sherman–Morrison update. Being a preconditioned gradient
step, it serves as the initial inverse Hessian of L-BFGS.

L is unbounded below, and has a minimum only near the saddle. Further off, the field's part along
the modes is held where the step uphill has left it, and F is minimised across them.
"""

from dataclasses import replace

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted, Updated
from fem_imf.algebra.metric import Metric
from fem_imf.methods.auxiliary import Auxiliary
from fem_imf.methods.base import SearchContext
from fem_imf.methods.lbfgs import LBFGS, Objective, Outcome, Region
from fem_imf.methods.safeguarded import SafeguardedRun, Subproblem
from fem_imf.methods.step_matrix import StepMatrix
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import MOST_AT_EDGE, STALE

_ALONG = 0.1  # of a cycle's whole change: how far L may correct the step uphill
_PATIENCE = 20  # steps, after which a matrix from another field is derived anew
_MOST_STEPS = 2000  # with one matrix


class SplittingCycles(SafeguardedRun):
    """A run, with the weights α and β in L."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        context: SearchContext,
        matrix: StepMatrix,
        weights: tuple[float, float],
    ) -> None:
        super().__init__(problem, point, context, matrix)
        self._matrix, self._weights, self._region = matrix, weights, Region()

    def metric(self, point: Point) -> Metric:
        """The problem's own. A search for a minimum has no modes, and so no use for it."""
        if not self.context.index:
            return self.context.scale.metric
        return replace(point.system.metric.comparable(point.hessian), rough=True)

    def minimise(self, subproblem: Subproblem) -> Point:
        """Step until the target is met. If the steps fail or crawl, go on with a new matrix."""
        scale, matrix, point = self.context.scale, self._matrix, subproblem.start
        self._region = Region(subproblem.fitted(self._region.radius), subproblem.radii[1])
        origin, held = subproblem.anchor, not _has_minimum(subproblem)
        value = self._first_value(subproblem)
        for _ in range(MOST_AT_EDGE):
            objective = (self._across if held else self._whole)(subproblem, point, origin)
            start = objective.functional.at(point, on_axis=point is subproblem.start)
            steps = LBFGS(objective, start, scale, self._region, subproblem.target)
            outcome = self._descend(subproblem, steps, value)
            point, value = steps.point, value - steps.fall
            if outcome is None:
                break
            if outcome is Outcome.FAILED and not held:
                held = True
                continue
            if outcome is Outcome.FAILED and not steps.steps and matrix.is_from(point, scale):
                break
            if outcome is not Outcome.AT_EDGE and origin is not subproblem.anchor:
                break  # a new matrix was no cure, so it is time for new modes
            matrix.forget()
            origin = point
        return point

    def _first_value(self, subproblem: Subproblem) -> float:
        """L after the step uphill, where φ - φ̃ = φᵏ and φᵏ + φ̃ = φ."""
        alpha, beta = self._weights if self.context.index else (0.0, 0.0)
        return (1 - alpha - beta) * subproblem.start.energy + alpha * subproblem.anchor.energy

    def _descend(self, subproblem: Subproblem, steps: LBFGS, value: float) -> Outcome | None:
        """Step from where L has this value. Say why the steps were broken off, if they were."""
        scale, start, radius = self.context.scale, subproblem.start, self._region.radius
        widest = start.variations + subproblem.growth * start.extents(scale)
        while not steps.converged and steps.steps < _MOST_STEPS:
            if (outcome := steps.step()) is Outcome.FAILED:
                return outcome
            point = steps.point
            residual = point.system.metric.dual_norm(steps.gradient, rough=True)
            self.context.record(residual, value - steps.fall)
            travel = start.fraction(point.x - start.x, scale)
            if travel > radius:
                self._region.widen()
                break
            stale = outcome is Outcome.CUT or not steps.predicts  # the anchor's Hessian, and modes
            if stale and (travel > subproblem.travel or np.any(point.variations > widest)):
                break
            if outcome is Outcome.AT_EDGE:  # the curvature changes by decades in any step there
                return outcome
            if steps.steps >= _PATIENCE and not steps.converged:
                if not self._matrix.is_from(point, scale):
                    return outcome
                if steps.steps == STALE and not point.system.space.needs_factors:
                    self._matrix.give_up(point)
                    return outcome
        return None

    def _inverse(self, point: Point, origin: Point) -> Inverse:
        """(∇²F_c)⁻¹ on the variations of a point. If none is kept, it is made at `origin`."""
        return point.tangent.adopt_inverse(self.tracker.preconditioner(origin, self.context.scale))

    def _whole(self, subproblem: Subproblem, point: Point, origin: Point) -> Objective:
        """L itself."""
        comm, scale, weight = point.system.comm, self.context.scale, sum(self._weights)
        anchor, pairs, duals = subproblem.anchor, subproblem.climb.pairs, subproblem.climb.rows
        auxiliary = Auxiliary(anchor, pairs.vectors, *self._weights, duals)
        inverse = self._inverse(point, origin)
        expansive = np.diag(weight * self._matrix.expansive(pairs.vectors, scale))
        curvatures = (1 - weight) * pairs.values  # of L along the modes

        def hessian(x: Array) -> Array:
            return origin.hessian(x) - weight * pairs.values * dot(comm, duals, x) @ duals

        def admits(x: Array) -> bool:
            correction = auxiliary.along(x - subproblem.start.x)
            return scale.size(correction) <= _ALONG * scale.size(x - anchor.x)

        return Objective(
            auxiliary,
            origin,
            hessian,
            Restricted(comm, Updated(comm, inverse, duals, expansive), subproblem.symmetry_rows),
            list(zip(pairs.vectors, curvatures[:, None] * duals, curvatures, strict=True)),
            admits,
        )

    def _across(self, subproblem: Subproblem, point: Point, origin: Point) -> Objective:
        """F with the modes held. For α = 0 that is L, up to a constant."""
        none = subproblem.climb.rows[:0]
        inverse = Restricted(point.system.comm, self._inverse(point, origin), subproblem.held_rows)
        energy = Auxiliary(point, none, 0.0, 0.0, none)
        return Objective(energy, origin, origin.hessian, inverse, [], lambda _: True)


def _has_minimum(subproblem: Subproblem) -> bool:
    """Whether L is convex along the modes: Newton's step has taken most of the force on them."""
    anchor, climb = subproblem.anchor, subproblem.climb
    gradients = np.array([anchor.gradient, subproblem.start.gradient])
    before, after = dot(anchor.system.comm, gradients, climb.step)
    return len(climb.pairs) > 0 and climb.is_newton and abs(after) <= abs(before) / 2
