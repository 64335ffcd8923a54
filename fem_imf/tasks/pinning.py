"""Moves a field along the orbit of a symmetry that the mesh breaks, between any method's cycles.

A mesh pins a pattern or an interface with a slight force along the generators of its translations
and rotations. The methods hold those directions, or creep along them, so Newton's method on the
orbit takes that force out.
"""

import numpy as np

from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.krylov import conjugate_gradients
from fem_imf.algebra.sparse import each
from fem_imf.check.examine import HELD
from fem_imf.methods.ascent import CONVEX
from fem_imf.methods.base import Run, SearchContext
from fem_imf.methods.safeguards import LEAST_RADIUS, TrustRadius, finite_step
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import curvature

_LONGEST = 0.3  # of a slide, in extents
_PREVAILING = 0.7  # the share of the whole force at which pinning is worth a slide


class Pinning:
    """The mesh's force on the fields of one run.

    Args:
        problem: The problem.
        context: The search's.
        avoids_hills: Slide only to where the pinning is stable.
        exact: Allow no more of this force than of any other. Otherwise allow what the check does.
    """

    def __init__(
        self, problem: Problem, context: SearchContext, *, avoids_hills: bool, exact: bool
    ) -> None:
        self._problem, self._context, self._avoids_hills = problem, context, avoids_hills
        self._allowance = 1.0 if exact else HELD
        self._radius = TrustRadius(_LONGEST)

    def _force(self, point: Point) -> Array:
        """The part of the gradient that is along the orbit."""
        generators = self._context.generators(self._problem, point)
        amounts = dot(point.system.comm, generators, point.gradient)
        return amounts @ each(self._context.scale.metric, generators)

    def error(self, point: Point) -> float:
        """The `Scale.error` of the gradient, with the allowance for this force."""
        scale = self._context.scale
        error = scale.error(point.gradient)
        if not self._context.tolerance < error < self._allowance * self._context.tolerance:
            return error
        force = self._force(point)
        return scale.error(point.gradient - (1 - 1 / self._allowance) * force)

    def slid(self, point: Point, run: Run) -> Point:
        """The point after a step along its orbit, if the force is mostly there, and too large."""
        if len(run.modes) < self._context.index:  # the unstable modes must be held on the way
            return point
        scale, tolerance = self._context.scale, self._context.tolerance
        error, force = scale.error(point.gradient), scale.force(self._force(point))
        if not (error > 0 and force > _PREVAILING * max(error, self._allowance * tolerance)):
            return point
        return finite_step(point, self._step(point, run))

    def _step(self, point: Point, run: Run) -> Array:
        comm, hessian, scale = point.system.comm, point.hessian, self._context.scale
        tangents = self._tangents(point, run)
        values, mix = np.linalg.eigh(dot(comm, tangents, each(hessian, tangents)))
        tangents = mix.T @ tangents
        floor = scale.precision * scale.stiffness
        lengths = -dot(comm, tangents, point.gradient) / np.maximum(abs(values), floor)
        sizes = np.abs(lengths) * [point.fraction(row, scale) for row in tangents]
        # Newton's step if its goal is near, whether hill or hollow; otherwise go downhill.
        # Pinning turns round within a cell, so no step may go further than a part of one.
        largest = min(_LONGEST, max(point.fraction(point.steps, scale) / 8, LEAST_RADIUS / 2))
        radius = self._radius.radius = min(self._radius.radius, largest)
        near = (sizes < 0.5 * radius) & ((values > 0) | (not self._avoids_hills))
        lengths *= np.where(near, np.sign(values), radius / np.maximum(sizes, radius))
        return self._radius.limit(point, lengths @ tangents, largest, scale)

    def _tangents(self, point: Point, run: Run) -> Array:
        """The flat directions. A generator is only close to one, so it is relaxed."""
        comm, hessian, scale = point.system.comm, point.hessian, self._context.scale
        generators = self._context.generators(self._problem, point)
        metric, modes = run.tracker.metric, point.tangent.adopt(run.modes)
        rows = np.vstack([each(metric, modes), each(scale.metric, generators)])
        inverse = Restricted(comm, run.tracker.preconditioner(point, scale), rows)
        curvatures = np.minimum(
            dot(comm, modes, each(hessian, modes)).diagonal(),
            -CONVEX * curvature(point.system, scale, metric),
        )

        def tangent(generator: Array) -> Array:
            force = inverse.unbalanced(hessian(generator))
            bounds = scale.size(generator) * scale.units
            relaxed = conjugate_gradients(comm, hessian, inverse, force, bounds, lambda _: 1e-4)
            flat = generator + relaxed.step
            return flat - dot(comm, modes, hessian(flat)) / curvatures @ modes

        return each(tangent, generators)
