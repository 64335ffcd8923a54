"""A problem's continuous symmetries, as variations of a field.

They are proposals. A search holds them apart, and the check decides what is left out of the index.
"""

import itertools
from collections.abc import Iterator, Sequence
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
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, together, total
from fem_imf.problem.affine import AffineMaps, change
from fem_imf.problem.energy import Energy
from fem_imf.problem.forms import require_own_mesh
from fem_imf.problem.invariance import Forces, MovedEnergy, data_motions, untwisted, wall_motions
from fem_imf.problem.motions import domain_motions, rotations_beyond, velocities
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale
from fem_imf.problem.system import System

#: Below this strength a generator may be no more than discretisation error.
CLEAR = 0.05
#: Below this one it is round-off.
FAINT = 1e-5
_MOST_FIELDS = 50  # that are tried, to tell symmetries from chance
_PROJECTION = 1e-11  # the error of a generator, from its solve with the mass matrix


@dataclass
class _Generator:
    """A symmetry of the components. It is `exact` if the function space holds its change as it is.

    Its `action` is the form of a named one, or the matrix of an affine one.
    """

    action: Any
    exact: bool
    size: float | None = None


@dataclass(frozen=True)
class _Proposals:
    """Rigid motions, how the components turn with each, and symmetries of the components alone."""

    motions: Array
    twists: Array
    internal: list[_Generator]


