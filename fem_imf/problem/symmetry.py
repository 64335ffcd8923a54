"""A problem's continuous symmetries, as variations of a field.

They are proposals. A search holds them apart, and the check decides what is left out of the index.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.classes import CompoundDerivative
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.algebra.eigen import orthonormalize
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, together, total
from fem_imf.problem.energy import Energy
from fem_imf.problem.forms import require_own_mesh
from fem_imf.problem.invariance import MovedEnergy, data_motions
from fem_imf.problem.motions import domain_motions, velocities
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale
from fem_imf.problem.system import System

#: Below this strength a generator may be no more than discretisation error.
CLEAR = 0.05
#: Below this one it is round-off.
FAINT = 1e-5
_PROJECTION = 1e-11  # the error of a generator, from its solve with the mass matrix


@dataclass
class _Named:
    """A generator that the user named. It is `exact` if the function space holds it as it is."""

    form: Any
    exact: bool
    size: float | None = None


class Symmetries:
    """The rigid motions of a problem, and the symmetries that its user named.

    Attributes:
        proven: Whether the mesh's vertices prove that the motions fit the domain.
    """

    def __init__(self, system: System, named: Sequence[Energy]) -> None:
        self._system = system
        if not isinstance(named, list | tuple):
            named = (named,)  # type: ignore[assignment]
        self._given = [self._compile(generator) for generator in named]
        self._of_domain = domain_motions(system)
        self.proven = self._of_domain.proven
        self._moved = MovedEnergy(system)
        self._screened: tuple[Array, list[_Named]] | None = None

    def _compile(self, generator: Energy) -> _Named:
        system = self._system
        with together(system.comm):
            change = ufl.as_ufl(generator(system.phi)) if callable(generator) else None
        if getattr(change, "ufl_shape", None) != system.phi.ufl_shape:
            raise InputError(
                "Each of symmetries maps the field to its infinitesimal change, a UFL expression "
                "of the same shape, such as lambda phi: as_vector([-phi[1], phi[0]])."
            )
        terms = list(unique_pre_traversal(change))
        require_own_mesh(terms, system.V.mesh, "A symmetry")
        exact = not any(isinstance(term, CompoundDerivative) for term in terms)
        exact &= estimate_total_polynomial_degree(change) <= system.V.ufl_element().degree
        form = system.assembler.compile(ufl.inner(change, system.assembler.test) * ufl.dx)
        return _Named(form, exact)

    def refresh(self) -> None:
        """Look at the energy's coefficients again, since the user may have changed them."""
        self._screened = None
        for generator in self._given:
            generator.size = None

    def _screen(self, point: Point) -> tuple[Array, list[_Named]]:
        """The proposals that hold at a field of no symmetry, near the first one that a task met."""
        if self._screened is None:
            system = self._system
            motions, named = data_motions(system, self._of_domain.matrices), self._given
            if self._moved.may_change(motions) or any(generator.exact for generator in named):
                uniform = system.variation(np.ones(len(system.geometry.points)))
                nudge = point.scale.units * (system.wave + uniform + 0.1 * system.noise(4)) / 8
                generic = point.moved_within(nudge)
                generic = generic if generic.finite else point
                motions = self._moved.keeps(generic, motions, point)
                named = [g for g in named if not g.exact or self._is_level(generic, g, point)]
            self._screened = motions, named
        return self._screened

    def _is_level(self, point: Point, generator: _Named, near: Point) -> bool:
        """Whether the energy has no slope along a generator."""
        self._system.load(point.x)
        change, comm = self._projected(generator.form), self._system.comm
        noise = 10 * near.scale.round_off + _PROJECTION * abs(point.gradient)
        return abs(dot(comm, point.gradient, change)) <= dot(comm, noise, abs(change))

    def motions(self, point: Point) -> Array:
        """The rigid motions that are proposed."""
        return self._screen(point)[0]

    def confirmed_motions(self, point: Point) -> Array:
        """Those that leave the gradient at this very point unchanged."""
        return self._moved.keeps(point, self.motions(point), point)

    def has_named(self, point: Point, *, inexact: bool = False) -> bool:
        """Whether any named symmetry is proposed; or any that the space holds only roughly."""
        return any(not (inexact and generator.exact) for generator in self._screen(point)[1])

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

    def named(self, point: Point) -> Array:
        """The infinitesimal change of a field under each named symmetry, as rows."""
        generators = self._screen(point)[1]
        self._system.load(point.x)
        changes = [self._projected(generator.form) for generator in generators]
        return np.reshape(changes, (len(changes), len(point.x)))

    def _per_radian(self, point: Point, scale: Scale, which: int, change: Array) -> Array:
        """A named generator in a natural unit, whatever factor the user wrote it with."""
        generator = self._screen(point)[1][which]
        if generator.size is None:  # what it does to a field of the size of its amplitudes
            self._system.load(point.x + scale.units * self._system.wave)
            generator.size = scale.size(self._projected(generator.form))
        size = max(generator.size if np.isfinite(generator.size) else 0.0, scale.size(change))
        return change / (size or 1.0)

    def generators(
        self, point: Point, scale: Scale, motions: Array | None = None, least: float = CLEAR
    ) -> Array:
        """The directions in which the symmetries move a field, orthonormal in the scale's metric.

        Args:
            point: The field.
            scale: Its units.
            motions: Take these motions alone, and no named symmetry.
            least: The share of the field's variation that a direction must stand for.
        """
        system, comm = self._system, self._system.comm
        space, geometry, layout = system.space, system.geometry, system.space.layout
        named = self.named(point) if motions is None else np.empty((0, space.size))
        motions = self.motions(point) if motions is None else motions
        if not len(motions) and not len(named):
            return named
        # Strengths count each field in its own amplitude, so that a soft one is not overlooked.
        local = system.local(point.x) / layout.fields.spread(scale.amplitudes)
        slope = total(comm, local @ layout.pattern.multiply(layout.stiffness, local))
        slope = max(np.sqrt(abs(slope) / space.volume), 1 / geometry.length)
        vectors = [self._per_radian(point, scale, k, change) for k, change in enumerate(named)]
        weights = system.weights.reshape(-1, space.fields.count)[:, 0] / space.volume
        for motion in motions:
            squares = np.sum(velocities(system, motion[None], geometry.points)[0] ** 2, axis=1)
            speed = np.sqrt(abs(total(comm, weights @ squares)))
            if speed > 1e-8:
                vectors.append(self.transport(point.x, motion) / (speed * slope))
        block = np.reshape(vectors, (len(vectors), space.size))
        even = block / scale.units
        values, mix = np.linalg.eigh(dot(comm, even, each(space.mass, even)) / space.volume)
        return orthonormalize(comm, scale.metric, mix[:, values > least**2].T @ block)
