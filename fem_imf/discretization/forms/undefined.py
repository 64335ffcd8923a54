"""Names the operation in a form that is undefined at a field, for an error message."""

from typing import Any

from mpi4py import MPI

import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.classes import Atan2, Division, Ln, Power, RealValue, Sqrt
from ufl.corealg.traversal import unique_post_traversal

from fem_imf.discretization.forms.unknown import Unknown, contains_field
from fem_imf.discretization.interpolation import at_nodes
from fem_imf.parallel import comm_of, total

_MAX_SUSPECTS = 20  # each is compiled


def undefined_operation(form: Any, phi: Unknown) -> str:
    """A sentence on the innermost operation that is singular at some node, or "". Collective."""
    family, comm = phi.components.families[0], comm_of(phi.function_space.mesh)
    terms = (
        n for i in form.integrals_by_type("cell") for n in unique_post_traversal(i.integrand())
    )
    suspects = [(node, *found) for node in terms if (found := _suspect(node, phi))]
    for node, fault, argument in suspects[:_MAX_SUSPECTS]:
        wrong = ~(at_nodes(argument, family.space)[0] > 0)
        if share := total(comm, float(wrong.sum())) / total(comm, float(len(wrong))):
            first = total(comm, family.geometry.points[wrong, 0].min(initial=np.inf), MPI.MIN)
            place = "everywhere" if share == 1 else f"in places, from x = {first:.3g} on"
            return f" In `{node!s:.150}`, {fault} {place}."
    return ""


def _suspect(node: Any, phi: Unknown) -> tuple[str, Any] | None:
    """What may be wrong with an operation, and an expression that is positive unless it is."""
    match node, node.ufl_operands:
        case Division(), (_, b):
            fault, argument = "the denominator is zero", abs(b)
        case Atan2(), (a, b):
            fault, argument = "the angle is 0/0", a * a + b * b
        case Ln() | Sqrt(), (a,):
            fault, argument = "the argument is zero or negative", a
        case Power(), (a, b) if not (isinstance(b, RealValue) and b.value() in range(100)):
            whole = isinstance(b, RealValue) and b.value() % 1 == 0
            fault, argument = (
                f"the base is zero{'' if whole else ' or negative'}",
                abs(a) if whole else a,
            )
        case _:
            return None
    if argument.ufl_free_indices or not contains_field(argument, phi):
        return None
    quadrature = any(c.ufl_element().is_quadrature for c in extract_coefficients(argument))
    return None if quadrature else (fault, argument)
