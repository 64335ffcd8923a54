"""The min-modes of a moving field, each solve warm-started from the last."""

import numpy as np

from fem_imf.algebra.eigen import Pairs, lowest_pairs, orthonormalize, rayleigh_ritz
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.space import L2
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale
from fem_imf.problem.system import System
from fem_imf.relaxation import ConvexPart


def soft_noise(system: System, preconditioner: Inverse, seeds: range) -> Array:
    """Seeded variations of no symmetry, in which the soft modes prevail."""
    block = np.reshape([system.noise(seed) for seed in seeds], (len(seeds), system.space.size))
    for _ in range(2):
        block = each(lambda x: preconditioner(system.space.mass(x)), block)
        block /= np.sqrt(dot(system.comm, block, block).diagonal())[:, None]
    return block


class ModeTracker:
    """The `count` lowest modes in a metric, orthogonal to the symmetry generators.

    Attributes:
        vectors: The last modes, or any better start for the next solve.
        lowest: The L² Rayleigh quotient of the first of them.
    """

    def __init__(self, system: System, count: int, metric: str, convex: ConvexPart) -> None:
        self._system, self._count, self._metric, self._convex = system, count, metric, convex
        self._gram = system.space.metric(metric)
        self._seed = 100
        self._size: float | None = None
        self.vectors = np.empty((0, system.space.size))
        self.lowest: float | None = None

    def update(self, point: Point, scale: Scale, generators: Array, accuracy: float) -> Pairs:
        """Solve until the residual is `accuracy` times the size of the eigenvalues."""
        system, comm, count = self._system, self._system.comm, self._count
        if not count:
            return Pairs(np.empty(0), self.vectors)
        if count > system.space.dimension - len(generators):
            raise InputError(f"This mesh has too few unknowns for index {count}. Refine it.")
        typical = scale.stiffness if self._metric == L2 else scale.curvature
        excluded = orthonormalize(comm, self._gram, generators)
        rows = each(self._gram, excluded)
        size = self._size or 0.1 * typical
        for _ in range(3):
            preconditioner = self._convex.at(point, scale, self.lowest)
            # A warm start can stay on a mode that is no longer the lowest. Where the convex part
            # needed more shift than that mode explains, one more is solved for, from noise.
            doubtful = self._convex.surprised and accuracy > 1e-3
            wanted = min(count + doubtful, system.space.dimension - len(generators))
            start = self._start(preconditioner, wanted, excluded, rows)
            found = lowest_pairs(
                point.hessian,
                self._gram,
                preconditioner,
                start,
                excluded,
                count=wanted,
                tolerance=max(accuracy * size, 100 * scale.precision * typical),
                iterations=300,
            )
            pairs = (found or rayleigh_ritz(point.hessian, self._gram, start))[:count]
            self.vectors = pairs.vectors
            self.lowest = pairs.values[0] / dot(
                comm, pairs.vectors[0], system.space.mass(pairs.vectors[0])
            )
            assumed, size = size, max(abs(pairs.values[-1]), 0.02 * typical)
            if found is None:
                self._convex.release()
                accuracy = max(accuracy, 1e-4)
            elif size > assumed / 3:
                break
        self._size = size
        return pairs

    def _start(self, preconditioner: Inverse, count: int, excluded: Array, rows: Array) -> Array:
        """The last modes, less any that have become symmetry modes, filled up with noise."""
        system, comm = self._system, self._system.comm
        shares = dot(comm, self.vectors, rows)
        squares = dot(comm, self.vectors, each(self._gram, self.vectors)).diagonal()
        kept = self.vectors[np.sum(shares**2, axis=1) < 0.9 * squares]
        lacking = count - len(kept) + (len(kept) < self._count)
        self._seed += lacking
        noise = soft_noise(system, preconditioner, range(self._seed - lacking, self._seed))
        start = np.vstack([kept, noise])
        return start - dot(comm, start, rows) @ excluded
