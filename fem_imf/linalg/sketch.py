"""The numerical null space of a tall matrix, by the SVD of a sparse random sketch of it.

The sketch is a variant of CountSketch, with two nonzeros of random size for each equation.
Source: SciPy's documentation of linalg.clarkson_woodruff_transform.
"""

from collections.abc import Iterable

import numpy as np

from fem_imf.linalg.ksp import EPSILON
from fem_imf.parallel import Array, Comm, total


class _CountSketch:
    """The size of the sketch, and the threshold of its null space."""

    bins, copies = 1024, 2  # each equation is added to `copies` random bins, with a random sign
    slack = 100.0  # singular values up to this multiple of the round-off count as zero


class Sketch:
    """A sketch of linear equations on candidate vectors, each scaled by its own round-off.

    Attributes:
        count: The number of equations.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._blocks, self.count = comm, [], 0.0  # type: ignore[var-annotated]

    def add(self, residuals: Iterable[Array], terms: Array) -> None:
        """Add equations, from each candidate's residuals and the size of their `terms`."""
        rng = np.random.default_rng([self._comm.rank, len(self._blocks)])
        count, shape = _CountSketch.bins, (_CountSketch.copies, len(terms))
        bins = rng.integers(count, size=shape).ravel()
        factors = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
        floor = EPSILON * np.maximum(terms, 1e-200)
        rows = [np.bincount(bins, (factors * (r / floor)).ravel(), count) for r in residuals]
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
        mix, sizes, _ = np.linalg.svd(np.linalg.qr(matrix.T, mode="r").T, full_matrices=False)
        bound = _CountSketch.slack * np.sqrt(self.count) + 10 * EPSILON * sizes[0]
        return self._comm.bcast(mix[:, sizes <= bound].T)
