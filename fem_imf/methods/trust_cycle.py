"""The default method's cycle: the IMF with α = β = 1, in a trust region.

Then L(φ) = F(φ - φ̃) - F(φᵏ + φ̃) separates. A cycle takes a Newton step uphill along the
min-modes, and then minimises F in the directions orthogonal to them by accelerated
convex-splitting steps. It works in L² with the fields balanced, whatever the problem's metric:
stationary states and their index depend on the constraints alone.
"""

import numpy as np

from fem_imf.algebra.eigen import Pairs, orthonormalize
from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.krylov import conjugate_gradients
from fem_imf.algebra.sparse import each
from fem_imf.methods.base import Diverged, SearchContext
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale
from fem_imf.relaxation import Relaxation
from fem_imf.tracker import ModeTracker
from fem_imf.ways.directions import softening, softness

_CONVEX = 1e-3  # above this fraction of a typical eigenvalue, F counts as convex along a mode
_MODE_ACCURACY = 1e-5, 0.03  # the range of the min-modes' residual
_INNER_STEPS, _INNER_GAIN = 6, 0.05  # a cycle's most steps, and the least that it aims to gain
# Trust radii, in extents: the first along the modes, and along the symmetries; the most while
# dragging; the least that a cycle begins with across the modes.
_FIRST_CLIMB, _FIRST_SLIDE, _DRAG, _LEAST = 0.4, 0.3, 0.7, 0.05
# F may fall without bound across the modes, so they are renewed once the field's range has grown by
# the first of these. Unstable modes are soon lost, so they are renewed after the second, too.
_GROWTH, _TRAVEL = 0.1, 0.1
# A field has run away after so many times its size, in a climb and in a descent.
_FAR_UP, _FAR_DOWN = 30.0, 1e6
_BLOWN_UP = 1e10  # or once its gradient has grown by this factor
_GIVEN_BACK, _SHORTEST_REACH = 0.5, 0.02  # a share of a cycle's fall; in extents
_SOFTENING_ROUNDS = 4
_MOST_STIFFENING, _MOST_IDLE = 4, 25  # cycles


def finite_step(point: Point, step: Array) -> Point:
    """Take a step, or as much of it as leaves the energy defined."""
    if not dot(point.system.comm, step, step):
        return point
    if not (moved := point.moved_within(step)).finite:
        raise Diverged(
            moved.trouble or "the energy is NaN just beside the field. Check where it is defined"
        )
    return moved


class _TrustRadius:
    """For steps whose worth shows only after the field has relaxed. It is in extents."""

    def __init__(self, radius: float) -> None:
        self.radius = radius
        self._last: tuple[Array, float, bool] | None = None

    def limit(self, point: Point, step: Array, largest: float, scale: Scale) -> Array:
        """Shrink the radius if the last step overshot, grow it if that fell short, and apply it."""
        comm = point.system.comm
        if self._last is not None:
            last, force, cut = self._last
            if force * (dot(comm, point.gradient, last) + 0.5 * force) < 0:
                self.radius = max(0.5 * point.fraction(last, scale), 0.25 * self.radius)
            elif cut:
                self.radius = min(1.5 * self.radius, largest)
        if point.fraction(step, scale) > min(self.radius, _LEAST):
            step = scale.trimmed(step)
        size = point.fraction(step, scale)
        step = step * min(1.0, self.radius / size) if size else step
        self._last = step, dot(comm, point.gradient, step), size > self.radius
        return step


