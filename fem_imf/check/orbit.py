"""Sets a point's eigenmodes beside the directions in which its symmetries move it."""

from functools import cached_property

import numpy as np

from fem_imf.algebra.eigen import Pairs, orthonormalize, rayleigh_ritz
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.symmetry import CLEAR, FAINT

_ALIKE = 0.75  # the share of a mode's squared length that makes it look like a generator


def spans(metric: Metric, block: Array, modes: Array) -> bool:
    """Whether every combination of some modes looks like one of the block's rows."""
    comm = metric.space.comm
    first, second = (orthonormalize(comm, metric, rows) for rows in (block, modes))
    overlaps = dot(comm, first, each(metric, second))
    return bool(np.all(np.linalg.eigvalsh(overlaps.T @ overlaps) > _ALIKE))


class Orbit:
    """Says what modes look like, which is not yet to say that the energy is flat along them.

    Attributes:
        clear: The proposed generators that surely move the field, orthonormal in the metric.
    """

    def __init__(self, problem: Problem, point: Point, metric: Metric) -> None:
        self._symmetries, self._point, self._metric = problem.symmetries, point, metric
        self._comm = point.system.comm
        self._proposed = self._basis(None, FAINT)
        self.clear = self._basis(None, CLEAR) if len(self._proposed) else self._proposed

    def _basis(self, motions: Array | None, least: float) -> Array:
        generators = self._symmetries.generators(self._point, self._point.scale, motions, least)
        return orthonormalize(self._comm, self._metric, generators)

    @cached_property
    def _rigid(self) -> tuple[Array, Array]:
        """The clear generators, and all, of the motions that the energy confirms at this point."""
        symmetries, point = self._symmetries, self._point
        if not len(self._proposed):
            return self.clear, self.clear
        motions = symmetries.confirmed_motions(point)
        if len(motions) == len(symmetries.motions(point)) and not symmetries.has_internal(point):
            return self.clear, self._proposed
        return self._basis(motions, CLEAR), self._basis(motions, FAINT)

    @property
    def proven(self) -> Array:
        """The clear generators of motions that the domain and the energy both prove."""
        return self._rigid[0] if self._symmetries.proven else self.clear[:0]

    def _overlaps(self, vectors: Array, basis: Array) -> Array:
        return dot(self._comm, vectors, each(self._metric, basis))

    def _like(self, pairs: Pairs, basis: Array, beside: Array | None = None) -> Array:
        if beside is not None and len(beside) and len(basis):
            basis = orthonormalize(self._comm, self._metric, np.vstack([basis, beside]), CLEAR**2)
        return np.sum(self._overlaps(pairs.vectors, basis) ** 2, axis=1) > _ALIKE

    def proposes(self, pairs: Pairs) -> Array:
        """Which modes look like any proposed generator."""
        return self._like(pairs, self._proposed)

    def holds(self, pairs: Pairs) -> Array:
        """Which are clear generators, with no other mode mixed in."""
        return np.sum(self._overlaps(pairs.vectors, self.clear) ** 2, axis=1) >= 1 - CLEAR

    def proves(self, pairs: Pairs, flat: Array) -> Array:
        """Which are `proven` generators, but for a part along the `flat` modes."""
        return self._like(pairs, self.proven, flat)

    def suggests(self, pairs: Pairs, flat: Array) -> Array:
        """Likewise for motions whose generator is faint, or that fit the domain only roughly."""
        return self._like(pairs, self._rigid[1], flat)

    def is_within(self, pairs: Pairs) -> bool:
        """Whether the pairs' span holds every clear generator."""
        overlaps = self._overlaps(pairs.vectors, self.clear)
        return bool(np.all(np.linalg.eigvalsh(overlaps.T @ overlaps) > _ALIKE))

    def separate(self, pairs: Pairs, which: Array, *, named: bool) -> Pairs:
        """Unmix symmetry modes from others of all but the same eigenvalue, among those given."""
        if which.sum() < 2:
            return pairs
        overlaps = self._overlaps(pairs.vectors, self.clear if named else self._rigid[0])
        shares = np.sum(overlaps**2, axis=1)
        mixed = which & (shares > CLEAR) & (shares < 1 - CLEAR)
        if mixed.sum() < 2:
            return pairs
        turn, sizes, _ = np.linalg.svd(overlaps[mixed])
        parts = np.split(turn.T @ pairs.vectors[mixed], [int(np.sum(sizes**2 > _ALIKE))])
        pairs = pairs[~mixed]
        for part in parts:
            pairs += rayleigh_ritz(self._point.hessian, self._metric, part)
        return pairs
