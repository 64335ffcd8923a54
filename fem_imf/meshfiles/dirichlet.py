"""A Dirichlet condition on mesh entities, from any kind of value."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_imf.errors import InputError
from fem_imf.parallel import Array, comm_of, refuse_if, together


def dirichlet_condition(V: Any, value: Any, entities: dict[int, Array]) -> Any:
    """The condition that a field of `V` equals `value` on these entities, by dimension. Collective.

    `V` may be a subspace. A `Constant` or a `Function` is kept by reference.
    """
    comm, shape = comm_of(V.mesh), tuple(V.value_shape)
    is_subspace = len(V.component()) > 0
    if isinstance(value, fem.Constant):
        _check_constant(V, value)
        dofs = _locate(V, entities)
        condition = fem.dirichletbc(value, dofs, V)
    else:
        space = V.collapse()[0] if is_subspace else V
        if isinstance(value, fem.Function):
            field = value
            _check_function(space, field)
        else:
            field = fem.Function(space)
            with together(comm):
                field.interpolate(_as_callable(value, shape))
        if is_subspace or field.function_space is not V:
            condition = fem.dirichletbc(
                field, list(_locate((V, field.function_space), entities)), V
            )
        else:
            condition = fem.dirichletbc(field, _locate(V, entities))

    dofs = condition.dof_indices()[0]
    if not comm.allreduce(len(dofs)):
        raise InputError(
            "The space has no degrees of freedom on these groups. Use continuous Lagrange elements."
        )
    values = np.zeros(dofs.max(initial=-1) + 1)
    condition.set(values)
    refuse_if(
        comm,
        not np.isfinite(values).all(),
        "The Dirichlet value is NaN or infinite somewhere on these groups. Make it finite there.",
    )
    return condition


def _locate(spaces: Any, entities: dict[int, Array]) -> Array:
    """The sorted degrees of freedom of one space, or a row of them for each of two spaces."""
    found = [
        np.asarray(fem.locate_dofs_topological(spaces, dim, own)) for dim, own in entities.items()
    ]
    return np.ascontiguousarray(np.unique(np.concatenate(found, axis=-1), axis=-1), dtype=np.int32)


def _check_constant(V: Any, value: Any) -> None:
    if value.ufl_shape != tuple(V.value_shape) or value.value.size != V.dofmap.bs:
        raise InputError(
            f"A Constant of shape {value.ufl_shape} does not fit this space, whose values have "
            f"shape {tuple(V.value_shape)}. Give numbers or a Function in its place."
        )


def _check_function(space: Any, value: Any) -> None:
    own = value.function_space
    if own.mesh is not space.mesh or own.ufl_element() != space.ufl_element():
        raise InputError(
            "The Dirichlet value is a Function of another mesh or element than the space. "
            "Interpolate it into the space first."
        )


def _as_callable(value: Any, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """A number, a sequence or a callable as what `Function.interpolate` takes."""
    size = int(np.prod(shape))
    expected = (
        f"The Dirichlet value must be a number, numbers of shape {shape}, a Constant, a Function, "
        "or a callable of x that returns such numbers for each point"
    )
    if isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{expected}. Interpolate a UFL expression into a Function first.")

    def evaluate(x: Array) -> Array:
        count = x.shape[1]
        result = value(x) if callable(value) else value
        try:
            values = np.asarray(result).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"{expected}, not {result!r:.80}.") from None
        if callable(value) and values.shape in ((*shape, count), (size, count)):
            return np.ascontiguousarray(values.reshape(size, count))
        if values.shape in ((), shape, (size,)):
            return np.broadcast_to(values.reshape(-1, 1), (size, count)).copy()
        raise InputError(f"{expected}, not numbers of shape {values.shape}.")

    return evaluate
