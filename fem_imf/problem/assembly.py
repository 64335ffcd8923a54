"""Assembles forms over a rank's own cells, and differentiates functionals."""

from functools import cached_property, reduce
from itertools import chain
from operator import add
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_imf.algebra.operator import Block, Operator
from fem_imf.algebra.space import Layout, Space
from fem_imf.algebra.sparse import Pattern
from fem_imf.errors import InputError
from fem_imf.parallel import Array, comm_of, peak, refuse_if, total
from fem_imf.problem.forms import (
    Unknown,
    by_values_and_slopes,
    compile_form,
    holds,
    is_ruled_alike,
    with_rule,
)
from fem_imf.problem.stencil import generic_forms

type _Factors = tuple[Array, Array | None]
_ROUND_OFF = 1e-13
_UNIFORM = 1e-12  # the share of a block that may differ from a multiple of M or K
_TOO_WIDE = (
    "With lumped=True, a splitting or a nonlocal term may couple only the nodes that the energy's "
    "gradient terms do, by the same quadrature. Leave out its own rules and anisotropic terms."
)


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
        nodal: Whether the rule's points are the nodes, so that local terms fill only `at_nodes`.
        revision: It grows whenever the user may have changed a coefficient.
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
        self.comm = comm_of(V.mesh)
        self.test, self.trial = v, u = ufl.TestFunction(V), ufl.TrialFunction(V)
        block = V.dofmap.index_map_bs
        self.size = block * (V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)
        self._mass_form = mass = self.compile(weight * ufl.inner(u, v) * ufl.dx)
        jumps = ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
        widest = mass
        if interior_facets:
            widest = compile_form(V.mesh, ufl.inner(u, v) * ufl.dx + jumps, None)
        self._matrix = matrix = fem.create_matrix(widest)
        rows = np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))
        self._stiffness_form = self.compile(weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        within = np.indices((block, block), np.int32).reshape(2, 1, -1)
        rows = (block * rows[:, None] + within[0]).ravel()
        columns = (block * matrix.indices[:, None] + within[1]).ravel()
        # Columns beyond the local ones receive other ranks' sums, which are never formed here.
        self._kept: Array = columns < self.size
        if block > 1:
            self._kept = np.flatnonzero(self._kept)
            self._kept = self._kept[np.argsort(rows[self._kept], kind="stable")]
        self._moving, self.nodal, self.revision = moving, False, 0
        self._take(
            Pattern(rows[self._kept], columns[self._kept]),
            self.values(mass),
            self.values(self._stiffness_form),
        )

    def _take(self, pattern: Pattern, mass: Array, stiffness: Array) -> None:
        self.pattern, moving = pattern, self._moving
        self.dynamic: Array | slice = slice(None)
        if not self.comm.allreduce(bool(moving.all()), MPI.LAND):
            self.dynamic = np.flatnonzero(moving[pattern.rows] & moving[pattern.columns])
        self.weights = pattern.row_sums(mass, moving)
        self.mass, self.stiffness = mass[self.dynamic], stiffness[self.dynamic]

    def thin_out(self, phi: Unknown, functionals: list["Functional"]) -> None:
        """Where the rule's points are the nodes, keep only the entries that these can fill.

        Those are found with random coefficients in place of the user's, which may be zero or tiny
        in part of the mesh, or for now.
        """
        pattern, labels, count = self.pattern, phi.components.labels, phi.components.count
        nodes = np.empty(self.size, np.int32)
        nodes[phi.components.families[0].table] = np.arange(self.size // count)[:, None]
        needed = nodes[pattern.rows] == nodes[pattern.columns]
        apart, blocks = ~needed, count * labels[pattern.rows] + labels[pattern.columns]
        mass, stiffness = self.mass, self.stiffness
        if not isinstance(self.dynamic, slice):
            mass, stiffness = self.values(self._mass_form), self.values(self._stiffness_form)
        forms = (form for part in functionals for form in part.coupling_forms)
        factor = phi[(0,) * len(phi.ufl_shape)] if phi.ufl_shape else phi
        generic = generic_forms(forms, self.test, self.trial, factor)
        for values in chain([stiffness], map(self._generic_values, generic)):
            sizes, tops = abs(values), np.zeros(count**2)
            np.maximum.at(tops, blocks, sizes * apart)
            needed = needed | (sizes > _ROUND_OFF * tops[blocks])
        kept = np.flatnonzero(self._kept) if self._kept.dtype == bool else self._kept
        self._kept = kept[needed]
        self._take(
            Pattern(pattern.rows[needed], pattern.columns[needed]),
            mass[needed] * ~apart[needed],
            stiffness[needed],
        )
        self.nodal, self.at_nodes = True, np.flatnonzero(~apart[needed])

    def _generic_values(self, form: Any) -> Array:
        form, rng, self._matrix.data[:] = self.compile(form), np.random.default_rng(0), 0.0
        coefficients = {
            key: rng.uniform(1, 2, a.shape) for key, a in fem.pack_coefficients(form).items()
        }
        fem.assemble_matrix(self._matrix, form, coeffs=coefficients)
        return self._matrix.data[self._kept]

    def all_values(self, form: Any) -> Array:
        """The `values` of a form that must lose nothing on a pattern that was thinned out."""
        values = self.values(form)
        lost = self.nodal and abs(self._matrix.data).sum() > (1 + 1e-9) * abs(values).sum()
        refuse_if(self.comm, lost, _TOO_WIDE)
        return values

    def weight_has_changed(self) -> bool:
        """Whether the user has changed a Constant or a Function in the weight."""
        if not isinstance(self.weight, ufl.core.expr.Expr):
            return False
        change = self.values(self._mass_form)[self.dynamic] - self.mass
        return peak(self.comm, change) > _ROUND_OFF * peak(self.comm, self.mass)

    def compile(self, form: Any) -> Any:
        """Compile with the shared rule; None if the form is identically zero."""
        return compile_form(self.V.mesh, with_rule(form, self.rule), self._walls)

    def scalar(self, form: Any) -> float:
        """The value of a functional, summed over the ranks."""
        return 0.0 if form is None else float(total(self.comm, fem.assemble_scalar(form)))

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
        self._phi, self._slopes = phi, (np.empty(0), np.empty(0))
        self._fields = phi, phi.laplacian, phi.potential
        self.uses = [any(c is field for c in form.coefficients()) for field in self._fields]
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

    def compile(self) -> None:
        """Compile the functional itself, which shows most faults of a form."""
        self._derivative()

    def value(self) -> float:
        """The functional."""
        return self._assembler.scalar(self._derivative())

    def partial(self, field: int) -> Array:
        """The local derivative by φ (0), its Laplacian (1) or its potential (2)."""
        return self._assembler.vector(self._derivative(field))

    def curvatures(self) -> Array:
        """The second derivative by φ alone, on the whole pattern."""
        assembler = self._assembler
        if not assembler.nodal:
            return assembler.values(self._derivative(0, 0))
        values, at_nodes, pattern = self._of_slopes().copy(), assembler.at_nodes, assembler.pattern
        columns = self._phi.components.labels[pattern.columns[at_nodes]]
        terms = np.array([assembler.vector(form) for form in self._local_forms])
        values[at_nodes] += terms[columns, pattern.rows[at_nodes]]
        return values

    @cached_property
    def _split(self) -> Any:
        return by_values_and_slopes(self.form, self._phi)

    @cached_property
    def coupling_forms(self) -> list[Any]:
        """The parts of the second derivative in which a gradient is varied, if any is.

        The first is by φ alone. The second, if there is a Laplacian, is by that and φ.
        """
        phi, test, trial = self._phi, self._assembler.test, self._assembler.trial
        if not any(holds(integral.integrand(), phi, 1) for integral in self.form.integrals()):
            return []
        pairs = (phi.twin, phi.twin), (phi.twin, phi), (phi, phi.twin)
        parts = (ufl.derivative(ufl.derivative(self._split, a, test), b, trial) for a, b in pairs)
        forms = [reduce(add, parts)]
        if self.uses[1]:
            bent = ufl.derivative(self._split, phi.laplacian, test)
            forms.append(ufl.derivative(bent, phi.twin, trial))
        return [expand_derivatives(form) for form in forms]

    @cached_property
    def _coupling(self) -> Any:
        """The first of those, compiled."""
        return self._assembler.compile(self.coupling_forms[0]) if self.coupling_forms else None

    @cached_property
    def _local_forms(self) -> list[Any]:
        """The rest is diagonal for each pair of components: its product with one, in each."""
        phi, components = self._phi, self._phi.components
        first = ufl.derivative(self._split, phi, self._assembler.test)
        ones = (
            (components.of_entries == k).reshape(phi.ufl_shape) * 1.0
            for k in range(components.count)
        )
        tensors = (ufl.as_tensor(one.tolist()) if one.ndim else ufl.as_ufl(1.0) for one in ones)
        return [self._assembler.compile(ufl.derivative(first, phi, one)) for one in tensors]

    def _of_slopes(self) -> Array:
        """The values of `_coupling`. They are kept if it does not hold φ."""
        assembler, phi, form = self._assembler, self._phi, self._coupling
        if not is_ruled_alike(self.form):
            raise InputError(_TOO_WIDE)
        if form is None:
            return np.zeros(len(assembler.pattern.rows))
        key = np.append(fem.pack_constants(form), assembler.revision)
        varying = any(phi.is_own(c) or c is phi.twin for c in self.coupling_forms[0].coefficients())
        if varying or not np.array_equal(key, self._slopes[0]):
            self._slopes = key, assembler.all_values(form)
        return self._slopes[1]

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
        comm, whole = self._assembler.comm, self._assembler.all_values(form)
        values = whole[self._assembler.dynamic]
        refuse_if(
            comm,
            np.count_nonzero(whole) > np.count_nonzero(values),
            "A Laplacian or an inverse_laplacian shares a term with a field that has no dynamics, "
            "which is not supported. Integrate that term by parts.",
        )
        factors = layout.products(values, like) / layout.products(like, like)
        error = peak(comm, values - layout.by_entry(factors) * like)
        block = factors, None if error <= _UNIFORM * peak(comm, values) else values
        if not form.ufcx_form.num_coefficients:  # linear parts are assembled once
            self._constant[row, column] = constants, block
        return block
