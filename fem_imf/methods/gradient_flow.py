"""Integrates the gradient flow G φ̇ = -∇F, with each step's error under control.

A step is BDF2, or backward Euler while the time step leaps: the minimum of
F + σ/2 ‖φ - anchor‖². Conjugate gradients find it, preconditioned by a convex-splitting step whose
factorisation is kept for as long as it serves. Being a minimum, it never crosses a ridge that the
flow would not, however long the time step.
"""

from dataclasses import dataclass

import numpy as np

from fem_imf.algebra.inverse import Factors, Inverse, Restricted
from fem_imf.algebra.krylov import accelerated, conjugate_gradients
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import approximate, convexify, factorize, factorizes
from fem_imf.algebra.solvers import EPSILON
from fem_imf.algebra.sparse import each
from fem_imf.check.modes import SOFT
from fem_imf.check.resolution import cancelling_terms
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import Relaxation

# Sizes, as fractions of the largest extent that each field has had on the way.
_OFFSET = 0.01  # the first step off the saddle, if the force is linear that far
_TOLERANCE = 8e-3  # of a step's error,
_RELATIVE = 0.1  # which must also be below this share of the step,
_FLOOR = 2e-5  # unless it is below this
_LONGEST = 0.25
_ARRIVED = 2e-4  # a Newton step this short sees the bottom
_SPACING = 0.02  # of the points that are kept

_STABLE_GROWTH, _LEAP = 2.0, 30.0  # of the time step: with BDF2, and where next to nothing moves
_ENERGY_SLACK = 0.2  # the share of a step's fall that its end slopes may leave unexplained
_STALE_RATE = 3.0  # the factor by which σ may leave that of the factorisation
_TURNED = 0.5  # and how far the field may, where the constraints turn with it
_UNBOUNDED = 1e15  # a fall of this many typical energies has no end
_MOST_STEPS, _MOST_FAILURES, _MOST_ITERATIONS = 20_000, 20, 8
_MOST_SPLITTINGS, _LONGEST_PAUSE = 6, 16
_MOST_AT_EDGE = 60  # iterations that the edge of the energy's domain cuts short


@dataclass(frozen=True)
class Descent:
    """Points on the way down. The last is all but stationary, and a saddle if `on_ridge`."""

    points: list[Point]
    on_ridge: bool


def trace(problem: Problem, saddle: Point, mode: Array, *, pinned: bool) -> Descent:
    """Follow the flow from a saddle, until Newton's method can see where it ends.

    Args:
        problem: The problem.
        saddle: The start, which is left out of the result.
        mode: The direction to leave in.
        pinned: Whether to coast first, across a stretch on which the mesh hides the slope.
    """
    mode = saddle.scale.trimmed(mode)
    mode = mode / saddle.fraction(mode, saddle.scale)
    with Factors() as factors:
        points = _coast(saddle, mode, factors) if pinned else [_step_off(saddle, mode)]
        flow = _Flow(problem, saddle, points[-1], factors)
        for _ in range(_MOST_STEPS):
            if not flow.advance():
                break
            if flow.size(flow.point.x - points[-1].x) > _SPACING:
                points.append(flow.point)
            if flow.has_slowed and (on_ridge := flow.arrival()) is not None:
                return Descent([*points, flow.point], on_ridge)
    raise ConvergenceError(
        "The gradient flow from the saddle reached no minimum on one side: the energy had fallen "
        f"to {flow.point.energy:.3g}. It is probably unbounded below there, or falls until it is "
        "undefined, so that the saddle joins no two minima; use find_minimum for the side that "
        "has one."
    )


def _step_off(saddle: Point, mode: Array) -> Point:
    """As far along the mode as the force is linear, so that no minimum lies in between."""
    comm, size = saddle.system.comm, _OFFSET
    curvature = dot(comm, mode, saddle.hessian(mode))
    while True:
        point = saddle.moved_within(size * mode)
        force = dot(comm, mode, point.gradient - saddle.gradient)
        if abs(force - size * curvature) < abs(size * curvature) / 2 or size < _FLOOR:
            return point
        size /= 3


def _coast(saddle: Point, mode: Array, factors: Factors) -> list[Point]:
    """Carry an interface on, in the way it was going, until it feels more than the mesh."""
    scale = saddle.scale
    relaxation, points, step = Relaxation(scale, factors), [saddle], _LONGEST / 2 * mode
    curvature = dot(saddle.system.comm, mode, saddle.hessian(mode))
    ripple = max(10 * SOFT, 3 * abs(curvature) / (cancelling_terms(saddle, mode) or np.inf))
    for _ in range(_MOST_STEPS):
        last = points[-1]
        relaxation.radius, rows = _LONGEST, scale.metric(step)[None]
        point, _ = relaxation.run(last.moved_within(step), rows, SOFT / 10, steps=6)
        point.forget_hessian()
        pinning = ripple * cancelling_terms(saddle, step)
        if not point.energy < last.energy + pinning and last is not saddle:
            break
        points.append(point)
        if not point.energy > last.energy - pinning:
            break
        step = point.x - last.x
        step *= _LONGEST / 2 / point.fraction(step, scale)
    return points[1:]


