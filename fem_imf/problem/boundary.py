"""Dirichlet conditions on a finer space, and whether that converges at its full order.

A condition knows only its coefficients. It is taken to hold on each boundary facet whose
coefficients it all fixes, and beyond those wherever it fixes all that the field depends on.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import la
from ufl.algorithms import expand_derivatives, extract_coefficients

from fem_imf.parallel import Array, peak
from fem_imf.problem.components import Components
from fem_imf.problem.constraints import Condition
from fem_imf.problem.guesses import at_nodes
from fem_imf.problem.locating import Cells
from fem_imf.problem.system import System
from fem_imf.problem.transfer import carried

_ZERO = 1e-10  # of a function that is about two at all nodes but some
_BENT = 1e-3  # a bending moment on the wall, beside the largest, whose square is negligible


def carried_conditions(
    system: System, V: Any, components: Components, parents: Cells
) -> list[Condition]:
    """A problem's conditions on a finer space. Those with a Constant keep it."""
    conditions, old = [], system.components
    generic = 2 + system.constraints.averaged(np.sin(1e3 * system.local_noise(11)))

    def depends_on(marked: Array) -> Array:
        return abs(carried(system.function(generic * marked), components, parents)) > _ZERO

    for bc in system.constraints.bcs:
        values, fixed = np.zeros((2, len(old.labels)))
        bc.set(values)
        fixed[bc.dof_indices()[0]] = 1.0
        values, fixed = (_on_all_ranks(system, a) for a in (values, fixed))
        inner = (fixed > 0) & ~_on_whole_facets(system.V, old, fixed > 0)
        wholly = ~depends_on(fixed == 0)
        dofs = np.flatnonzero(
            _on_whole_facets(V, components, wholly) | (wholly & depends_on(inner))
        )
        constant = bc.g if hasattr(bc.g, "value") else None
        if constant is None:
            values = carried(system.function(values), components, parents)
            given = _with_unit_lengths(system, components, values, dofs)[dofs]
        else:  # which entry of it each coefficient takes
            used = np.flatnonzero(system.comm.allreduce(np.bincount(old.labels, fixed, old.count)))
            given = np.searchsorted(used, components.labels[dofs]) % np.size(constant.value)
        conditions.append(Condition(dofs, given, constant))
    return conditions


def bends_at_walls(system: System, local: Array) -> bool:
    """Whether a field's energy wants a Laplacian at fixed nodes, where the discrete one is zero."""
    phi, components, fixed = system.phi, system.components, system.constraints.fixed
    density = sum(i.integrand() for i in system.total.form.integrals_by_type("cell"))
    bends = any(c is phi.laplacian for c in extract_coefficients(ufl.as_ufl(density)))
    if not (bends and system.constraints.any_fixed):
        return False
    moment = expand_derivatives(ufl.derivative(density, phi.laplacian, one := system.blank()))
    moment = ufl.replace(moment, {phi: system.function(local), phi.laplacian: system.blank()})
    if any(c.ufl_element().is_quadrature for c in extract_coefficients(moment)):
        return False  # it has no values on the wall
    for k in range(components.count):
        one.x.array[:] = components.labels == k
        values = at_nodes(moment, components.family_of(k).space)[0]
        on_walls = values[fixed[components.table(np.array([k]))[:, 0]]]
        if peak(system.comm, on_walls) > _BENT * peak(system.comm, values):
            return True
    return False


def _on_all_ranks(system: System, local: Array) -> Array:
    """Local coefficients, with the owner's value at the ghosts."""
    function = system.function(local)
    function.x.scatter_forward()
    return function.x.array.copy()


def _on_whole_facets(V: Any, components: Components, marked: Array) -> Array:
    """The coefficients of the boundary facets at which those of their component are all marked."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    found = la.vector(index_map, block)
    for family in components.families:
        dofs = family.table[family.geometry.boundary.nodes]
        found.array[dofs[np.broadcast_to(marked[dofs].all(axis=1, keepdims=True), dofs.shape)]] = (
            1.0
        )
    found.scatter_reverse(la.InsertMode.add)
    found.scatter_forward()
    return found.array > 0


def _with_unit_lengths(system: System, components: Components, values: Array, dofs: Array) -> Array:
    """Between two nodes, a unit vector is shorter."""
    fixed = np.isin(np.arange(len(values)), dofs)
    for vector in system.manifold.vectors.groups if system.manifold.vectors else ():
        table = components.table(vector)
        table = table[fixed[table].all(axis=1)]
        values[table] /= np.linalg.norm(values[table], axis=1, keepdims=True)
    return values
