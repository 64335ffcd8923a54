"""`save` and `load`: results without loss, from any number of ranks to any other."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_imf.errors import InputError, warn
from fem_imf.interrupts import deferring
from fem_imf.meshfiles.saved import mesh_tables
from fem_imf.output.archive import Reader, Writer, damaged
from fem_imf.output.files import FileName, as_path
from fem_imf.output.nodes import Nodes
from fem_imf.output.provenance import differences
from fem_imf.output.records import decode, encode
from fem_imf.parallel import Array, Comm, refuse_if, together
from fem_imf.problem.problem import Problem, working_on
from fem_imf.problem.system import System
from fem_imf.results import Branch, Landscape, State, Transition

type Result = State | Transition | Landscape | Branch


def save(result: Result, path: FileName) -> None:
    """Write a result, with its mesh and that mesh's groups, to one HDF5 file. Collective.

    Args:
        result: A `State`, `Transition`, `Landscape` or `Branch`.
        path: The file. Missing folders are made. An old file is replaced only by a complete one.
    """
    V = _states(result)[0].phi.function_space
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    fields: dict[int, tuple[int, Any]] = {}
    with together(comm):
        path, record = as_path(path), encode(result, fields)
        if not all(_same_space(field.function_space, V) for _, field in fields.values()):
            raise InputError("The result has fields from several spaces. Save each State alone.")
    nodes = Nodes(V)
    cells = nodes.fingerprint(np.arange(*index_map.local_range))
    mesh, tables = mesh_tables(V.mesh, _states(result)[0].settings.get("periodic", []))
    about = {"space": _describe(V), "mesh": mesh, "fingerprint": cells, "fields": len(fields)}
    with deferring(comm), Writer(comm, path) as file:
        file.text("record", about | {"result": record})
        for name, rows in tables.items():
            file.table(name, rows)
        file.table("nodes", nodes.keys)
        for number, field in fields.values():
            file.table(f"fields/{number}", _owned(field))


def load(problem: Problem, path: FileName) -> Any:
    """Read what `save` wrote, on any number of ranks. Collective.

    Args:
        problem: A problem on the same mesh and element, however numbered and partitioned. If its
            metric, constraints or energy are not the saved one, a `ResultWarning` says so.
        path: The file.

    Returns:
        The `State`, `Transition`, `Landscape` or `Branch`, with its fields in `problem.V`.

    Raises:
        InputError: The file is missing, damaged or foreign, or is from another mesh or element.
    """
    result, changes = load_and_compare(problem, path)
    if changes:
        warn(
            f"{path} was saved from another problem: {changes}. Its figures are the saved ones; "
            "analyze(problem, state) gives this problem's."
        )
    return result


def load_and_compare(problem: Problem, path: FileName) -> tuple[Any, str]:
    """A saved result, and how its problem differs from this one, if it does. Collective."""
    with working_on(problem) as system:
        with together(system.comm):
            path = as_path(path)
        with Reader(system.comm, path) as file:
            record = file.text("record")
            try:
                rows = _rows(file, record, system.V, path)
                numbers = range(record["fields"])
                result = decode(record["result"], [_field(file, k, system, rows) for k in numbers])
            except (KeyError, TypeError, IndexError) as error:
                raise damaged(path, f"its record is not understood ({error})") from error
        found = differences(problem, _states(result), varying=isinstance(result, Branch))
    return result, "; ".join(found)


def exists(comm: Comm, path: FileName) -> bool:
    """Whether there is anything at a path, as rank 0 sees it. Collective."""
    with together(comm):
        path = as_path(path)
    return comm.bcast(comm.rank == 0 and os.path.exists(path))


def _states(result: Result) -> Sequence[State]:
    if not isinstance(result, State | Transition | Landscape | Branch):
        raise InputError(
            "save(result, path) takes a State, Transition, Landscape or Branch first, not a "
            f"{type(result).__name__}. For a Function, save analyze(problem, phi)."
        )
    if isinstance(result, State):
        return [result]
    states = result.chain if isinstance(result, Transition) else result.states
    if not states:
        raise InputError(f"This {type(result).__name__} has no states. Save one that has.")
    return states


def _same_space(a: Any, b: Any) -> bool:
    return a is b or (
        a.mesh is b.mesh
        and a.ufl_element() == b.ufl_element()
        and np.array_equal(a.dofmap.list, b.dofmap.list)
    )


def _describe(V: Any) -> dict[str, Any]:
    topology = V.mesh.topology
    return {
        "cell type": topology.cell_type.name,
        "dimension": V.mesh.geometry.dim,
        "degree": V.ufl_element().degree,
        "shape": [int(side) for side in V.value_shape],
        "components": V.dofmap.index_map_bs,
        "cells": topology.index_map(topology.dim).size_global,
        "nodes": V.dofmap.index_map.size_global,
    }


def _owned(field: Any) -> Array:
    dofmap = field.function_space.dofmap
    return field.x.array.reshape(-1, dofmap.index_map_bs)[: dofmap.index_map.size_local]


def _rows(file: Reader, record: dict[str, Any], V: Any, path: Path) -> Array:
    """The file's row for each node that this rank owns."""
    comm, saved = V.mesh.comm, record["space"]
    cure = "Load it into a Problem on the mesh and element that made it, then interpolate."
    differences = [
        f"{name} {saved[name]} in the file, {here} here"
        for name, here in _describe(V).items()
        if saved[name] != here
    ]
    if differences:
        raise InputError(f"{path} is from another mesh or space: {'; '.join(differences)}. {cure}")
    nodes = Nodes(V)
    rows, matches = nodes.find(file.table("nodes", (saved["nodes"], nodes.keys.shape[1])))
    refuse_if(
        comm,
        (matches > 1).any(),
        f"{path} is from a mesh with cells that lie on top of each other, so its nodes cannot be "
        "told apart. Move the pieces of the mesh apart.",
    )
    if (
        comm.allreduce(int((matches == 0).sum()))
        or nodes.fingerprint(rows) != record["fingerprint"]
    ):
        raise InputError(
            f"{path} is from another mesh or space: its nodes are elsewhere, or are joined into "
            f"other cells. {cure}"
        )
    return rows


def _field(file: Reader, number: int, system: System, rows: Array) -> Any:
    field, V = system.blank(), system.V
    values, count = _owned(field), V.dofmap.index_map.size_global
    for start, chunk in file.table(f"fields/{number}", (count, values.shape[1])):
        here = (start <= rows) & (rows < start + len(chunk))
        values[here] = chunk[rows[here] - start]
    field.x.scatter_forward()
    return field