class _Reach:
    """How far a cycle may relax, in extents.

    Along a soft valley the modes turn. A field that follows it with the old ones held slips off the
    ridge, and seems to gain what the next climb gives back.
    """

    def __init__(self) -> None:
        self.length = 1.0
        self._last: tuple[float, float] | None = None

    def record(self, before: Point, start: Point, end: Point, scale: Scale) -> None:
        """Note a cycle that climbed to `start`, if it was mostly a relaxation."""
        climbed, relaxed = (start.fraction(start.x - p.x, scale) for p in (before, end))
        mostly = relaxed > max(climbed, _SHORTEST_REACH)
        self._last = (start.energy - end.energy, relaxed) if mostly else None

    def adapt(self, point: Point, pairs: Pairs) -> None:
        """Weigh the last fall against the rise to the ridge along the new modes."""
        if self._last is not None and len(pairs) and np.all(pairs.values < 0):
            forces = dot(point.system.comm, pairs.vectors, point.gradient)
            (fall, relaxed), rise = self._last, np.sum(forces**2 / -pairs.values) / 2
            if rise > _GIVEN_BACK * fall:
                self.length = max(min(self.length, relaxed) / 2, _SHORTEST_REACH)
                return
        self.length = min(1.5 * self.length, 1.0)


class _Watchdog:
    """Gives up on a field that runs away, climbs a wall with no top, or gets nowhere."""

    def __init__(self, point: Point, scale: Scale, far: float) -> None:
        self.origin, self._scale = point.x, scale
        self._range = far * (point.extents(scale) + point.sizes)
        self._huge = _BLOWN_UP * (scale.force(point.gradient) + 1)
        self._best, self._last, self._stiffening = np.inf, np.inf, 0
        #: Cycles since the residual last halved.
        self.idle = 0

    def check_field(self, point: Point) -> None:
        """Call after each cycle."""
        scale, roots = self._scale, np.sqrt(self._scale.metric.weights)
        distances = point.system.space.fields.peaks(point.x - self.origin)
        # A field's amplitude may be tiny at the start, so it must outgrow the others' too.
        far = (distances > self._range) & (roots * distances > np.median(roots * self._range))
        if far.any() or scale.force(point.gradient) > self._huge:
            raise Diverged(
                "the field ran away, as it does where the energy is unbounded below. Try a fainter "
                "guess"
            )

    def check_climb(self, point: Point, eigenvalue: float) -> None:
        """Call in each cycle of a search for a saddle, with the curvature that it climbs."""
        self._stiffening = self._stiffening + 1 if eigenvalue > 0.999 * self._last > 0 else 0
        self._last, self.idle = eigenvalue, self.idle + 1
        if (force := self._scale.force(point.gradient)) < 0.5 * self._best:
            self._best, self.idle = force, 0
        if self._stiffening > _MOST_STIFFENING:
            raise Diverged("the energy stayed convex however far it climbed. It may have no saddle")
        if self.idle > _MOST_IDLE:
            raise Diverged("the residual stopped falling. Try find_transition or escape")


