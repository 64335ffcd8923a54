"""The min-modes of a moving field: the lowest eigenpairs of H v = λ G v, by Davidson's method.

This is the rotation step of a saddle search. Each solve is warm-started from the last.

Source: Gu and Zhou, section 2.1, for the rotation step.
"""

import numpy as np

from fem_imf.errors import ConvergenceError, InputError
from fem_imf.linalg.eigen.davidson import davidson
from fem_imf.linalg.eigen.pairs import Pairs, orthonormalize, rayleigh_ritz
from fem_imf.linalg.inverses import Inverse
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale, typical_eigenvalue
from fem_imf.points.system import System
from fem_imf.solvers.shifted_hessian import ShiftedHessian


class _Tracking:
    """The parameters of the eigensolves."""

    initial_size, min_size = 0.1, 0.02  # of the eigenvalues, relative to a typical one
    rough_accuracy = 1e-3  # a search that asks for less accuracy is still far from its saddle
    fallback_accuracy = 1e-4  # after a solve has failed


class ModeTracker:
    """The `count` lowest modes, orthogonal to the symmetry generators.

    Attributes:
        vectors: The last modes, or any better start for the next solve.
        lowest: The Rayleigh quotient of the first mode, in the scale's metric.
        metric: The metric of the last solve.
    """

    def __init__(self, system: System, count: int, preconditioner: ShiftedHessian) -> None:
        self._system, self._count, self._preconditioner = system, count, preconditioner
        self._seed, self._size = 100, _Tracking.initial_size
        self.vectors = np.empty((0, system.space.size))
        self.lowest: float | None = None
        self.metric = system.metric

    def preconditioner(self, point: Point, scale: Scale) -> Inverse:
        """A positive definite preconditioner for the Hessian at a point."""
        return self._preconditioner.at(point, scale, self.lowest)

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
        if count > (dimension := point.tangent.dimension - len(generators)):
            if count <= system.space.dimension - len(generators):
                raise ConvergenceError(
                    "The field has come to lie on its bounds. Try another guess."
                )
            raise InputError(f"This mesh has too few unknowns for index {count}. Refine it.")
        self.vectors = point.tangent.transport(self.vectors)
        typical = typical_eigenvalue(system, scale, metric)
        excluded = orthonormalize(comm, metric, generators)
        for _ in range(3):
            preconditioner = self.preconditioner(point, scale)
            # A warm start can stay on a mode that is no longer the lowest. If the preconditioner
            # needed more shift than that mode explains, solve for one more, from a random start.
            extra = self._preconditioner.found_lower and accuracy > _Tracking.rough_accuracy
            wanted = min(count + extra, dimension)
            start = self._start(preconditioner, scale, metric, wanted, excluded)
            found = davidson(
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
            assumed = self._size
            self._size = max(abs(pairs.values[-1]) / typical, _Tracking.min_size)
            if found is None:
                self._preconditioner.refactorize()
                accuracy = max(accuracy, _Tracking.fallback_accuracy)
            elif self._size > assumed / 3:
                break
        return pairs

    def _start(
        self, preconditioner: Inverse, scale: Scale, metric: Metric, count: int, excluded: Array
    ) -> Array:
        """The last modes, less any that have become symmetry modes, padded with random vectors."""
        system, comm, rows = self._system, self._system.comm, each(metric, excluded)
        overlaps = dot(comm, self.vectors, rows)
        squares = dot(comm, self.vectors, each(metric, self.vectors)).diagonal()
        kept = self.vectors[np.sum(overlaps**2, axis=1) < 0.9 * squares]
        kept = orthonormalize(comm, metric, kept, 1e-4)
        missing = max(count - len(kept), 0) + (len(kept) < self._count)
        self._seed += missing
        seeds = range(self._seed - missing, self._seed)
        start = np.vstack([kept, system.probes.soft_noise(preconditioner, scale.metric, seeds)])
        return start - dot(comm, start, rows) @ excluded
