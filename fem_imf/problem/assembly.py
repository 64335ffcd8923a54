"""Assembles forms over a rank's own cells, and differentiates functionals."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fem_imf.algebra.operator import Block, Operator
from fem_imf.algebra.space import Layout, Space
from fem_imf.algebra.sparse import Pattern
from fem_imf.errors import InputError
from fem_imf.parallel import Array, peak, refuse_if, total
from fem_imf.problem.forms import Unknown, compile_form, with_rule

type _Factors = tuple[Array, Array | None]
_UNIFORM = 1e-12  # the share of a block that may differ from a multiple of M or K


class Assembler:
    """Local vectors and matrix values on one space, with one quadrature rule.

    Args:
        V: The space.
        rule: The quadrature rule.
        weight: The volume element.
        moving: For each local coefficient, whether its field has dynamics.
        interior_facets: Whether any form has an integral over them.
        walls: See `on_subdomains`.

    Attributes:
        pattern: That of all local coefficients.
        dynamic: Which of its entries join two that have dynamics.
        mass: The values of M on those.
        stiffness: And of K.
        weights: This rank's share of the integral of each basis function.
    """

    def __init__(
        self,
        V: Any,
        rule: dict[str, Any],
        weight: Any,
        moving: Array,
        *,
        interior_facets: bool,
        walls: Array | None,
    ) -> None:
        self.V, self.rule, self.weight, self._walls = V, rule, weight, walls
        self.test, self.trial = v, u = ufl.TestFunction(V), ufl.TrialFunction(V)
        block = V.dofmap.index_map_bs
        self.size = block * (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)
        self._mass_form = mass = self.compile(weight * ufl.inner(u, v) * ufl.dx)
        jumps = ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
        widest = mass
        if interior_facets:
            widest = compile_form(V.mesh, ufl.inner(u, v) * ufl.dx + jumps, None)
        self._matrix = matrix = fem.create_matrix(widest)
        # Columns beyond the local ones receive other ranks' sums, which are never formed here.
        self._kept = np.repeat(block * matrix.indices < self.size, block**2)
        rows = np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))
        within = np.indices((block, block), np.int32).reshape(2, 1, -1)
        self.pattern = Pattern(
            (block * rows[:, None] + within[0]).ravel()[self._kept],
            (block * matrix.indices[:, None] + within[1]).ravel()[self._kept],
        )
        self.dynamic: Array | slice = slice(None)
        if not V.mesh.comm.allreduce(bool(moving.all()), MPI.LAND):
            self.dynamic = np.flatnonzero(moving[self.pattern.rows] & moving[self.pattern.columns])
        values = self.values(mass)
        self.weights = self.pattern.multiply(values, np.ones(self.size))
        self.mass = values[self.dynamic]
        stiffness = self.compile(weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.stiffness = self.values(stiffness)[self.dynamic]

    def weight_has_changed(self) -> bool:
        """Whether the user has changed a Constant or a Function in the weight."""
        if not isinstance(self.weight, ufl.core.expr.Expr):
            return False
        return bool(peak(self.V.mesh.comm, self.values(self._mass_form)[self.dynamic] - self.mass))

    def compile(self, form: Any) -> Any:
        """Compile with the shared rule; None if the form is identically zero."""
        return compile_form(self.V.mesh, with_rule(form, self.rule), self._walls)

    def scalar(self, form: Any) -> float:
        """The value of a functional, summed over the ranks."""
        return 0.0 if form is None else float(total(self.V.mesh.comm, fem.assemble_scalar(form)))

    def vector(self, form: Any) -> Array:
        """This rank's share of a linear form."""
        local = np.zeros(self.size)
        if form is not None:
            fem.assemble_vector(local, form)
        return local

    def values(self, form: Any) -> Array:
        """This rank's share of a bilinear form, on the pattern."""
        self._matrix.data[:] = 0.0
        if form is not None:
            fem.assemble_matrix(self._matrix, form)
        return self._matrix.data[self._kept]


class Functional:
    """A functional of φ and its auxiliary fields, with its partial derivatives.

    Each method works at the present values of those fields.
    """

    def __init__(self, assembler: Assembler, phi: Unknown, form: Any) -> None:
        self._assembler, self.form = assembler, form
        self._fields = phi, phi.laplacian, phi.potential
        self.uses = [any(c is field for c in form.coefficients()) for field in self._fields]
        self._value = assembler.compile(form)
        self._compiled: dict[tuple[int, ...], Any] = {}
        self._constant: dict[tuple[int, int], tuple[Array, Any]] = {}

    def _derivative(self, *which: int) -> Any:
        if which not in self._compiled:
            form, arguments = self.form, (self._assembler.test, self._assembler.trial)
            for field, argument in zip(which, arguments, strict=False):
                form = ufl.derivative(form, self._fields[field], argument)
            used = all(self.uses[field] for field in which)
            self._compiled[which] = self._assembler.compile(form) if used else None
        return self._compiled[which]

    def value(self) -> float:
        """The functional."""
        return self._assembler.scalar(self._value)

    def partial(self, field: int) -> Array:
        """The local derivative by φ (0), its Laplacian (1) or its potential (2)."""
        return self._assembler.vector(self._derivative(field))

    def curvatures(self) -> Array:
        """The second derivative by φ alone, on the whole pattern."""
        return self._assembler.values(self._derivative(0, 0))

    def hessian(self, space: Space, curvatures: Array) -> Operator:
        """That by the fields with dynamics, auxiliary fields included, from the `curvatures`."""
        layout, dynamic = space.layout, self._assembler.dynamic
        mixed = self._block(2, 0, layout, layout.mass), self._block(2, 2, layout, layout.stiffness)
        if any(values is not None for _, values in mixed) or self._derivative(2, 1) is not None:
            raise InputError(
                "psi = inverse_laplacian(phi) may appear only as c * phi * psi or "
                "c * inner(grad(psi), grad(psi)), over the whole mesh and with a constant c."
            )
        blocks: list[Block] = []
        for column in (0, 1):
            factors, values = self._block(1, column, layout, layout.mass)
            if values is None and np.ptp(factors) > _UNIFORM * abs(factors).max():
                values = layout.by_entry(factors) * layout.mass
            blocks.append(float(factors[0]) if values is None else values)
        return Operator(
            space, curvatures[dynamic], blocks[0], blocks[1], 2 * mixed[0][0] + mixed[1][0]
        )

    def _block(self, row: int, column: int, layout: Layout, like: Array) -> _Factors:
        """A block as a multiple of `like` in each field, and its values if it is not one."""
        form, fields = self._derivative(row, column), layout.fields
        if form is None:
            return np.zeros(fields.count), None
        constants = fem.pack_constants(form)
        kept = self._constant.get((row, column))
        if kept is not None and np.array_equal(kept[0], constants):
            return kept[1]
        comm, whole = self._comm, self._assembler.values(form)
        values = whole[self._assembler.dynamic]
        refuse_if(
            comm,
            np.count_nonzero(whole) > np.count_nonzero(values),
            "A Laplacian or an inverse_laplacian shares a term with a field that has no dynamics, "
            "which is not supported. Integrate that term by parts.",
        )
        products, squares = (fields.sums(layout.row_sums(a * like)) for a in (values, like))
        factors = products / squares
        error = peak(comm, values - layout.by_entry(factors) * like)
        block = factors, None if error <= _UNIFORM * peak(comm, values) else values
        if not form.ufcx_form.num_coefficients:  # linear parts are assembled once
            self._constant[row, column] = constants, block
        return block

    @cached_property
    def _comm(self) -> Any:
        return self._assembler.V.mesh.comm
