"""The orbit of a field under affine maps of its components.

Which maps leave a field as it is depends only on the span of its values. So the field stands here
as a small matrix X, whose columns span those of (φ, y, 1), and a generator as a square matrix.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from fem_imf.parallel import Array, total
from fem_imf.problem.affine import change
from fem_imf.problem.point import Point

_NONE = 1e-5  # of the fields' sizes: a change that counts as none
_HIGHEST = 60  # the largest ratio of two whole numbers of turns
_STARTS = 120  # rotations from which those that leave a field alone are sought


class UnknownOrbit(Exception):
    """An orbit's volume is not known. The message says why."""


class InternalOrbit:
    """The orbit of a point under the generators of `AffineMaps`.

    Attributes:
        tangents: Variations that span it.
        factor: Its volume, over that of the cell that they span. Shifts count as one cell.
    """

    def __init__(self, point: Point, generators: Sequence[Array]) -> None:
        system, count = point.system, point.system.components.count
        self.tangents, self.factor = np.empty((0, len(point.x))), 1.0
        if not generators:
            return
        units = np.ones(generators[0].shape[1])
        units[system.dynamics.moving] = np.maximum(point.sizes, point.scale.amplitudes)
        square = np.zeros((len(generators), len(units), len(units)))
        square[:, :count] = generators
        square = square / units[:, None] * units
        values = np.zeros((len(system.node_weights), len(units)))
        values[:, system.dynamics.moving] = system.nodal(system.local(point.x))
        values[:, count:] = np.column_stack([system.geometry.scaled_points, np.ones(len(values))])
        moments = total(
            system.comm, (values.T * abs(system.node_weights)) @ values / system.space.volume
        )
        sizes, axes = np.linalg.eigh(moments / np.outer(units, units))
        self._data = axes * np.sqrt(np.maximum(sizes, 0.0))
        turning = square[:, :count, :count].any(axis=(1, 2))
        _require_isometries(
            point, [g for g, turns in zip(generators, turning, strict=True) if turns]
        )
        self._shifts = np.linalg.qr((square[~turning] @ self._data).reshape(-1, len(units) ** 2).T)[
            0
        ].T
        turns, self.factor = self._compact(square[turning])
        chosen = np.concatenate(
            [_canonical(square[~turning] * units[:, None] / units), turns * units[:, None] / units]
        )
        local, free_values = system.local(point.x), system.constraints.free_values
        rows = [free_values(change(system, generator[:count], local)) for generator in chosen]
        self.tangents = np.reshape(rows, (len(rows), len(point.x)))

    def _felt(self, changes: Array) -> Array:
        """Changes of X, flattened, without what a shift can undo."""
        flat = changes.reshape(len(changes), self._data.size)
        return flat - flat @ self._shifts.T @ self._shifts

    def _compact(self, turns: Array) -> tuple[Array, float]:
        """Generators that span the orbit, and how many of their cells it has."""
        if not len(turns):
            return turns, 1.0
        mix, sizes, _ = np.linalg.svd(self._felt(turns @ self._data), full_matrices=False)
        rank, turns = int(np.sum(sizes > _NONE)), np.tensordot(mix.T, turns, 1)
        brackets = np.array([a @ b - b @ a for a, b in itertools.product(turns, turns)])
        if not rank:
            return turns[:0], 1.0
        if abs(self._felt(brackets @ self._data)).max() < _NONE:
            return turns[:rank], self._of_torus(turns[:rank])
        # In a basis of the rotations with [a, b] = c and so on, each turns once round in 2π.
        fits = np.linalg.pinv(self._linear(turns)) if len(turns) == 3 else None
        if fits is None:
            raise UnknownOrbit("the components have a symmetry beyond phases and rotations in 3D")
        adjoint = (self._linear(brackets) @ fits).reshape(3, 3, 3)
        killing = -np.einsum("aij,bji->ab", adjoint, adjoint) / 2
        if np.linalg.eigvalsh(killing).min() < _NONE:
            raise UnknownOrbit("a symmetry of the components never brings them back")
        # From the last to the first, so that a generator that does nothing stays as it is.
        turns = np.tensordot(
            np.linalg.inv(np.linalg.cholesky(killing[::-1, ::-1])), turns[::-1], 1
        )[::-1]
        if rank == 2:
            return turns[:2], 4 * np.pi / (1 + self._keeps(np.pi * turns[0]))
        return turns, 16 * np.pi**2 / self._count_rotations(turns)

    @staticmethod
    def _linear(generators: Array) -> Array:
        """What generators do to the components, flattened. Shifts and positions are left out."""
        acted = np.flatnonzero(abs(generators).max(axis=(0, 2)) > _NONE**2)
        return generators[:, *np.ix_(acted, acted)].reshape(len(generators), -1)

    def _misfit(self, generator: Array) -> Array:
        return self._felt((expm(generator) @ self._data - self._data)[None])[0]

    def _keeps(self, generator: Array) -> bool:
        return bool(abs(self._misfit(generator)).max() < 10 * _NONE)

    def _of_torus(self, turns: Array) -> float:
        """The volume of the parameters of commuting generators, up to those that change nothing."""
        generic = np.tensordot(np.exp(np.sqrt(np.arange(len(turns)))), turns, 1)
        values, left = np.linalg.eig(generic.T)
        present = (abs(left.T @ self._data).max(axis=1) > _NONE) & (abs(values) > _NONE)
        left = left.T[present]
        rates = np.einsum("ki,aij,kj->ka", left, turns, left.conj())
        if not len(rates) or abs(rates.real).max() > _NONE * abs(rates).max():
            raise UnknownOrbit("a symmetry of the components never brings them back")
        # The rates span a lattice, and the parameters that change nothing are its dual.
        cells = np.array(
            [abs(np.linalg.det(c)) for c in itertools.combinations(rates.imag, len(turns))]
        )
        ratios = [Fraction(cell).limit_denominator(_HIGHEST) for cell in cells / cells.max()]
        if abs(np.array(ratios, float) - cells / cells.max()).max() > _NONE:
            raise UnknownOrbit("a symmetry of the components never brings them back")
        finest = cells.max() / math.lcm(*(ratio.denominator for ratio in ratios))
        return float((2 * np.pi) ** len(turns) / finest)

    def _count_rotations(self, turns: Array) -> int:
        """How many unit quaternions leave the field as it is."""
        found: list[Array] = []
        for start in Rotation.random(_STARTS, np.random.default_rng(0)).as_rotvec():
            for sense in (start, start * (1 - 2 * np.pi / np.linalg.norm(start))):
                vector = least_squares(lambda v: self._misfit(np.tensordot(v, turns, 1)), sense).x
                angle = np.linalg.norm(vector)
                quaternion = np.append(vector * np.sinc(angle / (2 * np.pi)) / 2, np.cos(angle / 2))
                new = all(np.linalg.norm(quaternion - other) > 1e-2 for other in found)
                found += [quaternion] * (new and self._keeps(np.tensordot(vector, turns, 1)))
        return max(len(found), 1)


