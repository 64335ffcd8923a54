"""The limit of an energy that is 0/0 where the field is flat, such as γ(n)² |∇φ|² with n = ∇φ/|∇φ|.

A term that is homogeneous of degree k in ∇φ has a bounded Hessian there if k ≥ 2. The degree is
found symbolically, and ∇φ gets an offset so tiny that it acts only where ∇φ is zero. For k = 2 the
Hessian then depends on the direction of that offset, and the energy and its gradient do not.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import (
    Atan2,
    Conditional,
    Division,
    Grad,
    Label,
    MathFunction,
    MultiIndex,
    Power,
    Product,
    RealValue,
    Sqrt,
    Zero,
)
from ufl.corealg.traversal import unique_post_traversal

from fem_imf.discretization.forms.unknown import Unknown, contains_field, nodes

_OFFSET = 1e-30  # its tenth power is still a normal number


class DirectionalOffset(fem.Constant):
    """The offset of ∇φ in a form whose Hessian at a flat field depends on its direction."""


class _Degrees(NamedTuple):
    """The powers of |∇φ| at which an expression vanishes, and at which it stops being smooth."""

    vanishing: float = 0.0
    singular: float = np.inf


def with_flat_limit(form: Any, phi: Unknown) -> Any:
    """The form with ∇φ offset, if it is 0/0 at a flat field and has a limit there."""
    suspects = (node for node in nodes(form) if _may_be_singular(node))
    if not any(contains_field(node, phi, 1) for node in suspects) or any(
        contains_field(integral.integrand(), phi, 2) for integral in form.integrals()
    ):
        return form
    expanded = expand_derivatives(form)
    degree = min(_degrees(i.integrand(), phi).singular for i in expanded.integrals())
    if not 2 <= degree < np.inf:
        return form
    slope = ufl.grad(phi)
    generic = np.cos(np.arange(np.prod(slope.ufl_shape)) ** 2).reshape(slope.ufl_shape)
    kind = DirectionalOffset if degree == 2 else fem.Constant
    return ufl.replace(expanded, {slope: slope + kind(phi.function_space.mesh, _OFFSET * generic)})


def _may_be_singular(node: Any) -> bool:
    if isinstance(node, Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, RealValue) and exponent.value() in range(100))
    if isinstance(node, Division):
        return not node.ufl_operands[1]._ufl_is_terminal_
    return isinstance(node, Atan2 | Sqrt)


def _degrees(expression: Any, phi: Unknown) -> _Degrees:
    found: dict[Any, _Degrees] = {}
    for node in unique_post_traversal(expression):
        operands = [o for o in node.ufl_operands if not isinstance(o, MultiIndex | Label)]
        found[node] = _of_node(node, [found[operand] for operand in operands], phi)
    return found[expression]


def _of_node(node: Any, parts: list[_Degrees], phi: Unknown) -> _Degrees:
    match node, parts:
        case Zero(), _:
            return _Degrees(np.inf)
        case Grad(), _:
            return _Degrees(1.0 * (node.ufl_operands[0] is phi))
        case Division(), [a, b] if b.vanishing:
            return _Degrees(*[a.vanishing - b.vanishing] * 2)
        case Product() | Division(), [a, b]:
            singular = min(a.singular + b.vanishing, b.singular + a.vanishing)
            return _Degrees(a.vanishing + b.vanishing, singular)
        case Sqrt(), [a] if a.vanishing:
            return _Degrees(*[a.vanishing / 2] * 2)
        case Power(), [a, _] if a.vanishing and isinstance(node.ufl_operands[1], RealValue):
            degree = a.vanishing * node.ufl_operands[1].value()
            singular = degree if _may_be_singular(node) else a.singular + degree - a.vanishing
            return _Degrees(degree, singular)
        case Atan2(), [a, b] if a.vanishing and b.vanishing:
            return _Degrees(0.0, 0.0)
        case Conditional(), [_, a, b]:  # the user has guarded it
            return _Degrees(min(a.vanishing, b.vanishing))
        case MathFunction() | Power() | Atan2(), _:
            return _Degrees(0.0, min(part.singular for part in parts))
    return _Degrees(*map(min, zip(*parts, strict=True))) if parts else _Degrees()
