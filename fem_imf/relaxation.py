"""Minimises the energy on an affine subspace by accelerated convex-splitting steps.

The splitting is derived: F_c has the Hessian B = H + s M, with s just large enough to make it
convex. A plain step is δ = -B⁻¹∇F, with the constraints taken up by Sherman–Morrison. Conjugate
gradients accelerate those steps on the quadratic model, inside a trust region of the max norm.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import convexify
from fem_imf.algebra.sparse import LinearMap
from fem_imf.parallel import Array, Comm, dot, peak, total
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale


def _first_shift(point: Point, scale: Scale) -> float:
    """A guess from the curvature along the field itself, which is often near the min-mode."""
    space = point.system.space
    field = space.project(point.x)
    square = dot(space.comm, field, space.mass(field))
    curvature = dot(space.comm, field, point.hessian(field)) / square if square else 0.0
    return max(-1.5 * curvature, 0.1 * scale.stiffness)


class ConvexPart:
    """B⁻¹, kept for as long as the field stays near the one that it was made at.

    Attributes:
        surprised: Whether the last call found an eigenvalue well below the one it was told of.
    """

    def __init__(self) -> None:
        self._inverse: Inverse | None = None
        self._made_at = np.empty(0)
        self._shift = self._wanted = 0.0
        self.surprised = False

    def at(self, point: Point, scale: Scale, lowest: float | None = None) -> Inverse:
        """The preconditioner for a point, given an estimate of the lowest L² eigenvalue."""
        comm, margin = point.system.comm, 0.01 * scale.stiffness
        self.surprised = False
        if lowest is not None:
            wanted = max(-1.15 * lowest, 0.0) + margin
        else:
            wanted = max(self._shift / 8, margin) if self._shift else _first_shift(point, scale)
        if self._inverse is not None:
            moved = peak(comm, point.x - self._made_at) / scale.amplitude
            if lowest is None:
                snug = self._shift < 6 * wanted or moved < 0.01
            else:  # unless as little was tried already, and was too little
                snug = self._shift < 1.5 * wanted or self._wanted < 1.5 * wanted < self._shift / 2
            if moved < 0.15 and snug:
                return self._inverse
        self.release()
        self._inverse, self._shift = convexify(point.hessian, wanted)
        self._made_at, self._wanted = point.x, wanted if lowest is not None else np.inf
        self.surprised = lowest is not None and self._shift > wanted
        return self._inverse

    def release(self) -> None:
        """Hand the factorisation back; the next use makes a new one."""
        if self._inverse is not None:
            self._inverse.release()
        self._inverse = None


@dataclass(frozen=True)
class Correction:
    """A step, the change that the quadratic model predicts, and whether it met the trust region."""

    step: Array
    predicted: float
    truncated: bool


def conjugate_gradients(
    comm: Comm,
    hessian: LinearMap,
    precondition: LinearMap,
    gradient: Array,
    radius: float,
    reduction: Callable[[float], float],
) -> Correction:
    """Steihaug's method. `reduction` maps the size of the step so far to the accuracy wanted."""
    step, predicted = np.zeros_like(gradient), 0.0
    residual, direction = gradient, -precondition(gradient)
    first = square = -dot(comm, residual, direction)
    for _ in range(400):
        if not square > 0:
            break
        image = hessian(direction)
        curvature = dot(comm, direction, image)
        length = square / curvature if curvature > 0 else np.inf
        size = peak(comm, step + length * direction) if curvature > 0 else np.inf
        if size > radius:
            moving = direction != 0
            room = (radius - np.sign(direction) * step)[moving] / np.abs(direction[moving])
            length = total(comm, room.min(initial=np.inf), MPI.MIN)
        step = step + length * direction
        predicted += length * (length * curvature / 2 - square)
        if size > radius:
            return Correction(step, predicted, True)
        residual = residual + length * image
        smoothed = precondition(residual)
        square, before = dot(comm, residual, smoothed), square
        if square <= reduction(size) ** 2 * first:
            break
        direction = square / before * direction - smoothed
    return Correction(step, predicted, False)


