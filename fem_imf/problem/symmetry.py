"""The generators of a problem's continuous symmetries, as variations of a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, together, total
from fem_imf.problem.energy import Energy
from fem_imf.problem.motions import domain_motions, energy_motions, surely_round, turns, velocities
from fem_imf.problem.system import System

#: Below this strength a generator may be no more than discretisation error.
CLEAR = 0.05


@dataclass(frozen=True)
class Generators:
    """L²-orthonormal variations along a field's symmetry orbit.

    Attributes:
        vectors: One in each row.
        strengths: How much of the field's variation each stands for, from 0 to about 1.
    """

    vectors: Array
    strengths: Array

    @property
    def clear(self) -> Array:
        """Those that surely move the field."""
        return self.vectors[self.strengths > CLEAR]


class Symmetries:
    """The rigid motions of a problem, and the symmetries that its user named."""

    def __init__(self, system: System, named: Sequence[Energy]) -> None:
        self._system = system
        if not isinstance(named, list | tuple):
            named = (named,)  # type: ignore[assignment]
        self._named = [self._compile(generator) for generator in named]
        self.has_named = bool(self._named)
        self._of_domain = domain_motions(system)
        #: Whether a rotation of the domain may be a symmetry only roughly.
        self.approximate = turns(self._of_domain) and not surely_round(system)
        self._motions: Array | None = None

    def _compile(self, generator: Energy) -> Any:
        system = self._system
        with together(system.comm):
            change = ufl.as_ufl(generator(system.phi)) if callable(generator) else None
        if getattr(change, "ufl_shape", None) != system.phi.ufl_shape:
            raise InputError(
                "Each of symmetries maps the field to its infinitesimal change, a UFL expression "
                "of the same shape, such as lambda phi: as_vector([-phi[1], phi[0]])."
            )
        return system.assembler.compile(ufl.inner(change, system.assembler.test) * ufl.dx)

    def refresh(self) -> None:
        """Look at the energy's coefficients again, since the user may have changed them."""
        self._motions = None

    def motions(self, x: Array) -> Array:
        """The rigid motions that are symmetries; `x` is any field at which the energy is finite."""
        if self._motions is None:
            self._system.load(x)
            self._motions = energy_motions(self._system, self._of_domain)
        return self._motions

    @cached_property
    def _transport(self) -> tuple[Any, Any]:
        system, gdim = self._system, self._system.geometry.gdim
        spin = fem.Constant(system.V.mesh, np.zeros((gdim, gdim)))
        drift = fem.Constant(system.V.mesh, np.zeros(gdim))
        velocity = ufl.dot(spin, ufl.SpatialCoordinate(system.V.mesh)) + drift
        change = ufl.dot(ufl.grad(system.phi), velocity)
        form = system.assembler.compile(ufl.inner(change, system.assembler.test) * ufl.dx)
        return form, (spin, drift)

    def _projected(self, form: Any) -> Array:
        space = self._system.space
        source = space.layout.free.restrict(self._system.assembler.vector(form))
        return space.project(space.solve_mass(source))

    def transport(self, x: Array, motion: Array) -> Array:
        """ξ·∇φ, projected onto the variations."""
        geometry = self._system.geometry
        form, (spin, drift) = self._transport
        spin.value = motion[:, :-1] / geometry.length
        drift.value = motion[:, -1] - spin.value @ geometry.centre
        self._system.load(x)
        return self._projected(form)

    def named(self, x: Array) -> Array:
        """The infinitesimal change of a field under each named symmetry, as rows."""
        self._system.load(x)
        return np.reshape(
            [self._projected(form) for form in self._named], (len(self._named), len(x))
        )

    def generators(self, x: Array, amplitude: float) -> Generators:
        """The directions in which the symmetries move a field, given the problem's amplitude."""
        system, comm = self._system, self._system.comm
        space, geometry, motions = system.space, system.geometry, self.motions(x)
        if not len(motions) and not self._named:
            return Generators(np.empty((0, space.size)), np.empty(0))
        system.load(x)
        local, layout = system.phi.x.array, space.layout
        slope = local @ layout.pattern.multiply(layout.stiffness, local)
        slope, volume = total(comm, np.array([slope, system.weights.sum()]))
        typical = amplitude * np.sqrt(volume)
        vectors = list(self.named(x) / typical)
        typical = max(np.sqrt(abs(slope)), typical / geometry.length)
        for motion in motions:
            squares = np.sum(velocities(system, motion[None], geometry.points)[0] ** 2, axis=1)
            weights = system.weights.reshape(-1, layout.components).sum(axis=1)
            speed = np.sqrt(abs(total(comm, weights @ squares)) / volume)
            if speed > 1e-8:
                vectors.append(self.transport(x, motion) / (speed * typical))
        block = np.reshape(vectors, (len(vectors), space.size))
        values, mix = np.linalg.eigh(dot(comm, block, each(space.mass, block)))
        kept = values > 1e-10
        strengths = np.sqrt(values[kept])
        return Generators((mix[:, kept] / strengths).T @ block, strengths)
