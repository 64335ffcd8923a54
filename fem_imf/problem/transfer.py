"""Carries Functions, tags and Dirichlet conditions to another mesh or degree."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as dmesh

from fem_imf.errors import InputError
from fem_imf.parallel import Array, comm_of, refuse_if
from fem_imf.problem.components import Components, Family, is_lagrange, subfields
from fem_imf.problem.locating import Cells, Locator, ancestors, corners

_INWARDS = 1e-6  # of the way to its cell's middle, so that a node on a slit is on the right side
_GAP = 0.15  # of a cell: how far a curved wall can be from a hexagon that stands for it
_ZERO = 1e-10


def values_at(function: Any, family: Family, name: str, parents: Cells | None = None) -> Array:
    """A row at a family's nodes for each entry of a `Function`'s value. Collective.

    Args:
        function: On any mesh that covers the family's.
        family: The nodes.
        name: What the function is, for an error.
        parents: The `ancestors` of the family's cells, if its mesh is a refinement.
    """
    source, mesh, points = function.function_space.mesh, family.space.mesh, family.geometry.points
    if (source.geometry.dim, source.topology.dim) != (mesh.geometry.dim, mesh.topology.dim):
        raise InputError(f"{name} is on a mesh of another dimension. Give a callable of x instead.")
    cells = (
        np.unique(family.space.dofmap.list, return_index=True)[1]
        // family.space.dofmap.list.shape[1]
    )
    if parents is not None or source is mesh:
        found = (parents or ancestors(source, mesh))[cells]
    else:
        locator = Locator(source)
        found = locator(
            points + _INWARDS * (corners(mesh).mean(axis=1)[cells] - points), locator.largest
        )
        gap = _GAP if mesh.geometry.dim > 1 else 100 * _INWARDS
        refuse_if(
            comm_of(mesh),
            np.any((found.ranks < 0) | (found.distances > gap * found.sizes)),
            f"{name} is on a mesh that does not cover this problem's domain. Give a callable of x, "
            "or a Function on a mesh of the same domain.",
        )
    return np.hstack([found.values(part, points) for part in subfields(function)]).T


def carried(function: Any, components: Components, parents: Cells | None = None) -> Array:
    """A `Function` as local coefficients of another space with the same fields."""
    local = np.empty(len(components.labels))
    entry = np.unique(components.of_entries, return_index=True)[1]
    for family in components.families:
        local[family.table] = values_at(function, family, "A field", parents)[
            entry[family.components]
        ].T
    return local


def carried_coefficient(function: Any, mesh: Any, parents: Cells) -> Any:
    """A `Function` of the same element on a refinement of its mesh, where it is the same."""
    element = function.function_space.ufl_element()
    if element.is_quadrature:
        raise InputError(
            "A coefficient with a quadrature element cannot be carried to another mesh. Use a "
            "discontinuous Lagrange element for it."
        )
    copy = fem.Function(fem.functionspace(mesh, element), name=function.name)
    if all(map(is_lagrange, element.sub_elements if element.is_mixed else [element])):
        copy.x.array[:] = carried(function, Components(copy.function_space), parents)
        return copy

    def values(x: Array) -> Array:  # DOLFINx asks for the points of each cell in turn
        each_cell = x.shape[1] // max(len(parents.ranks), 1)
        return parents[np.repeat(np.arange(len(parents.ranks)), each_cell)].values(function, x.T).T

    copy.interpolate(values)
    return copy


def carried_tags(dim: int, indices: Array, values: Array, mesh: Any, parents: Cells) -> Any:
    """`MeshTags` on a refinement, from the values on some cells or facets of the coarse mesh."""
    old, new = (entities_of_cells(m, dim) for m in (parents.mesh, mesh))
    table = la.vector(parents.mesh.topology.index_map(dim))
    table.array[:], table.array[indices] = np.nan, values
    table.scatter_forward()  # the user may have tagged only what each rank owns
    entities, first = np.unique(new, return_index=True)
    found = _inherited(dim, table.array[old], mesh, parents, first)
    tagged = ~np.isnan(found)
    return dmesh.meshtags(
        mesh, dim, entities[tagged].astype(np.int32), found[tagged].astype(np.int32)
    )


def carried_sides(pairs: Array, mesh: Any, parents: Cells) -> Array:
    """Whether each side of each cell of a refinement lies on one of these (cell, side) pairs."""
    tdim = mesh.topology.dim
    new = entities_of_cells(mesh, tdim - 1)
    listed = la.vector(parents.mesh.topology.index_map(tdim), new.shape[1])
    table = listed.array.reshape(-1, new.shape[1])
    table[pairs[:, 0], pairs[:, 1]] = 1.0
    listed.scatter_reverse(la.InsertMode.add)
    listed.scatter_forward()
    return (_inherited(tdim - 1, table, mesh, parents, np.arange(new.size)) > 0).reshape(new.shape)


def entities_of_cells(mesh: Any, dim: int) -> Array:
    """A row of each local cell's entities of this dimension."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    count = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def _inherited(dim: int, table: Array, mesh: Any, parents: Cells, wanted: Array) -> Array:
    """For some entries of a flattened `entities_of_cells`, the parent's in `table`; NaN if none."""
    sides, old_corners = np.array(basix.topology(mesh.basix_cell())[dim]), corners(parents.mesh)

    def answer(cells: Array, points: Array) -> Array:
        if dim == mesh.topology.dim:
            return table[cells, 0]
        edges = old_corners[cells, 1:] - old_corners[cells, :1]
        shares = np.einsum("ci,cik->ck", points - old_corners[cells, 0], np.linalg.pinv(edges))
        shares = np.column_stack([1 - shares.sum(axis=1), shares])
        on = abs(shares[:, sides].sum(axis=2) - 1) < _ZERO
        return np.where(on.any(axis=1), table[cells, on.argmax(axis=1)], np.nan)

    cells, which = np.divmod(wanted, len(sides))
    middles = corners(mesh)[cells[:, None], sides[which]].mean(axis=1)
    return parents[cells].ask(middles, answer, 1)[:, 0]
