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
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import ConvexPart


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
        return _NewtonCG(problem, point, context, ConvexPart(context.factors))


class _NewtonCG(SafeguardedRun):
    def metric(self, point: Point) -> Metric:
        return self.context.scale.metric

    def minimise(self, subproblem: Subproblem) -> Point:
        start = subproblem.start
        return self.newton(subproblem, start, -start.energy if self.context.index else 0.0)
