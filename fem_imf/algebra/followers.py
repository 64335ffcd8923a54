"""Unknowns that have no dynamics, and follow the free coefficients.

With the Hessian [A Bᵀ; B D] in (free, following) unknowns, there are two cases. If D is regular,
the followers are eliminated, and the energy has the Hessian A - Bᵀ D⁻¹ B. If D is zero, they are
multipliers, and confine the variations to the kernel of B.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.inverse import Inverse, Restricted, Scaled
from fem_imf.algebra.krylov import conjugate_gradients
from fem_imf.algebra.mixed import Blocks, factorized
from fem_imf.algebra.solvers import MULTIGRID, SingularError, Solver, is_stale, set_soft_modes
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import Matrix, Numbering, Pattern, allocate
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot, peak

_ACCURACY = 1e-8  # of an iterative solve; the error of a curvature is its square
_FIRM = 1e-12  # a shift that makes a semidefinite block definite
_SINGULAR = 1e12  # what a solve must not magnify noise by, where the pivots are about one
_KEPT = 2  # inverses: one for a model's Hessian, and one for the fields that are tried


class Followers:
    """A group of such unknowns, with the solvers that were last made for it.

    Args:
        space: The free coefficients.
        whole: The pattern of all local coefficients.
        numbering: That of the group.
        local: The field of each local coefficient within the group, and -1 outside it.
        signs: For each of those fields, 1 if the energy is least in it and -1 if greatest.

    Attributes:
        rows: Integrals of the group that are held.
        motions: The shifts and rotations, free or not, which multigrid must keep.
        pins: Unit vectors, one for each motion that costs no energy. A spring holds each still.
        released: Which of those springs a row makes needless, so that it must not act.
    """

    def __init__(
        self, space: Space, whole: Pattern, numbering: Numbering, local: Fields, signs: Array
    ) -> None:
        self.space, self.numbering, self.local, self.signs = space, numbering, local, signs
        self.fields = numbering.fields(local)
        inside, dynamic = numbering.index >= 0, space.layout.free.index >= 0
        self._entries = [
            np.flatnonzero(inside[whole.rows] & columns[whole.columns])
            for columns in (inside, dynamic)
        ]
        self.own, self.cross = (Pattern(whole.rows[e], whole.columns[e]) for e in self._entries)
        self.rows = self.pins = self.motions = np.empty((0, numbering.size))
        self.released = np.empty(0, bool)
        self._kept: list[tuple[Array, Inverse]] = []
        self._cycle: tuple[Array, Solver] | None = None

    def coupling(self, values: Array) -> "Coupling":
        """The group's blocks of a Hessian on the whole pattern."""
        return Coupling(self, *(values[entries] for entries in self._entries))

    @property
    def count(self) -> int:
        """The number of unknowns that are not held."""
        return self.numbering.total - len(self.rows) - int(np.sum(~self.released))

    @property
    def negatives(self) -> int:
        """How many eigenvalues they add below zero, if all fields are what they are declared."""
        held = sum(self.signs @ (self.fields.peaks(row) > 0) < 0 for row in self.rows)
        return int(self.fields.sizes @ (self.signs < 0)) - int(held)

    def inverse(self, key: Array, make: Callable[[], Inverse]) -> Inverse:
        """The inverse for the values `key`, which is made unless it is one of the last."""
        found = [entry for entry in self._kept if entry[0] is key]
        self._kept = [entry for entry in self._kept if entry[0] is not key]
        if not found and len(self._kept) == _KEPT:
            self._kept.pop(0)[1].release()
        self._kept += found or [(key, make())]
        return self._kept[-1][1]

    def forget(self) -> None:
        """Release the inverses."""
        while self._kept:
            self._kept.pop()[1].release()

    def matrix(self, pattern: Pattern, values: Array, columns: Numbering) -> Matrix:
        """A block with the group's rows."""
        key = "template", id(pattern)
        if key not in self.space.idle:
            indices = self.numbering.index[pattern.rows], columns.index[pattern.columns]
            sizes = self.numbering.size, columns.size
            self.space.idle[key] = pattern, allocate(self.space.comm, sizes, *indices)
        mat = self.space.idle[key][1].duplicate()
        mat.setValuesCOO(values)
        return Matrix(mat)

    def cycle(self, values: Array, units: Array) -> Solver:
        """A multigrid cycle for a positive block, whose fields are in these units."""
        own = self.own
        diagonal = self.numbering.restrict(
            own.row_sums(values * own.on_diagonal, self.local.labels)
        )
        if self._cycle is None or is_stale(self.space.comm, diagonal, self._cycle[0]):
            mat = self.matrix(own, values, self.numbering).mat
            mat.setOption(PETSc.Mat.Option.SPD, True)
            set_soft_modes(mat, self.motions / self.fields.spread(units))
            defaults = {"ksp_type": "preonly", **MULTIGRID}
            self._cycle = diagonal, Solver(mat, self.space.options, "instant_", defaults)
        return self._cycle[1]


