"""Finds the combinations of a few long vectors that vanish to round-off."""

from collections.abc import Iterable

import numpy as np

from fem_imf.algebra.solvers import EPSILON
from fem_imf.parallel import Array, Comm, total

_BINS, _COPIES = 1024, 2  # each entry is added to this many random bins, with a random sign
_SLACK = 100.0  # on round-off


class Sketch:
    """Linear equations on some candidates, each in units of its own round-off, and folded small.

    Attributes:
        count: The number of equations.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._blocks, self.count = comm, [], 0.0  # type: ignore[var-annotated]

    def add(self, residuals: Iterable[Array], terms: Array) -> None:
        """Add equations, from each candidate's residuals and the size of their `terms`."""
        rng = np.random.default_rng([self._comm.rank, len(self._blocks)])
        bins = rng.integers(_BINS, size=(_COPIES, len(terms))).ravel()
        factors = rng.uniform(0.5, 1, (_COPIES, len(terms))) * rng.choice(
            [-1, 1], (_COPIES, len(terms))
        )
        floor = EPSILON * np.maximum(terms, 1e-200)
        rows = [np.bincount(bins, (factors * (r / floor)).ravel(), _BINS) for r in residuals]
        self._blocks.append(total(self._comm, np.array(rows, float)))
        self.count += total(self._comm, float(len(terms)))

    def add_sums(self, residuals: Array, terms: float) -> None:
        """Add one equation that is the same on all ranks. It weighs as much as those so far."""
        weight = np.sqrt(self.count) / (EPSILON * max(terms, 1e-200))
        self._blocks.append(weight * residuals[:, None])

    def null_space(self, among: Array | slice = slice(None)) -> Array:
        """Orthonormal rows that combine the candidates, or some of them, to meet all equations."""
        matrix = np.hstack(self._blocks)[among]
        if not np.isfinite(matrix).all():
            return np.empty((0, len(matrix)))
        mix, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
        bound = _SLACK * np.sqrt(self.count) + 10 * EPSILON * sizes[0]
        return self._comm.bcast(mix[:, sizes <= bound].T)
