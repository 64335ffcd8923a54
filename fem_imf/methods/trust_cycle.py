"""The default method's cycle: the IMF with α = β = 1, in a trust region.

Then L(φ) = F(φ - φ̃) - F(φᵏ + φ̃) separates. A cycle takes a Newton step uphill along the
min-modes, and then minimises F in the directions orthogonal to them by accelerated
convex-splitting steps. It works in L², whatever the problem's metric: stationary states and their
index depend on the constraints alone.
"""

import numpy as np

from fem_imf.algebra.eigen import Pairs, orthonormalize
from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.space import L2
from fem_imf.algebra.sparse import each
from fem_imf.methods.base import Diverged, Goal
from fem_imf.methods.starts import Push, along_valley, softer_side
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.relaxation import Relaxation, conjugate_gradients
from fem_imf.spectrum.tracker import ModeTracker

_CONVEX = 1e-3  # above this fraction of a typical eigenvalue, F counts as convex along a mode


def finite_step(point: Point, step: Array) -> Point:
    """Take a step, or as much of it as leaves the energy defined."""
    if not peak(point.system.comm, step):
        return point
    for halvings in range(20):
        moved = point.moved(step / 2**halvings)
        if moved.finite:
            return moved
    raise Diverged("the energy is NaN just beside the field. Check where it is defined")


def leave(point: Point, direction: Array, size: float) -> Point:
    """A `finite_step` along a direction, which changes the field by at most `size`."""
    return finite_step(point, size / peak(point.system.comm, direction) * direction)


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


class _Watchdog:
    """Gives up on a field that runs away, climbs a wall with no top, or gets nowhere."""

    def __init__(self, point: Point, reach: float, force: float) -> None:
        self._origin, self._range = point.x, reach + peak(point.system.comm, point.x)
        self._huge = 1e6 * (point.residual + force)
        self._best, self._last, self._stiffening = np.inf, np.inf, 0
        #: Cycles since the residual last halved.
        self.idle = 0

    def check_field(self, point: Point) -> None:
        """Call after each cycle."""
        distance = peak(point.system.comm, point.x - self._origin)
        if distance > 30 * self._range or point.residual > self._huge > 0:
            raise Diverged(
                "the field ran away, as it does where the energy is unbounded below. Try a fainter "
                "guess"
            )

    def check_climb(self, point: Point, eigenvalue: float) -> None:
        """Call in each cycle of a search for a saddle, with the highest reflected eigenvalue."""
        self._stiffening = self._stiffening + 1 if eigenvalue > 0.999 * self._last > 0 else 0
        self._last, self.idle = eigenvalue, self.idle + 1
        if point.residual < 0.5 * self._best:
            self._best, self.idle = point.residual, 0
        if self._stiffening > 4:
            raise Diverged("the energy stayed convex however far it climbed. It may have no saddle")
        if self.idle > 25:
            raise Diverged("the residual stopped falling. Try find_transition or escape")


