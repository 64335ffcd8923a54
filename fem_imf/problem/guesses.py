"""Turns a user's guess into free coefficients."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.errors import InputError, UndefinedHessian
from fem_imf.parallel import Array, refuse_if, together
from fem_imf.problem.compiler import compiled_expression
from fem_imf.problem.forms import require_own_mesh, stored_entries
from fem_imf.problem.point import Point
from fem_imf.problem.system import System


def as_point(system: System, guess: Any, name: str = "The guess") -> Point:
    """The field nearest to a `Function`, `State`, callable or number that obeys the constraints."""
    local = _coefficients(system, getattr(guess, "phi", guess), name)
    refuse_if(
        system.comm,
        not np.isfinite(local[: system.constraints.owned]).all(),
        f"{name} has NaN or infinite values. Give a finite field.",
    )
    x, fixed = system.constraints.free_values(local), system.constraints.any_fixed
    point = Point(system, system.with_means(x))
    if not point.finite and fixed:  # a jump to the Dirichlet values may turn cells inside out
        point = Point(system, system.with_means(x + system.extended(system.lift - local)))
    if not point.finite:
        raise InputError(
            f"The energy or its gradient is NaN or infinite at {name.lower()}. Start from a field "
            "in the range where the energy is defined"
            + (", or raise the Dirichlet values in stages with follow()." if fixed else ".")
        )
    try:
        point.hessian  # noqa: B018  (every task needs it next)
    except UndefinedHessian as error:
        raise InputError(f"{name} cannot be used. {error}") from None
    return point


def _coefficients(system: System, guess: Any, name: str) -> Array:
    V = system.V
    if isinstance(guess, fem.Function):
        other = guess.function_space
        same = other.mesh is V.mesh and other.ufl_element() == V.ufl_element()
        refuse_if(
            system.comm,
            not (same and np.array_equal(other.dofmap.list, V.dofmap.list)),
            f"{name} is a Function from another space than the problem's. Interpolate it onto V.",
        )
        return guess.x.array
    function = system.blank()
    shape = function.ufl_shape
    kinds = f"a Function, a State, a number, or a callable of x with values of shape {shape}"
    if isinstance(guess, ufl.core.expr.Expr):
        if guess.ufl_shape != shape:
            raise InputError(f"{name} has shape {guess.ufl_shape}. It must be {kinds}.")
        require_own_mesh(unique_pre_traversal(guess), V.mesh, name)
        points = V.element.interpolation_points
        try:
            compiled = compiled_expression(system.comm, guess, points)
        except Exception as error:
            raise InputError(f"{name} cannot be interpolated ({error}). Give {kinds}.") from error
        function.interpolate(compiled)
        return function.x.array
    points = np.zeros((3, len(system.geometry.points)))
    points[: system.geometry.gdim] = system.geometry.points.T
    count, components = points.shape[1], system.space.fields.count
    with together(system.comm):
        given = guess(points) if callable(guess) else guess
        try:
            if given is None or np.iscomplexobj(given) or isinstance(given, str):
                raise TypeError
            values = np.asarray(given, dtype=float)
            if callable(guess) and values.shape != shape and values.shape[-1:] == (count,):
                values = values.reshape(int(np.prod(values.shape[:-1])), count)
            else:
                values = values.reshape(-1, 1)
            if V.ufl_element().is_symmetric and len(values) == np.prod(shape):
                values = values[stored_entries(V)]
            values = np.broadcast_to(values, (components, count))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be {kinds}; it gave {given!r:.80}.") from None
    return values.T.ravel()
