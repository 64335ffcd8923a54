"""The parts of a mesh that a form's integrals cover."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_imf.errors import InputError
from fem_imf.parallel import Array, refuse_if

_CODIMENSION = {"cell": 0, "exterior_facet": 1, "interior_facet": 1}


def _data(form: Any, kind: str) -> Any:
    """The one subdomain_data of a kind of integral, or None."""
    given = [i.subdomain_data() for i in form.integrals_by_type(kind)]
    given = [data for data in given if data is not None]
    if any(data is not given[0] for data in given):
        raise InputError(f"The {kind} integrals use different subdomain_data. Use one for all.")
    return given[0] if given else None


def entities(mesh: Any, form: Any, integral: Any) -> tuple[int, Array]:
    """The dimension and the local indices of the cells or facets that a tagged integral covers."""
    kind, tag = integral.integral_type(), integral.subdomain_id()
    topology, data = mesh.topology, _data(form, kind)
    if data is None:
        raise InputError(
            f"A {kind} integral is over the subdomain {tag}, but its measure has no "
            "subdomain_data. Use ufl.Measure(..., subdomain_data=tags)."
        )
    dim = topology.dim - _CODIMENSION[kind]
    if hasattr(data, "indices"):
        if data.dim != dim:
            raise InputError(f"A {kind} integral has tags of dimension {data.dim}. Use {dim}.")
        return dim, data.indices[np.isin(data.values, tag)]
    lists = [np.ravel(listed) for number, listed in data if np.isin(number, tag)]
    return listed_entities(mesh, kind, np.concatenate([np.empty(0, np.int32), *lists]))


def listed_entities(mesh: Any, kind: str, listed: Array) -> tuple[int, Array]:
    """The same from one of DOLFINx's lists of entities for a kind of integral."""
    topology, found = mesh.topology, listed.astype(np.int32)
    dim = topology.dim - _CODIMENSION[kind]
    if kind != "cell":  # (cell, side) pairs
        topology.create_connectivity(topology.dim, dim)
        facets = topology.connectivity(topology.dim, dim)
        found = facets.array[facets.offsets[found[::2]] + found[1::2]]
    return dim, found


def require_boundary(mesh: Any, facets: Array, reason: str) -> None:
    """Refuse a `ds` whose list of cells and sides has facets inside the mesh. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    refuse_if(
        mesh.comm,
        np.any(cells[facets] > 1) or np.isin(facets, topology.interprocess_facets()).any(),
        f"A one-sided ds, over facets inside the mesh, {reason}. Write it with dS and MeshTags.",
    )


def on_subdomains(mesh: Any, form: Any, walls: Array | None) -> Any:
    """A form with its subdomains checked and put as DOLFINx needs them. Collective.

    Args:
        mesh: The mesh.
        form: The form.
        walls: The boundary facets that are not periodic, if any are. `ds` covers only those.
    """
    integrals: list[Any] = []
    sides: list[tuple[int, Array]] = []
    for integral in form.integrals():
        kind, tag = integral.integral_type(), integral.subdomain_id()
        if kind not in _CODIMENSION:
            raise InputError(f"{kind} integrals are not supported. Use dx, ds or dS.")
        covered = None if tag == "everywhere" else entities(mesh, form, integral)[1]
        if covered is not None and not mesh.comm.allreduce(len(covered)):
            raise InputError(f"No {kind} has the tag {tag}. Check the tags of its measure.")
        if walls is not None and kind == "interior_facet" and covered is None:
            raise InputError("dS would leave out the periodic sides. Restrict it to tagged facets.")
        if walls is not None and kind == "exterior_facet":
            if covered is not None and not hasattr(_data(form, kind), "indices"):
                require_boundary(mesh, covered, "does not go with periodic sides")
            facets = walls if covered is None else np.intersect1d(walls, covered)
            pairs = fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, mesh.topology, facets.astype(np.int32)
            )
            sides.append((len(sides) + 1, pairs))
            integrals.append(integral.reconstruct(subdomain_id=len(sides), subdomain_data=sides))
        else:  # DOLFINx reads the data of each kind of integral from the first one
            integrals.append(integral.reconstruct(subdomain_data=_data(form, kind)))
    return ufl.Form(integrals)