class Attempt:
    """Cycles from one start. An `ascent` is the direction to climb in while F is convex.

    Attributes:
        relaxation: The inner minimisation.
        tracker: The min-modes.
        eigenvalue: The lowest one that the last cycle used.
        avoids_hills: Whether to slide along a symmetry only to where the mesh's pinning is stable.
    """

    def __init__(
        self, problem: Problem, point: Point, context: SearchContext, ascent: Array | None
    ) -> None:
        self._problem, self._context, self._system = problem, context, point.system
        self.relaxation = Relaxation(context.scale, context.factors)
        self.tracker = ModeTracker(point.system, context.index, self.relaxation.convex)
        self.eigenvalue: float | None = None
        self.avoids_hills = False
        self._climb, self._drift = _TrustRadius(_FIRST_CLIMB), _TrustRadius(_FIRST_SLIDE)
        self._watchdog = _Watchdog(point, context.scale, _FAR_UP if context.index else _FAR_DOWN)
        self._ascent, self._reach = ascent, _Reach()
        self._previous: Array | None = None

    def cycle(self, point: Point) -> Point:
        """One cycle.

        Raises:
            Diverged: This start leads nowhere.
        """
        system, context, relaxation = self._system, self._context, self.relaxation
        scale = relaxation.scale = context.scale
        generators = self._problem.symmetries.generators(point, scale)
        # Each cycle squares the error, so the modes need be no better than the field is.
        error = scale.error(point.gradient)
        accuracy = np.clip(max(error, 0.1 * context.tolerance / (error or 1.0)), *_MODE_ACCURACY)
        ascent = self._ascent
        if ascent is not None:  # the mode that it is to become may not be the lowest yet
            ascent = point.tangent.adopt(ascent[None])[0]
            ascent = ascent / (scale.metric.length(ascent) or 1.0)
            self.tracker.vectors = np.vstack([self.tracker.vectors, ascent])
        pairs = self.tracker.update(point, scale, generators, accuracy)
        if context.index:
            self.eigenvalue = float(pairs.values[0])
            climbed = pairs.values[-1]
            if ascent is not None and climbed > 0:
                climbed = dot(system.comm, ascent, point.hessian(ascent))
            self._watchdog.check_climb(point, climbed)
            # A search that stalls may have missed a lower mode, which the inertia would show.
            system.space.needs_factors |= self._watchdog.idle > 1
            self._reach.adapt(point, pairs)
            relaxation.largest = self._reach.length
        else:  # a long way down is taken in ever longer strides
            relaxation.largest = max(
                1.0, point.fraction(point.x - self._watchdog.origin, scale) / 2
            )
        directions, step = self._uphill(point, pairs, generators)
        rows = each(scale.metric, np.vstack([directions, generators]))
        pinning = dot(system.comm, generators, point.gradient) @ rows[len(directions) :]
        if len(generators) and scale.force(pinning) > 0.7 * error > 0:
            step = step + self._slide(point, pairs, generators, rows)
        start = relaxation.relieved(finite_step(point, step), rows, error)
        target = error * min(_INNER_GAIN, max(scale.size(step), error))
        offset = -start.energy if context.index else 0.0
        if start is not point:  # the radius was learnt somewhere else
            least = _LEAST * np.min(scale.amplitudes / point.extents(scale))
            relaxation.radius = max(relaxation.radius, least)
        relaxation.radius = min(relaxation.radius, relaxation.largest)
        travel = min(_TRAVEL, self._reach.length / 2)
        end, _ = relaxation.run(
            start,
            rows,
            max(target, 0.2 * context.tolerance),
            steps=_INNER_STEPS,
            lowest=self.tracker.lowest,
            nearby=point,
            growth=_GROWTH if context.index else np.inf,
            travel=travel if context.index and self._ascent is None else np.inf,
            watch=lambda at, g: context.record(system.metric.dual_norm(g), at.energy + offset),
        )
        self._previous = point.x
        self._reach.record(point, start, end, scale)
        self._watchdog.check_field(end)
        return end

    def _uphill(self, point: Point, pairs: Pairs, generators: Array) -> tuple[Array, Array]:
        """The directions to hold, and the step along them."""
        scale, comm = self._context.scale, self._system.comm
        convex = pairs.values > _CONVEX * scale.stiffness
        newton = pairs[:-1] if convex.any() else pairs
        forces = dot(comm, newton.vectors, point.gradient)
        # A force below the tolerance is left alone: over a tiny eigenvalue it is a long step.
        sizes = [
            scale.force(f * scale.metric(v)) for f, v in zip(forces, newton.vectors, strict=True)
        ]
        forces[np.array(sizes) < _INNER_GAIN * self._context.tolerance] = 0.0
        curvatures = np.maximum(np.abs(newton.values), scale.precision * scale.stiffness)
        step = np.where(convex[: len(newton)], -forces, forces) / curvatures @ newton.vectors
        if not convex.any():
            self._ascent = None
            return newton.vectors, self._climb.limit(point, step, 1.0, scale)
        # Where F is convex, L has no minimum. Drag the field along the last mode until it no longer
        # is. Following that mode afresh would let relaxation undo each step when two modes cross.
        held = np.vstack([newton.vectors, generators])
        dragged = point.tangent.adopt(scale.trimmed(self._direction(point, pairs[-1]))[None])[0]
        dragged = dragged - dot(comm, dragged, each(scale.metric, held)) @ held
        step /= max(point.fraction(step, scale), 1.0)
        step += 2 / (point.fraction(dragged, scale) or 1.0) * dragged
        directions = np.vstack([newton.vectors, orthonormalize(comm, scale.metric, dragged[None])])
        return directions, self._climb.limit(point, step, _DRAG, scale)

    def _direction(self, point: Point, pair: Pairs) -> Array:
        """Where to drag the field. It turns with the relaxed path, as it must to carry a layer."""
        scale, fields = self._context.scale, self._system.space.fields
        if self._ascent is None:
            self._ascent = self._first_direction(point, pair)
        elif self._previous is not None:
            # A field that had no part in the climb has only been relaxing.
            parts = fields.peaks(self._ascent) / point.extents(scale)
            displacement = (point.x - self._previous) * fields.spread(parts > _LEAST * parts.max())
            if dot(self._system.comm, displacement, point.gradient) > 0:  # still climbing
                self._ascent = displacement
        return self._ascent

    def _first_direction(self, point: Point, pair: Pairs) -> Array:
        """Along the mode if the energy softens there, and otherwise wherever it does."""
        scale, comm, mode = self._context.scale, self._system.comm, pair.vectors
        ratios = softness(point, mode, scale)
        if ratios.min() > 1 - _CONVEX and self._context.index == 1:
            inverse = self.relaxation.convex.at(point, scale, self.tracker.lowest)
            noise = self._system.soft_noise(inverse, scale.metric, range(1))[0]
            other = softening(point, noise, inverse, scale, _SOFTENING_ROUNDS)
            if softness(point, other, scale)[0] < 1 - _CONVEX:
                return other
        height = dot(comm, mode, point.gradient) / pair.values * scale.size(mode)
        if abs(height) > _LEAST and self._previous is not None:
            return scale.trimmed(np.sign(height) * mode)
        return scale.trimmed(-mode if ratios[1] < (1 - _CONVEX) * ratios[0] else mode)

    def _slide(self, point: Point, pairs: Pairs, generators: Array, rows: Array) -> Array:
        """A step along the symmetry orbit, to where the mesh's slight pinning force vanishes."""
        comm, hessian, scale = self._system.comm, point.hessian, self._context.scale
        convex = self.relaxation.convex.at(point, scale, self.tracker.lowest)
        inverse = Restricted(comm, convex, rows)
        curvatures = np.minimum(pairs.values, -_CONVEX * scale.stiffness)

        def tangent(generator: Array) -> Array:  # a generator is only close to the flat direction
            force, bounds = (
                inverse.unbalanced(hessian(generator)),
                scale.size(generator) * scale.units,
            )
            relaxed = conjugate_gradients(comm, hessian, inverse, force, bounds, lambda _: 1e-4)
            flat = generator + relaxed.step
            return flat - dot(comm, pairs.vectors, hessian(flat)) / curvatures @ pairs.vectors

        tangents = each(tangent, generators)
        values, mix = np.linalg.eigh(dot(comm, tangents, each(hessian, tangents)))
        tangents = mix.T @ tangents
        floor = scale.precision * scale.stiffness
        lengths = -dot(comm, tangents, point.gradient) / np.maximum(abs(values), floor)
        sizes = np.abs(lengths) * [point.fraction(row, scale) for row in tangents]
        # Newton's step if its goal is near, whether hill or hollow; otherwise go downhill.
        # Pinning turns round within a cell, so no step may go further than a part of one.
        largest = min(_FIRST_SLIDE, max(point.fraction(point.steps, scale) / 8, _LEAST / 2))
        radius = self._drift.radius = min(self._drift.radius, largest)
        near = (sizes < 0.5 * radius) & ((values > 0) | (not self.avoids_hills))
        lengths *= np.where(near, np.sign(values), radius / np.maximum(sizes, radius))
        self._watchdog.idle = min(self._watchdog.idle, _MOST_IDLE // 2)
        return self._drift.limit(point, lengths @ tangents, largest, scale)
