"""The space of free coefficients: its fields, its mass and stiffness, its conserved masses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from fem_imf.algebra.box import Box, Cover
from fem_imf.algebra.costs import Shape, memory_limit
from fem_imf.algebra.fields import Fields
from fem_imf.algebra.options import Options
from fem_imf.algebra.solvers import MULTIGRID, Factorization, Solver, guard_inertia
from fem_imf.algebra.sparse import (
    LinearMap,
    Matrix,
    Numbering,
    Pattern,
    Shell,
    Unassembled,
    allocate,
)
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, total

_LARGE = 2e6  # matrix entries, beyond which memory matters more than the overhead of a product


@dataclass
class Work:
    """Counts of the costly operations."""

    gradients: int = 0
    hessians: int = 0
    factorizations: int = 0
    solves: int = 0

    def since(self, start: "Work") -> "Work":
        """The work done after `start` was copied from this counter."""
        return Work(*(now - vars(start)[name] for name, now in vars(self).items()))

    def copy(self) -> "Work":
        """The present counts."""
        return replace(self)


@dataclass(frozen=True)
class Layout:
    """What the algebra needs to know of a discretisation.

    Attributes:
        pattern: Where local matrix values go.
        mass: The local values of M.
        stiffness: The local values of K.
        free: The numbering of the field.
        potential: The numbering of (-Δ)⁻¹; None if it is not used.
        laplace: The local values of K, with a spring to the ground at one node of each piece. That
            changes nothing for a source of mean zero, and makes M K⁻¹ M definite.
        fields: The field of each local coefficient that has dynamics. `pattern` has no others.
        ties: For each field, the first that must share its unit, as a unit vector's components do.
        ramp: A free vector that varies slowly, and is nowhere near zero.
        followers: The number of unknowns without dynamics.
        dimension: The dimension of the cells.
        length: The size of the domain.
        fourth_order: Whether the energy holds a Laplacian.
        shape: What the cost of a factorisation depends on.
    """

    pattern: Pattern
    mass: Array
    stiffness: Array
    free: Numbering
    potential: Numbering | None
    laplace: Array
    fields: Fields
    ties: Array
    ramp: Array
    followers: int
    dimension: int
    length: float
    fourth_order: bool
    shape: Shape

    @property
    def longest(self) -> float:
        """The eigenvalue of -Δ for half a wave across the domain."""
        return (np.pi / self.length) ** 2

    @cached_property
    def volume(self) -> float:
        """The measure of the domain."""
        return float(self.fields.sums(self.row_sums(self.mass))[0])

    def by_entry(self, values: Array, side: str = "rows") -> Array:
        """One value for each field, in a shape that multiplies local matrix values."""
        if self.fields.count == 1:
            return values
        return self.fields.spread(values)[getattr(self.pattern, side)]

    def tied(self, values: Array, choose: Callable[[Array], float] = np.max) -> Array:
        """One value for each field, made the same for those that share a unit."""
        return np.array([choose(values[self.ties == tie]) for tie in self.ties])

    def row_sums(self, values: Array) -> Array:
        """This rank's share of each local row's sum, over the columns of the row's own field."""
        values = values * self.within_fields if self.fields.count > 1 else values
        return self.pattern.row_sums(values, self.fields.labels)

    def diagonal(self, values: Array) -> Array:
        """That of PᵀAP, from the local values of A."""
        index, pattern = self.free.index, self.pattern
        return self.free.restrict(
            pattern.row_sums(values * (index[pattern.rows] == index[pattern.columns]), index)
        )

    @cached_property
    def within_fields(self) -> Array:
        """Which entries have their row and column in one field."""
        return self.fields.labels[self.pattern.rows] == self.fields.labels[self.pattern.columns]

    def products(self, a: Array, b: Array) -> Array:
        """For each field, the sum over its block of the products of two sets of values."""
        if self.fields.count == 1:
            return total(self.free.comm, np.array([a @ b]))
        return self.fields.sums(self.row_sums(a * b))

    @cached_property
    def stiffness_apart(self) -> Array:
        """The values of K, without its diagonal."""
        return self.stiffness * ~self.pattern.on_diagonal


class GridFinder(Protocol):
    """See `problem.grid.Grids`."""

    def box(self, numbering: Numbering) -> Box | None:
        """The nodes themselves, if they are a grid."""

    def cover(self, field: int, entries: Array, spacing: float) -> Cover | None:
        """A grid over the mesh."""


