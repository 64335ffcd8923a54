"""Finds the rigid motions that map a domain to itself and leave its energy unchanged.

A motion is a velocity field ξ(y) = Ω y + a in scaled coordinates y, held as the matrix [Ω a].
"""

import itertools
from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import (
    CellNormal,
    Coefficient,
    Condition,
    Conditional,
    FacetNormal,
    Grad,
    MaxValue,
    MinValue,
    SpatialCoordinate,
)
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.parallel import Array, peak, total
from fem_imf.problem.forms import JIT_OPTIONS, nodes
from fem_imf.problem.geometry import Patches
from fem_imf.problem.subdomains import entities
from fem_imf.problem.system import System


def velocities(system: System, motions: Array, points: Array) -> Array:
    """Each motion's velocity at the points, with shape (motions, *points.shape)."""
    scaled = (points - system.geometry.centre) / system.geometry.length
    homogeneous = np.concatenate([scaled, np.ones((*scaled.shape[:-1], 1))], axis=-1)
    return np.einsum("mij,...j->m...i", motions, homogeneous)


def turns(motions: Array) -> bool:
    """Whether any of the motions is more than a translation."""
    return bool(np.abs(motions[:, :, :-1]).max(initial=0.0) > 1e-6)


def _where_small(motions: Array, gram: Array, bound: float) -> Array:
    """The combinations of motions on which a quadratic form is below a bound."""
    values, vectors = np.linalg.eigh(gram)
    return np.tensordot(vectors[:, values <= bound].T, motions, axes=1)


def domain_motions(system: System) -> Array:
    """The motions that slide along every wall and commute with the periodic maps."""
    geometry, gdim = system.geometry, system.geometry.gdim
    unit = np.eye(gdim, gdim + 1)
    motions = [np.outer(e, np.eye(gdim + 1)[gdim]) for e in np.eye(gdim)]
    for i, j in itertools.combinations(range(gdim), 2):
        motions.append(np.outer(unit[i, :gdim], unit[j]) - np.outer(unit[j, :gdim], unit[i]))
    basis = np.array(motions)
    for matrix in system.constraints.periodic.maps:
        scaled = matrix.copy()
        scaled[:-1, -1] = (matrix[:-1] @ [*geometry.centre, 1] - geometry.centre) / geometry.length
        defects = (basis @ scaled - matrix[:-1, :-1] @ basis).reshape(len(basis), unit.size)
        basis = _where_small(basis, defects @ defects.T, 1e-10)
    groups = [system.constraints.walls, *geometry.surface()]

    def crossing(motions: Array, patches: Patches) -> Array:
        speeds = velocities(system, motions, patches.corners)
        return np.einsum("mfvi,fi->mfv", speeds, patches.normals)

    means = np.hstack([crossing(basis, patches).mean(axis=2) for patches in groups])
    candidates = _where_small(basis, total(system.comm, means @ means.T), np.inf)

    def slides(motion: Array) -> bool:
        # Flat patches inscribed in a curved wall are crossed at their ends, but hardly on average.
        turn = np.linalg.norm(motion[:, :-1], 2) / geometry.length
        sums = np.zeros(4)
        for patches in groups:
            across = crossing(motion[None], patches)[0]
            mean = across.mean(axis=1)
            slack = 0.5 if patches.corners.shape[1] > 2 else 0.01
            sums += [
                np.sum(abs(mean) > slack * turn * patches.sizes + 1e-6),
                np.sum(mean**2 - 3 * across.var(axis=1) - 1e-12),
                np.sum(across**2),
                np.sum(velocities(system, motion[None], patches.corners) ** 2),
            ]
        outliers, excess, normal, speed = total(system.comm, sums)
        return outliers == 0 and excess <= 0 and normal <= 0.1 * speed

    return candidates[[slides(motion) for motion in candidates]]


def surely_round(system: System) -> bool:
    """Whether the vertices prove the domain's rotations: they do on circles and on spheres.

    Flat patches of another surface of revolution look the same as those of a slightly oval one.
    """
    geometry, normal = system.geometry, np.zeros((4, 4))
    if geometry.gdim < 3:
        return True
    for patches in (system.constraints.walls, *geometry.surface()):
        y = (patches.corners - geometry.centre) / geometry.length
        terms = np.concatenate([y, np.sum(y**2, axis=2, keepdims=True)], axis=2)
        terms = (terms - terms.mean(axis=1, keepdims=True)).reshape(-1, 4)
        normal += terms.T @ terms  # singular if each patch is at one distance from one centre
    values = np.linalg.eigvalsh(total(system.comm, normal))
    return bool(values[0] < 1e-10 * values[-1])