@dataclass(frozen=True, eq=False)
class Coupling:
    """The local values of D, `own`, and of B, `cross`."""

    group: Followers
    own: Array
    cross: Array

    @cached_property
    def matrix(self) -> Matrix:
        """B."""
        return self.group.matrix(self.group.cross, self.cross, self.group.space.layout.free)

    def _sums(self, pattern: Pattern, values: Array) -> Array:
        return self.group.numbering.restrict(pattern.row_sums(values, self.group.local.labels))

    @cached_property
    def diagonal(self) -> Array:
        """That of D."""
        own = self.group.own
        return self._sums(own, self.own * (own.rows == own.columns))

    def magnitude(self, local: Array) -> Array:
        """The sum of the terms' sizes in each row, for these sizes of the local coefficients."""
        own, cross = self.group.own, self.group.cross
        terms = self._sums(own, abs(self.own) * local[own.columns])
        return _floored(
            self.group.fields, terms + self._sums(cross, abs(self.cross) * local[cross.columns])
        )

    def reaction(self, local: Array) -> Array:
        """The same for the rows of Bᵀ."""
        cross, space = self.group.cross, self.group.space
        terms = np.bincount(cross.columns, abs(self.cross) * local[cross.rows], len(local))
        return _floored(space.fields, space.layout.free.restrict(terms))

    def units(self, free: Array | None) -> Array:
        """For each field, the unit in which its pivots are about one.

        `free` has those units for the local free coefficients, if they are in the same system.
        """
        group = self.group
        sizes = group.fields.medians(self.diagonal, np.ones(len(self.diagonal)))
        if not sizes.all():  # a multiplier's pivot comes from the fields that it constrains
            others = group.local.spread(np.divide(1, sizes, out=0 * sizes, where=sizes > 0))
            others = others * np.ones(len(group.local.labels))
            pivots = self._sums(group.own, self.own**2 * others[group.own.columns])
            if free is not None:
                pivots += self._sums(group.cross, (self.cross * free[group.cross.columns]) ** 2)
            sizes = np.where(sizes > 0, sizes, group.fields.medians(pivots, pivots > 0))
        return np.where(sizes > 0, sizes, 1.0) ** -0.5

    def _scaled(self, units: Array, shift: float) -> tuple[Array, list[tuple[Array, float]]]:
        """D + shift with its springs, in these units, and the dense rows that go with it."""
        group, own = self.group, self.group.own
        local = group.local.spread(units) * np.ones(len(group.local.labels))
        springs = group.fields.spread(group.signs) * (group.pins.sum(axis=0) + shift)
        values = local[own.rows] * local[own.columns] * self.own
        rows = [(row * group.fields.spread(units), 0.0) for row in group.rows]
        for pin in group.pins[group.released]:
            rows.append((pin, -float(group.signs @ group.fields.sums(pin))))
        return values + own.diagonal(group.numbering, springs), rows

    def is_definite_in(self, field: int) -> bool:
        """Whether one field's own block has the sign that is declared. It takes a factorisation."""
        group, own, blocks = self.group, self.group.own, Blocks()
        inside = (group.local.labels[own.rows] == field) & (
            group.local.labels[own.columns] == field
        )
        Coupling(group, self.own * inside, self.cross).join(blocks, shift=_FIRM)
        with factorized(group.space, blocks) as inverse:
            return not inverse.negatives

    def join(self, blocks: Blocks, free: Array | None = None, shift: float = 0.0) -> Array:
        """Add the group to a system whose first unknowns have the local units `free`, if any.

        Returns:
            The unit of each of the group's unknowns in that system.
        """
        group, k = self.group, len(blocks.groups)
        units = self.units(free)
        counted = group.fields.sizes - group.fields.sums(group.pins[~group.released].sum(axis=0))
        values, rows = self._scaled(units, shift)
        blocks.groups.append(group.numbering)
        blocks.values[k, k] = group.own, values
        if free is not None:
            local = group.local.spread(units) * np.ones(len(group.local.labels))
            factors = local[group.cross.rows] * free[group.cross.columns]
            blocks.values[k, 0] = group.cross, factors * self.cross
        blocks.rows += [(k, *row) for row in rows]
        blocks.negatives += group.negatives
        blocks.log_determinant += 2 * float(counted @ np.log(units))
        return group.fields.spread(units)


