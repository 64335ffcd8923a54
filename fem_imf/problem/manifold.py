"""Constraints beyond boundary values and masses, behind one interface.

`Manifold` returns a field to them, gives the variations that they allow, and adds their curvature
to the Hessian. An `Integral` is a dense row. `UnitLength` and multiplier fields are sparse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from fem_imf.algebra.followers import Kernel
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.solvers import EPSILON, SingularError
from fem_imf.algebra.sparse import LinearMap, each
from fem_imf.algebra.tangent import Spheres, Tangent
from fem_imf.errors import InputError, require_count, require_number
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.assembly import Functional
from fem_imf.problem.energy import Energy
from fem_imf.problem.forms import holds
from fem_imf.problem.unit_vectors import UnitVectors

if TYPE_CHECKING:
    from fem_imf.problem.system import System

_MOST_STEPS, _MOST_HALVINGS = 100, 300  # a guess in other units may be far too small
_KEPT = 0.1  # a Jacobian serves for as long as each step leaves no more than this of the misfit
_MET, _STALLED = 8 * EPSILON, 1e-11  # misfits, beside the terms that they are made of
_DEPENDENT = 1e-12  # the squared sine of the angle at which two constraints count as one


@dataclass(frozen=True)
class Integral:
    """The constraint functional(φ) = value, such as a norm, a volume or an area.

    Attributes:
        functional: Maps the field to a UFL functional, as an energy does.
        value: A number, or a scalar `fem.Constant`.
    """

    functional: Energy
    value: Any

    def __post_init__(self) -> None:
        if not isinstance(self.value, fem.Constant) or self.value.ufl_shape:
            require_number("The value of an Integral", self.value)


@dataclass(frozen=True)
class UnitLength:
    """The constraint that a vector has length one at every node, as a magnetisation has.

    Attributes:
        field: The number of a subspace of a mixed space. None is the whole field, or the only
            subspace that is a vector and has dynamics.
    """

    field: int | None = None

    def __post_init__(self) -> None:
        if self.field is not None:
            require_count("The field of a UnitLength", self.field, 0)


def checked_constraints(given: Any) -> tuple[list[Integral], list[UnitLength]]:
    """The user's `constraints`, by kind."""
    given = () if given is None else given if isinstance(given, list | tuple) else (given,)
    for constraint in given:
        if not isinstance(constraint, Integral | UnitLength):
            raise InputError(
                f"constraints holds Integral(functional, value) and UnitLength(), not "
                f"{constraint!r:.60}. Dirichlet conditions go in bcs."
            )
    return tuple([c for c in given if isinstance(c, kind)] for kind in (Integral, UnitLength))  # type: ignore[return-value]


class Unmet(Exception):
    """No field that meets the constraints was found. The message says why."""


@dataclass(frozen=True)
class Multipliers:
    """The force of each constraint at a field.

    Attributes:
        integrals: dF/d(value) of each `Integral`.
        lengths: For each free coefficient of a unit vector, the force along it, over its size.
        local: The local coefficients of all fields, with those of multiplier fields in place.
    """

    integrals: Array
    lengths: Array | None
    local: Array | None


