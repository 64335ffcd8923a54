"""Describes a discretisation to the algebra: its unknowns, its auxiliary fields and its shape."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_imf.algebra.costs import Shape
from fem_imf.algebra.fields import Fields
from fem_imf.algebra.space import Layout
from fem_imf.algebra.sparse import Pattern
from fem_imf.errors import InputError
from fem_imf.parallel import Array, total
from fem_imf.problem.dynamics import H_MINUS_1
from fem_imf.problem.masses import Masses

if TYPE_CHECKING:
    from fem_imf.problem.system import System


def laid_out(system: "System", forms: list[Any], vectors: list[Array]) -> tuple[Layout, Masses]:
    """The layout of a system that is being made, and its conserved masses."""
    assembler, constraints, dynamics = system.assembler, system.constraints, system.dynamics
    labels, moving = system.components.labels, dynamics.moving
    bent, nonlocal_ = _auxiliary_components(system, forms)
    whole = assembler.pattern
    pattern = (
        whole
        if isinstance(assembler.dynamic, slice)
        else Pattern(whole.rows[assembler.dynamic], whole.columns[assembler.dynamic])
    )
    groups, potential, laplace = labels, None, assembler.stiffness
    if (distant := nonlocal_ | (dynamics.metrics == H_MINUS_1)).any():
        pieces, grounded = system.pieces
        groups = np.where(distant[labels], system.components.count + pieces, labels)
        names = np.unique(np.concatenate(system.comm.allgather(np.unique(groups))))
        groups, potential = (
            np.searchsorted(names, groups),
            constraints.numbering(~distant[labels]),
        )
        laplace = laplace * (1 + (grounded[pattern.rows] & pattern.on_diagonal))
    masses = Masses(constraints.free, system.weights, groups, labels, dynamics.conserved)
    ties, numbers = np.arange(system.components.count), np.full(system.components.count, -1)
    numbers[moving] = np.arange(len(moving))
    for vector in vectors:
        ties[vector] = vector[0]
    layout = Layout(
        pattern,
        assembler.mass,
        assembler.stiffness,
        constraints.free,
        potential,
        laplace,
        Fields(system.comm, numbers[labels], len(moving)),
        numbers[ties[moving]],
        system.from_nodal(2 + system.geometry.ramp),
        constraints.count - constraints.free.total,
        system.geometry.tdim,
        system.geometry.length,
        bool(bent.any()),
        _shape(system, bent.any() * len(moving) + distant.sum()),
    )
    return layout, masses


def _shape(system: "System", auxiliary: float) -> Shape:
    """`auxiliary` is how many more fields a factorisation has."""
    geometry, first = system.geometry, system.components.families[0]
    nodes = first.space.dofmap.index_map.size_global
    volume = np.prod(np.sort(geometry.extent)[-geometry.tdim :])
    if not system.weighted:
        volume = total(system.comm, system.node_weights.sum()) / system.assembler.weight
    depth = system.constraints.count / nodes + auxiliary
    periodic = bool(system.constraints.periodic.maps)
    return Shape(geometry.tdim, nodes, depth, geometry.length**geometry.tdim / volume, periodic)


def _auxiliary_components(system: "System", forms: list[Any]) -> tuple[Array, Array]:
    """The components that have a Laplacian, and those that have an inverse one."""
    phi, dynamics = system.phi, system.dynamics
    still = ~np.isin(np.arange(system.components.count), dynamics.moving)
    own, bent, nonlocal_ = (
        np.array([phi.components_in(form, field) for form in forms])
        for field in (phi, phi.laplacian, phi.potential)
    )
    used = (own | bent | nonlocal_).any(axis=1)
    if not used.all():
        name = "An Integral" if used[0] else "The energy"
        raise InputError(f"{name} does not depend on the field. Build it from its argument.")
    if (wrong := still & own[1:].any(axis=0)).any():
        raise InputError(
            f"An Integral holds {dynamics.name(wrong)}, which has no dynamics. That is not "
            "supported: constrain its mean with mean=, or use a penalty."
        )
    if (wrong := still & bent.any(axis=0)).any():
        raise InputError(
            f"A Laplacian of {dynamics.name(wrong)}, which has no dynamics, is not supported. "
            "Write it with a second such field, in mixed form."
        )
    if (nonlocal_ & ~dynamics.conserved).any():
        raise InputError("inverse_laplacian needs a fixed mass. Give mean=..., or metric='H-1'.")
    return bent.any(axis=0), nonlocal_.any(axis=0)
