"""Checks a user's UFL functional, and rewrites it into one that Lagrange elements treat rightly."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import (
    Coefficient,
    CompoundDerivative,
    Div,
    FixedIndex,
    GeometricQuantity,
    Grad,
    Indexed,
    NablaDiv,
    NablaGrad,
    Variable,
)
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.errors import InputError
from fem_imf.parallel import Array, comm_of, refuse_if, together
from fem_imf.problem.compiler import compiled_form
from fem_imf.problem.components import Components
from fem_imf.problem.energy import Energy, parts_of
from fem_imf.problem.subdomains import on_subdomains

_MOST_FOR_WEIGHT = 4  # degrees of quadrature


class Unknown(fem.Function):
    """The field that an energy is called with, and the auxiliary fields that follow it."""

    def __init__(self, V: Any, components: Components) -> None:
        super().__init__(V, name="phi")
        self.components, self.laplacian, self.potential = components, self.copy(), self.copy()

    @cached_property
    def twin(self) -> Any:
        """Another coefficient with the same values."""
        return fem.Function(self.function_space, x=self.x)

    def is_own(self, term: Any) -> bool:
        """Whether a UFL terminal is this field or one of its auxiliary fields."""
        return any(term is field for field in (self, self.laplacian, self.potential))

    def sub(self, i: int) -> Any:
        """A subspace or a component, in UFL. DOLFINx's would be a coefficient of its own."""
        parts = self.split()
        if not 0 <= i < len(parts):
            raise InputError(f"The field has {len(parts)} components, and no sub({i}).")
        return parts[i]

    def split(self) -> tuple[Any, ...]:
        """All of them."""
        if self.components.mixed:
            return ufl.split(self)
        if not self.ufl_shape:
            raise InputError("The field is a scalar, and has no parts. Use it as it is.")
        entries = list(np.ndindex(self.ufl_shape))
        return tuple(self[entries[k]] for k in self.components.parts[0].entries)

    def components_in(self, form: Any, field: Any) -> Array:
        """Which components of this field, or of an auxiliary one, a form holds."""
        used = np.zeros(self.ufl_shape, bool)
        for node in nodes(form):
            if any(operand is field for operand in node.ufl_operands):
                indices = node.ufl_operands[1] if isinstance(node, Indexed) else ()
                used[
                    tuple(int(i) if isinstance(i, FixedIndex) else slice(None) for i in indices)
                ] = True
        used |= any(integral.integrand() is field for integral in form.integrals())
        return np.isin(np.arange(self.components.count), self.components.of_entries[used.ravel()])


def require_own_mesh(terms: Iterable[Any], mesh: Any, name: str) -> None:
    """Refuse a Function of another mesh, which DOLFINx would read with this mesh's numbering."""
    for term in terms:
        if isinstance(term, Coefficient | GeometricQuantity) and any(
            domain != mesh.ufl_domain() for domain in term.ufl_domains()
        ):
            raise InputError(
                f"{name} holds a Function or a coordinate of another mesh than that of V. "
                "Interpolate it onto this mesh first, with Function.interpolate_nonmatching."
            )


def nodes(form: Any) -> Iterator[Any]:
    """Every subexpression of a form."""
    for integral in form.integrals():
        yield from unique_pre_traversal(integral.integrand())


def mixed_form(energy: Energy, phi: Unknown, name: str) -> Any:
    """Call an energy, check the result, and put the auxiliary field in place of div(grad(φ))."""
    mesh = phi.function_space.mesh
    example = "such as lambda phi: (inner(grad(phi), grad(phi)) / 2 + phi**4) * dx"
    if isinstance(energy, ufl.Form | ufl.core.expr.Expr) or not callable(energy):
        raise InputError(f"{name} must be a function from the field to a form, {example}.")
    with together(comm_of(mesh)):
        try:
            form = energy(phi)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, AttributeError) as error:
            raise InputError(
                f"{name} failed with '{error}'. It must give a scalar UFL functional, {example}."
            ) from error
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{name} returned a {type(form).__name__}, not a form. Multiply a scalar integrand by "
            f"a measure, {example}."
        )
    if form.arguments():
        raise InputError(f"{name} holds test or trial functions. Give the functional, {example}.")
    if any(integral.ufl_domain() != mesh.ufl_domain() for integral in form.integrals()):
        raise InputError(f"{name} is integrated over another mesh than that of V. Use one mesh.")
    require_own_mesh(nodes(form), mesh, name)
    form = ufl.replace(form, dict(_laplacians(form, phi)))
    _check_derivatives(form, phi, name)
    if any(integral.integral_type() == "interior_facet" for integral in form.integrals()):
        topology = mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        lacking = len(topology.interprocess_facets()) > 0
        lacking &= topology.index_map(topology.dim).num_ghosts == 0
        refuse_if(comm_of(mesh), lacking, "dS needs a mesh with ghost_mode=GhostMode.shared_facet.")
    return form


def _laplacians(form: Any, phi: Unknown) -> Iterator[tuple[Any, Any]]:
    for node in nodes(form):
        if isinstance(node, Div | NablaDiv):
            inner = _unlabelled(node.ufl_operands[0])
            if not isinstance(inner, Grad | NablaGrad):
                continue
            field = _unlabelled(inner.ufl_operands[0])
            matched = isinstance(node, Div) == isinstance(inner, Grad) or not field.ufl_shape
            if matched and (laplacian := parts_of(field, "laplacian")) is not None:
                yield node, laplacian


