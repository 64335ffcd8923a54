"""A function of a table inside an energy: a cubic spline, evaluated as an external operator.

UFL cannot look up a piece. So before each assembly, the argument is evaluated at the quadrature
points, and a binary search puts the coefficients of each point's piece into a quadrature element.
The form holds that one cubic, whose derivatives are the spline's.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline, PPoly
from ufl.classes import Label, Variable
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.discretization.forms.assembly import Assembler
from fem_imf.discretization.forms.compiler import compiled_expression
from fem_imf.discretization.forms.quadrature import points_and_weights
from fem_imf.discretization.forms.unknown import Dependent, nodes
from fem_imf.errors import InputError
from fem_imf.parallel import Array, comm_of, peak

_OVERSHOOT = 1e-6  # of a table's range: an argument may be this far outside, by round-off


def tabulated(knots: Any, values: Any) -> "Table":
    """The cubic spline through some points, to be called on a scalar inside an energy.

    It is twice differentiable, and the cost of an evaluation hardly depends on the number of
    points. Beyond its ends it goes on as a parabola, and a result that lies there has a warning.

    Args:
        knots: At least four arguments, in increasing order.
        values: The function's value at each.
    """
    try:
        knots, values = (np.array(given, dtype=float) for given in (knots, values))
    except (TypeError, ValueError):
        raise InputError(
            "tabulated takes two lists of numbers: the knots, and the values."
        ) from None
    if knots.ndim != 1 or knots.shape != values.shape or len(knots) < 4:
        raise InputError(
            f"tabulated got knots of shape {knots.shape} and values of shape {values.shape}. Give "
            "two flat lists of the same length, which is at least 4."
        )
    if len(wrong := np.flatnonzero(~np.isfinite(knots) | ~np.isfinite(values))):
        raise InputError(
            f"Entry {wrong[0]} of the table is NaN or infinite: the knot {knots[wrong[0]]:g} has "
            f"the value {values[wrong[0]]:g}. Leave such entries out."
        )
    if len(wrong := np.flatnonzero(np.diff(knots) <= 0)):
        raise InputError(
            f"The knots must increase, but knot {wrong[0] + 1} is {knots[wrong[0] + 1]:g}, after "
            f"{knots[wrong[0]]:g}. Sort the table, and leave out repeated knots."
        )
    return Table(CubicSpline(knots, values))


class Table:
    """A spline with its two parabolas.

    Attributes:
        knots: The knots.
        pieces: A row for each piece: its origin, then its coefficients from the cubic one down.
    """

    def __init__(self, spline: PPoly) -> None:
        self.knots = knots = spline.x
        first, last = ([x, 0, spline(x, 2) / 2, spline(x, 1), spline(x)] for x in knots[[0, -1]])
        self.pieces = np.vstack([first, np.column_stack([knots[:-1], spline.c.T]), last])

    def __call__(self, argument: Any) -> Any:
        """The function of a scalar UFL expression. Only a `Problem` can assemble it."""
        if (
            not isinstance(argument, ufl.core.expr.Expr)
            or argument.ufl_shape
            or argument.ufl_free_indices
        ):
            raise InputError(f"A table is called on a scalar UFL expression, not {argument!r:.60}.")
        # A placeholder, to which UFL gives a high degree. Any other assembly of it gives NaN.
        return Variable(ufl.sqrt(-1 - Variable(argument) ** 4), _Marker(self))


class _Marker(Label):
    """Labels the placeholder of a table."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.table = table


class _Lookup(Dependent):
    """At each quadrature point, the row of `Table.pieces` in which the argument lies."""

    def __init__(self, table: Table, argument: Any, mesh: Any, rule: tuple[Array, Array]) -> None:
        shape = table.pieces.shape[1:]
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(), shape, points=rule[0], weights=rule[1]
        )
        super().__init__(fem.functionspace(mesh, element))
        self._table, self._mesh, self._places = table, mesh, self.function_space.dofmap.list
        self._argument = compiled_expression(comm_of(mesh), argument, rule[0])

    def _arguments(self) -> Array:
        return self._argument.eval(self._mesh, np.arange(len(self._places), dtype=np.int32))

    def update(self) -> None:
        rows = np.searchsorted(self._table.knots, self._arguments().reshape(self._places.shape))
        self.x.array.reshape(-1, *self.ufl_shape)[self._places] = self._table.pieces[rows]

    def reservation(self) -> str:
        values, (low, high) = self._arguments(), self._table.knots[[0, -1]]
        below, above = (
            peak(comm_of(self._mesh), gap.clip(0)) for gap in (low - values, values - high)
        )
        if max(below, above) <= _OVERSHOOT * (high - low):
            return ""
        return (
            f"A table's argument reaches {low - below if below > above else high + above:.6g}, "
            f"outside its knots from {low:g} to {high:g}. The result rests on an extrapolation "
            "there. Extend the table."
        )

    def cubic(self, argument: Any) -> Any:
        """The spline, near the present argument."""
        offset = argument - self[0]
        return ((self[1] * offset + self[2]) * offset + self[3]) * offset + self[4]


def with_lookups(form: Any, assembler: Assembler) -> Any:
    """A form with a cubic in place of each table's placeholder."""

    def rewritten(integral: Any) -> Any:
        if not any(isinstance(node, _Marker) for node in nodes(ufl.Form([integral]))):
            return integral
        if integral.integral_type() != "cell":
            raise InputError(
                "A table may be used only in integrals over cells, dx. On a boundary, write the "
                "function out in UFL; a sum or a chain of conditionals may have any length."
            )
        mesh = assembler.V.mesh
        rewrite = _Substitution(mesh, points_and_weights(integral, assembler.rule))
        return integral.reconstruct(map_expr_dag(rewrite, integral.integrand()))

    return ufl.Form([rewritten(integral) for integral in form.integrals()])


class _Substitution(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, mesh: Any, rule: tuple[Array, Array]) -> None:
        super().__init__()
        self._mesh, self._rule = mesh, rule

    def variable(self, node: Any, inner: Any, label: Any) -> Any:
        if not isinstance(label, _Marker):
            return self.expr(node, inner, label)
        argument = next(
            n for n in unique_pre_traversal(inner) if isinstance(n, Variable)
        ).expression()
        return _Lookup(label.table, argument, self._mesh, self._rule).cubic(argument)
