"""`Accelerated`: the IMF with α = β = 1, each subproblem solved by trust-region Newton–CG.

With those weights L(φ) = F(φ - φ̃) - F(φᵏ + φ̃) separates, into a maximisation along the min-modes
and a minimisation of F across them. It works in L² with the fields balanced, whatever the problem's
metric: stationary states and their index depend on the constraints alone.
"""

from dataclasses import dataclass

from fem_imf.algebra.metric import Metric
from fem_imf.errors import require_count
from fem_imf.methods.base import RESTARTS, Method, Run, SearchContext
from fem_imf.methods.safeguarded import SafeguardedRun, Subproblem
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import Relaxation

_INNER_STEPS = 6


@dataclass(frozen=True)
class Accelerated(Method):
    """The IMF with Newton–CG in place of convex splitting. It ignores the energy's splittings.

    Attributes:
        restarts: How often a search that runs away, stalls or ends at too low an index may start
            afresh, from a minimum near the guess. With 0 it fails instead.
    """

    restarts: int = RESTARTS

    def __post_init__(self) -> None:
        require_count("restarts", self.restarts, 0)

    @property
    def safeguarded(self) -> bool:
        """Always."""
        return True

    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a search."""
        return _NewtonCG(problem, point, context)


class _NewtonCG(SafeguardedRun):
    def __init__(self, problem: Problem, point: Point, context: SearchContext) -> None:
        self._relaxation = Relaxation(context.scale, context.factors)
        super().__init__(problem, point, context, self._relaxation.convex)

    def metric(self, point: Point) -> Metric:
        return self.context.scale.metric

    def climbed(self, point: Point, step: Array, rows: Array) -> Point:
        scale = self._relaxation.scale = self.context.scale
        start = super().climbed(point, step, rows)
        return self._relaxation.relieved(start, rows, scale.error(point.gradient))

    def minimise(self, subproblem: Subproblem) -> Point:
        context, start, relaxation = self.context, subproblem.start, self._relaxation
        relaxation.radius = subproblem.fitted(relaxation.radius)
        relaxation.largest = subproblem.radii[1]
        norm, offset = start.system.metric.dual_norm, -start.energy if context.index else 0.0
        return relaxation.run(
            start,
            subproblem.held_rows,
            subproblem.target,
            steps=_INNER_STEPS,
            lowest=self.tracker.lowest,
            nearby=subproblem.anchor,
            growth=subproblem.growth,
            travel=subproblem.travel,
            watch=lambda at, gradient: context.record(norm(gradient), at.energy + offset),
        )[0]