def _unlabelled(expression: Any) -> Any:
    """What a `ufl.variable` stands for."""
    while isinstance(expression, Variable):
        expression = expression.expression()
    return expression


def holds(expression: Any, phi: Unknown, depth: int) -> bool:
    """Whether the field stands under this many derivatives."""
    return any(
        phi.is_own(node)
        if depth == 0
        else isinstance(node, CompoundDerivative) and holds(node.ufl_operands[0], phi, depth - 1)
        for node in unique_pre_traversal(expression)
    )


def _check_derivatives(form: Any, phi: Unknown, name: str) -> None:
    """Refuse second derivatives, which C⁰ elements give as zero or without their jumps."""
    # On a linear element UFL drops them at once, so they are looked for before any expansion.
    if any(holds(integral.integrand(), phi, 2) for integral in form.integrals()):
        raise InputError(
            f"{name} has a second derivative of the field that Lagrange elements would treat "
            "wrongly. The one that is supported is the Laplacian, written div(grad(phi)) with any "
            "coefficient outside it."
        )


def quadrature(form: Any, phi: Unknown, weight: Any, lumped: bool) -> dict[str, Any]:
    """The one rule that a problem's energy, derivatives and metrics share.

    It is exact for a quartic potential on affine cells. A rule chosen for each form by itself
    would make the Hessian differ from the derivative of the gradient.
    """
    degree, V = phi.components.degree, phi.function_space
    if lumped:
        return _at_nodes(phi.components, V.mesh)
    extra = min(estimate_total_polynomial_degree(ufl.as_ufl(weight)), _MOST_FOR_WEIGHT)
    estimate = estimate_total_polynomial_degree(expand_derivatives(form))
    curved = V.mesh.ufl_domain().ufl_coordinate_element().degree - 1
    return {
        "quadrature_degree": int(np.clip(estimate, 2 * degree + extra, 4 * degree + 2 + extra))
        + curved
    }


def _at_nodes(components: Components, mesh: Any) -> dict[str, Any]:
    """The rule whose points are the nodes, which makes M and every local term diagonal."""
    if components.degree == 1:
        return {"quadrature_rule": "vertex", "quadrature_degree": 1}
    element = components.families[0].space.ufl_element().basix_element
    lobatto = element.degree == 2 or element.lagrange_variant.name.startswith("gll")
    if mesh.topology.cell_name() not in ("interval", "quadrilateral", "hexahedron") or not lobatto:
        raise InputError(
            "lumped=True above degree 1 is Gauss–Lobatto quadrature at the nodes. It needs "
            "intervals, quadrilaterals or hexahedra, and DOLFINx's default spacing of the nodes."
        )
    return {"quadrature_rule": "GLL", "quadrature_degree": 2 * element.degree - 1}


def is_ruled_alike(form: Any) -> bool:
    """Whether all of a form is integrated by the problem's rule, cell by cell."""
    own = (key.startswith("quadrature") for i in form.integrals() for key in i.metadata())
    return not any(own) and not form.integrals_by_type("interior_facet")


def by_values_and_slopes(form: Any, phi: Unknown) -> Any:
    """A form with the field's gradient taken from its twin, so that each can be varied alone."""
    form = expand_derivatives(form)
    return ufl.replace(form, {ufl.grad(phi): ufl.grad(phi.twin)})


def with_rule(form: Any, rule: dict[str, Any]) -> Any:
    """Give the rule to the integrals for which the user chose none."""

    def ruled(integral: Any) -> Any:
        point = (
            integral.integral_type() != "cell" and integral.ufl_domain().topological_dimension == 1
        )
        if point or any(key.startswith("quadrature") for key in integral.metadata()):
            return integral
        return integral.reconstruct(metadata=integral.metadata() | rule)

    return ufl.Form([ruled(integral) for integral in form.integrals()])


class _ForCompiler(MultiFunction):
    """Rewrites what FFCx compiles badly, or not at all."""

    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        """φ³ as φ·φ·φ. Otherwise calls to pow() take most of the time of assembly."""
        if isinstance(exponent, ufl.classes.RealValue) and exponent.value() in range(2, 9):
            return math.prod([base] * int(exponent.value()))
        return self.expr(node, base, exponent)

    def conditional(self, node: Any, condition: Any, first: Any, second: Any) -> Any:
        """As a sum of two. FFCx fails where a test function's gradient is in one branch only."""
        if not any(isinstance(term, ufl.Argument) for term in unique_pre_traversal(node)):
            return self.expr(node, condition, first, second)
        nothing = 0 * first
        return ufl.conditional(condition, first, nothing) + ufl.conditional(
            condition, nothing, second
        )


def compile_form(mesh: Any, form: Any, walls: Array | None) -> Any:
    """Compile a form; None if it is identically zero. See `on_subdomains` for `walls`."""
    form = expand_derivatives(form)
    if form.empty():
        return None
    form = map_integrand_dags(_ForCompiler(), form)
    form = on_subdomains(mesh, form, walls)
    try:
        return compiled_form(comm_of(mesh), form)
    except Exception as error:
        raise InputError(
            f"A form could not be compiled: {error}. Check that the energy is valid UFL, and that "
            "a C compiler is installed."
        ) from error
