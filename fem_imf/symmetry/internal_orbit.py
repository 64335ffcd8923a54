"""The group orbit of a field under affine maps of its components, and the orbit's volume.

The stabiliser of a field depends only on the span of its values. So the field is represented by a
small matrix X, with X Xᵀ the second moments of (φ, y, 1), and a generator by a square matrix.
Apart from shifts, the group must be a torus or have the Lie algebra so(3).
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
from fem_imf.points.point import Point
from fem_imf.symmetry.affine import change

_NOT_COMPACT = "a symmetry of the components has an orbit that does not close"


class _Stabilizer:
    zero = 1e-5  # of the fields' sizes: a smaller change counts as none
    max_ratio = 60  # the largest denominator in a ratio of winding numbers
    starts = 120  # random rotations, from which its elements are sought by least squares


class UnknownOrbit(Exception):
    """An orbit's volume is not known. The message says why."""


class InternalOrbit:
    """The orbit of a point under the generators of `AffineMaps`.

    Attributes:
        tangents: Variations that span it.
        factor: Its volume, in units of the parallelepiped of `tangents`. Shifts contribute 1.
    """

    def __init__(self, point: Point, generators: Sequence[Array]) -> None:
        system, dofs, count = point.system, point.system.dofs, point.system.dofs.components.count
        self.tangents, self.factor = np.empty((0, len(point.x))), 1.0
        if not generators:
            return
        units = np.ones(generators[0].shape[1])
        units[dofs.dynamics.moving] = np.maximum(point.sizes, point.scale.amplitudes)
        square = np.zeros((len(generators), len(units), len(units)))
        square[:, :count] = generators
        square = square / units[:, None] * units
        weights = abs(system.assembler.node_weights)
        values, local = np.zeros((len(weights), len(units))), dofs.local(point.x)
        values[:, dofs.dynamics.moving] = dofs.nodal(local)
        values[:, count:] = np.column_stack([dofs.geometry.scaled_points, np.ones(len(values))])
        moments = total(system.comm, (values.T * weights) @ values / system.space.volume)
        sizes, axes = np.linalg.eigh(moments / np.outer(units, units))
        self._data = axes * np.sqrt(np.maximum(sizes, 0.0))
        linear = square[:, :count, :count].any(axis=(1, 2))
        _require_isometries(point, list(itertools.compress(generators, linear)))
        shifts = square[~linear]
        self._shifts = np.linalg.qr((shifts @ self._data).reshape(-1, len(units) ** 2).T)[0].T
        basis, self.factor = self._compact(square[linear])
        shifts, basis = (block * units[:, None] / units for block in (shifts, basis))
        chosen = np.concatenate([_echelon_form(shifts), basis])
        rows = [dofs.free_values(change(dofs, generator[:count], local)) for generator in chosen]
        self.tangents = np.reshape(rows, (len(rows), len(point.x)))

    def _mod_shifts(self, changes: Array) -> Array:
        """Changes of X, flattened, with their components along the shifts projected out."""
        flat = changes.reshape(len(changes), self._data.size)
        return flat - flat @ self._shifts.T @ self._shifts

    def _compact(self, basis: Array) -> tuple[Array, float]:
        """Generators that span the orbit of the compact part, and their parameters' volume."""
        if not len(basis):
            return basis, 1.0
        mix, sizes, _ = np.linalg.svd(self._mod_shifts(basis @ self._data), full_matrices=False)
        rank, basis = int(np.sum(sizes > _Stabilizer.zero)), np.tensordot(mix.T, basis, 1)
        brackets = np.array([a @ b - b @ a for a, b in itertools.product(basis, basis)])
        if not rank:
            return basis[:0], 1.0
        if abs(self._mod_shifts(brackets @ self._data)).max() < _Stabilizer.zero:
            return basis[:rank], self._torus_volume(basis[:rank])
        if len(basis) != 3:
            raise UnknownOrbit("the components have a symmetry beyond phases and rotations in 3D")
        # Orthonormalise in the Killing form: then [a, b] = c, and each generator has period 2π.
        inverse = np.linalg.pinv(self._linear(basis))
        adjoint = (self._linear(brackets) @ inverse).reshape(3, 3, 3)
        killing = -np.einsum("aij,bji->ab", adjoint, adjoint) / 2
        if np.linalg.eigvalsh(killing).min() < _Stabilizer.zero:
            raise UnknownOrbit(_NOT_COMPACT)
        # In reverse order, so that a generator of the stabiliser stays one.
        factor = np.linalg.cholesky(killing[::-1, ::-1])
        basis = np.tensordot(np.linalg.inv(factor), basis[::-1], 1)[::-1]
        if rank == 2:
            return basis[:2], 4 * np.pi / (1 + self._fixes(np.pi * basis[0]))
        return basis, 16 * np.pi**2 / self._count_rotations(basis)

    @staticmethod
    def _linear(generators: Array) -> Array:
        """The blocks of generators that act on the components, flattened."""
        acted = np.flatnonzero(abs(generators).max(axis=(0, 2)) > _Stabilizer.zero**2)
        return generators[:, *np.ix_(acted, acted)].reshape(len(generators), -1)

    def _misfit(self, generator: Array) -> Array:
        return self._mod_shifts((expm(generator) @ self._data - self._data)[None])[0]

    def _fixes(self, generator: Array) -> bool:
        return bool(abs(self._misfit(generator)).max() < 10 * _Stabilizer.zero)

    def _torus_volume(self, basis: Array) -> float:
        """The volume of the parameters of commuting generators, modulo the stabiliser."""
        generic = np.tensordot(np.exp(np.sqrt(np.arange(len(basis)))), basis, 1)
        values, left = np.linalg.eig(generic.T)
        present = abs(left.T @ self._data).max(axis=1) > _Stabilizer.zero
        left = left.T[present & (abs(values) > _Stabilizer.zero)]
        rates = np.einsum("ki,aij,kj->ka", left, basis, left.conj())
        if not len(rates) or abs(rates.real).max() > _Stabilizer.zero * abs(rates).max():
            raise UnknownOrbit(_NOT_COMPACT)
        # The rates span the weight lattice, and the stabiliser's parameters are its dual.
        minors = itertools.combinations(rates.imag, len(basis))
        cells = np.array([abs(np.linalg.det(minor)) for minor in minors])
        shares = cells / cells.max()
        ratios = [Fraction(share).limit_denominator(_Stabilizer.max_ratio) for share in shares]
        if abs(np.array(ratios, float) - shares).max() > _Stabilizer.zero:
            raise UnknownOrbit(_NOT_COMPACT)
        finest = cells.max() / math.lcm(*(ratio.denominator for ratio in ratios))
        return float((2 * np.pi) ** len(basis) / finest)

    def _count_rotations(self, basis: Array) -> int:
        """The order of the field's stabiliser in SU(2), the unit quaternions."""
        found: list[Array] = []
        for start in Rotation.random(_Stabilizer.starts, np.random.default_rng(0)).as_rotvec():
            for sense in (start, start * (1 - 2 * np.pi / np.linalg.norm(start))):
                vector = least_squares(lambda v: self._misfit(np.tensordot(v, basis, 1)), sense).x
                angle = np.linalg.norm(vector)
                quaternion = np.append(vector * np.sinc(angle / (2 * np.pi)) / 2, np.cos(angle / 2))
                new = all(np.linalg.norm(quaternion - other) > 1e-2 for other in found)
                found += [quaternion] * (new and self._fixes(np.tensordot(vector, basis, 1)))
        return max(len(found), 1)


