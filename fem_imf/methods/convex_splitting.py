"""Gu and Zhou's convex-splitting scheme,

    (φⁿ⁺¹ - φⁿ)/Δt = -[δL_c(φⁿ⁺¹) - δL_e(φⁿ)].

With δ = φⁿ⁺¹ - φⁿ and a quadratic L_c, this is the one solve (G/Δt + ∇²L_c) δ = -∇L(φⁿ). The plain
scheme, which is here, repeats that step. `splitting_cycle` accelerates it.
"""

from dataclasses import KW_ONLY, dataclass, fields

import numpy as np

from fem_imf.algebra.inverse import Inverse, Updated
from fem_imf.algebra.nonlinear import solve_nonlinear
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.sparse import LinearMap
from fem_imf.errors import InputError, require_number, warn
from fem_imf.methods.auxiliary import Auxiliary
from fem_imf.methods.base import Diverged, Run, SearchContext
from fem_imf.methods.flow import Flow, Iterate, TimeStepping
from fem_imf.methods.splitting_cycle import SplittingCycles
from fem_imf.methods.step_matrix import StepMatrix
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.splitting import ImplicitParts, given_parts, implicit_parts


@dataclass(frozen=True)
class ConvexSplitting(TimeStepping):
    """The IMF with each subproblem solved by convex splitting, in the problem's own metric.

    It uses the energy's splittings (see `SplitEnergy`), or derives one. L never rises.

    `ConvexSplitting()` needs no settings, takes every problem, and converges from poor guesses.
    Each step is one linear solve with a matrix that is kept, and L-BFGS accelerates them.

    With `dt` it is the paper's plain scheme, which is stable at any time step. Where the splittings
    make L_c quadratic a step is one linear solve, and otherwise a nonlinear one. L is unbounded
    below, so many inner steps need a guess close to the saddle.

    Attributes:
        dt: The time step of the plain scheme.
        steps: Its number of inner steps in a cycle; with `inner_tol`, the most.
        inner_tol: End its cycle once the norm of the gradient of L is below this.
        convex_steps: Its most inner steps while λ₁ ≥ 0, where L has no minimum.
        restarts: How often a search that runs away, stalls or ends at too low an index may start
            afresh, from a minimum near the guess. By default 10 times, and with `dt` never.
        alpha: The α of L.
        beta: The β of L; α + β must exceed 1.
        stabilization: The constant C of the energy's splitting. By default it is fitted to the
            Hessian. The plain scheme starts from the splitting's own value, and raises it whenever
            a step shows that it is too small; there a given one is kept, with a warning if L rises.
    """

    dt: float | None = None  # type: ignore[assignment]
    _: KW_ONLY
    alpha: float = 0.0
    beta: float = 2.0
    stabilization: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if require_number("alpha", self.alpha) + require_number("beta", self.beta) <= 1:
            raise InputError(
                f"alpha + beta is {self.alpha + self.beta:g}. It must exceed 1, or the saddle is "
                "not a minimum of L. The paper uses alpha=0, beta=2."
            )
        if self.stabilization is not None:
            require_number("stabilization", self.stabilization)

    def _check_time_steps(self) -> None:
        if self.dt is not None:
            super()._check_time_steps()
        elif (self.steps, self.inner_tol, self.convex_steps) != (
            None,
            None,
            TimeStepping.convex_steps,
        ):
            raise InputError(
                "steps, inner_tol and convex_steps belong to the plain scheme. Give dt as well, or "
                "leave them out."
            )

    def __repr__(self) -> str:
        shown = {entry.name: entry.default for entry in fields(self) if entry.repr}
        if self.dt is None:
            shown = {name: None for name in shown if getattr(self, name) != shown[name]}
        return f"ConvexSplitting({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def safeguarded(self) -> bool:
        """Unless it is the plain scheme."""
        return self.dt is None

    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a run."""
        if self.dt is not None:
            return _Splitting(self, problem, point, context)
        matrix = StepMatrix(context.factors, self._given_parts(problem, point), self.stabilization)
        return SplittingCycles(problem, point, context, matrix, (self.alpha, self.beta))

    def _given_parts(self, problem: Problem, point: Point) -> ImplicitParts | None:
        return given_parts(problem, point, strict=True)


class _Default(ConvexSplitting):
    """A user who has not asked for this method is warned of a bad splitting, and not refused."""

    def _given_parts(self, problem: Problem, point: Point) -> ImplicitParts | None:
        try:
            return super()._given_parts(problem, point)
        except InputError as error:
            warn(f"{error} The search has used a derived splitting instead, and its result stands.")
            return None


#: The method where none is named.
DEFAULT = _Default()


class _Splitting(Flow):
    def __init__(
        self, method: ConvexSplitting, problem: Problem, point: Point, context: SearchContext
    ) -> None:
        super().__init__(method, problem, context)
        assert method.dt is not None
        self.alpha, self.beta, self._rate = method.alpha, method.beta, 1 / method.dt
        self._parts = implicit_parts(problem, point)
        self._automatic, self._warned = method.stabilization is None, False
        if method.stabilization is not None:
            self._parts = self._parts.with_constant(method.stabilization)
        # The sparse part is factorised once for the whole search, and updated once for each cycle.
        self._updated: tuple[Auxiliary, Inverse] | None = None

    def step(self, auxiliary: Auxiliary, iterate: Iterate) -> Iterate:
        solve = self._linear if auxiliary.is_linear(self._parts) else self._nonlinear
        for _ in range(60):
            step = solve(auxiliary, iterate)
            if step is None:
                if not self._automatic:
                    break
                self._raise_constant()
                continue
            point = iterate.point.moved(step)
            after = Iterate(point, *auxiliary.evaluate(point))
            slope, change = self._change(iterate, after, step)
            # While both parts are convex, L falls by a good share of what its slope promises.
            if change <= min(0.1 * slope, 0.0):
                return after
            if not self._automatic:
                self._warn_once(change)
                return after
            self._raise_constant()
        raise Diverged("a splitting step could not be solved. Check that both parts are convex")

    def divergence(self) -> Diverged:
        """The step is stable, so a smaller dt is no cure."""
        if self._warned:
            return Diverged(
                f"the scheme diverged with C = {self._parts.constant:g}. Raise stabilization, or "
                "leave it out"
            )
        if not self.context.index:
            return Diverged(
                "the flow diverged, as the energy fell without bound. Try another guess"
            )
        return Diverged(
            "the scheme diverged, as L has no minimum near this field and fell without bound. Use "
            "fewer inner steps, a closer guess or the default method"
        )

    def _change(self, before: Iterate, after: Iterate, step: Array) -> tuple[float, float]:
        """The slope of L along a step, and the change in L."""
        comm, scale = self.system.comm, self.context.scale
        slope, size = dot(comm, before.gradient, step), scale.size(step)
        if size > 1e-4:
            return slope, after.value - before.value
        if size < 1e3 * scale.precision:
            return 0.0, 0.0
        return slope, (slope + dot(comm, after.gradient, step)) / 2  # free of cancellation

    def _warn_once(self, change: float) -> None:
        if not change <= 0 and not self._warned:
            self._warned = True
            warn(
                "L rose in a step: the field has left the range in which the splitting with "
                f"C = {self._parts.constant:g} is convex. Raise stabilization, or leave it out."
            )

    def _raise_constant(self) -> None:
        system, parts = self.system, self._parts
        scale = self.context.scale
        probe = scale.units * system.probe
        weight = dot(system.comm, probe, parts.stabilizer(probe))
        unit = scale.stiffness * scale.metric.length(probe) ** 2 / weight
        self._parts = parts.with_constant(parts.constant + max(abs(parts.constant), 0.1 * unit))
        self.context.factors.discard("step")

    def _linear(self, auxiliary: Auxiliary, iterate: Iterate) -> Array | None:
        sparse = self.context.factors.get("step")
        if sparse is None or self._updated is None or self._updated[0] is not auxiliary:
            hessian = auxiliary.convex_hessian(iterate.point, self._parts)
            sparse = sparse or self._factorize(hessian.sparse)
            inverse = Updated(self.system.comm, sparse, hessian.rows, hessian.weights)
            self._updated = auxiliary, inverse
        return -self._updated[1](iterate.gradient)

    def _nonlinear(self, auxiliary: Auxiliary, iterate: Iterate) -> Array | None:
        system, space, start = self.system, self.system.space, iterate.point
        explicit = iterate.gradient - auxiliary.convex_gradient(start, self._parts)

        def residual(step: Array) -> Array:
            implicit = auxiliary.convex_gradient(start.moved(step), self._parts)
            return space.project_dual(self._rate * system.metric(step) + implicit + explicit)

        def linearize(step: Array) -> tuple[LinearMap, LinearMap]:
            hessian = auxiliary.convex_hessian(start.moved(step), self._parts)
            sparse = self._factorize(hessian.sparse)

            def jacobian(x: Array) -> Array:
                dense = hessian.weights @ dot(system.comm, hessian.rows, x) @ hessian.rows
                return space.project_dual(self._rate * system.metric(x) + hessian.sparse(x) + dense)

            return jacobian, Updated(system.comm, sparse, hessian.rows, hessian.weights)

        round_off = self.context.scale.round_off
        floor = np.sqrt(dot(system.comm, round_off, round_off))
        return solve_nonlinear(space, residual, linearize, 4 * floor)

    def _factorize(self, sparse: Operator) -> Inverse:
        metric = self.system.metric
        return self.context.factors.renew("step", lambda: invert(sparse, self._rate, metric))
