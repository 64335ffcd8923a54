"""Conversion of a user's field, in any of its forms, to a point that meets the constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.discretization.components import Part
from fem_imf.discretization.dynamics import MULTIPLIER
from fem_imf.discretization.forms.rewriting import require_own_mesh
from fem_imf.discretization.interpolation import at_nodes, values_at
from fem_imf.errors import InputError, UndefinedHessian
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.shifted import invert
from fem_imf.parallel import Array, refuse_if, together
from fem_imf.points.point import Point
from fem_imf.points.system import System

_MAX_ROW_SUM = 0.1  # relative to a row's magnitude; below it, the derivative terms dominate


def as_point(system: System, guess: Any, name: str = "The guess") -> Point:
    """The field nearest to a `Function`, `State`, callable or number that obeys the constraints."""
    return from_local(system, _coefficients(system, getattr(guess, "phi", guess), name), name=name)


def from_local(
    system: System, local: Array, means: Array | None = None, name: str = "The guess"
) -> Point:
    """`as_point` for local coefficients; with these `means`, if the problem has none of its own."""
    finite = np.isfinite(local[: system.dofs.owned]).all()
    refuse_if(system.comm, not finite, f"{name} has NaN or infinite values. Give a finite field.")
    x, fixed = system.dofs.free_values(local), system.dofs.any_fixed
    x = system.with_means(x if means is None else system.with_means(x, means))
    start = system.prepare(x, local)
    point = Point.nearest(system, x, start)
    if not point.finite and fixed:  # a jump to the Dirichlet values may invert cells
        x = system.with_means(x + _harmonic_extension(system, system.dofs.lift - local))
        point = point if not (other := Point.nearest(system, x, start)).finite else other
    if not point.finite and point.failure:
        reason = point.failure[0].upper() + point.failure[1:].rstrip(".")
        raise InputError(f"{name} cannot be used. {reason}.")
    if not point.finite:
        raise InputError(
            f"The energy or its gradient is NaN or infinite at {name.lower()}."
            f"{system.energy.undefined_at(x, start)} Start from a field in the range where the "
            "energy is defined"
            + (", or raise the Dirichlet values in stages with follow()." if fixed else ".")
        )
    try:
        point.require_regular(InputError)
    except UndefinedHessian as error:
        where = system.energy.undefined_at(point.x, point.warm_start)
        raise InputError(f"{name} cannot be used. {error}{where}") from None
    point.metric.require_valid(name.lower())
    if system.dofs.dynamics.listed:
        _require_bounded(point)
    return point


def _harmonic_extension(system: System, local: Array) -> Array:
    """The harmonic extension of these values from the Dirichlet nodes to the free ones."""
    space, layout = system.space, system.space.layout
    source = layout.pattern.multiply(layout.stiffness, local * system.dofs.fixed)
    operator = Operator(space, layout.stiffness)
    with invert(operator, 1e-3 / layout.length**2, Metric.balanced(operator)) as inverse:
        return -space.fields.equilibrated(inverse, layout.free.restrict(source))


def as_saved(system: System, function: Any) -> Point:
    """The point of a `Function` as it is, whether or not it meets the constraints."""
    x = system.dofs.free_values(function.x.array)
    return Point(system, x, system.prepare(x, function.x.array))


def _require_bounded(point: Point) -> None:
    """Refuse dynamics for a field in which the energy falls without bound, on any fine mesh."""
    system, hessian, fields = point.system, point.hessian, point.system.space.fields
    wrong = _has_negative_gradient_term(hessian)
    if wrong.any() and system.manifold.integrals:  # a guess's multipliers may be the cause
        wrong &= _has_negative_gradient_term(system.energy.hessian(point.x, point.warm_start))
    if (empty := fields.peaks(hessian.magnitude) == 0).any() and not system.eliminated.condensed:
        rough = point.retract(1e-3 * point.scale.units * system.probes.noise(9))
        empty &= (fields.sizes > 0) & rough.finite
        wrong |= empty & (fields.peaks(rough.hessian.magnitude) == 0)
    if wrong.any():
        dynamics = system.dofs.dynamics
        raise InputError(
            f"The energy has no minimum in {dynamics.name(dynamics.moving[wrong])}: "
            "it is linear in it, or its gradient term is negative. If that is a potential or a "
            f"pressure, give it the metric '{MULTIPLIER}'."
        )


def _has_negative_gradient_term(hessian: Operator) -> Array:
    """For each field, whether its shortest waves are unstable in most of the mesh."""
    fields, layout = hessian.space.fields, hessian.space.layout
    diagonal = hessian.space.row_sums(hessian.local * layout.pattern.on_diagonal)
    second_order = fields.peaks(hessian.fourth_order) == 0
    concave = (diagonal < 0) & (abs(hessian.reaction) < _MAX_ROW_SUM * hessian.magnitude)
    return second_order & (fields.sums(1.0 * concave) > fields.sizes / 2)


def in_own_space(system: System, function: Any) -> bool:
    """Whether a `Function`'s coefficients are numbered as the system's are. Collective."""
    V, other = system.dofs.V, function.function_space
    same = other.mesh is V.mesh and other.ufl_element() == V.ufl_element()
    same = same and np.array_equal(other.dofmap.list, V.dofmap.list)
    return not system.comm.allreduce(not same)


def _coefficients(system: System, guess: Any, name: str) -> Array:
    components = system.dofs.components
    if isinstance(guess, fem.Function) and in_own_space(system, guess):
        return guess.x.array
    local, parts = np.zeros(len(components.labels)), components.parts
    if components.mixed and isinstance(guess, list | tuple) and len(guess) == len(parts):
        for i, (part, entry) in enumerate(zip(parts, guess, strict=True)):
            label = f"Entry {i} of {name.lower()}"
            values = _values(system, getattr(entry, "phi", entry), [part], label)
            local[components.table(part.components)] = values(part)
        return local
    values = _values(system, guess, parts, name)
    for part in parts:
        local[components.table(part.components)] = values(part)
    return local


def _values(system: System, guess: Any, parts: Sequence[Part], name: str) -> Any:
    """A function that maps each of these subspaces to the nodal values of the guess in it."""
    size = sum(len(part.of_entries) for part in parts)
    shape = parts[0].shape if len(parts) == 1 else (size,)
    kinds = f"a Function, a State, a number, or a callable of x with values of shape {shape}"
    if len(parts) > 1:
        kinds += f"; or a list of {len(parts)} such, one for each field"

    def of_part(part: Part) -> Array:
        family = system.dofs.components.family_of(part.components[0])
        if isinstance(guess, fem.Function):
            if np.prod(guess.ufl_shape) != size:
                raise InputError(f"{name} has shape {guess.ufl_shape}. It must be {kinds}.")
            values = values_at(guess, family, name)
        elif isinstance(guess, ufl.core.expr.Expr):
            if guess.ufl_shape != shape:
                raise InputError(f"{name} has shape {guess.ufl_shape}. It must be {kinds}.")
            require_own_mesh(unique_pre_traversal(guess), system.dofs.V.mesh, name)
            try:
                values = at_nodes(guess, family.space)
            except Exception as error:
                message = f"{name} cannot be interpolated ({error}). Give {kinds}."
                raise InputError(message) from error
        else:
            points = np.zeros((3, len(family.table)))
            points[: system.dofs.geometry.gdim] = family.geometry.points.T
            with together(system.comm):
                given = guess(points) if callable(guess) else guess
                try:
                    values = _rows(given, parts, points.shape[1], varying=callable(guess))
                except (TypeError, ValueError):
                    raise InputError(f"{name} must be {kinds}; it gave {given!r:.80}.") from None
        before = parts[: [p is part for p in parts].index(True)]
        if len(values) == size:
            return values[sum(len(p.of_entries) for p in before) + part.entries].T
        return values[part.components - parts[0].components[0]].T

    return of_part


def _rows(given: Any, parts: Sequence[Part], count: int, *, varying: bool) -> Array:
    """A row of `count` values for each component, or for each entry of the flattened value."""
    sizes = [sum(len(getattr(p, kind)) for p in parts) for kind in ("components", "of_entries")]
    if len(parts) > 1 and isinstance(given, list | tuple) and len(given) == len(parts):
        rows = (_rows(g, [p], count, varying=varying) for g, p in zip(given, parts, strict=True))
        pairs = zip(rows, parts, strict=True)
        return np.vstack([r[p.entries] if len(r) > len(p.entries) else r for r, p in pairs])
    nested = varying and isinstance(given, list | tuple) and all(np.ndim(row) < 2 for row in given)
    if nested and any(np.shape(row) == (count,) for row in given):
        given = np.broadcast_arrays(*given)
    if given is None or np.iscomplexobj(given) or isinstance(given, str):
        raise TypeError
    values = np.asarray(given, dtype=float)
    if varying and values.shape != parts[0].shape and values.shape[-1:] == (count,):
        values = values.reshape(int(np.prod(values.shape[:-1])), count)
    else:
        values = values.reshape(-1, 1)
    return np.broadcast_to(values, (len(values) if len(values) in sizes else sizes[0], count))
