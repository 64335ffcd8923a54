"""Finds the affine maps of the components that leave a problem unchanged.

A generator is δφ = Z (φ, y, 1), with y the scaled position. That takes in phases, rotations among
components, shifts, and the rigid motions of a body. If F is invariant, then H δφ + Aᵀ ∇F = 0 at
every field, where A is the part of Z that acts on φ. At one field of no symmetry, that is a
linear system for Z.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.sketch import Sketch
from fem_imf.parallel import Array, dot
from fem_imf.problem.invariance import Forces, MovedEnergy, fitted_slopes
from fem_imf.problem.motions import velocities
from fem_imf.problem.point import Point
from fem_imf.problem.system import System

_MOTION = 1e-3  # a motion's equations come from differences, with this much more round-off
_SURPLUS = 4  # equations for each unknown, at least
_NONE = 1e-8  # an entry of a generator, in the fields' own units, that counts as zero


def change(system: System, generator: Array, local: Array) -> Array:
    """Z (φ, y, 1), as local coefficients."""
    count, geometry, result = system.components.count, system.geometry, np.empty(len(local))
    for family in system.components.families:
        rows = generator[family.components]
        places = (family.geometry.points - geometry.centre) / geometry.length
        values = local[family.table] @ rows[:, family.components].T
        result[family.table] = values + places @ rows[:, count:-1].T + rows[:, -1]
    return result


class AffineMaps:
    """The generators of one problem.

    Args:
        forces: The problem's functionals.
        moved: Those after a motion.
        generic: Fields of no symmetry. One is enough, unless the mesh is tiny.
        near: A field close to them, whose `Scale` is known.
        motions: Rigid motions of the domain that are no symmetries by themselves.
    """

    def __init__(
        self,
        forces: Forces,
        moved: MovedEnergy,
        generic: Iterator[Point],
        near: Point,
        motions: Array,
    ) -> None:
        self._system = system = near.system
        self._forces, self._motions, self._sketch = forces, motions, Sketch(system.comm)
        point, components = next(generic), system.components
        sizes = Fields(system.comm, components.labels, components.count).peaks(point.local)
        sizes[system.dynamics.moving] = np.maximum(point.sizes, near.scale.amplitudes)
        self._units = np.where(sizes > 0, sizes, 1.0)
        self._columns = np.append(self._units, np.ones(system.geometry.gdim + 1))
        self._entries = np.argwhere(self._allowed())
        more = _SURPLUS * len(self._entries) // system.space.dimension
        for self._generic in (point, *itertools.islice(generic, more)):
            self._local = self._generic.local
            slopes = (_MOTION * moved.slope(self._generic, motion) for motion in motions)
            terms = forces.terms(self._generic, near)
            self._sketch.add(itertools.chain(self._residuals(), slopes), terms)
            self._keep_constraints()

    def _allowed(self) -> Array:
        """Which entries of Z may be other than zero."""
        system, count = self._system, self._system.components.count
        moving, conserved = (
            np.isin(np.arange(count), system.dynamics.moving),
            system.dynamics.conserved,
        )
        allowed = np.ones((count, len(self._columns)), bool)
        allowed[:, :count] = False
        for family in system.components.families:
            allowed[np.ix_(family.components, family.components)] = True
        allowed[:, :count] &= (moving[:, None] == moving) & (conserved[:, None] <= conserved)
        return allowed

    def _matrices(self, mixes: Array) -> Array:
        """The generators that combine the candidates in these ways."""
        matrices = np.zeros((len(mixes), len(self._units), len(self._columns)))
        matrices[:, *self._entries.T] = mixes[:, : len(self._entries)]
        return matrices * self._units[:, None] / self._columns

    @cached_property
    def _candidates(self) -> Array:
        return self._matrices(np.eye(len(self._entries)))

    def _changes(self) -> Iterator[Array]:
        """Each candidate's change of the field. A motion by itself makes none."""
        yield from (change(self._system, z, self._local) for z in self._candidates)
        yield from (np.zeros(len(self._local)) for _ in self._motions)

    def _residuals(self) -> Iterator[Array]:
        system, constraints, local = self._system, self._system.constraints, self._local
        pattern, distant = system.assembler.pattern, None
        values = np.zeros(len(pattern.rows))
        for factor, functional in self._forces.parts:
            curvatures = system.curvatures(None, local, functional)
            values = values + factor * curvatures
            if any(functional.uses[1:]):
                part = factor * functional.hessian(system.space, 0 * curvatures)
                distant = part if distant is None else distant + part
        hessian = csr_array((values, (pattern.rows, pattern.columns)), (len(local),) * 2)
        gradient = self._forces.local(local)
        for generator, step in zip(self._candidates, self._changes(), strict=False):
            residual = hessian @ step + self._forces.pulled_back(generator, gradient)
            if distant is not None:
                residual += constraints.shared_out(distant(constraints.free_values(step)))
            yield self._forces.stacked(residual)

    def _keep_constraints(self) -> None:
        """A change must be periodic, and keep the lengths of unit vectors."""
        system, local = self._system, self._local
        sizes = self._units[system.components.labels]
        if system.constraints.periodic.maps:
            self._sketch.add((d - system.constraints.averaged(d) for d in self._changes()), sizes)
        for vector in system.manifold.vectors.groups if system.manifold.vectors else ():
            table = system.components.table(vector)
            normal = (np.sum((d * local)[table], axis=1) for d in self._changes())
            self._sketch.add(normal, np.ones(len(table)))

    def twists(self) -> list[Array | None]:
        """For each motion, the A with which the components must turn, if there is one."""
        count, motions = self._system.components.count, self._motions
        among = np.append(self._entries[:, 1] < count, np.ones(len(motions), bool))
        found = self._sketch.null_space(among)
        mixes = np.zeros((len(found), len(among)))
        mixes[:, among] = found
        amounts = _MOTION * mixes[:, len(self._entries) :]
        free = _vanishing(amounts / _MOTION) @ mixes
        twists: list[Array | None] = []
        for motion, wanted in zip(motions, np.eye(len(motions)), strict=True):
            mix = wanted @ np.linalg.pinv(amounts, _NONE) if len(mixes) else np.empty(0)
            if np.linalg.norm(mix @ amounts - wanted) > _NONE or abs(mix).max() > 1 / _NONE:
                twists.append(None)
                continue
            own, *others = self._matrices(np.vstack([mix @ mixes, free]))[:, :, :count]
            twists.append(self._fitted_to_walls(motion, own, np.array(others)))
        return twists

    def _fitted_to_walls(self, motion: Array, twist: Array, others: Array) -> Array:
        """A twist plus the multiples of `others` with which it turns as the Dirichlet values do."""
        system, constraints = self._system, self._system.constraints
        if not len(others) or not constraints.any_fixed:
            return twist
        rows, wanted = [], []
        for family in system.components.families:
            walls, own = (
                family.geometry.boundary.nodes[~constraints.periodic.on_facet],
                family.components,
            )
            walls = walls[constraints.fixed[family.table[walls]].any(axis=2).all(axis=1)]
            values = system.lift[family.table[walls]]
            points, slopes = fitted_slopes(family.geometry.points[walls], values)
            speeds = system.geometry.length * velocities(system, motion[None], points)[0]
            images = values.mean(axis=1) @ np.array([twist, *others])[:, *np.ix_(own, own)].mT
            rows.append((images[1:] / self._units[own]).reshape(len(others), values[:, 0].size))
            wanted.append(
                ((np.einsum("pi,pci->pc", speeds, slopes) - images[0]) / self._units[own]).ravel()
            )
        basis, target = np.hstack(rows), np.concatenate(wanted)
        amounts = np.linalg.pinv(dot(system.comm, basis, basis), _NONE) @ dot(
            system.comm, basis, target
        )
        # The fit has the mesh's error, but a whole turn must bring every component back.
        values, vectors = np.linalg.eig(twist + np.tensordot(amounts, others, 1))
        speed = np.linalg.norm(motion[:, :-1], 2)
        values = 1j * speed * np.round(values.imag / speed)
        return np.real(vectors * values @ np.linalg.pinv(vectors))

    def generators(self) -> Array:
        """Those of the symmetries that need no motion, on the fields with dynamics. Call last.

        The first ones do not depend on the field. The others turn it by a radian, if they turn it.
        """
        system, local, sketch = self._system, self._local, self._sketch
        sizes, owned = self._units[system.components.labels], system.constraints.owned
        if system.constraints.any_fixed:
            fixed = np.flatnonzero(system.constraints.fixed[:owned])
            sketch.add((d[fixed] for d in self._changes()), sizes[fixed])
        # To first order nothing may change: not the energy, an integral or a mass.
        rows = [
            system.local_gradient(None, functional, local) for _, functional in self._forces.parts
        ]
        terms = [dot(system.comm, abs(row), sizes) for row in rows]
        terms[0] += self._forces.work_of_terms(self._generic, sizes)
        for row in system.space.mass_rows:
            rows.append(system.constraints.shared_out(row))
            terms.append(dot(system.comm, abs(rows[-1]), sizes))
        slopes = np.array([dot(system.comm, np.array(rows), d) for d in self._changes()])
        for column, size in zip(slopes.T, terms, strict=True):
            sketch.add_sums(column, size)
        found = self._matrices(sketch.null_space(slice(len(self._entries))))
        found[:, system.following.components] = 0.0
        return self._sorted(found / self._units[:, None] * self._columns)

    def _sorted(self, scaled: Array) -> Array:
        """A basis of some generators that are given in the fields' units."""
        count, shape = len(self._units), scaled.shape[1:]
        _, sizes, basis = np.linalg.svd(
            scaled.reshape(len(scaled), shape[0] * shape[1]), full_matrices=False
        )
        basis = basis[sizes > _NONE].reshape(-1, *shape)
        basis[abs(basis) < _NONE**1.5] = 0.0
        mix, sizes, _ = np.linalg.svd(basis[:, :, :count].reshape(len(basis), count**2))
        turning = int(np.sum(sizes > _NONE))
        turns, shifts = np.split(np.tensordot(mix.T, basis, 1), [turning])
        shifts[:, :, :count] = 0.0
        angles, mix = np.linalg.eigh(-np.einsum("aij,bji->ab", *[turns[:, :, :count]] * 2) / 2)
        turns = np.tensordot((mix / np.sqrt(np.where(angles > _NONE, angles, 1.0))).T, turns, 1)
        return np.concatenate([shifts, turns]) * self._units[:, None] / self._columns


def _vanishing(columns: Array) -> Array:
    """The combinations of the rows that are zero."""
    mix, sizes, _ = np.linalg.svd(columns)
    return mix[:, np.sum(sizes > _NONE) :].T
