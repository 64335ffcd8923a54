"""Refines a mesh of simplices where the error is, with its periodic sides kept alike."""

import itertools
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from fem_imf.parallel import Array, Comm, comm_of, total
from fem_imf.problem.components import Components
from fem_imf.problem.constraints import Constraints
from fem_imf.problem.locating import corners

_BISECTIONS = 40
_TIE = 1e-6  # indicators, or lengths of edges, that are this close count as equal


def can_subdivide(mesh: Any) -> bool:
    """Whether DOLFINx refines this mesh locally: it must have flat simplices."""
    simplex = mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    return simplex and mesh.geometry.cmaps[0].degree == 1


def largest_share(comm: Comm, indicators: Array, share: float) -> Array:
    """The fewest cells that hold a share of the indicators' sum, whatever the partition."""
    wanted = share * total(comm, indicators.sum())
    high = float(total(comm, indicators.max(initial=0.0), MPI.MAX))
    low = high * 1e-30
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        enough = total(comm, indicators[indicators >= middle].sum()) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return np.flatnonzero(indicators >= (1 - 1e3 * _TIE) * low)


def subdivided(mesh: Any, cells: Array, periodic: Any) -> Any:
    """A mesh with these owned cells divided, and all cells shared out evenly again. Collective."""
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_entities(1)
    topology.create_connectivity(tdim, 1)
    edges = (
        topology.connectivity(tdim, 1).array.reshape(len(corners(mesh)), -1)
        if len(corners(mesh))
        else np.empty((0, 1), np.int32)
    )
    marked = np.zeros(edges.shape, bool)
    marked[cells] = True
    if len(periodic) and tdim > 1:
        marked = _on_both_sides(mesh, marked, periodic)
    links = comm_of(mesh).allreduce(_most_cells_on_a_facet(mesh), MPI.MAX)
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, max(links, 2))
    chosen = np.unique(edges[marked]).astype(np.int32)
    return dmesh.refine(mesh, chosen, partitioner, dmesh.RefinementOption.none)[0]


def _most_cells_on_a_facet(mesh: Any) -> int:
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    return int(np.diff(mesh.topology.connectivity(tdim - 1, tdim).offsets).max(initial=0))


def _on_both_sides(mesh: Any, marked: Array, periodic: Any) -> Array:
    """Each cell's marked edges, with their periodic partners and all that dividing them entails.

    A triangle with a divided edge has its longest divided too. Once that holds, DOLFINx adds none.
    """
    V = fem.functionspace(mesh, ("Lagrange", 2))  # which has one node on each edge
    components, reference = Components(V), basix.topology(mesh.basix_cell())
    constraints = Constraints(V, components, np.ones(len(components.labels), bool), (), periodic)
    on_edge = [V.dofmap.dof_layout.entity_dofs(1, k)[0] for k in range(len(reference[1]))]
    nodes, ends = V.dofmap.list[:, on_edge], corners(mesh)[:, reference[1]]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    faces = np.array(
        [
            [reference[1].index(sorted(pair)) for pair in itertools.combinations(face, 2)]
            for face in reference[2]
        ]
    )
    longest = lengths[:, faces] >= (1 - _TIE) * lengths[:, faces].max(axis=2, keepdims=True)
    flags = np.zeros(len(components.labels))
    flags[nodes[marked]] = 1.0
    while True:
        before, flags = flags, constraints.highest(flags)
        flags[
            nodes[:, faces][longest & (flags[nodes[:, faces]] > 0).any(axis=2, keepdims=True)]
        ] = 1.0
        if not comm_of(mesh).allreduce(bool(np.any(flags != before)), MPI.LOR):
            return flags[nodes] > 0