def _canonical(shifts: Array) -> Array:
    """A basis of the same shifts that is the same for every state: that in echelon form."""
    flat = shifts.reshape(len(shifts), math.prod(shifts.shape[1:])).copy()
    for k in range(len(flat)):
        sizes = abs(flat[k:]).max(axis=0)
        shares = abs(flat[k:]) / abs(flat[k:]).max(axis=1, keepdims=True)
        column = int(np.argmax(shares.max(axis=0) * (sizes > 0) > _NONE**2))
        row = k + int(shares[:, column].argmax())
        flat[[k, row]] = flat[[row, k]]
        flat[k] /= flat[k, column]
        flat -= np.outer(flat[:, column] * (np.arange(len(flat)) != k), flat[k])
    return flat.reshape(shifts.shape)


def _require_isometries(point: Point, generators: Sequence[Array]) -> None:
    """Along an orbit that the metric does not follow, the rate would differ from copy to copy."""
    system, moving = point.system, point.system.dynamics.moving
    squares = system.space.layout.fields.sums(system.weights) * system.metric.weights
    for generator in generators:
        weighted = squares[:, None] * generator[np.ix_(moving, moving)]
        differ = system.metric.conserved[:, None] != system.metric.conserved
        if (
            abs(weighted * differ).max() + abs(weighted + weighted.T).max()
            > _NONE * abs(weighted).max()
        ):
            raise UnknownOrbit(
                "a symmetry mixes components that differ in unit, metric or mobility"
            )
