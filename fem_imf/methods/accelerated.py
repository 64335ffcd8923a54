"""The default method: the IMF with α = β = 1, in a trust region.

Then L(φ) = F(φ - φ̃) - F(φᵏ + φ̃) separates. A cycle takes a Newton step uphill along the
min-modes, and then minimises F in the directions orthogonal to them by accelerated
convex-splitting steps. It works in L², whatever the problem's metric: stationary states and their
index depend on the constraints alone.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from fem_imf.algebra.eigen import Pairs, orthonormalize
from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.space import L2
from fem_imf.algebra.sparse import each
from fem_imf.errors import require_count
from fem_imf.methods.base import Diverged, Goal, Method, Run
from fem_imf.methods.starts import exits, softer_side, towards_uniform
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import Relaxation, conjugate_gradients
from fem_imf.spectrum.index import Spectrum
from fem_imf.spectrum.tracker import ModeTracker


@dataclass(frozen=True)
class Accelerated(Method):
    """The default method. It needs no step size, shift or constant.

    Attributes:
        restarts: How often a search that runs away or stalls may start afresh, from a minimum near
            the guess. With 0 it stays with the guess, and fails instead.
    """

    restarts: int = 10

    def __post_init__(self) -> None:
        require_count("restarts", self.restarts, 0)

    def start(self, problem: Problem, point: Point, goal: Goal) -> Run:
        """Begin a search."""
        return _Restarting(problem, point, goal, self.restarts)


@dataclass(frozen=True)
class Climbing(Method):
    """The default method without restarts, made to leave a minimum in one given direction."""

    direction: Array = field(repr=False)

    def start(self, problem: Problem, point: Point, goal: Goal) -> Run:
        """Begin a search."""
        return _Restarting(problem, point, goal, 0, self.direction)


class _Stride:
    """A trust radius for steps whose worth shows only after the field has relaxed."""

    def __init__(self, radius: float) -> None:
        self.radius = radius
        self._last: tuple[Array, float, bool] | None = None

    def limit(self, point: Point, step: Array, largest: float) -> Array:
        """Shrink the radius if the last step overshot, grow it if that fell short, and apply it."""
        comm = point.system.comm
        if self._last is not None:
            last, force, cut = self._last
            if force * (dot(comm, point.gradient, last) + 0.5 * force) < 0:
                self.radius = max(0.5 * peak(comm, last), 0.25 * self.radius)
            elif cut:
                self.radius = min(1.5 * self.radius, largest)
        size = peak(comm, step)
        step = step * min(1.0, self.radius / size) if size else step
        self._last = step, dot(comm, point.gradient, step), size > self.radius
        return step


class _Attempt:
    """Cycles from one start."""

    def __init__(self, problem: Problem, point: Point, goal: Goal, push: Array | None) -> None:
        self._problem, self._goal, self._system = problem, goal, point.system
        self.relaxation = Relaxation(point, goal.scale)
        self.tracker = ModeTracker(point.system, goal.index, L2, self.relaxation.convex)
        reach = self.relaxation.reach(point)
        self._ascent, self._drift = _Stride(0.4 * reach), _Stride(0.3 * reach)
        self._pushed = np.empty((0, len(point.x))) if push is None else push[None]
        self._origin, self._range = point.x, reach + peak(point.system.comm, point.x)
        self._best, self._idle, self._stiffening = np.inf, 0, 0
        self.values = np.empty(0)

    def cycle(self, point: Point) -> Point:
        """One cycle.

        Raises:
            Diverged: This start leads nowhere.
        """
        system, goal, relaxation = self._system, self._goal, self.relaxation
        comm, scale = system.comm, goal.scale
        relaxation.scale = scale
        generators = self._problem.symmetries.generators(point.x, scale.amplitude).clear
        # Each cycle squares the error, so the modes need be no better than the field is.
        error = point.residual / scale.force if scale.force else 1.0
        accuracy = np.clip(
            max(3 * error, 0.1 * goal.tolerance / (point.residual or 1.0)), 1e-5, 0.03
        )
        pairs = self.tracker.update(point, scale, generators, accuracy)
        self._watch(point, pairs.values)
        directions, step = self._uphill(point, pairs, generators)
        rows = each(system.space.mass, np.vstack([directions, generators]))
        pinning = dot(comm, generators, point.gradient) @ rows[len(directions) :]
        if len(generators) and system.norm(pinning) > 0.7 * point.residual > 0:
            step = step + self._slide(point, pairs, generators, rows)
        start = self._finite(point, step)
        size = peak(comm, step) / scale.amplitude
        target = point.residual * min(0.05, max(size, error))
        offset = -start.energy if goal.index else 0.0
        relaxation.radius = max(relaxation.radius, 0.05 * scale.amplitude)
        end, _ = relaxation.run(
            start,
            rows,
            max(target, 0.2 * goal.tolerance),
            steps=6,
            lowest=self.tracker.lowest,
            nearby=point,
            watch=lambda p, residual: goal.record(residual, p.energy + offset),
        )
        return end

    def _watch(self, point: Point, values: Array) -> None:
        """Give up on a field that runs away, climbs a wall with no top, or gets nowhere."""
        comm = self._system.comm
        if peak(comm, point.x - self._origin) > 30 * self._range:
            raise Diverged("the field ran away, as it does if the energy is unbounded below")
        stiffer = len(self.values) and values[-1] > 0.999 * self.values[-1] > 0
        self._stiffening = self._stiffening + 1 if stiffer else 0
        self.values = values
        if self._stiffening > 5:
            raise Diverged("the energy stayed convex however far it climbed; it may have no saddle")
        self._idle += 1
        if point.residual < 0.5 * self._best:
            self._best, self._idle = point.residual, 0
        if self._idle > 25 and self._goal.index:
            raise Diverged("the residual stopped falling")

    def _uphill(self, point: Point, pairs: Pairs, generators: Array) -> tuple[Array, Array]:
        """The directions to hold, and the step along them."""
        system, scale, comm = self._system, self._goal.scale, self._system.comm
        reach = self.relaxation.reach(point)
        convex = pairs.values > 1e-3 * scale.stiffness
        directions, values = pairs.vectors[~convex], pairs.values[~convex]
        forces = dot(comm, directions, point.gradient)
        forces[
            np.abs(forces)
            < 0.1
            * self._goal.tolerance
            / (point.residual or 1.0)
            * system.space.rough_norm(point.gradient)
        ] = 0.0
        step = forces / np.maximum(np.abs(values), scale.precision * scale.stiffness) @ directions
        if not convex.any():
            self._pushed = self._pushed[:0]
            return directions, self._ascent.limit(point, step, reach)
        # Where F is convex, L has no minimum. Push in fixed directions until it no longer is:
        # following the min-mode here would let relaxation undo each step when two modes cross.
        if len(self._pushed) != convex.sum():
            self._pushed = np.array(
                [self._side(point, pair) for pair in map(pairs.__getitem__, np.flatnonzero(convex))]
            )
        held = np.vstack([directions, generators])
        pushed = self._pushed - dot(comm, self._pushed, each(system.space.mass, held)) @ held
        push = sum(row / peak(comm, row) for row in pushed)
        if peak(comm, step) > reach:
            step *= reach / peak(comm, step)
        step = self._ascent.limit(point, step + 2 * reach * push, reach)
        return np.vstack([directions, orthonormalize(comm, system.space.mass, pushed)]), step

    def _side(self, point: Point, pair: Pairs) -> Array:
        """Uphill along a mode; at the bottom of its valley, towards the gentler slope."""
        comm, mode = self._system.comm, pair.vectors
        height = dot(comm, mode, point.gradient) / pair.values * peak(comm, mode)
        if (
            abs(height) > 0.05 * self._goal.scale.amplitude
            and len(self._pushed) == 0
            and self._idle
        ):
            return np.sign(height) * mode
        return softer_side(point, mode, self._ascent.radius)

    def _slide(self, point: Point, pairs: Pairs, generators: Array, rows: Array) -> Array:
        """A step along the symmetry orbit, to where the mesh's slight pinning force vanishes."""
        comm, hessian, scale = self._system.comm, point.hessian, self._goal.scale
        inverse = Restricted(
            comm, self.relaxation.convex.at(point, scale, self.tracker.lowest), rows
        )

        def tangent(generator: Array) -> Array:  # a generator is only close to the flat direction
            force = inverse.unbalanced(hessian(generator))
            limit = peak(comm, generator)
            flat = (
                generator
                + conjugate_gradients(comm, hessian, inverse, force, limit, lambda _: 1e-4).step
            )
            return (
                flat
                - dot(comm, pairs.vectors, hessian(flat))
                / np.minimum(pairs.values, -1e-3 * scale.stiffness)
                @ pairs.vectors
            )

        tangents = each(tangent, generators)
        values, mix = np.linalg.eigh(dot(comm, tangents, each(hessian, tangents)))
        tangents = mix.T @ tangents
        lengths = -dot(comm, tangents, point.gradient) / np.maximum(abs(values), 1e-300)
        sizes = np.abs(lengths) * [peak(comm, row) for row in tangents]
        # Newton's step if its goal is near, whether hill or hollow; otherwise go downhill.
        radius = self._drift.radius
        lengths *= np.where(
            sizes < 0.5 * radius, np.sign(values), radius / np.maximum(sizes, radius)
        )
        self._idle = min(self._idle, 10)
        return self._drift.limit(point, lengths @ tangents, 0.5 * self.relaxation.reach(point))

    def _finite(self, point: Point, step: Array) -> Point:
        if not peak(self._system.comm, step):
            return point
        for halvings in range(20):
            moved = point.moved(step / 2**halvings)
            if moved.finite:
                return moved
        raise Diverged("the energy is NaN just beside the field")


