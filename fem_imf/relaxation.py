"""Minimises the energy on an affine subspace by trust-region Newton–CG.

The trust region is of the max norm. The preconditioner is the inverse of B = H + s M, with s just
large enough to make it positive definite, and bordered by the subspace's rows.
"""

from collections.abc import Callable

import numpy as np

from fem_imf.algebra.inverse import Factors, Inverse, Restricted
from fem_imf.algebra.krylov import Correction, conjugate_gradients
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import convexify
from fem_imf.algebra.solvers import EPSILON
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale

_MARGIN = 0.01  # the lowest eigenvalue of B, as a fraction of a typical one
_SAFETY = 1.15  # on an estimate of the lowest eigenvalue
# How far the field may move, in amplitudes, before B is made again, and before the model's H is.
KEEP_FACTORS, KEEP_HESSIAN = 0.15, 0.05
# The share of the predicted fall that takes a step, that keeps the radius, and that widens it.
_TAKEN, _FAIR, _GOOD = 0.01, 0.25, 0.6
_SHRINK, _WIDEN = 0.35, 2.5
SMALL_STEP = 1e-3  # in amplitudes; below it, a difference of energies would be mostly round-off
_TINY_STEP = 1e-6  # and below this, the model is better than any test of it
_MOST_AT_EDGE = 100  # steps that the edge of the energy's domain cuts short; they are not counted
_STALE = 40  # iterations of conjugate gradients, beyond which a new factorisation is cheaper
_STRESSED = 5.0  # a step that multiplies the gradient by this may have stretched a stiff term
_HELD_BACK = 30.0  # the shift, in typical eigenvalues, that keeps soft modes still
_MOST_MISSES = 2  # times that no stiff term was the cause, after which none is looked for
_MOST_RETURNS = 3  # to the floor of a curved valley, after one step


def _first_shift(point: Point, scale: Scale) -> float:
    """A guess from the curvature along the field itself, which is often near the min-mode."""
    comm, field = point.system.comm, point.tangent.project(point.x)
    square = dot(comm, field, scale.metric(field))
    curvature = dot(comm, field, point.hessian(field)) / square if square else 0.0
    return max(-1.5 * curvature, 10 * _MARGIN * scale.stiffness)


class ConvexPart:
    """B⁻¹, kept for as long as the field stays near the one that it was made at.

    Attributes:
        found_lower: Whether the last call met an eigenvalue well below the one it was told of.
    """

    def __init__(self, factors: Factors) -> None:
        self._factors = factors
        self._inverse: Inverse | None = None
        self._made_at = self._weights = np.empty(0)
        self._shift = self._wanted = 0.0
        self._margin = _MARGIN
        self.found_lower = False

    def at(self, point: Point, scale: Scale, lowest: float | None = None) -> Inverse:
        """The preconditioner for a point, given an estimate of the lowest eigenvalue."""
        margin, self.found_lower = self._margin * scale.stiffness, False
        if lowest is not None:
            wanted = max(-_SAFETY * lowest, 0.0) + margin
        else:
            wanted = max(self._shift / 8, margin) if self._shift else _first_shift(point, scale)
        if (
            self._inverse is not None
            and self._inverse is self._factors.get("convex")
            and np.all(self._weights == scale.metric.weights)
            and self._serves(point, scale, wanted, known=lowest is not None)
        ):
            return point.tangent.adopt_inverse(self._inverse)

        def make() -> Inverse:
            inverse, self._shift = self._convexify(point, scale, wanted)
            return inverse

        self._inverse = self._factors.renew("convex", make)
        self._made_at, self._weights = point.x, scale.metric.weights
        self._wanted = wanted if lowest is not None else np.inf
        self.found_lower = lowest is not None and self._shift > wanted
        return self._inverse

    def drift(self, point: Point, scale: Scale) -> float:
        """How far a point is from the one that B was made at, in amplitudes."""
        return scale.size(point.x - self._made_at)

    def _serves(self, point: Point, scale: Scale, wanted: float, *, known: bool) -> bool:
        """Whether to keep B, where the shift `wanted` is from a `known` eigenvalue, or a guess."""
        moved = self.drift(point, scale)
        if known:  # it is too much, unless as little was tried already, and was too little
            snug = self._shift < 1.5 * wanted or self._wanted < 1.5 * wanted < self._shift / 2
        else:
            snug = self._shift < 6 * wanted or moved < KEEP_HESSIAN / 5
        return moved < KEEP_FACTORS and snug

    def _convexify(self, point: Point, scale: Scale, shift: float) -> tuple[Inverse, float]:
        return convexify(point.hessian, shift, scale.metric)

    def forget(self) -> None:
        """Make a new one at the next use."""
        self._inverse = None

    def ask_for_inertia(self, point: Point, scale: Scale) -> None:
        """Make the next one by a factorisation, if that is cheap."""
        point.system.space.needs_factors = True

    def give_up(self, point: Point) -> None:
        """The same, for one that has proved slow. The next is a factorisation, if that is cheap."""
        self.forget()
        point.system.space.needs_factors = True