class _Flow:
    """The integrator.

    Attributes:
        point: The present field.
        has_slowed: Whether the last step was short enough for the end to be near.
    """

    def __init__(self, problem: Problem, saddle: Point, start: Point, factors: Factors) -> None:
        self._problem, self._saddle, self._factors = problem, saddle, factors
        self._system, self._scale = saddle.system, saddle.scale
        self.point, self.has_slowed = start, False
        self._extents = saddle.extents(self._scale)
        self._slope, self._past = start.gradient, [(0.0, start.x)]  # with times before now
        offset, comm = start.x - saddle.x, self._system.comm
        force = abs(dot(comm, offset, start.gradient)) or np.finfo(float).tiny ** 0.25
        self._dt = _RELATIVE * self._system.metric.length(offset) ** 2 / force
        self._rate, self._iterations, self._last_size, self._made_at = np.nan, 0, 0.0, start.x
        self._rest = self._pause = (
            0  # steps until `_split` is tried again, and after its next failure
        )
        sizes = self._system.space.fields.spread(self._extents + saddle.sizes)
        self._typical = self._scale.stiffness * total(
            comm, np.sum(self._scale.metric.diagonal * sizes**2)
        )

    def size(self, step: Array) -> float:
        """A step's size, in extents."""
        return self._system.space.fields.relative(step, self._extents)

    def advance(self) -> bool:
        """Take one step; False if the flow has left the range in which that can be done."""
        for failures in range(_MOST_FAILURES):
            if self._attempt():
                return self._saddle.energy - self.point.energy < _UNBOUNDED * self._typical
            self._dt /= 2 ** max(failures - 1, 0)  # the time scale at fault may be decades away
        return False

    def _formula(self) -> tuple[Array, Array, float, int]:
        """The predictor, the anchor, σ, and the order."""
        dt, past = self._dt, self._past
        order = 2 if len(past) == 3 and dt <= 1.01 * _STABLE_GROWTH * past[1][0] else 1
        ages = [age for age, _ in past[: order + 1]]
        predictor = past[0][1]
        for age, x in past[1 : order + 1]:  # Lagrange's polynomial
            weight = np.prod([(dt + other) / (other - age) for other in ages if other != age])
            predictor = predictor + weight * (x - past[0][1])
        if order == 1:
            return predictor, past[0][1], 1 / dt, 1
        w = dt / past[1][0]
        anchor = past[0][1] + w**2 / (1 + 2 * w) * (past[0][1] - past[1][1])
        return predictor, anchor, (1 + 2 * w) / ((1 + w) * dt), 2

    def _attempt(self) -> bool:
        """Try the present time step, and choose the next."""
        here, comm = self.point, self._system.comm
        predictor, anchor, rate, order = self._formula()
        end = None
        if self.size(predictor - here.x) < 2 * _LONGEST:
            end = self._split(here.moved(predictor - here.x), anchor, rate)
            end = end or self._solve(here.moved_within(predictor - here.x), anchor, rate)
        if end is None:
            self._dt /= 3
            return False
        step, slope = end.x - here.x, -rate * self._system.metric(end.x - anchor)
        size, error = self.size(step), self.size(end.x - predictor) / (2 * order)
        allowed = _OFFSET if len(self._past) == 1 else self._allowed(size)
        # The slopes at the two ends must explain the fall, or something lay in between.
        fall, expected = here.energy - end.energy, -dot(comm, step, self._slope + slope) / 2
        noise = 1e3 * EPSILON * (abs(here.energy) + self._typical)
        noise += dot(comm, self._scale.round_off, abs(here.x))
        explained = size < 10 * _FLOOR or abs(fall - expected) <= _ENERGY_SLACK * expected + noise
        factor = 0.85 * (allowed / max(error, EPSILON)) ** (1 / (order + 1))
        if error > allowed or not explained:
            self._dt *= np.clip(factor, 0.1, 0.7 if explained else 0.5)
            return False
        self._past = [(0.0, end.x), *((age + self._dt, x) for age, x in self._past[:2])]
        growth = _LEAP if size < _FLOOR else _STABLE_GROWTH
        self._dt *= min(factor, growth, _LONGEST / max(size, EPSILON))
        self.has_slowed = size < _ARRIVED and size <= max(self._last_size, _FLOOR / _LEAP)
        here.forget_hessian()
        self.point, self._slope, self._last_size = end, slope, size
        travelled = self._system.space.fields.peaks(end.x - self._saddle.x) / 2
        self._extents = np.max([self._extents, end.variations, travelled], axis=0)
        return True

    @staticmethod
    def _allowed(size: float) -> float:
        return float(np.clip(_RELATIVE * size, _FLOOR, _TOLERANCE))

    def _split(self, point: Point, anchor: Array, rate: float) -> Point | None:
        """The step by convex splitting with the kept factorisation, accelerated by secants.

        It needs no Hessian, and serves wherever the flow is not much slower than the fields relax.
        """
        comm, kept = self._system.comm, self._factors.get("flow")
        self._rest -= 1
        if kept is None or self._rest > 0 or self._is_stale(rate):
            return None
        secants: list[tuple[Array, Array, float]] = []
        step: Array | None = None
        before = point.gradient
        for _ in range(_MOST_SPLITTINGS):
            if peak(comm, point.gradient) == np.inf:
                break
            pull = self._pull(point, anchor, rate)
            residual, inverse = point.gradient + pull, point.tangent.adopt_inverse(kept)
            if step is not None:
                if not (curvature := dot(comm, step, residual - before)) > 0:
                    break
                secants.append((step, residual - before, curvature))
            step, before = -accelerated(comm, inverse, secants, residual), residual
            unbalanced, work = dot(comm, np.array([residual, pull]), point.x - anchor)
            point = point.moved(step)
            enough = self.size(step) < self._allowed(self.size(point.x - self.point.x)) / 2
            if (
                secants
                and enough
                and abs(unbalanced) < _RELATIVE * work
                and np.isfinite(point.energy)
            ):
                self._pause = 0
                return point
        self._rest = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
        return None

    def _solve(self, point: Point, anchor: Array, rate: float) -> Point | None:
        """Minimise F + σ/2 ‖φ - anchor‖² from the predictor; None if the minimum is not near."""
        system, comm, metric = self._system, self._system.comm, self._system.metric
        bounds = 5 * _TOLERANCE * system.space.fields.spread(self._extents)
        hessian, before, left = None, np.inf, _MOST_ITERATIONS
        for _ in range(_MOST_AT_EDGE):
            if not (point.finite and left):
                break
            hessian, pull = hessian or point.hessian, self._pull(point, anchor, rate)
            correction = conjugate_gradients(
                comm,
                lambda v, hessian=hessian: hessian(v) + rate * metric(v),  # type: ignore[misc]
                point.tangent.adopt_inverse(self._preconditioner(hessian, rate)),
                point.gradient + pull,
                bounds,
                lambda _: _RELATIVE / 3,
            )
            self._iterations = self._iterations or correction.iterations
            if correction.iterations > 2 * self._iterations + 2:
                self._rate = np.nan
            size, start = self.size(correction.step), point
            point = point.moved_within(correction.step)
            at_edge = self.size(point.x - start.x) < 0.9 * size
            # Along a slow valley the correction must be small beside the work done, too.
            slow = -correction.predicted > _RELATIVE**2 * dot(comm, pull, start.x - anchor)
            enough = size < self._allowed(self.size(point.x - self.point.x)) / 3
            if point.finite and ((enough and not slow) or size < _FLOOR**2 / _TOLERANCE):
                return point
            if size > before / 4 or slow or at_edge:
                hessian = None
            before, left = size, left - (not at_edge)
        return None

    def _pull(self, point: Point, anchor: Array, rate: float) -> Array:
        return point.tangent.adopt_dual(rate * self._system.metric(point.x - anchor))

    def _is_stale(self, rate: float) -> bool:
        turned = self.point.tangent.curved and self.size(self.point.x - self._made_at) > _TURNED
        return turned or not 1 / _STALE_RATE < rate / self._rate < _STALE_RATE

    def _preconditioner(self, hessian: Operator, rate: float) -> Inverse:
        kept = self._factors.get("flow")
        if kept is None or self._is_stale(rate):
            self._factors.discard()
            metric, self._rate, self._iterations = self._system.metric, rate, 0
            self._made_at = self.point.x
            make = convexify if factorizes(hessian) else lambda *a: (approximate(*a), rate)
            kept = self._factors.renew("flow", lambda: make(hessian, rate, metric)[0])
        return kept

    def arrival(self) -> bool | None:
        """Whether the stationary state at hand is a saddle; None if there is none at hand."""
        point, scale, comm = self.point, self._scale, self._system.comm
        rows = each(scale.metric, self._problem.symmetries.generators(point, scale))
        make = factorize if self._system.space.direct else approximate
        self._factors.discard()
        with make(point.hessian, 100 * point.hessian.resolution, scale.metric) as whole:
            inverse = Restricted(comm, whole, rows)
            gradient = inverse.unbalanced(point.gradient)
            if inverse.negatives is None:
                bounds = _ARRIVED * self._system.space.fields.spread(self._extents)
                near = not conjugate_gradients(
                    comm, point.hessian, inverse, gradient, bounds, lambda _: _TOLERANCE
                ).truncated
            else:
                near = self.size(inverse(gradient)) < _ARRIVED
        return bool(inverse.negatives) if near or not scale.error(gradient) else None
