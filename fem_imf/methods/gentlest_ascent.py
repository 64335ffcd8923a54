"""E and Zhou's gentlest ascent dynamics, in which the field and the direction evolve together:

    ∂φ/∂t = -(I - 2 v⊗v) δF,      ∂v/∂t = -H v + ⟨v, H v⟩ v.

Both take Euler steps in which the quadratic part F_c of the splitting is implicit.
"""

from dataclasses import KW_ONLY, dataclass

from fem_imf.algebra.eigen import orthonormalize, rayleigh_ritz
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.sparse import each
from fem_imf.errors import require_number
from fem_imf.methods.auxiliary import Auxiliary
from fem_imf.methods.base import Run, SearchContext
from fem_imf.methods.flow import Flow, Iterate, TimeStepping
from fem_imf.parallel import dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.splitting import derived_parts, implicit_parts


@dataclass(frozen=True)
class GentlestAscent(TimeStepping):
    """Gentlest ascent dynamics. It converges linearly, and solves one eigenproblem in all.

    Attributes:
        dt: The time step.
        steps: The number of time steps that are reported as one cycle.
        inner_tol: End a cycle once the residual is below this.
        convex_steps: Has no effect, since the direction is renewed at every step.
        restarts: How often a search that fails may start afresh, from a minimum near the guess.
            By default it does not.
        stabilization: The constant C of the splitting, if not its own. It is never raised.
    """

    steps: int | None = 50
    _: KW_ONLY
    stabilization: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stabilization is not None:
            require_number("stabilization", self.stabilization)

    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a search."""
        return _Dynamics(self, problem, point, context)


class _Dynamics(Flow):
    def __init__(
        self, method: GentlestAscent, problem: Problem, point: Point, context: SearchContext
    ) -> None:
        super().__init__(method, problem, context)
        parts = implicit_parts(problem, point)
        if parts.contractive.functional is not None:
            parts = derived_parts(point)
        if method.stabilization is not None:
            parts = parts.with_constant(method.stabilization)
        self._implicit = parts.contractive.quadratic

    def find_modes(self, point: Point) -> bool:
        if len(self.modes) < self.context.index:
            super().find_modes(point)
        return False

    def step(self, auxiliary: Auxiliary, iterate: Iterate) -> Iterate:
        factors, rate = self.context.factors, 1 / self._method.dt
        inverse = factors.get("step") or factors.renew(
            "step", lambda: invert(self._implicit, rate, self.system.metric)
        )
        point = iterate.point.moved(-inverse(iterate.gradient))
        if self.context.index and point.finite:
            self._rotate(point, inverse)
        # The right-hand side is the gradient of L, anchored at the present field.
        return Iterate(point, *Auxiliary(point, self.modes, self.alpha, self.beta).evaluate(point))

    def _rotate(self, point: Point, inverse: Inverse) -> None:
        comm, gram = self.system.comm, self.system.metric
        images = each(point.hessian, self.modes)
        residuals = images - dot(comm, images, self.modes) @ each(gram, self.modes)
        modes = self.modes - each(inverse, residuals)
        generators = orthonormalize(comm, gram, self.generators(point))
        modes -= dot(comm, modes, each(gram, generators)) @ generators
        pairs = rayleigh_ritz(point.hessian, gram, modes)
        self.modes, self.eigenvalue = pairs.vectors, float(pairs.values[0])
