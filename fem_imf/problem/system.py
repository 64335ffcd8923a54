"""A problem in discrete form: an energy and its derivatives as functions of free coefficients."""

from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import H_MINUS_1, Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.options import Options
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.space import Layout, Space
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError, UndefinedHessian
from fem_imf.interrupts import stop_if_interrupted
from fem_imf.parallel import Array, dot, lasting, peak, total
from fem_imf.problem.assembly import Assembler, Functional
from fem_imf.problem.constraints import Constraints
from fem_imf.problem.energy import Energy
from fem_imf.problem.forms import Unknown, mixed_form, quadrature
from fem_imf.problem.geometry import Geometry
from fem_imf.problem.masses import Masses
from fem_imf.problem.periodic import is_translation


class System:
    """What the algorithms see of a `Problem`. Every method is collective."""

    def __init__(
        self,
        V: Any,
        energy: Energy,
        *,
        metric: str,
        mean: Array | None,
        bcs: Any,
        periodic: Any,
        lumped: bool,
        options: Options,
    ) -> None:
        self.V, self.comm, self.mean = V, lasting(V.mesh.comm), mean
        PETSc.garbage_cleanup(self.comm)
        self.phi = Unknown(V)
        form = mixed_form(energy, self.phi, "The energy")
        self.geometry = geometry = Geometry(V)
        self.constraints = constraints = Constraints(V, geometry, bcs, periodic)
        interior = any(i.integral_type() == "interior_facet" for i in form.integrals())
        walls = constraints.walls.entities if constraints.periodic.maps else None
        self.assembler = assembler = Assembler(V, quadrature(form, V, lumped), interior, walls)
        self.total = Functional(assembler, self.phi, form)
        if not any(self.total.uses):
            raise InputError("The energy does not depend on the field. Build it from its argument.")
        conserved = metric == H_MINUS_1 or mean is not None
        if self.total.uses[2] and not conserved:
            raise InputError(
                "inverse_laplacian needs a fixed mass. Give mean=..., or metric='H-1'."
            )
        groups, potential, laplace = constraints.component, None, assembler.stiffness
        if metric == H_MINUS_1 or self.total.uses[2]:
            groups, grounded = constraints.pieces(assembler.pattern)
            potential, pattern = constraints.numbering(np.zeros_like(grounded)), assembler.pattern
            laplace = laplace * (1 + (grounded[pattern.rows] & (pattern.rows == pattern.columns)))
        free = constraints.free
        #: This rank's share of the integral of each basis function.
        self.weights = assembler.pattern.multiply(assembler.mass, np.ones(assembler.size))
        self.masses = Masses(free, self.weights, groups, constraints.component)
        rows = self.masses.rows if conserved else np.empty((0, free.size))
        if free.total <= len(rows):
            raise InputError("The constraints leave no unknowns. Use a finer mesh.")
        layout = Layout(
            assembler.pattern,
            assembler.mass,
            assembler.stiffness,
            free,
            potential,
            laplace,
            Fields(self.comm, constraints.component, V.dofmap.index_map_bs),
            geometry.tdim,
            geometry.length,
            self.total.uses[1],
        )
        self.space = Space(layout, options, rows)
        self.metric = Metric.named(self.space, [metric] * layout.fields.count)
        self.refresh()

    def refresh(self) -> None:
        """Read the Dirichlet values again, since the user may have changed them."""
        self.lift = self.constraints.lift()
        self._loaded: list[Array | None] = [None, None, None]

    def functional(self, energy: Energy, name: str) -> Functional:
        """Compile another functional of the same field."""
        part = Functional(self.assembler, self.phi, mixed_form(energy, self.phi, name))
        if part.uses[2] and self.space.layout.potential is None:
            raise InputError(f"{name} uses inverse_laplacian, and the energy does not.")
        return part

    def local(self, x: Array) -> Array:
        """All local coefficients of the field with these free ones."""
        return self.constraints.free.expand(x) + self.lift

    def blank(self, name: str = "phi") -> Any:
        """A new `Function` of zeros.

        It is a copy, because each `fem.Function(V)` takes two of MPI's few thousand communicators.
        """
        function = self.phi.copy()
        function.name, function.x.array[:] = name, 0.0
        return function

    def function(self, x: Array, name: str = "phi", *, variation: bool = False) -> Any:
        """A new `Function`; a variation is zero where the field is fixed."""
        function = self.blank(name)
        function.x.array[:] = self.constraints.free.expand(x) if variation else self.local(x)
        return function

    def load(self, x: Array, functional: Functional | None = None) -> None:
        """Put a field, and the auxiliary fields that a functional uses, into the forms."""
        phi, layout = self.phi, self.space.layout
        uses = [True, *(functional.uses[1:] if functional else [False, False])]
        stale = [used and held is not x for used, held in zip(uses, self._loaded, strict=True)]
        if stale[0]:
            phi.x.array[:] = self.local(x)
        if stale[1]:
            source = layout.free.restrict(layout.pattern.multiply(layout.stiffness, phi.x.array))
            phi.laplacian.x.array[:] = -layout.free.expand(self.space.solve_mass(source))
        if stale[2]:
            source = layout.pattern.multiply(layout.mass, phi.x.array)
            phi.potential.x.array[:] = self._potential(source)
        self._loaded = [x if used else held for used, held in zip(uses, self._loaded, strict=True)]

    def _potential(self, source: Array) -> Array:
        numbering = self.space.layout.potential
        assert numbering is not None
        solution = self.space.solve_laplace(numbering.restrict(self.masses.balanced(source)))
        return self.masses.centred(numbering.expand(solution))

    def energy(self, x: Array, functional: Functional | None = None) -> float:
        """F, or another functional."""
        functional = functional or self.total
        self.load(x, functional)
        return functional.value()

    def gradient(self, x: Array, functional: Functional | None = None) -> Array:
        """dF, less what the mass constraint balances."""
        with np.errstate(over="ignore", invalid="ignore"):  # callers test the result
            return self.space.project_dual(self.full_gradient(x, functional))

    def full_gradient(self, x: Array, functional: Functional | None = None) -> Array:
        """dF."""
        functional = functional or self.total
        space, layout = self.space, self.space.layout
        stop_if_interrupted(self.comm)
        self.load(x, functional)
        space.work.gradients += 1
        local = functional.partial(0)
        with np.errstate(over="ignore", invalid="ignore"):
            if functional.uses[2]:
                local += layout.pattern.multiply(
                    layout.mass, self._potential(functional.partial(2))
                )
            g = layout.free.restrict(local)
            if functional.uses[1]:
                g -= space.stiffness(space.solve_mass(layout.free.restrict(functional.partial(1))))
            return g

    def hessian(self, x: Array, functional: Functional | None = None) -> Operator:
        """d²F."""
        functional = functional or self.total
        self.load(x, functional)
        self.space.work.hessians += 1
        hessian = functional.hessian(self.space)
        blocks = hessian.local, hessian.cross, hessian.bending
        if peak(self.comm, np.array([np.sum(block) for block in blocks])) == np.inf:
            raise UndefinedHessian(
                "The Hessian is NaN or infinite at a field where the energy is finite, as that of "
                "sqrt(inner(grad(phi), grad(phi))) is where the field is flat. Add a small "
                "constant under such roots and fractional powers."
            )
        return hessian

    def sizes(self, x: Array) -> Array:
        """Each field's largest magnitude, its Dirichlet values included."""
        return self.space.layout.fields.peaks(self.local(x))

    def ranges(self, local: Array) -> Array:
        """Each field's highest local coefficient less its lowest."""
        values = local.reshape(-1, self.space.fields.count)
        ends = [v.max(axis=0, initial=-np.inf) for v in (values, -values)]
        return total(self.comm, np.array(ends), MPI.MAX).sum(axis=0)

    def steps(self, x: Array) -> Array:
        """For each free coefficient, the most that its field changes across a cell beside it."""
        cells, values = self.geometry.cells, self.local(x).reshape(-1, self.space.fields.count)
        nodal = np.zeros_like(values)
        np.maximum.at(nodal, cells, np.ptp(values[cells], axis=1, keepdims=True))
        return self.constraints.free.largest(nodal.ravel())

    def with_means(self, x: Array, means: Array | None = None) -> Array:
        """The nearest field with these means over the groups of `masses`, or with the problem's."""
        if means is None and self.mean is not None:
            means = self.mean[self.masses.component]
        if means is None or not len(self.space.mass_rows):
            return x
        return x + self.masses.missing(self.local(x), means) @ self.space.mass_directions

    def extended(self, local: Array) -> Array:
        """The smoothest variation that carries these values at the fixed coefficients inwards."""
        space, layout = self.space, self.space.layout
        source = layout.pattern.multiply(layout.stiffness, local * self.constraints.fixed)
        operator = Operator(space, layout.stiffness)
        with invert(operator, 1e-3 / layout.length**2, Metric.balanced(operator)) as inverse:
            return -space.fields.evenly(inverse, layout.free.restrict(source))

    def noise(self, seed: int) -> Array:
        """A rough variation of size one that depends on positions, not on the partition."""
        return self.space.project(self._noise(seed))

    def _noise(self, seed: int) -> Array:
        rng = np.random.default_rng(seed)
        waves = rng.uniform(300, 3000, (self.geometry.gdim, self.space.fields.count))
        phase = self.geometry.scaled_points @ waves + rng.uniform(0, 7, waves.shape[1])
        return self.constraints.free_values(np.sin(300 * np.sin(phase)).ravel())

    def soft_noise(self, preconditioner: Inverse, metric: Metric, seeds: range) -> Array:
        """Seeded variations of no symmetry, in which the soft modes of every field prevail."""
        space, roots = self.space, self.space.fields.spread(np.sqrt(metric.weights))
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
        return self.space.project(self.constraints.free_values(np.outer(nodal, mix).ravel()))

    def smoothed(self, variation: Array) -> Array:
        """A variation made smooth enough for the residual's norm, with each field's peak at one."""
        space, layout = self.space, self.space.layout
        operator = Operator(space, layout.stiffness)
        with invert(operator, 10 / layout.length**2, Metric.balanced(operator)) as inverse:
            for _ in range(1 + layout.fourth_order + self.metric.conserved.any()):
                variation = self._peaks_at_one(inverse(space.mass(variation)))
        return variation

    def _peaks_at_one(self, variation: Array) -> Array:
        peaks = self.space.fields.peaks(variation)
        return variation / self.space.fields.spread(np.where(peaks > 0, peaks, 1.0))

    @property
    def prefers_wavelength(self) -> bool:
        """Whether the energy has second derivatives, as those that form patterns do."""
        return bool(self.space.layout.fourth_order or self.total.uses[2])

    @cached_property
    def wave(self) -> Array:
        """A smooth variation as long as the domain."""
        ramp = self.geometry.scaled_points @ 0.7 ** np.arange(self.geometry.gdim)
        return self.smoothed(self.variation(ramp) + 1e-3 * self.noise(0))

    @cached_property
    def probe(self) -> Array:
        """About the smoothest variation that the constraints allow."""
        return self.wave if len(self.space.mass_rows) else self.even

    @cached_property
    def even(self) -> Array:
        """The same, but free to change the masses."""
        uniform = np.ones(self.space.size)
        smooth = self.constraints.any_fixed and not len(self.space.mass_rows)
        return self.smoothed(uniform) if smooth else uniform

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
