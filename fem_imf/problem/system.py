"""A problem in discrete form: an energy and its derivatives as functions of free coefficients."""

import weakref
from dataclasses import replace
from functools import cached_property
from operator import is_
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import invert, smoother
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError, UndefinedHessian
from fem_imf.interrupts import stop_if_interrupted
from fem_imf.parallel import Array, comm_of, dot, peak, refuse_if
from fem_imf.problem.assembly import Assembler, Functional
from fem_imf.problem.body import Body
from fem_imf.problem.components import Components
from fem_imf.problem.constraints import Constraints
from fem_imf.problem.definition import Definition
from fem_imf.problem.dynamics import H_MINUS_1, Dynamics
from fem_imf.problem.energy import Energy
from fem_imf.problem.following import Following
from fem_imf.problem.forms import Unknown, is_ruled_alike, mixed_form, quadrature
from fem_imf.problem.grid import Grids
from fem_imf.problem.layout import laid_out
from fem_imf.problem.manifold import Manifold, checked_constraints
from fem_imf.problem.periodic import is_translation
from fem_imf.problem.unit_vectors import UnitVectors, unit_components
from fem_imf.problem.weight import checked_weight


class System:
    """What the algorithms see of a `Problem`. Every method is collective.

    Its vectors hold the free coefficients of the fields that have dynamics, and a *field* is one
    scalar component of those. A *local* array is that of a `Function`, and has all fields.
    """

    def __init__(self, V: Any, definition: Definition) -> None:
        self.V, self.comm = V, comm_of(V.mesh)
        PETSc.garbage_cleanup(self.comm)
        self.components = components = Components(V)
        self.dynamics = dynamics = Dynamics.checked(
            components, definition.metric, definition.mean, definition.mobility
        )
        integrals, lengths = checked_constraints(definition.constraints)
        vectors = unit_components([length.field for length in lengths], components, dynamics)
        self.phi, self.geometry = Unknown(V, components), components.families[0].geometry
        forms = [mixed_form(definition.pinned(definition.energy), self.phi, "The energy")]
        forms += [
            mixed_form(definition.pinned(integral.functional), self.phi, "An Integral")
            for integral in integrals
        ]
        self._moving = np.isin(components.labels, dynamics.moving)
        self.constraints = Constraints(
            V, components, self._moving, definition.bcs, definition.periodic
        )
        self.assembler = self._assembler(forms, definition)
        self.total, *held = (Functional(self.assembler, self.phi, form) for form in forms)
        for functional in (self.total, *held):
            functional.compile()
        if definition.lumped and len(components.families) == 1 and all(map(is_ruled_alike, forms)):
            self.assembler.thin_out(self.phi, [self.total, *held])
        self.weighted = isinstance(definition.weight, ufl.core.expr.Expr)
        #: This rank's share of the integral of each basis function.
        self.weights = self.assembler.weights
        layout, self.masses = laid_out(self, forms, vectors)
        if layout.free.total <= len(self.masses.rows):
            raise InputError("The constraints leave no unknowns. Use a finer mesh.")
        maps = self.constraints.periodic.maps
        grids = Grids(components, maps, layout, self.assembler.weight, lumped=definition.lumped)
        body = Body.of(self.assembler, components, layout.free)
        self.space = Space(layout, definition.options, self.masses.rows, grids, body)
        self._require_volume()
        conserved = dynamics.metrics[dynamics.moving] == H_MINUS_1
        self.metric = Metric(self.space, conserved, 1 / dynamics.mobilities[dynamics.moving])
        owner = weakref.proxy(self)  # so that a finished problem is freed at once
        self.following = Following(owner)
        self.manifold = Manifold(
            owner,
            [(part, integral.value) for part, integral in zip(held, integrals, strict=True)],
            UnitVectors(vectors, components, self.constraints) if vectors else None,
        )
        self.prepared = False
        self.refresh()

    def _assembler(self, forms: list[Any], definition: Definition) -> Assembler:
        form = sum(forms[1:], forms[0])
        constraints, weight = self.constraints, checked_weight(definition.weight, self.V.mesh)
        return Assembler(
            self.V,
            quadrature(form, self.phi, weight, definition.lumped),
            weight,
            self._moving,
            interior_facets=bool(form.integrals_by_type("interior_facet")),
            walls=constraints.walls.entities if constraints.periodic.maps else None,
        )

    def _require_volume(self) -> None:
        weight = self.assembler.weight
        if not self.weighted:
            return
        negative = self.assembler.compile(ufl.min_value(weight, 0) * ufl.dx(self.V.mesh))
        if not self.assembler.scalar(negative) >= -1e-14 * abs(self.space.volume):
            raise InputError(
                "weight is negative or NaN in part of the mesh. For a radius, mesh r ≥ 0 only."
            )
        refuse_if(
            self.comm,
            np.any(self.space.diagonal <= 0),
            "weight is zero in whole cells, or with lumped=True at a node, as on an axis. Leave "
            "those cells out, and use lumped=False beside an axis.",
        )

    @cached_property
    def pieces(self) -> tuple[Array, Array]:
        """See `Constraints.pieces`."""
        return self.constraints.pieces(self.assembler.pattern)

    def refresh(self) -> None:
        """Read the Dirichlet values again, since the user may have changed them."""
        self.lift = self.constraints.lift()
        self._loaded: list[tuple[Any, Any] | None] = [None, None, None]
        self._forces: tuple[Any, ...] = (None,) * 4
        self.assembler.revision += 1
        self.following.refresh()
        if self.manifold.vectors is not None:
            self.manifold.vectors.refresh(self.lift)

    def prepare(self, x: Array, local: Array) -> Array | None:
        """Learn from a task's first field what the constraints are.

        Returns:
            Where to start solving for the fields without dynamics, if there are any.
        """
        following, manifold, space = self.following, self.manifold, self.space
        start = self.constraints.averaged(local) if len(following.components) else None
        if not self.prepared:
            if start is not None:
                following.survey(x, self.local(x, start))
            if manifold.curved and space.fields.count > 1:
                values = np.nan_to_num(self.curvatures(x, start), posinf=0, neginf=0)
                space.balance = self.total.hessian(space, values).field_weights
            space.dimension = space.layout.free.total - len(space.mass_rows) - manifold.count
            if space.dimension < 1:
                raise InputError("The constraints leave no unknowns. Use a finer mesh.")
            self.prepared = True
        return None if start is None else following.prepared(start)

    def functional(self, energy: Energy, name: str) -> Functional:
        """Compile another functional of the same field."""
        part = Functional(self.assembler, self.phi, mixed_form(energy, self.phi, name))
        if part.uses[2] and self.space.layout.potential is None:
            raise InputError(f"{name} uses inverse_laplacian, and the energy does not.")
        return part

    def local(self, x: Array, others: Array | None = None) -> Array:
        """The local coefficients of a field, with those without dynamics taken from `others`."""
        local = self.constraints.free.expand(x) + self.lift
        return local if others is None else np.where(self._moving, local, others)

    def nodal(self, local: Array) -> Array:
        """A row of the fields' values for each of the geometry's nodes."""
        values, moving = self.components.nodal(local), self.dynamics.moving
        return values if len(moving) == self.components.count else values[:, moving]

    def from_nodal(self, values: Array, *, dual: bool = False) -> Array:
        """The free coefficients with such rows, or with one value for all fields at each node."""
        nodal = np.zeros((len(values), self.components.count))
        nodal[:, self.dynamics.moving] = values if values.ndim > 1 else values[:, None]
        local = self.components.local(nodal, dual=dual)
        return (
            self.constraints.free.restrict(local) if dual else self.constraints.free_values(local)
        )

    @cached_property
    def node_weights(self) -> Array:
        """This rank's share of the volume at each of the geometry's nodes."""
        return self.weights[self.components.families[0].table[:, 0]]

    @cached_property
    def plain_volume(self) -> float:
        """The measure of the mesh, without the weight."""
        if not self.weighted:
            return self.space.volume / self.assembler.weight
        return self.assembler.scalar(self.assembler.compile(1 * ufl.dx(self.V.mesh)))

    def blank(self, name: str = "phi") -> Any:
        """A new `Function` of zeros.

        It is a copy, because each `fem.Function(V)` takes two of MPI's few thousand communicators.
        """
        function = self.phi.copy()
        function.name, function.x.array[:] = name, 0.0
        return function

    def function(self, local: Array, name: str = "phi") -> Any:
        """A new `Function` with these local coefficients."""
        function = self.blank(name)
        function.x.array[:] = local
        return function

    def load(
        self, x: Array | None, functional: Functional | None = None, local: Array | None = None
    ) -> None:
        """Put a field, and the auxiliary fields that a functional uses, into the forms.

        `local` has the fields without dynamics; with `x` None, it has all.
        """
        phi, layout = self.phi, self.space.layout
        uses = [True, *(functional.uses[1:] if functional else [False, False])]
        fresh = [held is not None and held[0] is x and held[1] is local for held in self._loaded]
        if not fresh[0]:
            phi.x.array[:] = local if x is None else self.local(x, local)
        if uses[1] and not fresh[1]:
            source = layout.free.restrict(layout.pattern.multiply(layout.stiffness, phi.x.array))
            phi.laplacian.x.array[:] = -layout.free.expand(self.space.solve_mass(source))
        if uses[2] and not fresh[2]:
            source = layout.pattern.multiply(layout.mass, phi.x.array)
            phi.potential.x.array[:] = self._potential(source)
        self._loaded = [
            (x, local) if used else held for used, held in zip(uses, self._loaded, strict=True)
        ]

    def _potential(self, source: Array) -> Array:
        numbering = self.space.layout.potential
        assert numbering is not None
        solution = self.space.solve_laplace(numbering.restrict(self.masses.balanced(source)))
        return self.masses.centred(numbering.expand(solution))

    def energy(
        self, x: Array, functional: Functional | None = None, local: Array | None = None
    ) -> float:
        """F, or another functional."""
        functional = functional or self.total
        self.load(x, functional, local)
        return functional.value()

    def gradient(self, x: Array, functional: Functional | None = None) -> Array:
        """dF, less what the mass constraint balances."""
        with np.errstate(over="ignore", invalid="ignore"):  # callers test the result
            return self.space.project_dual(self.full_gradient(x, functional))

    def full_gradient(
        self, x: Array, functional: Functional | None = None, local: Array | None = None
    ) -> Array:
        """dF."""
        return self.constraints.free.restrict(self.local_gradient(x, functional, local))

    def local_gradient(
        self, x: Array | None, functional: Functional | None = None, local: Array | None = None
    ) -> Array:
        """This rank's share of the derivative by each local coefficient."""
        functional, space, layout = functional or self.total, self.space, self.space.layout
        stop_if_interrupted(self.comm)
        key = x, local, functional
        if local is not None and functional is self.total and all(map(is_, key, self._forces)):
            return self._forces[3]
        self.load(x, functional, local)
        space.work.gradients += 1
        forces = functional.partial(0)
        with np.errstate(over="ignore", invalid="ignore"):
            if functional.uses[2]:
                forces += layout.pattern.multiply(
                    layout.mass, self._potential(functional.partial(2))
                )
            if functional.uses[1]:
                bending = space.solve_mass(layout.free.restrict(functional.partial(1)))
                forces -= self.constraints.shared_out(space.stiffness(bending))
        if local is not None:  # solving for those fields ends with the gradient that is wanted next
            self._forces = *key, forces
        return forces

    def curvatures(
        self, x: Array | None, local: Array | None, functional: Functional | None = None
    ) -> Array:
        """See `Functional.curvatures`."""
        functional = functional or self.total
        self.load(x, functional, local)
        self.space.work.hessians += 1
        return functional.curvatures()

    def hessian(
        self, x: Array, functional: Functional | None = None, local: Array | None = None
    ) -> Operator:
        """d²F, with the fields that follow eliminated."""
        functional = functional or self.total
        values = self.curvatures(x, local, functional)
        hessian = functional.hessian(self.space, values)
        blocks = values, hessian.cross, hessian.bending
        if peak(self.comm, np.array([np.sum(block) for block in blocks])) == np.inf:
            raise UndefinedHessian(
                "The Hessian is NaN or infinite at a field where the energy is finite, as that of "
                "sqrt(inner(grad(phi), grad(phi))) is where the field is flat. Add a small "
                "constant under such roots and fractional powers."
            )
        if local is None or functional is not self.total:
            return hessian
        return replace(hessian, eliminated=self.following.elimination(values))

    def sizes(self, x: Array) -> Array:
        """Each field's largest magnitude, its Dirichlet values included."""
        layout = self.space.layout
        return layout.tied(layout.fields.peaks(self.local(x)))

    def local_sizes(self, local: Array) -> Array:
        """For each local coefficient, the largest magnitude of its component."""
        labels = self.components.labels
        return Fields(self.comm, labels, self.components.count).peaks(local)[labels]

    def ranges(self, x: Array) -> Array:
        """Each field's highest coefficient less its lowest."""
        return self.space.layout.fields.ranges(self.local(x))

    def steps(self, x: Array) -> Array:
        """For each free coefficient, the most that its field changes across a cell beside it."""
        local = self.local(x)
        for family in self.components.families:
            cells, values = family.geometry.cells, local[family.table]
            nodal = np.zeros_like(values)
            np.maximum.at(nodal, cells, np.ptp(values[cells], axis=1, keepdims=True))
            local[family.table] = nodal
        return self.constraints.free.largest(local)

    def with_means(self, x: Array, means: Array | None = None) -> Array:
        """The nearest field with these means over the groups of `masses`, or with the problem's."""
        if not len(self.space.mass_rows):
            return x
        means = self.dynamics.means[self.masses.component] if means is None else means
        missing = self.masses.missing(self.local(x), means)
        return x + missing @ self.space.mass_directions if missing.any() else x

    def extended(self, local: Array) -> Array:
        """The smoothest variation that carries these values at the fixed coefficients inwards."""
        space, layout = self.space, self.space.layout
        source = layout.pattern.multiply(layout.stiffness, local * self.constraints.fixed)
        operator = Operator(space, layout.stiffness)
        with invert(operator, 1e-3 / layout.length**2, Metric.balanced(operator)) as inverse:
            return -space.fields.evenly(inverse, layout.free.restrict(source))

    def noise(self, seed: int) -> Array:
        """A rough variation of size one that depends on positions, not on the partition."""
        return self.space.project(self.constraints.free_values(self._noise(seed)))

    def local_noise(self, seed: int) -> Array:
        """The same in all fields, whatever the masses."""
        return self.constraints.averaged(self._noise(seed)) * ~self.constraints.fixed

    def _noise(self, seed: int) -> Array:
        rng = np.random.default_rng(seed)
        waves = rng.uniform(300, 3000, (self.geometry.gdim, self.components.count))
        phase = self.geometry.scaled_points @ waves + rng.uniform(0, 7, waves.shape[1])
        return self.components.local(np.sin(300 * np.sin(phase)))

    def soft_noise(self, preconditioner: Inverse, metric: Metric, seeds: range) -> Array:
        """Seeded variations of no symmetry, in which the soft modes of every field prevail."""
        space, roots = self.space, metric.roots
        block = np.reshape([self.noise(seed) / roots for seed in seeds], (len(seeds), space.size))
        for _ in range(2):
            block = each(lambda x: preconditioner(roots**2 * space.mass(x)), block)
            block /= np.sqrt(dot(self.comm, block**2, metric.diagonal))[:, None]
        return block

    def variation(self, nodal: Array, seed: int | None = None) -> Array:
        """The variation with these values at the nodes, in a generic or a random component."""
        count = self.space.fields.count
        mix = 0.7 ** np.arange(count)
        if seed is not None and count > 1:
            mix = np.random.default_rng(seed).normal(size=count)
        return self.space.project(self.from_nodal(np.outer(nodal, mix)))

    def smoothed(self, variation: Array) -> Array:
        """A variation made smooth enough for the residual's norm, with each field's peak at one."""
        space, layout = self.space, self.space.layout
        with smoother(space, 10 / layout.length**2) as inverse:
            for _ in range(1 + layout.fourth_order + self.metric.conserved.any()):
                variation = self._peaks_at_one(inverse(space.mass(variation)))
        return variation

    def _peaks_at_one(self, variation: Array) -> Array:
        peaks = self.space.fields.peaks(variation)
        return variation / self.space.fields.spread(np.where(peaks > 0, peaks, 1.0))

    @property
    def prefers_wavelength(self) -> bool:
        """Whether the energy has second derivatives or a long range, as patterns need."""
        layout = self.space.layout
        return bool(layout.fourth_order or self.total.uses[2] or layout.followers)

    @cached_property
    def wave(self) -> Array:
        """A smooth variation as long as the domain."""
        return self.smoothed(self.variation(self.geometry.ramp) + 1e-3 * self.noise(0))

    @cached_property
    def probe(self) -> Array:
        """About the smoothest variation that the constraints allow."""
        if not self.conserved.any():
            return self.even
        return np.where(self.space.fields.spread(self.conserved), self.wave, self.even)

    @cached_property
    def conserved(self) -> Array:
        """For each field, whether it has a conserved mass."""
        return self.dynamics.conserved[self.dynamics.moving]

    @cached_property
    def even(self) -> Array:
        """The same, but free to change the masses."""
        uniform = np.ones(self.space.size)
        if self.conserved.all() or not self.constraints.any_fixed:
            return uniform
        return np.where(self.space.fields.spread(self.conserved), uniform, self.smoothed(uniform))

    def offsets(self, origin: Array, places: Array | None = None) -> Array:
        """The shortest vectors from a place to others, or to the nodes, in scaled coordinates."""
        offsets = (self.geometry.scaled_points if places is None else places) - origin
        maps = filter(is_translation, self.constraints.periodic.maps)
        periods = [matrix[:-1, -1] / self.geometry.length for matrix in maps]
        for period in 2 * periods:
            offsets = offsets - np.outer(np.round(offsets @ period / (period @ period)), period)
        return offsets

    def distances(self, origin: Array, places: Array | None = None) -> Array:
        """The lengths of the `offsets`."""
        return np.linalg.norm(self.offsets(origin, places), axis=1)

    @cached_property
    def longest_waves(self) -> Array:
        """For each field, about the lowest eigenvalue of -Δ that conserves its mass."""
        space = self.space
        slopes, squares = (
            space.fields.sums(self.wave * a(self.wave)) for a in (space.stiffness, space.mass)
        )
        return np.divide(slopes, squares, out=np.full(len(slopes), np.inf), where=squares > 0)