class Relaxation:
    """Trust-region minimisation, with its radius and its preconditioner carried between calls.

    Attributes:
        scale: The fields' units; the owner keeps them current.
        radius: The trust radius, as a fraction of the point's extents.
        largest: The most that it may grow to.
        convex: The preconditioner.
    """

    def __init__(self, scale: Scale, factors: Factors, convex: ConvexPart | None = None) -> None:
        self.scale, self.radius, self.largest = scale, 0.5, 1.0
        self.convex = convex or ConvexPart(factors)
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
        watch: Callable[[Point, Array], None] | None = None,
    ) -> tuple[Point, bool]:
        """Minimise F over the variations with `rows` · δ = 0.

        Args:
            point: The start.
            rows: The constraints.
            target: The `Scale.error` of the constrained gradient at which to stop.
            steps: The most steps to take.
            lowest: An estimate of the lowest eigenvalue, in the scale's metric.
            nearby: A point whose Hessian is at hand, and will do while the field is close to it.
            growth: Stop once a step that was cut short has widened a field's range by this
                fraction of its extent.
            travel: Or once it has taken the field this many extents from the start.
            watch: Called with the point and the constrained gradient after each step.

        Returns:
            The last point, and whether it met the target.
        """
        comm, scale, spread = point.system.comm, self.scale, point.system.space.fields.spread
        widest = point.variations + growth * point.extents(scale)
        start, frozen, slow, inverse = point, nearby or point, False, None
        for _ in range(_MOST_AT_EDGE):
            if self._at_edge:  # there the curvature changes by orders of magnitude in any step
                self.convex.forget()
            elif (steps := steps - 1) < 0:
                break
            drift = scale.size(point.x - frozen.x)
            if drift > KEEP_HESSIAN or ((slow or self._at_edge) and drift > 0):
                frozen, drift = point, 0.0
            current = point.tangent.adopt_inverse(self.convex.at(frozen, scale, lowest))
            if current is not inverse:
                inverse, restricted = current, Restricted(comm, current, rows)
            gradient = restricted.unbalanced(point.gradient)
            if (before := scale.error(gradient)) <= target:
                return point, True

            def reduction(
                size: float, floor: float = 0.3 * target / before, far: float = drift
            ) -> float:
                """A step need be no more exact than its model, whose error grows with its size."""
                return max(floor, min(0.1, 0.2 * (far + size * self.radius)), 1e-8)

            bounds = self.radius * spread(point.extents(scale))
            correction = conjugate_gradients(
                comm, frozen.hessian, restricted, gradient, bounds, reduction
            )
            if correction.iterations > _STALE:
                self.convex.give_up(point)
            trial = self._try(point, correction, frozen.hessian, restricted, rows)
            if trial is None:
                slow = True
                continue
            point = trial
            if point.tangent.curved:
                restricted = Restricted(comm, point.tangent.adopt_inverse(inverse), rows)
            gradient = restricted.unbalanced(point.gradient)
            if watch is not None:
                watch(point, gradient)
            if (after := scale.error(gradient)) <= target:
                return point, True
            if correction.truncated and (
                np.any(point.variations > widest)
                or start.fraction(point.x - start.x, scale) > travel
            ):
                break
            slow = after > 0.1 * before
        return point, False

    def _try(
        self, point: Point, correction: Correction, hessian: Operator, inverse: Inverse, rows: Array
    ) -> Point | None:
        """Take a step if the energy falls enough, and set the radius by how well it did."""
        comm, scale, predicted = point.system.comm, self.scale, correction.predicted
        self._at_edge = False
        if not predicted < 0:
            return None
        size, trial = point.fraction(correction.step, scale), point.moved(correction.step)
        if cut := not trial.finite:
            trial = point.moved_within(correction.step)
            step = trial.x - point.x
            predicted = dot(comm, step, point.gradient + hessian(step) / 2)
        if not (trial.finite and predicted < 0):
            self.radius = _SHRINK * size
            return None
        self._at_edge = cut
        if scale.size(correction.step) <= _TINY_STEP:
            return trial
        size = point.fraction(trial.x - point.x, scale)
        trial = trial if cut else self.relieved(trial, rows, scale.error(point.gradient))
        ratio = self._fall(point, trial) / predicted
        if ratio < _FAIR:
            # A straight step leaves a curved valley. One more solve takes it back to the floor.
            expected = point.gradient + hessian(trial.x - point.x)
            for _ in range(_MOST_RETURNS):
                back = -inverse(trial.gradient - expected)
                if (
                    point.fraction(back, scale) > size / 2
                    or not (other := trial.moved(back)).finite
                ):
                    break
                if (better := self._fall(point, other) / predicted) <= ratio:
                    break
                trial, ratio = other, better
                if ratio > _GOOD:
                    break
        if ratio < _FAIR:  # to the minimum of the parabola that fits, within reason
            self.radius = max(min(_SHRINK, 0.5 / (1 - ratio)), _SHRINK**3) * size
        elif ratio > _GOOD and correction.truncated and not cut:
            self.widen()
        return trial if ratio > _TAKEN else None

    def widen(self) -> None:
        """Call if the radius has held back steps that were good."""
        self.radius = min(_WIDEN * self.radius, self.largest)

    def relieved(self, point: Point, rows: Array, before: float) -> Point:
        """The field without the stress that a step has put into a stiff term, if it has.

        A straight step stretches a penalty by its square. The Hessian of such a field misleads
        about all soft modes, so Newton steps with those held back by a shift take the stress out.
        """
        scale, comm = self.scale, point.system.comm
        if self._misses >= _MOST_MISSES or not scale.error(point.gradient) > _STRESSED * before:
            return point
        for attempt in range(_MOST_RETURNS + 2):
            error = scale.error(point.gradient)
            shift = _HELD_BACK * scale.stiffness
            inverse = self._factors.renew(
                "stress",
                lambda at=point, by=shift: convexify(at.hessian, by, scale.metric)[0],  # type: ignore[misc]
            )
            other = point.moved(-Restricted(comm, inverse, rows)(point.gradient))
            if not (other.finite and scale.error(other.gradient) < error / 2):
                self._misses += not attempt
                break
            point, self._misses = other, 0
            if scale.error(point.gradient) < before:
                break
        self._factors.discard("stress")
        return point

    def _fall(self, point: Point, trial: Point) -> float:
        """The change of the energy; by the trapezoidal rule where a difference would not do."""
        step, change = trial.x - point.x, trial.energy - point.energy
        if self.scale.size(step) > SMALL_STEP and abs(change) > 1e3 * EPSILON * abs(point.energy):
            return change
        return dot(point.system.comm, (point.gradient + trial.gradient) / 2, step)