class Relaxation:
    """Trust-region minimisation, with its radius and its preconditioner carried between calls.

    Attributes:
        scale: The problem's units; the owner keeps them current.
        radius: The largest change of the field that the next step may make.
        convex: The preconditioner.
    """

    def __init__(self, point: Point, scale: Scale) -> None:
        self.scale = scale
        self.radius = 0.5 * self.reach(point)
        self.convex = ConvexPart()

    def reach(self, point: Point) -> float:
        """A large change of the field."""
        return max(self.scale.amplitude, point.variation)

    def run(
        self,
        point: Point,
        rows: Array,
        target: float,
        *,
        steps: int,
        lowest: float | None = None,
        nearby: Point | None = None,
        spring: float = 0.0,
        leash: float = np.inf,
        watch: Callable[[Point, float], None] | None = None,
    ) -> tuple[Point, bool]:
        """Minimise F + spring/2 ‖φ - φ₀‖² over the variations with `rows` · δ = 0.

        Args:
            point: The start φ₀.
            rows: The constraints.
            target: The norm of the constrained gradient at which to stop.
            steps: The most steps to take.
            lowest: An estimate of the lowest L² eigenvalue.
            nearby: A point whose Hessian is at hand, and will do while the field is close to it.
            spring: The weight of the proximal term, in the problem's metric.
            leash: Stop early once a step that was cut short has widened the field's range by this.
            watch: Called with the point and the constrained residual after each step.

        Returns:
            The last point, and whether it met the target.
        """
        system, comm, amplitude = point.system, point.system.comm, self.scale.amplitude
        frozen, pull = nearby or point, np.zeros_like(point.x)
        origin, strayed, inverse = point, False, None
        restricted: Restricted | None = None
        fresh, taken, before = False, False, np.inf
        for count in range(steps + 1):
            drift = peak(comm, point.x - frozen.x) / amplitude
            if restricted is not None:
                residual = system.norm(restricted.unbalanced(point.gradient + pull))
                if taken and watch is not None:
                    watch(point, residual)
                if residual <= target or count == steps or strayed:
                    return point, residual <= target
                fresh = residual > 0.1 * before or not taken
            if drift > 0.05 or (fresh and drift > 1e-6):
                frozen, drift = point, 0.0
            current = self.convex.at(frozen, self.scale, lowest)
            if current is not inverse:
                inverse, restricted = current, Restricted(comm, current, rows)
            assert restricted is not None
            gradient = restricted.unbalanced(point.gradient + pull)
            before = residual if count else system.norm(gradient)
            if before <= target:
                return point, True
            needed = 0.3 * target / before
            correction = conjugate_gradients(
                comm,
                _with_spring(frozen.hessian, system.gram, spring),
                restricted,
                gradient,
                self.radius,
                lambda size: max(needed, min(0.1, 0.2 * (drift + size / amplitude)), 1e-8),  # noqa: B023
            )
            trial = point.moved(correction.step)
            tug = spring * system.gram(correction.step) if spring else 0 * pull
            taken = self._accept(point, trial, correction, pull + tug / 2)
            if taken:
                point, pull = trial, pull + tug
                strayed = correction.truncated and point.variation > origin.variation + leash
        raise AssertionError("unreachable")

    def _accept(self, point: Point, trial: Point, correction: Correction, pull: Array) -> bool:
        comm, step = point.system.comm, correction.step
        size = peak(comm, step)
        if not correction.predicted < 0:
            return False
        if not trial.finite:
            ratio = -np.inf
        elif size < 1e-3 * self.scale.amplitude:  # a difference of energies would be round-off
            ratio = dot(comm, (point.gradient + trial.gradient) / 2 + pull, step)
            ratio /= correction.predicted
        else:
            ratio = (trial.energy - point.energy + dot(comm, pull, step)) / correction.predicted
        if ratio < 0.25 and size > 1e-6 * self.scale.amplitude:
            self.radius = 0.35 * size
        elif ratio > 0.6 and correction.truncated:
            self.radius = min(2.5 * self.radius, self.reach(point))
        return bool(ratio > 0.01 or (size <= 1e-6 * self.scale.amplitude and trial.finite))


def _with_spring(hessian: Operator, gram: LinearMap, spring: float) -> LinearMap:
    return (lambda x: hessian(x) + spring * gram(x)) if spring else hessian