def _floored(fields: Fields, terms: Array) -> Array:
    """Some entries of a matrix cancel within a cell, and have the round-off of their neighbours."""
    return terms + fields.spread(fields.sums(terms) / np.maximum(fields.sizes, 1))


class Elimination:
    """Followers that are at the extremum of a regular block D."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling, self._group = coupling, coupling.group

    @property
    def inverse(self) -> Inverse:
        """D⁻¹. Its `negatives` are those beyond what the fields' declarations allow.

        Raises:
            SingularError: D is singular, or an iterative solve finds that it is not definite.
        """
        return self._group.inverse(self.coupling.own, self.shifted)

    def shifted(self, shift: float = 0.0) -> Inverse:
        """A new inverse, with each pivot made firmer by this share of a typical one."""
        coupling, group = self.coupling, self._group
        if self._iterative:
            units = coupling.units(None)
            values, rows = coupling._scaled(units, shift)
            inverse: Inverse = _Definite(group, values, units)
            if rows:
                inverse = Restricted(
                    group.space.comm, inverse, *map(np.array, zip(*rows, strict=True))
                )
            return Scaled(inverse, group.fields.spread(units))
        return self.factorized(shift)

    def factorized(self, shift: float = 0.0) -> Inverse:
        """The same by LDLᵀ, whatever the size."""
        blocks = Blocks()
        units = self.coupling.join(blocks, shift=shift)
        return Scaled(factorized(self._group.space, blocks), units)

    @property
    def _iterative(self) -> bool:
        """Conjugate gradients show that a block is definite. Any other needs its inertia."""
        return not self._group.space.direct and abs(self._group.signs.mean()) == 1

    def is_regular(self, noise: Array) -> bool:
        """Whether D has the declared inertia, and no motion that is free but for round-off."""
        try:
            units = self._group.fields.spread(self.coupling.units(None))
            growth = peak(self._group.space.comm, self.inverse(noise / units) / units)
        except SingularError:
            return False
        return growth < _SINGULAR and not self.inverse.negatives

    def response(self, v: Array) -> Array:
        """How the followers change with a variation of the free coefficients."""
        return -self.inverse(self.coupling.matrix(v))

    def __call__(self, v: Array) -> Array:
        """-Bᵀ D⁻¹ B v."""
        return self.coupling.matrix.transposed(self.response(v))

    @cached_property
    def noise(self) -> Array:
        """For each field, the L² eigenvalue whose rounding is like the error of eliminating."""
        space, group = self._group.space, self._group
        stiffness = self.coupling._sums(group.own, abs(self.coupling.own))
        sizes = np.zeros(space.fields.count)
        for field in range(space.fields.count):
            probe = space.project(space.fields.only(field, space.layout.ramp))
            if square := dot(space.comm, probe**2, space.diagonal):
                sizes[field] = dot(space.comm, self.response(probe) ** 2, stiffness) / square
        return sizes


class Kernel:
    """Followers that are multipliers: the variations that keep their constraints, B v = 0."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling, self._group = coupling, coupling.group

    @property
    def inverse(self) -> Inverse:
        """That of [M Bᵀ; B 0], with the fields weighted alike."""
        return self._group.inverse(self.coupling.cross, self._factorize)

    def _factorize(self) -> Inverse:
        space, layout = self._group.space, self._group.space.layout
        size = space.fields.medians(space.diagonal, np.ones(space.size)).max()
        blocks = Blocks([layout.free], {(0, 0): (layout.pattern, layout.mass / size)})
        units = (size * space.balance) ** -0.5
        local = layout.fields.spread(units) * np.ones(len(layout.fields.labels))
        others = self.coupling.join(blocks, local) * np.ones(self._group.numbering.size)
        first = space.fields.spread(units) * np.ones(space.size)
        return Scaled(factorized(space, blocks), np.append(first, others))

    def _solve(self, g: Array, misfit: Array | None = None) -> list[Array]:
        misfit = np.zeros(self._group.numbering.size) if misfit is None else misfit
        return np.split(self.inverse(np.append(g, misfit)), [len(g)])

    def is_regular(self, noise: Array) -> bool:
        """Whether the constraints are independent, so that any values of them can be met."""
        try:
            inverse, size = self.inverse, self._group.space.size
            assert isinstance(inverse, Scaled)
            scaled = inverse(np.append(np.zeros(size), noise) / inverse.units) / inverse.units
            return peak(self._group.space.comm, scaled) < _SINGULAR and not inverse.negatives
        except SingularError:
            return False

    def restoring(self, misfit: Array) -> Array:
        """The least variation that removes these values of the constraints."""
        return -self._solve(np.zeros(self._group.space.size), misfit)[0]

    def multipliers(self, g: Array) -> Array:
        """The change of the followers that balances as much of a gradient as can be."""
        return -self._solve(g)[1]

    def project(self, v: Array) -> Array:
        """The part of a variation that keeps the constraints."""
        return v + self.restoring(self.coupling.matrix(v))

    def project_dual(self, g: Array) -> Array:
        """A gradient without what the multipliers balance."""
        return g + self.coupling.matrix.transposed(self.multipliers(g))


class _Definite(Inverse):
    """Conjugate gradients on a block that is declared positive, or negative."""

    def __init__(self, group: Followers, values: Array, units: Array) -> None:
        self._group, self._sign = group, group.signs[0]
        self._matrix = group.matrix(group.own, self._sign * values, group.numbering)
        if peak(group.space.comm, self._matrix.mat.getDiagonal().array_r <= 0):
            raise SingularError("A block is not definite.")
        self._cycle = group.cycle(self._sign * values, units)

    def __call__(self, b: Array) -> Array:
        space = self._group.space
        size = peak(space.comm, b)
        if not 0 < size < np.inf:
            return b * size
        try:
            found = conjugate_gradients(
                space.comm, self._matrix, self._cycle, -b / size, None, lambda _: _ACCURACY
            )
        except ConvergenceError:  # the coarsest level has no Cholesky factor
            raise SingularError("A block is not definite.") from None
        space.work.solves += found.iterations
        if found.truncated:
            raise SingularError("A block is not definite.")
        return self._sign * size * found.step