class Displacement(Protocol):
    """A field that has the shape of one, whatever the energy makes of it."""

    @property
    def rotations(self) -> Array:
        """Their local coefficients, as rows."""

    @property
    def stretches(self) -> Array:
        """Likewise, one along each axis."""

    def stiffness(self, moduli: Array, turning: float) -> Array:
        """The local values of ∫ modulus (ε : ε + turning ∇u : ∇u)."""


class Space:
    """Free coefficients.

    Args:
        layout: The discretisation.
        options: PETSc options.
        mass_rows: One row for each conserved mass; variations are orthogonal to them.
        grids: Finds tensor grids.
        body: The field as a displacement, if it may be one.

    Attributes:
        box: The grids of the free coefficients, if there are any and they save time.
        direct: Whether the check factorises. So does all else, but where the `box` serves.
        needs_factors: Whether the `box` has proved too poor a model for the present task.
        dimension: The number of independent variations. Other constraints lower it.
        balance: Weights that make the fields comparable when a field returns to the constraints.
    """

    def __init__(
        self,
        layout: Layout,
        options: Options,
        mass_rows: Array,
        grids: GridFinder,
        body: Displacement | None,
    ) -> None:
        self.layout, self.options, self.mass_rows = layout, options, mass_rows
        self.comm, self.size = layout.free.comm, layout.free.size
        self.dimension = layout.free.total - len(mass_rows)
        self.fields = layout.free.fields(layout.fields)
        self.balance = np.ones(self.fields.count)
        self.work, self.body, self.needs_factors = Work(), body, False
        guard_inertia(options)
        chosen, self.grids = options.get("pc_type"), grids
        wanted = chosen == "box" or (chosen is None and layout.shape.repays_a_box)
        self.box = grids.box(layout.free) if wanted else None
        if chosen == "box" and self.box is None:
            raise InputError(
                "pc_type 'box' needs one degree on a 2D or 3D box whose nodes are a grid of at "
                "most 1,500 along each axis, with no hole, no weight, and whole faces fixed or "
                "none. Leave the option out."
            )
        self.direct = self._choose_direct()
        #: Solvers that wait to be used again, by what they solve.
        self.idle: dict[Any, Any] = {}
        self._large = total(self.comm, len(layout.mass)) > _LARGE
        self.mass, self.diagonal = self.matrix(layout.mass), layout.diagonal(layout.mass)
        self._lumped = not self.comm.allreduce(
            bool(np.any(layout.mass * ~layout.pattern.on_diagonal))
        )
        self.mass_directions = self._mass_directions()

    def _choose_direct(self) -> bool:
        package = self.options.get("pc_factor_mat_solver_type")
        if package not in (None, "mumps"):
            raise InputError(
                f"The index is proven by MUMPS's inertia, so pc_factor_mat_solver_type cannot be "
                f"'{package}'. Leave the option out."
            )
        chosen = self.options.get("pc_type")
        if chosen is not None:
            return chosen in ("cholesky", "lu")
        shape, hard = self.layout.shape, self.layout.fourth_order and self.box is None
        needed = shape.gigabytes(shape.depth * shape.nodes)
        fits = needed <= memory_limit(self.comm, self.options, needed)
        return fits and shape.is_affordable(hard_to_iterate=hard)

    def _allocate(self, rows: Numbering, columns: Numbering) -> Any:
        pattern = self.layout.pattern
        sizes = rows.size, columns.size
        return allocate(self.comm, sizes, rows.index[pattern.rows], columns.index[pattern.columns])

    def _mass_directions(self) -> Array:
        """The L²-orthogonal directions that each change one mass by one."""
        rows = self.mass_rows
        directions = np.array([self.solve_mass(row) for row in rows]).reshape(rows.shape)
        return np.linalg.solve(dot(self.comm, directions, rows), directions)

    def matrix(self, values: Array) -> Matrix | Unassembled:
        """PᵀAP, from the local values of A, for products."""
        if self._large:
            return Unassembled(self.layout.free, self.layout.pattern, values)
        return Matrix(self.assembled(values))

    def assembled(self, values: Array) -> Any:
        """The same as a PETSc matrix."""
        mat = self._template.duplicate()
        mat.setValuesCOO(values)
        return mat

    @cached_property
    def _template(self) -> Any:
        return self._allocate(self.layout.free, self.layout.free)

    @cached_property
    def stiffness(self) -> Matrix | Unassembled:
        """The matrix K."""
        return self.matrix(self.layout.stiffness)

    @cached_property
    def row_sizes(self) -> tuple[Array, Array]:
        """The sum of the magnitudes in each row of M, and of K."""
        layout = self.layout
        mass, stiffness = (layout.row_sums(abs(a)) for a in (layout.mass, layout.stiffness))
        return layout.free.restrict(mass), layout.free.restrict(stiffness)

    @cached_property
    def row_masses(self) -> Array:
        """The sum of each row of M."""
        return self.layout.free.restrict(self.layout.row_sums(self.layout.mass))

    @property
    def volume(self) -> float:
        """The measure of the domain."""
        return self.layout.volume

    @cached_property
    def finest_wave(self) -> float:
        """About the largest eigenvalue of -Δ on a typical cell."""
        mass, stiffness = self.row_sizes
        return float(self.fields.medians(stiffness / mass, mass).max())

    def solve_mass(self, b: Array, slack: float = 1.0) -> Array:
        """M⁻¹ b, with the tolerance widened by the factor `slack`."""
        if self._lumped:
            return b / self.diagonal
        if self.box is not None and self.box.exact:
            return self.box.solve(b, dict.fromkeys(self.box.grids, np.ones(1)))
        return self.fields.evenly(lambda even: self._mass_solver(even, slack), b)

    def solve_laplace(self, b: Array, slack: float = 1.0) -> Array:
        """K⁻¹ b, in the numbering of the potential."""
        if self.box is not None and self.box.exact and self._fast_laplace is not None:
            return self._fast_laplace(b)
        return self.potential_fields.evenly(lambda even: self._laplace_solver(even, slack), b)

    @cached_property
    def _fast_laplace(self) -> LinearMap | None:
        """The box's K⁻¹, with the longest wave in place of the constant to make K definite."""
        assert self.layout.potential is not None
        if self.box is None or (box := self.grids.box(self.layout.potential)) is None:
            return None
        longest = self.layout.longest
        waves = {k: np.where(grid.waves > 0, grid.waves, longest) for k, grid in box.grids.items()}
        return partial(box.solve, symbols=waves)

    @cached_property
    def potential_fields(self) -> Fields:
        """The field of each coefficient of the potential."""
        assert self.layout.potential is not None
        return self.layout.potential.fields(self.layout.fields)

    @cached_property
    def _mass_solver(self) -> Solver:
        """Unless it is needed in every product, conjugate gradients beat a factorisation."""
        factorizing = self.direct and self.layout.fourth_order
        if isinstance(self.mass, Matrix):
            mat = self.mass.mat
        elif factorizing or self.options.get("mass_pc_type"):
            mat = self.assembled(self.layout.mass)
        else:
            mat = Shell(self.mass, self.diagonal).matrix(self.comm, self.size)
        if factorizing:
            return Factorization(mat, self.options, "mass_", self.layout.dimension)
        defaults = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 1e-150}
        return Solver(mat, self.options, "mass_", defaults)

    @cached_property
    def _laplace_solver(self) -> Solver:
        potential = self.layout.potential
        assert potential is not None
        mat = self._allocate(potential, potential)
        mat.setValuesCOO(self.layout.laplace)
        if self.direct:
            return Factorization(mat, self.options, "laplace_", self.layout.dimension)
        defaults = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_atol": 1e-150}
        if self._fast_laplace is not None:
            return Solver(mat, self.options, "laplace_", defaults, self._fast_laplace)
        return Solver(mat, self.options, "laplace_", defaults | MULTIGRID)

    @cached_property
    def _coupling(self) -> Matrix:
        assert self.layout.potential is not None
        mat = self._allocate(self.layout.potential, self.layout.free)
        mat.setValuesCOO(self.layout.mass)
        return Matrix(mat)

    def inverse_laplacian(self, x: Array, *, rough: bool = False) -> Array:
        """M K⁺ M x, for a variation that conserves mass.

        If `rough`, a fast solve or a multigrid cycle stands for K⁺, where the space has one.
        """
        source = self._coupling(x)
        if rough:
            potential = (self._fast_laplace or self._laplace_solver.precondition)(source)
        else:  # a gradient needs its potential to round-off; a metric or a Hessian does not
            potential = self.solve_laplace(source, slack=1e3)
        return self.project_dual(self._coupling.transposed(potential))

    def project(self, x: Array) -> Array:
        """The part of a variation that conserves mass."""
        if not len(self.mass_rows):
            return x
        return x - dot(self.comm, x, self.mass_rows) @ self.mass_directions

    def project_dual(self, g: Array) -> Array:
        """A gradient without its multiple of M·1, which the mass constraint balances."""
        if not len(self.mass_rows):
            return g
        return g - dot(self.comm, g, self.mass_directions) @ self.mass_rows

    def rough_norms(self, g: Array) -> Array:
        """Each field's L² norm of a gradient, to within a small factor and with no solve."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(self.fields.sums(g * (g / self.diagonal)))
