"""The min-modes of a moving field, each solve warm-started from the last."""

import numpy as np

from fem_imf.algebra.eigen import Pairs, lowest_pairs, orthonormalize, rayleigh_ritz
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale, curvature
from fem_imf.problem.system import System
from fem_imf.relaxation import ConvexPart

_FIRST_SIZE, _LEAST_SIZE = 0.1, 0.02  # of the eigenvalues, beside a typical one
_ROUGH = 1e-3  # a search that asks for less accuracy than this is still far from its saddle
_FALLBACK = 1e-4  # the accuracy to settle for after a solve has failed


class ModeTracker:
    """The `count` lowest modes, orthogonal to the symmetry generators.

    Attributes:
        vectors: The last modes, or any better start for the next solve.
        lowest: The Rayleigh quotient of the first of them, in the scale's metric.
        metric: The metric of the last solve.
    """

    def __init__(self, system: System, count: int, convex: ConvexPart) -> None:
        self._system, self._count, self._convex = system, count, convex
        self._seed = 100
        self._size = _FIRST_SIZE
        self.vectors = np.empty((0, system.space.size))
        self.lowest: float | None = None
        self.metric = system.metric

    def preconditioner(self, point: Point, scale: Scale) -> Inverse:
        """A positive definite stand-in for the inverse of the Hessian at a point."""
        return self._convex.at(point, scale, self.lowest)

    def update(
        self,
        point: Point,
        scale: Scale,
        generators: Array,
        accuracy: float,
        metric: Metric | None = None,
    ) -> Pairs:
        """Solve until the residual is `accuracy` times the size of the eigenvalues.

        The metric is the scale's, unless another is given.
        """
        system, comm, count = self._system, self._system.comm, self._count
        metric = self.metric = metric or scale.metric
        if not count:
            return Pairs.none(system.space)
        if count > (room := system.space.dimension - len(generators)):
            raise InputError(f"This mesh has too few unknowns for index {count}. Refine it.")
        self.vectors = point.tangent.adopt(self.vectors)
        typical, excluded = (
            curvature(system, scale, metric),
            orthonormalize(comm, metric, generators),
        )
        for _ in range(3):
            preconditioner = self.preconditioner(point, scale)
            # A warm start can stay on a mode that is no longer the lowest. Where the convex part
            # needed more shift than that mode explains, one more is solved for, from noise.
            wanted = min(count + (self._convex.found_lower and accuracy > _ROUGH), room)
            start = self._start(preconditioner, scale, metric, wanted, excluded)
            found = lowest_pairs(
                point.hessian,
                metric,
                preconditioner,
                start,
                excluded,
                count=wanted,
                tolerance=accuracy * self._size * typical,
                iterations=300,
            )
            pairs = (found or rayleigh_ritz(point.hessian, metric, start))[:count]
            self.vectors = pairs.vectors
            self.lowest = pairs.values[0] / scale.metric.length(pairs.vectors[0]) ** 2
            assumed, self._size = self._size, max(abs(pairs.values[-1]) / typical, _LEAST_SIZE)
            if found is None:
                self._convex.give_up(point)
                accuracy = max(accuracy, _FALLBACK)
            elif self._size > assumed / 3:
                break
        return pairs

    def _start(
        self, preconditioner: Inverse, scale: Scale, metric: Metric, count: int, excluded: Array
    ) -> Array:
        """The last modes, less any that have become symmetry modes, filled up with noise."""
        system, comm, rows = self._system, self._system.comm, each(metric, excluded)
        shares = dot(comm, self.vectors, rows)
        squares = dot(comm, self.vectors, each(metric, self.vectors)).diagonal()
        kept = self.vectors[np.sum(shares**2, axis=1) < 0.9 * squares]
        kept = orthonormalize(comm, metric, kept, 1e-4)
        lacking = max(count - len(kept), 0) + (len(kept) < self._count)
        self._seed += lacking
        seeds = range(self._seed - lacking, self._seed)
        start = np.vstack([kept, system.soft_noise(preconditioner, scale.metric, seeds)])
        return start - dot(comm, start, rows) @ excluded