def energy_motions(system: System, motions: Array) -> Array:
    """The combinations of motions that change neither the energy's terms nor the Dirichlet data."""
    if not len(motions):
        return motions
    for points, slopes in _data_gradients(system):
        along = np.einsum("mpi,pci->mpc", velocities(system, motions, points), slopes)
        along = along.reshape(len(motions), slopes.size // slopes.shape[2])
        bound = 1e-8 * total(system.comm, np.sum(slopes**2))
        motions = _where_small(motions, total(system.comm, along @ along.T), bound)
    if turns(motions):
        motions = _isotropic(system, motions)
    return motions


def _data_gradients(system: System) -> Iterator[tuple[Array, Array]]:
    """Points, and the gradients there, of everything in the problem that varies in space."""
    geometry, walls = system.geometry, system.constraints.walls
    mesh, constraints, count = system.V.mesh, system.constraints, len(geometry.points)

    def fitted(groups: Array, nodal: Array) -> tuple[Array, Array]:
        values = nodal.reshape(count, max(nodal.size // max(count, 1), 1))[groups]
        varying = np.ptp(values, axis=1).any(axis=1)
        points, values = geometry.points[groups[varying]], values[varying]
        middle = points.mean(axis=1, keepdims=True)
        slopes = np.linalg.pinv(points - middle, 1e-6) @ (values - values.mean(1, keepdims=True))
        return middle[:, 0], slopes.transpose(0, 2, 1)

    def highest(nodes: Array, values: Array | float = 1.0, others: float = 0.0) -> Array:
        nodal, components = np.full(count, others), system.space.layout.components
        np.maximum.at(nodal, nodes, values)
        return constraints.highest(np.repeat(nodal, components))[::components]

    if constraints.any_fixed:
        data = np.round(system.lift / (peak(system.comm, system.lift) or 1.0), 12)
        inside = np.repeat(1 - highest(walls.nodes), system.space.layout.components)
        for nodal in (constraints.fixed * 1.0, data):
            yield fitted(walls.nodes, nodal)
            yield fitted(geometry.cells, nodal * inside)
    form = system.total.form
    for integral in form.integrals():
        if integral.subdomain_id() != "everywhere":
            dim, covered = entities(mesh, form, integral)
            mesh.topology.create_connectivity(dim, geometry.tdim)
            marked = highest(fem.locate_dofs_topological(system.V, dim, covered))
            on_wall = integral.integral_type() == "exterior_facet"
            yield fitted(walls.nodes if on_wall else geometry.cells, marked)

    def at_midpoints(expression: Any) -> Array:
        middle = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        compiled = fem.Expression(expression, middle, mesh.comm, jit_options=JIT_OPTIONS)
        cells = np.arange(len(geometry.cells), dtype=np.int32)
        return np.nan_to_num(compiled.eval(mesh, cells)).reshape(len(cells), compiled.value_size)

    for expression in _spatial_parts(system):
        terms = list(unique_pre_traversal(expression))
        jumps = any(isinstance(term, Conditional | MaxValue | MinValue) for term in terms)
        jumps |= any(isinstance(t, Coefficient) and t.ufl_element() not in ufl.H1 for t in terms)
        if not jumps:
            slopes = at_midpoints(ufl.grad(expression))
            shape = len(slopes), slopes.shape[1] // geometry.gdim, geometry.gdim
            yield at_midpoints(SpatialCoordinate(mesh)), slopes.reshape(shape)
            continue
        for column in at_midpoints(expression).T:
            values = np.round(column / (peak(system.comm, column) or 1.0), 12)[:, None]
            for sign in (1, -1):  # so that a single cell shows, whether it is above or below
                yield fitted(geometry.cells, highest(geometry.cells, sign * values, -2.0))


def _spatial_parts(system: System) -> list[Any]:
    """The largest subexpressions of the energy that depend on position and not on the field."""
    phi = system.phi
    found: dict[Any, None] = {}
    seen = set()
    stack = [integral.integrand() for integral in system.total.form.integrals()]
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        terms = list(unique_pre_traversal(node))
        own = [any(term is f for f in (phi, phi.laplacian, phi.potential)) for term in terms]
        given = [isinstance(term, Coefficient | SpatialCoordinate) for term in terms]
        if given == own:
            continue
        on_facets = any(isinstance(t, FacetNormal | ufl.classes.Restricted) for t in terms)
        if isinstance(node, Condition) and not any(own) and not on_facets:
            found[ufl.conditional(node, 1.0, 0.0)] = None
        elif any(own) or on_facets or node.ufl_free_indices:
            stack += node.ufl_operands
        else:
            found[node] = None
    return list(found)


def _isotropic(system: System, motions: Array) -> Array:
    """The combinations of motions whose rotation of the gradients leaves the energy unchanged."""
    gdim, phi = system.geometry.gdim, system.phi
    turn = fem.Constant(system.V.mesh, np.eye(gdim))
    form = expand_derivatives(system.total.form)
    fields = phi, phi.laplacian, phi.potential
    turned = {
        node: ufl.dot(node, turn)
        for node in nodes(form)
        if isinstance(node, FacetNormal | CellNormal)
        or (isinstance(node, Grad) and any(node.ufl_operands[0] is field for field in fields))
    }
    compiled = system.assembler.compile(ufl.replace(form, turned))
    changes, sizes = [], []

    def energy(matrix: Array) -> float:
        turn.value = matrix
        return system.assembler.scalar(compiled)

    base, step = system.constraints.free_values(phi.x.array), 1e-4
    amplitude = peak(system.comm, base) or 1.0
    for seed in range(len(motions) + 2):
        direction = np.random.default_rng(seed).normal(size=gdim)
        ramp = system.variation(system.geometry.scaled_points @ direction, seed)
        system.load(base + 0.01 * amplitude * ramp, system.total)
        identity = np.eye(gdim)
        sizes.append(abs(energy((1 + step) * identity) - energy((1 - step) * identity)))
        spins = step * motions[:, :, :-1]
        changes.append([energy(identity + spin) - energy(identity - spin) for spin in spins])
    matrix = np.nan_to_num(np.array(changes))
    floor = 100 * np.finfo(float).eps * abs(energy(np.eye(gdim)))
    return _where_small(motions, matrix.T @ matrix, np.sum((1e-7 * np.array(sizes) + floor) ** 2))