class Attempt:
    """Cycles from one start.

    Attributes:
        relaxation: The inner minimisation.
        tracker: The min-modes.
        eigenvalue: The lowest one that the last cycle used.
    """

    def __init__(self, problem: Problem, point: Point, goal: Goal, push: Push | None) -> None:
        self._problem, self._goal, self._system = problem, goal, point.system
        self.relaxation = Relaxation(point, goal.scale)
        self.tracker = ModeTracker(point.system, goal.index, L2, self.relaxation.convex)
        self.eigenvalue: float | None = None
        reach = self.relaxation.reach(point)
        self._ascent, self._drift = _Stride(0.4 * reach), _Stride(0.3 * reach)
        self._watchdog = _Watchdog(point, reach, goal.scale.force)
        self._push = push
        self._previous: Array | None = None

    def generators(self, point: Point) -> Array:
        """The directions of the symmetries, which are held apart from all others."""
        return self._problem.symmetries.generators(point.x, self._goal.scale.amplitude).clear

    def cycle(self, point: Point) -> Point:
        """One cycle.

        Raises:
            Diverged: This start leads nowhere.
        """
        system, goal, relaxation = self._system, self._goal, self.relaxation
        comm, scale = system.comm, goal.scale
        relaxation.scale = scale
        generators = self.generators(point)
        # Each cycle squares the error, so the modes need be no better than the field is.
        error = point.residual / scale.force if scale.force else 1.0
        remaining = goal.tolerance / (point.residual or 1.0)
        accuracy = np.clip(max(error, 0.1 * remaining), 1e-5, 0.03)
        pairs = self.tracker.update(point, scale, generators, accuracy)
        if goal.index:
            self.eigenvalue = float(pairs.values[0])
            self._watchdog.check_climb(point, pairs.values[-1])
        directions, step = self._uphill(point, pairs, generators, remaining)
        rows = each(system.space.mass, np.vstack([directions, generators]))
        pinning = dot(comm, generators, point.gradient) @ rows[len(directions) :]
        if len(generators) and system.norm(pinning) > 0.7 * point.residual > 0:
            step = step + self._slide(point, pairs, generators, rows)
        start = finite_step(point, step)
        target = point.residual * min(0.05, max(peak(comm, step) / scale.amplitude, error))
        offset = -start.energy if goal.index else 0.0
        # Across the modes F may fall without bound, so the modes are renewed before it goes far.
        leash = 0.1 * relaxation.reach(point) if goal.index else np.inf
        relaxation.radius = max(relaxation.radius, 0.05 * scale.amplitude)
        end, _ = relaxation.run(
            start,
            rows,
            max(target, 0.2 * goal.tolerance),
            steps=6,
            lowest=self.tracker.lowest,
            nearby=point,
            leash=leash,
            watch=lambda field, residual: goal.record(residual, field.energy + offset),
        )
        self._previous = point.x
        self._watchdog.check_field(end)
        return end

    def _uphill(
        self, point: Point, pairs: Pairs, generators: Array, remaining: float
    ) -> tuple[Array, Array]:
        """The directions to hold, and the step along them."""
        scale, comm, space = self._goal.scale, self._system.comm, self._system.space
        reach = self.relaxation.reach(point)
        convex = pairs.values > _CONVEX * scale.stiffness
        newton = pairs[:-1] if convex.any() else pairs
        forces = dot(comm, newton.vectors, point.gradient)
        # A force below the tolerance is left alone: over a tiny eigenvalue it is a long step.
        forces[np.abs(forces) < 0.05 * remaining * space.rough_norm(point.gradient)] = 0.0
        curvatures = np.maximum(np.abs(newton.values), scale.precision * scale.stiffness)
        step = np.where(convex[: len(newton)], -forces, forces) / curvatures @ newton.vectors
        if not convex.any():
            self._push = None
            return newton.vectors, self._ascent.limit(point, step, reach)
        # Where F is convex, L has no minimum. Drag the field along the last mode until it no longer
        # is. Following that mode afresh would let relaxation undo each step when two modes cross.
        held = np.vstack([newton.vectors, generators])
        pushed = self._push_direction(point, pairs[-1])
        pushed = pushed - dot(comm, pushed, each(space.mass, held)) @ held
        step *= reach / max(peak(comm, step), reach)
        step += 2 * reach / (peak(comm, pushed) or 1.0) * pushed
        directions = np.vstack([newton.vectors, orthonormalize(comm, space.mass, pushed[None])])
        return directions, self._ascent.limit(point, step, 0.7 * reach)

    def _push_direction(self, point: Point, pair: Pairs) -> Array:
        if self._push is None:
            self._push = along_valley(self._side(point, pair))
        elif self._previous is not None and (steer := self._push.steer):
            displacement = point.x - self._previous
            if dot(self._system.comm, displacement, point.gradient) > 0:  # still climbing
                self._push = Push(steer(point, displacement), steer)
        return self._push.direction

    def _side(self, point: Point, pair: Pairs) -> Array:
        """Uphill along a mode; from a guess or the floor of a valley, up the gentler slope."""
        comm, mode = self._system.comm, pair.vectors
        height = dot(comm, mode, point.gradient) / pair.values * peak(comm, mode)
        if abs(height) > 0.05 * self._goal.scale.amplitude and self._previous is not None:
            return np.sign(height) * mode
        return softer_side(point, mode, self._ascent.radius)

    def _slide(self, point: Point, pairs: Pairs, generators: Array, rows: Array) -> Array:
        """A step along the symmetry orbit, to where the mesh's slight pinning force vanishes."""
        comm, hessian, scale = self._system.comm, point.hessian, self._goal.scale
        convex = self.relaxation.convex.at(point, scale, self.tracker.lowest)
        inverse = Restricted(comm, convex, rows)
        curvatures = np.minimum(pairs.values, -_CONVEX * scale.stiffness)

        def tangent(generator: Array) -> Array:  # a generator is only close to the flat direction
            force, limit = inverse.unbalanced(hessian(generator)), peak(comm, generator)
            relaxed = conjugate_gradients(comm, hessian, inverse, force, limit, lambda _: 1e-4)
            flat = generator + relaxed.step
            return flat - dot(comm, pairs.vectors, hessian(flat)) / curvatures @ pairs.vectors

        tangents = each(tangent, generators)
        values, mix = np.linalg.eigh(dot(comm, tangents, each(hessian, tangents)))
        tangents = mix.T @ tangents
        floor = scale.precision * scale.stiffness
        lengths = -dot(comm, tangents, point.gradient) / np.maximum(abs(values), floor)
        sizes = np.abs(lengths) * [peak(comm, row) for row in tangents]
        # Newton's step if its goal is near, whether hill or hollow; otherwise go downhill.
        radius = self._drift.radius
        shortened = radius / np.maximum(sizes, radius)
        lengths *= np.where(sizes < 0.5 * radius, np.sign(values), shortened)
        self._watchdog.idle = min(self._watchdog.idle, 10)
        return self._drift.limit(point, lengths @ tangents, 0.5 * self.relaxation.reach(point))