class _Restarting(Run):
    """Attempts, one after another, and the ways out of a stationary point of the wrong index."""

    def __init__(
        self, problem: Problem, point: Point, goal: Goal, restarts: int, push: Array | None = None
    ) -> None:
        self._problem, self._goal, self._guess = problem, goal, point.x
        self._allowed = restarts
        self._restarts = restarts if goal.index else 0
        self._attempt = _Attempt(problem, point, goal, push)
        self._unused_push = push is not None
        self._base: Point | None = None
        self._made = self._kicks = 0
        self.modes = self._attempt.tracker.vectors

    def cycle(self, point: Point) -> Point:
        self._unused_push = False
        while True:
            try:
                point = self._attempt.cycle(point)
                break
            except Diverged:
                if self._made == self._restarts:
                    raise
                point = self._restart()
        self.modes = self._attempt.tracker.vectors
        self.eigenvalue = float(self._attempt.values[0]) if self._goal.index else None
        return point

    def redirect(self, point: Point, spectrum: Spectrum) -> Point | None:
        goal, physical = self._goal, spectrum.physical
        if spectrum.index < goal.index:
            if self._unused_push:
                return point
            if self._made == self._restarts:
                return None
            self._base = self._base or point
            return self._restart()
        if self._kicks == 3 + 2 * self._allowed:
            return None
        # Symmetry has held the field on a ridge. A seeded kick breaks it.
        self._kicks += 1
        extra = physical.vectors[goal.index : max(spectrum.index, goal.index + 1)]
        weights = np.random.default_rng(self._kicks).uniform(0.2, 0.5, len(extra))
        kick = extra[0] + weights[1:] / np.arange(1, len(extra)) @ extra[1:]
        self._renew(point, None)
        size = 0.25 * self._attempt.relaxation.reach(point)
        return self._attempt._finite(point, size / peak(point.system.comm, kick) * kick)

    def release(self) -> None:
        self._attempt.relaxation.convex.release()

    def _renew(self, point: Point, push: Array | None) -> None:
        self.release()
        self._goal.scale = point.scale
        self._attempt = _Attempt(self._problem, point, self._goal, push)

    def _restart(self) -> Point:
        """Climb out of the minimum below the guess, in a direction not yet tried."""
        base = self._base = self._base or self._minimum()
        self._renew(base, None)
        relaxation, scale = self._attempt.relaxation, self._goal.scale
        generators = self._problem.symmetries.generators(base.x, scale.amplitude).clear
        modes = self._attempt.tracker.update(base, scale, generators, 0.01).vectors
        ways = exits(base, modes, relaxation.convex.at(base, scale), 0.4 * relaxation.reach(base))
        push = next(itertools.islice(ways, self._made, None))
        self._made += 1
        self._renew(base, push)
        return self._attempt._finite(
            base, 0.1 * scale.amplitude / peak(base.system.comm, push) * push
        )

    def _minimum(self) -> Point:
        """A minimum below the guess, or below a fainter copy of it; else the faintest copy."""
        self.release()
        guess = Point(self._problem.system, self._guess)
        fallback = guess
        for fade in (0.0, 0.7, 0.97):
            point = guess.moved(fade * towards_uniform(guess))
            if not point.finite:
                continue
            fallback = point
            attempt = _Attempt(
                self._problem,
                point,
                Goal(0, point.scale, 1e-3 * point.scale.force, lambda *_: None),
                None,
            )
            try:
                for _ in range(15):
                    point = attempt.cycle(point)
                    if point.residual < 1e-3 * point.scale.force:
                        break
                return point
            except Diverged:
                pass
            finally:
                attempt.relaxation.convex.release()
        return fallback
