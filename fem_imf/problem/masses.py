"""The masses that a problem conserves: one for a component, or for each piece of it under H⁻¹."""

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.sparse import Numbering
from fem_imf.parallel import Array, total


class Masses:
    """Integrals of the field over groups of coefficients.

    Args:
        free: The numbering of the field.
        weights: This rank's share of M·1.
        groups: The group of each local coefficient.
        component: The component of each local coefficient.
        conserved: For each component, whether its masses are conserved.

    Attributes:
        rows: The derivative of each conserved mass that the free coefficients can change.
        component: The component of each group.
        conserved: Whether each group's mass is conserved.
    """

    def __init__(
        self, free: Numbering, weights: Array, groups: Array, component: Array, conserved: Array
    ) -> None:
        self._comm, self._weights, self._groups = free.comm, weights, groups
        self._count = free.comm.allreduce(int(groups.max(initial=-1)), MPI.MAX) + 1
        self._volumes = self._sums(weights)
        self.component = np.rint(self._sums(weights * component) / self._volumes).astype(int)
        self.conserved = conserved[self.component]
        self._movable = np.flatnonzero(self._sums((free.index >= 0) * 1.0) * self.conserved)
        rows = [free.restrict(weights * (groups == group)) for group in self._movable]
        self.rows = np.reshape(rows, (len(rows), free.size))

    def _sums(self, local: Array) -> Array:
        return total(self._comm, np.bincount(self._groups, local, self._count))

    def means(self, local: Array) -> Array:
        """The mean of a field over each group."""
        return self._sums(self._weights * local) / self._volumes

    def missing(self, local: Array, means: Array) -> Array:
        """For each row, the mass to add to a field for it to have these means; NaN is any."""
        gaps = np.where(np.isnan(means), 0.0, means - self.means(local))
        return (gaps * self._volumes)[self._movable]

    def centred(self, local: Array) -> Array:
        """A field less its mean over each group."""
        return local - self.means(local)[self._groups]

    def balanced(self, source: Array) -> Array:
        """A local linear form less its mean, so that a Neumann problem can be solved for it."""
        return source - self._weights * (self._sums(source) / self._volumes)[self._groups]
