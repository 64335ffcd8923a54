"""Vectors that have length one at every node."""

from collections.abc import Sequence

import numpy as np

from fem_imf.algebra.tangent import Spheres
from fem_imf.errors import InputError
from fem_imf.parallel import Array, refuse_if
from fem_imf.problem.components import Components
from fem_imf.problem.constraints import Constraints
from fem_imf.problem.dynamics import Dynamics

_UNIT = 1e-12  # how far the square of a Dirichlet value may be from one


def unit_components(
    fields: Sequence[int | None], components: Components, dynamics: Dynamics
) -> list[Array]:
    """The components of the vector that each `UnitLength` means."""
    parts, found = components.parts, []
    vectors = [
        i
        for i, part in enumerate(parts)
        if len(part.shape) == 1
        and part.shape[0] > 1
        and set(part.components) <= set(dynamics.moving)
    ]
    for field in fields:
        if (field is None and len(vectors) != 1) or field not in (None, *vectors):
            cure = (
                f"Give field={' or '.join(map(str, vectors))}."
                if vectors and components.mixed
                else "Write UnitLength(), on a space such as ('Lagrange', 1, (3,))."
            )
            raise InputError(
                f"UnitLength(field={field}) must name one vector whose components all have "
                f"dynamics. {cure}"
            )
        found.append(vectors[0] if field is None else field)
    if len(set(found)) < len(found):
        raise InputError("Two UnitLength constraints depend on each other. Leave one of them out.")
    return [parts[field].components for field in found]


class UnitVectors:
    """Each node's vector, as free coefficients. Dirichlet conditions may fix some of them.

    Attributes:
        groups: The components of each vector field.
        table: The free coefficients at each node that this rank owns, padded with -1.
        count: The number of nodes on all ranks.
    """

    def __init__(
        self, groups: list[Array], components: Components, constraints: Constraints
    ) -> None:
        self.groups, self._constraints = groups, constraints
        free, width = constraints.free, max(map(len, groups))
        self._comm = free.comm
        tables = [components.table(group) for group in groups]
        self._local = np.vstack(
            [np.pad(t, [(0, 0), (0, width - t.shape[1])], constant_values=-1) for t in tables]
        )
        numbers = np.append(free.index, -1)[self._local] - free.offsets[free.comm.rank]
        numbers = np.sort(np.where((numbers >= 0) & (numbers < free.size), numbers, -1))[:, ::-1]
        first, self._nodes = np.unique(numbers[:, 0], return_index=True)
        self._nodes = self._nodes[first >= 0]
        self.table = numbers[self._nodes]
        self.count = free.comm.allreduce(len(self.table))
        self._radii = np.ones(len(self.table))

    def refresh(self, lift: Array) -> None:
        """Take the length that the Dirichlet values leave to the free components."""
        squares = np.sum(np.append(lift, 0.0)[self._local] ** 2, axis=1)
        whole = np.append(self._constraints.fixed, True)[self._local].all(axis=1)
        refuse_if(
            self._comm,
            np.any(abs(squares[whole] - 1) > _UNIT),
            "A Dirichlet value of a vector that must have unit length has another length. "
            "Normalise it at the nodes.",
        )
        refuse_if(
            self._comm,
            np.any(squares[~whole] > 1 - _UNIT),
            "Dirichlet conditions leave no length to the other components of a unit vector. Fix "
            "all of its components there.",
        )
        self._radii = np.sqrt(1 - squares[self._nodes])

    def _at_nodes(self, x: Array) -> Array:
        return np.append(x, 0.0)[self.table]

    def _replaced(self, x: Array, values: Array) -> Array:
        padded = np.append(x, 0.0)
        padded[self.table] = values
        return padded[:-1]

    def lengths(self, x: Array) -> Array:
        """For each free coefficient, the length of its vector; zero if it is in none."""
        return self._replaced(0 * x, np.linalg.norm(self._at_nodes(x), axis=1, keepdims=True))

    def normalized(self, x: Array) -> Array | None:
        """The nearest field of unit vectors; None if one has no direction."""
        values = self._at_nodes(x)
        lengths = np.linalg.norm(values, axis=1)
        if self._comm.allreduce(not np.all((lengths > 0) & (lengths < np.inf))):
            return None
        return self._replaced(x, values * (self._radii / lengths)[:, None])

    def spheres(self, x: Array) -> Spheres:
        """The constraints on variations of a field of unit vectors."""
        return Spheres(self.table, self._at_nodes(x) / self._radii[:, None])

    def multipliers(self, x: Array, g: Array) -> Array:
        """For each free coefficient, the μ for which g - μ x is tangent at its node."""
        along = np.sum(self._at_nodes(x) * self._at_nodes(g), axis=1) / self._radii**2
        return self._replaced(0 * x, along[:, None])