class Manifold:
    """The fields that meet a problem's constraints. `local` is as in `System.load`."""

    def __init__(
        self,
        system: "System",
        integrals: Sequence[tuple[Functional, Any]],
        vectors: UnitVectors | None,
    ) -> None:
        self._system, self._space, self.vectors = system, system.space, vectors
        self.functionals = [functional for functional, _ in integrals]
        self.values = [value for _, value in integrals]
        self.flat = Tangent.of_masses(system.space)

    @property
    def curved(self) -> bool:
        """Whether there are any constraints. If not, every variation that keeps the masses fits."""
        return bool(self.functionals or self.vectors or self._system.following.constraining)

    @property
    def count(self) -> int:
        """The number of the constraints."""
        following = self._system.following
        sparse = following.constraining.count if following.constraining else 0
        return len(self.functionals) + (self.vectors.count if self.vectors else sparse)

    def tangent(self, x: Array, local: Array | None) -> Tangent:
        """The variations that they allow at a field.

        Raises:
            Unmet: The constraints are not independent there.
        """
        if not self.curved:
            return self.flat
        space, following = self._space, self._system.following
        sparse: Spheres | Kernel | None = self.vectors.spheres(x) if self.vectors else None
        if following.constraining:
            sparse = following.kernel(x, local)
        rows = self.rows(x, local)
        if not len(rows):
            return Tangent(space, rows, rows, sparse)
        if peak(space.comm, rows) == np.inf:
            raise Unmet("the derivative of an Integral is NaN there")
        felt = each(sparse.project_dual, rows) if sparse else rows
        directions = each(self._smoothing, felt)
        directions = each(sparse.project, directions) if sparse else directions
        gram = dot(space.comm, directions, rows)
        sizes = np.sqrt(abs(gram.diagonal()))
        whole = dot(space.comm, np.vstack([rows, felt]) ** 2, 1 / space.diagonal).reshape(2, -1)
        if np.any(whole[1] <= _DEPENDENT * whole[0]) or not sizes.all():
            raise Unmet(
                "an Integral, or a mean, has no slope there that the other constraints allow, as a "
                "norm has none at zero. Start from another field, or leave that constraint out"
            )
        if np.linalg.svd(gram / np.outer(sizes, sizes))[1].min() < _DEPENDENT:
            raise Unmet(
                "the constraints depend on each other, or on a conserved mass. Leave one out"
            )
        inverse = np.linalg.inv(gram / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
        return Tangent(space, rows, inverse @ directions, sparse)

    def rows(self, x: Array, local: Array | None) -> Array:
        """The derivative of each mass, and then of each integral."""
        rows = [self._system.full_gradient(x, functional, local) for functional in self.functionals]
        return np.vstack([self._space.mass_rows, *rows])

    @cached_property
    def _smoothing(self) -> LinearMap:
        """Turns a constraint's derivative into a smooth variation that changes it."""
        system, space = self._system, self._space
        integrands = (i.integrand() for f in self.functionals for i in f.form.integrals())
        walls = any(f.form.integrals_by_type("exterior_facet") for f in self.functionals)
        solve: LinearMap = space.solve_mass
        if walls or any(holds(term, system.phi, 1) for term in integrands):
            # Halfway, on a logarithmic scale, between the longest and the shortest wave.
            wave = np.sqrt(space.finest_wave) * np.pi / space.layout.length
            operator = Operator(space, space.layout.stiffness, tangent=self._unconstrained)
            inverse = invert(operator, wave, Metric.balanced(operator))
            solve = lambda b: space.fields.evenly(inverse, b)  # noqa: E731
        return lambda b: solve(b) / space.fields.spread(space.balance)

    @property
    def _unconstrained(self) -> Tangent:
        none = np.empty((0, self._space.size))
        return Tangent(self._space, none, none)

    def restored(self, x: Array, local: Array | None) -> Array:
        """A field near `x` that meets them to round-off and has its masses, by Newton's method.

        Raises:
            Unmet: None was found.
        """
        start, x, tangent = x, self._normalized(x), None
        if not (self.functionals or self._system.following.constraining or len(self.flat.rows)):
            return x
        try:
            misfits = self._misfits(x, start, local)
            for _ in range(_MOST_STEPS):
                if fresh := tangent is None:
                    tangent = self.tangent(x, local)
                    terms = self._terms(x, tangent)
                if (error := self._error(misfits, terms)) <= _MET:
                    return x
                step = self._newton(tangent, *misfits)
                for halvings in range(_MOST_HALVINGS if fresh and error > _STALLED else 1):
                    trial = self._normalized(x + step / 2**halvings)
                    ratio = self._error(after := self._misfits(trial, start, local), terms) / error
                    if better := ratio < 1 - 0.1 / 2**halvings:
                        x, misfits = trial, after
                    if better or abs(ratio - 1) < _STALLED:
                        break
                if fresh and error < _STALLED and not ratio < 0.5:
                    return x
                if fresh and not better:
                    break
                if not ratio < _KEPT:
                    tangent = None
        except SingularError:
            raise Unmet(self._system.following.dependence) from None
        raise Unmet(self._shortfall(misfits[0]))

    def _normalized(self, x: Array) -> Array:
        if self.vectors is None:
            return x
        if (unit := self.vectors.normalized(x)) is None:
            raise Unmet(
                "a vector that must have unit length is zero at some node. Give it a direction "
                "everywhere"
            )
        return unit

    def _misfits(self, x: Array, start: Array, local: Array | None) -> tuple[Array, Array]:
        system = self._system
        values = [system.energy(x, functional, local) for functional in self.functionals]
        masses = dot(system.comm, self._space.mass_rows, x - start)
        return np.append(masses, values - self._targets), system.following.misfit(x, local)

    @property
    def _targets(self) -> Array:
        return np.array([float(getattr(value, "value", value)) for value in self.values])

    def _terms(self, x: Array, tangent: Tangent) -> tuple[Array, Array]:
        """The size of what is summed in each constraint."""
        system = self._system
        dense = total(system.comm, abs(tangent.rows) @ abs(x))
        dense[len(dense) - len(self.values) :] += abs(self._targets)
        if not isinstance(tangent.sparse, Kernel):
            return dense, np.empty(0)
        sizes = system.space.layout.fields.spread(system.sizes(x)) * np.ones(len(system.lift))
        return dense, tangent.sparse.coupling.magnitude(sizes)

    def _error(self, misfits: tuple[Array, Array], terms: tuple[Array, Array]) -> float:
        ratios = np.concatenate(misfits) / np.maximum(np.concatenate(terms), 1e-300)
        return peak(self._space.comm, ratios)

    def _newton(self, tangent: Tangent, dense: Array, sparse: Array) -> Array:
        step = np.zeros(self._space.size)
        if isinstance(tangent.sparse, Kernel):
            step = tangent.sparse.restoring(sparse)
        return step - (dense + dot(self._space.comm, tangent.rows, step)) @ tangent.directions

    def _shortfall(self, dense: Array) -> str:
        reached = self._targets + dense[len(dense) - len(self.values) :]
        found = ", ".join(
            f"{a:.6g} for {b:.6g}" for a, b in zip(reached, self._targets, strict=True)
        )
        return (
            f"the constraints cannot be met{found and f': the integrals came to {found}'}. Check "
            "that some field meets them all, with the boundary values and means, and start nearer "
            "to one"
        )

    def multipliers(self, x: Array, local: Array | None, tangent: Tangent, g: Array) -> Multipliers:
        """Those that balance as much of the energy's gradient `g` as can be."""
        dense = dot(self._space.comm, g, tangent.directions)
        rest, lengths = g - dense @ tangent.rows, None
        if self.vectors is not None:
            lengths = self.vectors.multipliers(x, rest)
        elif isinstance(tangent.sparse, Kernel):
            local = local + tangent.sparse.coupling.group.numbering.expand(
                tangent.sparse.multipliers(rest)
            )
        return Multipliers(dense[len(self._space.mass_rows) :], lengths, local)

    def reaction(self, x: Array, multipliers: Multipliers) -> Array:
        """What integrals and unit vectors add to the gradient anywhere, with these forces."""
        force = (
            -multipliers.integrals @ self.rows(x, multipliers.local)[len(self._space.mass_rows) :]
        )
        return force if multipliers.lengths is None else force - multipliers.lengths * x

    def work(self, x: Array, multipliers: Multipliers) -> float:
        """What the integrals' forces do on the way to a field that does not meet them."""
        values = [self._system.energy(x, f, multipliers.local) for f in self.functionals]
        return float(multipliers.integrals @ (values - self._targets))

    def with_curvature(
        self, hessian: Operator, x: Array, tangent: Tangent, multipliers: Multipliers
    ) -> Operator:
        """The Hessian on the constraints, from that of the energy."""
        layout = self._space.layout
        for force, functional in zip(multipliers.integrals, self.functionals, strict=True):
            hessian += -float(force) * self._system.hessian(x, functional, multipliers.local)
        if multipliers.lengths is not None:
            hessian += Operator(
                self._space, layout.pattern.diagonal(layout.free, -multipliers.lengths)
            )
        return replace(hessian, tangent=tangent)
