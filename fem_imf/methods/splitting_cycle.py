"""The cycle of `ConvexSplitting()`: Gu and Zhou's scheme, with nothing to set.

With Δt = ∞ their step is δ = -(∇²L_c)⁻¹ ∇L, where ∇²L_c = ∇²F_c + (α + β) (vᵀ ∇²F_e v) w wᵀ. That
is one solve with the kept ∇²F_c, and a Sherman–Morrison update. Being a preconditioned gradient
step, it serves as the initial inverse Hessian of L-BFGS.

L is unbounded below, and has a minimum only near the saddle. Further off, the field's part along
the modes is held where the step uphill has left it, and F is minimised across them. Where even
those steps fail, as beside a stiff penalty or a logarithm's pole, F_c must follow the field. That
is Newton's method, and it finishes the cycle.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted, Updated
from fem_imf.algebra.metric import Metric
from fem_imf.methods.auxiliary import Auxiliary
from fem_imf.methods.base import SearchContext
from fem_imf.methods.lbfgs import LBFGS, Objective, Outcome
from fem_imf.methods.safeguarded import SafeguardedRun, Subproblem
from fem_imf.methods.step_matrix import StepMatrix
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem

_ALONG = 0.1  # of a cycle's whole change: how far L may correct the step uphill
_PATIENCE, _MOST_STEPS = 20, 100  # in a cycle: before the matrix is derived anew, and after


class _Ending(Enum):
    DONE = auto()
    SLOW = auto()
    FAILED = auto()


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
        self._matrix, self._weights = matrix, weights

    def metric(self, point: Point) -> Metric:
        """The problem's own. A search for a minimum has no modes, and so no use for it."""
        if not self.context.index:
            return self.context.scale.metric
        return replace(point.system.metric.comparable(point.hessian), rough=True)

    def tolerates(self, start: Point, step: Array) -> bool:
        """Unless that is more than a typical mode would give for the whole step."""
        return self.context.scale.error(start.gradient) <= self.context.scale.size(step)

    def minimise(self, subproblem: Subproblem) -> Point:
        """Step until the target is met, or the modes are out of date."""
        scale, matrix, point = self.context.scale, self._matrix, subproblem.start
        origin, most, value = subproblem.anchor, _PATIENCE, self._first_value(subproblem)
        objectives = [self._whole, self._across] if _has_minimum(subproblem) else [self._across]
        while objectives:
            objective = objectives[0](subproblem, point, origin)
            start = objective.functional.at(point, on_axis=point is subproblem.start)
            steps = LBFGS(objective, start, scale, self.relaxation, subproblem.target)
            ending = self._descend(subproblem, steps, value, most)
            point, value = steps.point, value - steps.fall
            if ending is _Ending.FAILED:
                del objectives[0]
            elif ending is _Ending.SLOW and most == _PATIENCE:
                if matrix.is_from(point, scale):
                    matrix.give_up(point)
                matrix.tighten()
                origin, most = point, _MOST_STEPS
            else:
                return point
        matrix.follow()
        return self.newton(subproblem, point, value - point.energy)

    def _first_value(self, subproblem: Subproblem) -> float:
        """L after the step uphill, where φ - φ̃ = φᵏ and φᵏ + φ̃ = φ."""
        alpha, beta = self._weights if self.context.index else (0.0, 0.0)
        return (1 - alpha - beta) * subproblem.start.energy + alpha * subproblem.anchor.energy

    def _descend(self, subproblem: Subproblem, steps: LBFGS, value: float, most: int) -> _Ending:
        """Take at most so many steps, from where L has this value."""
        scale, start, radius = self.context.scale, subproblem.start, self.relaxation.radius
        widest = start.variations + subproblem.growth * start.extents(scale)
        while not steps.converged:
            if steps.steps == most:
                return _Ending.SLOW
            if (outcome := steps.step()) is Outcome.FAILED:
                return _Ending.FAILED
            point = steps.point
            residual = point.system.metric.dual_norm(steps.gradient, rough=True)
            self.context.record(residual, value - steps.fall)
            if (travel := start.fraction(point.x - start.x, scale)) > radius:
                self.relaxation.widen()
                break
            stale = outcome is Outcome.CUT or not steps.predicts  # the anchor's Hessian, and modes
            if stale and (travel > subproblem.travel or np.any(point.variations > widest)):
                break
        return _Ending.DONE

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