def _echelon_form(shifts: Array) -> Array:
    """The reduced row echelon basis of some shifts, which is the same for every state."""
    flat = shifts.reshape(len(shifts), math.prod(shifts.shape[1:])).copy()
    for k in range(len(flat)):
        sizes = abs(flat[k:]).max(axis=0)
        shares = abs(flat[k:]) / abs(flat[k:]).max(axis=1, keepdims=True)
        column = int(np.argmax(shares.max(axis=0) * (sizes > 0) > _Stabilizer.zero**2))
        row = k + int(shares[:, column].argmax())
        flat[[k, row]] = flat[[row, k]]
        flat[k] /= flat[k, column]
        flat -= np.outer(flat[:, column] * (np.arange(len(flat)) != k), flat[k])
    return flat.reshape(shifts.shape)


def _require_isometries(point: Point, generators: Sequence[Array]) -> None:
    """Refuse generators that are not isometries: the rate would vary along their orbit."""
    system, moving = point.system, point.system.dofs.dynamics.moving
    squares = system.space.layout.fields.sums(system.assembler.weights) * system.metric.weights
    for generator in generators:
        weighted = squares[:, None] * generator[np.ix_(moving, moving)]
        differ = np.not_equal.outer(*[system.metric.symbol.s > 0] * 2)
        defect = abs(weighted * differ).max() + abs(weighted + weighted.T).max()
        if defect > _Stabilizer.zero * abs(weighted).max():
            raise UnknownOrbit(
                "a symmetry mixes components that differ in unit, metric or mobility"
            )