class Symmetries:
    """The rigid motions of a problem, and its internal symmetries: affine ones, and named ones.

    Attributes:
        proven: Whether the mesh's vertices prove that the motions fit the domain.
    """

    def __init__(self, system: System, named: Sequence[Energy]) -> None:
        self._system = system
        self._given = [self._compile(generator) for generator in named]
        self._of_domain = domain_motions(system)
        self.proven = self._of_domain.proven
        self._forces = Forces(system)
        self._moved = MovedEnergy(system, self._forces)
        self._screened: _Proposals | None = None

    def _compile(self, generator: Energy) -> _Generator:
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
        exact &= estimate_total_polynomial_degree(change) <= system.components.degree
        return _Generator(self._form(change), exact)

    def _form(self, change: Any) -> Any:
        assembler = self._system.assembler
        return assembler.compile(assembler.weight * ufl.inner(change, assembler.test) * ufl.dx)

    def refresh(self) -> None:
        """Look at the energy's coefficients again, since the user may have changed them."""
        self._screened = None
        for generator in self._given:
            generator.size = None

    def _screen(self, point: Point) -> _Proposals:
        """The proposals that hold at a field of no symmetry, near the first one that a task met."""
        if self._screened is None:
            self._screened = self._proposals(point)
        return self._screened

    def _proposals(self, point: Point) -> _Proposals:
        system, count = self._system, self._system.components.count
        fitting, named = data_motions(system, self._of_domain.matrices), self._given
        motions = wall_motions(system, fitting, system.lift)
        # One scalar can only be shifted, which costs nothing only if no term holds its value.
        affine = count > 1 or not point.scale.error(point.hessian(point.scale.units * system.even))
        if not (affine or self._moved.may_change(motions) or any(g.exact for g in named)):
            return _Proposals(motions, np.zeros((len(motions), count, count)), named)
        fields = self._generic(point)
        generic = next(fields)
        generic, affine = generic if generic.finite else point, affine and generic.finite
        self._forces.balance(point)
        motions = self._moved.keeps(generic, motions, point)
        named = [g for g in named if not g.exact or self._is_level(generic, g, point)]
        twists = np.zeros((len(motions), count, count))
        if affine:
            others = rotations_beyond(fitting, motions) if count > 1 else motions[:0]
            fields = (field for field in itertools.chain([generic], fields) if field.finite)
            maps = AffineMaps(self._forces, self._moved, fields, point, others)
            for motion, twist in zip(others, maps.twists() if len(others) else (), strict=True):
                if twist is not None and self._keeps_twisted(generic, motion, twist, point):
                    motions, twists = np.vstack([motions, [motion]]), np.vstack([twists, [twist]])
            found = [_Generator(matrix, True) for matrix in maps.generators()]
            named = found + [g for g in named if not self._is_among(generic, g, found)]
        return _Proposals(motions, twists, named)

    def _generic(self, point: Point) -> Iterator[Point]:
        """Fields of no symmetry near a point."""
        system = self._system
        smooth = system.wave + system.variation(np.ones(len(system.geometry.points)))
        for seed in range(_MOST_FIELDS):
            rough = (1.0 if seed else 0.1) * system.noise(4 + 100 * seed)
            yield point.moved_within(point.scale.units * (smooth + rough) / 8)

    def _keeps_twisted(self, point: Point, motion: Array, twist: Array, near: Point) -> bool:
        """Whether a rotation keeps the energy and Dirichlet values, if the components turn too."""
        system, size = self._system, np.sum(motion**2)
        level = wall_motions(system, motion[None], untwisted(system, motion, twist, point.local))
        kept = self._moved.keeps(point, level, near, lambda m: np.sum(m * motion) / size * twist)
        return len(kept) > 0

    def _is_level(self, point: Point, generator: _Generator, near: Point) -> bool:
        """Whether the energy has no slope along a generator."""
        change, comm = self._change(generator, point.x, point.start), self._system.comm
        noise = 10 * near.scale.round_off + _PROJECTION * abs(point.gradient)
        return abs(dot(comm, point.gradient, change)) <= dot(comm, noise, abs(change))

    def _is_among(self, point: Point, generator: _Generator, others: list[_Generator]) -> bool:
        """Whether a generator adds no direction to some others."""
        changes = np.array([self._change(g, point.x, point.start) for g in (generator, *others)])
        metric, comm = Metric.balanced(point.hessian), self._system.comm
        ranks = (len(orthonormalize(comm, metric, block)) for block in (changes, changes[1:]))
        return bool(others) and len(set(ranks)) == 1

    def motions(self, point: Point) -> Array:
        """The rigid motions that are proposed."""
        return self._screen(point).motions

    def twist(self, motion: Array) -> Array | None:
        """The matrix with which the components turn under a proposed motion, if they do."""
        found = self._screened
        if found is None or not found.twists.any():
            return None
        amounts = motion.ravel() @ np.linalg.pinv(found.motions.reshape(len(found.motions), -1))
        return np.tensordot(amounts, found.twists, 1)

    def confirmed_motions(self, point: Point) -> Array:
        """Those that leave the gradient at this very point unchanged."""
        return self._moved.keeps(point, self.motions(point), point, self.twist)

    def has_internal(self, point: Point, *, inexact: bool = False) -> bool:
        """Whether any internal symmetry is proposed; or any that the space holds only roughly."""
        return any(not (inexact and generator.exact) for generator in self._screen(point).internal)

    def affine(self, point: Point) -> list[Array]:
        """The matrices of the affine ones; see `AffineMaps`."""
        return [g.action for g in self._screen(point).internal if isinstance(g.action, np.ndarray)]

    @cached_property
    def _transport(self) -> tuple[Any, Any]:
        system, gdim = self._system, self._system.geometry.gdim
        spin = fem.Constant(system.V.mesh, np.zeros((gdim, gdim)))
        drift = fem.Constant(system.V.mesh, np.zeros(gdim))
        velocity = ufl.dot(spin, ufl.SpatialCoordinate(system.V.mesh)) + drift
        return self._form(ufl.dot(ufl.grad(system.phi), velocity)), (spin, drift)

    def _projected(self, form: Any, less: Array | float = 0.0) -> Array:
        space = self._system.space
        source = space.layout.free.restrict(self._system.assembler.vector(form) - less)
        return space.project(space.solve_mass(source))

    def _change(self, generator: _Generator, x: Array, others: Array | None) -> Array:
        system = self._system
        if isinstance(generator.action, np.ndarray):
            local = change(system, generator.action, system.local(x))
            return system.space.project(system.constraints.free_values(local))
        system.load(x, local=others)
        return self._projected(generator.action)

    def transport(self, x: Array, motion: Array) -> Array:
        """ξ·∇φ, less what the components turn by, projected onto the variations."""
        system, geometry = self._system, self._system.geometry
        form, (spin, drift) = self._transport
        spin.value = motion[:, :-1] / geometry.length
        drift.value = motion[:, -1] - spin.value @ geometry.centre
        system.load(x)
        if (twist := self.twist(motion)) is None:
            return self._projected(form)
        layout = system.space.layout
        turned = self._forces.pulled_back(twist.T, system.local(x)) / geometry.length
        return self._projected(form, layout.pattern.multiply(layout.mass, turned))

    def internal(self, point: Point) -> Array:
        """The infinitesimal change of a field under each internal symmetry, as rows."""
        changes = [self._change(g, point.x, point.start) for g in self._screen(point).internal]
        return np.reshape(changes, (len(changes), len(point.x)))

    def _per_radian(self, point: Point, scale: Scale, which: int, change: Array) -> Array:
        """An internal generator in a natural unit, whatever factor it was written with."""
        generator = self._screen(point).internal[which]
        if generator.size is None or isinstance(generator.action, np.ndarray):
            # What it does to a field of the size of its amplitudes. For a form, that is costly.
            varied = point.x + scale.units * self._system.wave
            generator.size = scale.size(self._change(generator, varied, point.start))
        size = max(generator.size if np.isfinite(generator.size) else 0.0, scale.size(change))
        return change / (size or 1.0)

    def generators(
        self, point: Point, scale: Scale, motions: Array | None = None, least: float = CLEAR
    ) -> Array:
        """The directions in which the symmetries move a field, orthonormal in the scale's metric.

        Args:
            point: The field.
            scale: Its units.
            motions: Take these motions alone, and no internal symmetry.
            least: The share of the field's variation that a direction must stand for.
        """
        system, comm = self._system, self._system.comm
        space, geometry, layout = system.space, system.geometry, system.space.layout
        named = self.internal(point) if motions is None else np.empty((0, space.size))
        motions = self.motions(point) if motions is None else motions
        if not len(motions) and not len(named):
            return named
        # Strengths count each field in its own amplitude, so that a soft one is not overlooked.
        local = system.local(point.x) / layout.fields.spread(scale.amplitudes)
        slope = total(comm, local @ layout.pattern.multiply(layout.stiffness, local))
        slope = max(np.sqrt(abs(slope) / space.volume), 1 / geometry.length)
        vectors = [self._per_radian(point, scale, k, change) for k, change in enumerate(named)]
        weights = system.node_weights / space.volume
        for motion in motions:
            squares = np.sum(velocities(system, motion[None], geometry.points)[0] ** 2, axis=1)
            speed = np.sqrt(abs(total(comm, weights @ squares)))
            if speed > 1e-8:
                vectors.append(self.transport(point.x, motion) / (speed * slope))
        block = point.tangent.adopt(np.reshape(vectors, (len(vectors), space.size)))
        even = block / scale.units
        values, mix = np.linalg.eigh(dot(comm, even, each(space.mass, even)) / space.volume)
        return orthonormalize(comm, scale.metric, mix[:, values > least**2].T @ block)
