"""Motions of fields without dynamics that cost no energy, and the means that the user holds.

A free body can be moved, and a potential can be shifted. A spring at one coefficient for each such
motion makes their block regular, and carries no force.
"""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.followers import Coupling
from fem_imf.algebra.sketch import Sketch
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, peak, total

if TYPE_CHECKING:
    from fem_imf.problem.system import System

_FREE = 1e-13  # the force on a motion, beside its terms, that counts as none
_BALANCED = 1e-9  # a net force, beside its terms, that counts as none


class Gauge:
    """Finds those motions at a field, and gives the followers their springs and rows.

    Attributes:
        components: The followers' components.
        name: Their fields, in words.

    Raises:
        InputError: A net force acts along a motion.
    """

    def __init__(
        self, system: "System", components: Array, coupling: Coupling, x: Array, local: Array
    ) -> None:
        self._system, self._coupling, self.components = system, coupling, components
        self._group = group = coupling.group
        self.name, self._eliminated = (
            system.dynamics.name(components),
            peak(system.comm, coupling.own) > 0,
        )
        self._means = system.dynamics.means[components]
        self._weights = group.numbering.restrict(system.weights)
        self._held = held = np.flatnonzero(~np.isnan(self._means) & (group.fields.sizes > 0))
        group.rows = self._block([group.fields.only(k, self._weights) for k in held])
        forces = system.local_gradient(x, local=local)
        self._shifts, self._rotations = self._free_shifts(), []  # type: ignore[var-annotated]
        turns = self._free_turns(local, forces)
        constants = [group.fields.only(k, 1.0) for k in np.flatnonzero(group.fields.sizes)]
        group.motions = self._block([*constants, *self._rotations])
        shares = abs(dot(system.comm, self._shifts, group.rows))
        # A mean takes the place of one spring on its field.
        taken = [int(column.argmax()) for column in shares.T if column.any()]
        group.pins = self._pins(np.vstack([self._shifts, turns]))
        group.released = np.isin(np.arange(len(group.pins)), taken)
        self._loose = self._shifts[~shares.any(axis=1)]
        self._require_balance(np.vstack([self._loose, turns]), forces, local)

    def _block(self, rows: list[Array]) -> Array:
        return np.reshape(rows, (len(rows), self._group.numbering.size))

    def _response(self, motion: Array) -> tuple[Array, Array]:
        """The change of the forces that decide whether a motion is free, and its round-off."""
        group, coupling, space = self._group, self._coupling, self._system.space
        local = group.numbering.expand(motion)
        if self._eliminated:
            own = group.numbering.restrict(group.own.multiply(coupling.own, local))
            return own, coupling.magnitude(abs(local))
        return space.project_dual(coupling.matrix.transposed(motion)), coupling.reaction(abs(local))

    def _free_shifts(self) -> Array:
        """A constant in one field on one piece of the mesh."""
        system, group = self._system, self._group
        pieces = group.numbering.largest(system.pieces[0])
        shifts = []
        for piece in np.unique(np.concatenate(system.comm.allgather(np.unique(pieces)))):
            change, terms = self._response(shift := 1.0 * (pieces == piece))
            if not system.comm.allreduce(bool(np.any(abs(change) > _FREE * terms))):
                shifts.append(shift)
        return self._block(shifts)

    def _free_turns(self, local: Array, forces: Array) -> Array:
        """Rotations of a displacement, infinitesimal or finite, about any point."""
        system, group, found = self._system, self._group, []
        for vector in self._vectors():
            table, points = (
                system.components.table(vector),
                system.components.family_of(vector[0]).geometry.points,
            )
            for finite in (False, True):
                motions, changes = [], []
                arms = points - system.geometry.centre + finite * local[table]
                for i, j in itertools.combinations_with_replacement(range(len(vector)), 2):
                    motion, turned = np.zeros((2, len(local)))
                    if i == j:
                        motion[table[:, i]] = system.geometry.length
                    else:
                        motion[table[:, i]], motion[table[:, j]] = -arms[:, j], arms[:, i]
                        turned[table[:, i]], turned[table[:, j]] = (
                            forces[table[:, j]],
                            -forces[table[:, i]],
                        )
                    motions.append(group.numbering.largest(motion))
                    self._rotations += motions[-1:] if i != j and not finite else []
                    changes.append(
                        self._response(motions[-1])[0] + finite * group.numbering.restrict(turned)
                    )
                sizes = self._coupling.magnitude(
                    system.geometry.length * np.isin(system.components.labels, vector)
                )
                sketch = Sketch(system.comm)
                sketch.add(changes, sizes + abs(group.numbering.restrict(forces)))
                free = sketch.null_space() @ np.array(motions)
                # What is left beyond the shifts.
                free = (
                    free
                    - dot(system.comm, free, self._shifts)
                    / total(system.comm, self._shifts.sum(axis=1))
                    @ self._shifts
                )
                values, mix = np.linalg.eigh(
                    dot(system.comm, free, free) / system.geometry.length**2
                )
                if (turning := values > 1e-12).any():
                    found += list(mix[:, turning].T @ free)
                    break
        return self._block(found)

    def _vectors(self) -> Iterator[Array]:
        """The components of each vector field that could be a displacement."""
        system, gdim = self._system, self._system.geometry.gdim
        for part in system.components.parts if self._eliminated and gdim > 1 else ():
            own = np.intersect1d(part.components, self.components)
            if len(own) == gdim:
                yield own

    def _pins(self, motions: Array) -> Array:
        """A coefficient for each motion, by Gaussian elimination, whatever the partition."""
        system, pins = self._system, []
        ties = 1 + 1e-3 * self._group.numbering.largest(system.local_noise(8))
        for k in range(len(motions)):
            scores = abs(motions[k]) * ties
            best = total(system.comm, scores.max(initial=0.0), MPI.MAX)
            pin = np.zeros(len(scores))
            has = bool(np.any(scores == best))
            if system.comm.allreduce(system.comm.rank if has else -1, MPI.MAX) == system.comm.rank:
                pin[scores.argmax()] = 1.0
            there = dot(system.comm, motions, pin)
            motions = motions - np.outer(there / there[k] * (np.arange(len(there)) > k), motions[k])
            pins.append(pin)
        return self._block(pins)

    def _require_balance(self, motions: Array, shares: Array, local: Array) -> None:
        system, coupling, group = self._system, self._coupling, self._group
        forces = group.numbering.restrict(shares)
        # The forces of a uniform stress show only before periodic sides are joined.
        terms = group.numbering.restrict(abs(shares)) + 1e-4 * coupling.magnitude(abs(local))
        for motion in motions:
            net, size = dot(system.comm, motion, forces), dot(system.comm, abs(motion), terms)
            felt = False
            if self._eliminated and not peak(system.comm, motion * (motion - 1)):  # a shift
                pull = system.space.project_dual(coupling.matrix.transposed(motion))
                sizes = coupling.reaction(group.numbering.expand(motion))
                felt = peak(system.comm, pull) > _BALANCED * peak(system.comm, sizes)
            if felt or abs(net) > _BALANCED * size:
                name = system.dynamics.name(self.components[group.fields.peaks(motion) > 0])
                raise InputError(
                    f"Nothing holds {name} in place, and a net force or charge acts on it, so it "
                    "has no extremum. Fix it on a boundary, balance the load, or give it a mean=, "
                    "which adds a uniform background."
                )

    def unbalanced(self, forces: Array) -> Array:
        """The forces on the followers, less what their means balance."""
        rows = self._group.rows
        if not len(rows):
            return forces
        sums = self._group.fields.sums(forces)[self._held]
        return forces - sums / total(self._system.comm, rows.sum(axis=1)) @ rows

    def with_means(self, local: Array) -> Array:
        """Local coefficients, shifted to the means that are held."""
        system, group = self._system, self._group
        if not len(self._held):
            return local
        lacking = np.nan_to_num(self._means) * group.local.sums(system.weights)
        lacking -= group.local.sums(system.weights * local)
        shifts = np.zeros(len(lacking))
        shifts[self._held] = lacking[self._held] / group.fields.sums(self._weights)[self._held]
        return local + group.numbering.expand(
            group.fields.spread(shifts) * np.ones(len(self._weights))
        )

    def centred(self, local: Array) -> Array:
        """Local coefficients, with a mean of zero along each shift that is free."""
        system, expand = self._system, self._group.numbering.expand
        for shift in map(expand, self._loose):
            moment, volume = dot(system.comm, np.array([local, shift]), shift * system.weights)
            local = local - moment / volume * shift
        return local
