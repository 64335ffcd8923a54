"""The paper's scheme without convex splitting: (G/Δt + H(φⁿ)) δ = -∇L(φⁿ)."""

from dataclasses import dataclass

from fem_imf.algebra.shifted import invert
from fem_imf.methods.auxiliary import Auxiliary
from fem_imf.methods.base import Run, SearchContext
from fem_imf.methods.flow import Flow, Iterate, TimeStepping
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem

_MOST_RISES = 10  # of L, which no step of a stable scheme makes rise


@dataclass(frozen=True)
class SemiImplicit(TimeStepping):
    """The IMF with F linearised and implicit, and the v⊗v term explicit. Large steps diverge.

    Attributes:
        dt: The time step.
        steps: The number of inner steps in a cycle; with `inner_tol`, the most.
        inner_tol: End a cycle once the norm of the gradient of L is below this.
        convex_steps: The most inner steps while λ₁ ≥ 0, where L has no minimum.
        restarts: How often a search that fails may start afresh, from a minimum near the guess.
            By default it does not.
    """

    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a search."""
        return _Linearised(self, problem, context)


class _Linearised(Flow):
    _rises = 0

    def step(self, auxiliary: Auxiliary, iterate: Iterate) -> Iterate:
        with invert(iterate.point.hessian, 1 / self._method.dt, self.system.metric) as inverse:
            point = iterate.point.moved(-inverse(iterate.gradient))
        after = Iterate(point, *auxiliary.evaluate(point))
        # An unstable step need not blow up: the field may jump about for ever instead.
        jump = self.context.scale.size(point.x - iterate.point.x)
        self._rises += after.value > iterate.value and jump > 1e-3
        if self._rises > _MOST_RISES:
            raise self.divergence()
        return after
