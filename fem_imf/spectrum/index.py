"""The Morse index of a field, with symmetry modes and unresolved eigenvalues counted apart."""

from dataclasses import dataclass

import numpy as np

from fem_imf.algebra.eigen import Pairs, orthonormalize, rayleigh_ritz
from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.shifted import factorize
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot, total
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.results import BY_BLOCK, BY_INERTIA, LOWER_BOUND
from fem_imf.spectrum.lowest import lowest
from fem_imf.spectrum.resolution import is_resolved, moves_an_interface

#: Eigenvalues below this fraction of a typical one may be made by the mesh.
SOFT = 1e-4
#: A rotation that the vertices do not prove needs an eigenvalue below this fraction of one.
_ROUND = 4e-3
#: Beyond this many unstable modes, they are counted and not computed.
_MOST = 30


@dataclass(frozen=True)
class Spectrum:
    """The lowest eigenpairs at a point, and what each is.

    Attributes:
        pairs: The eigenpairs in the problem's metric.
        symmetric: Which are symmetry modes.
        unresolved: Which others have a sign that the mesh does not resolve.
        pinned: Which of those move an interface, and so may stand for an unstable mode.
        uncomputed: The number of unstable modes beyond `pairs`.
        check: How the index was found.
    """

    pairs: Pairs
    symmetric: Array
    unresolved: Array
    pinned: Array
    uncomputed: int
    check: str

    @property
    def physical(self) -> Pairs:
        """The pairs that are not symmetry modes."""
        return self.pairs[~self.symmetric]

    @property
    def index(self) -> int:
        """The index, taking the computed sign of a pinned mode at its word."""
        counted = ~self.symmetric & (~self.unresolved | self.pinned)
        return int(np.sum(counted & (self.pairs.values < 0))) + self.uncomputed

    def admits(self, index: int) -> bool:
        """Whether the index may be this, whatever the signs of the pinned modes."""
        sure = ~self.symmetric & ~self.unresolved & (self.pairs.values < 0)
        least = int(sure.sum()) + self.uncomputed
        return self.check != LOWER_BOUND and least <= index <= least + int(self.pinned.sum())


class _Orbit:
    """Recognises symmetry modes by their overlap with the generators."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self._point, system = point, point.system
        rough = problem.symmetries.approximate
        self._largest = _ROUND * point.scale.curvature if rough else np.inf
        generators = problem.symmetries.generators(point.x, point.scale.amplitude)
        self.clear, self._all = (
            each(system.gram, orthonormalize(system.comm, system.gram, block))
            for block in (generators.clear, generators.vectors)
        )

    def _shares(self, pairs: Pairs, rows: Array) -> Array:
        return np.sum(dot(self._point.system.comm, pairs.vectors, rows) ** 2, axis=1)

    def among(self, pairs: Pairs) -> Array:
        """Which of the pairs are symmetry modes."""
        found = self._shares(pairs, self.clear) > 0.75
        # A weak generator may be discretisation error, so its eigenvalue must be tiny as well.
        weak = ~found & (self._shares(pairs, self._all) > 0.75)
        others = np.abs(pairs.values[~found & ~weak]).min(initial=self._point.scale.curvature)
        found |= weak & (np.abs(pairs.values) < 0.01 * others)
        return found & (np.abs(pairs.values) < self._largest)

    def is_within(self, pairs: Pairs) -> bool:
        """Whether the pairs' span holds every clear generator."""
        overlaps = dot(self._point.system.comm, self.clear, pairs.vectors)
        return bool(np.all(np.linalg.eigvalsh(overlaps @ overlaps.T) > 0.75))

    def separate(self, pairs: Pairs) -> Pairs:
        """Unmix symmetry modes from others that have all but the same eigenvalue."""
        system, shares = self._point.system, self._shares(pairs, self.clear)
        mixed = (shares > 0.05) & (shares < 0.95)
        mixed &= np.abs(pairs.values) < 10 * SOFT * self._point.scale.curvature
        if mixed.sum() < 2:
            return pairs
        turn, overlaps, _ = np.linalg.svd(dot(system.comm, pairs.vectors[mixed], self.clear))
        parts = np.split(turn.T @ pairs.vectors[mixed], [int(np.sum(overlaps**2 > 0.75))])
        pairs = pairs[~mixed]
        for part in parts:
            pairs += rayleigh_ritz(self._point.hessian, system.gram, part)
        return pairs


def examine(
    problem: Problem, point: Point, *, modes: int, stationary: bool, unstable: Array | None = None
) -> Spectrum:
    """Compute at least `modes` eigenpairs, and all up to the first that is clearly positive."""
    system, space = point.system, point.system.space
    orbit, soft = _Orbit(problem, point), SOFT * point.scale.curvature
    unstable = np.empty((0, space.size)) if unstable is None else unstable
    expected = len(unstable) + len(orbit.clear) * stationary + 1
    most = min(max(modes, _MOST, 2 * expected), space.dimension)

    def stable(pairs: Pairs) -> int:
        return int(np.sum((pairs.values > soft) & ~orbit.among(pairs)))

    def more(pairs: Pairs) -> int:
        passed = stable(pairs)
        lacking = stationary and passed < 4 and not orbit.is_within(pairs)
        wanted = max(expected - len(pairs), 1 + len(pairs) // 4) if lacking or not passed else 0
        return max(min(max(wanted, modes - len(pairs)), most - len(pairs)), 0)

    pairs = _signed(point, orbit.separate(lowest(point, more, unstable)))
    symmetric = orbit.among(pairs)
    unresolved, pinned = np.zeros((2, len(pairs)), bool)
    held = (pairs.values <= soft) | symmetric
    for i in np.flatnonzero(~symmetric & (np.abs(pairs.values) <= soft) & stationary):
        unresolved[i] = not is_resolved(point, pairs[held], int(held[:i].sum()))
        pinned[i] = unresolved[i] and moves_an_interface(point, pairs.vectors[i])
    check, uncomputed = BY_INERTIA if space.direct else BY_BLOCK, 0
    if pairs.values[-1] < -soft and len(pairs) < space.dimension:
        if space.direct:
            with factorize(point.hessian, soft, system.metric) as inverse:
                rows = orbit.clear if stationary else orbit.clear[:0]
                negatives = Restricted(system.comm, inverse, rows).negatives
            assert negatives is not None
            uncomputed = negatives - int(np.sum(~symmetric))
        else:
            check = LOWER_BOUND
    return Spectrum(pairs, symmetric, unresolved, pinned, uncomputed, check)


def _signed(point: Point, pairs: Pairs) -> Pairs:
    """Give each mode a sign that does not depend on the partition."""
    system = point.system
    tilt = np.exp(system.geometry.scaled_points @ 0.7 ** np.arange(system.geometry.gdim))
    weights = system.space.mass(system.variation(tilt) + 0.01 * system.noise(2))
    signs = np.where(total(system.comm, pairs.vectors @ weights) < 0, -1.0, 1.0)
    return Pairs(pairs.values, signs[:, None] * pairs.vectors)
