"""Tests whether rigid motions leave an energy unchanged.

The mesh is moved with the field on it, while the energy's dependence on position and direction
stays. That is exact: a symmetry leaves the discrete gradient as it was, to round-off, however
coarse the mesh. Coefficients, tags and boundary values live on the mesh, and are tested apart.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import CellNormal, FacetNormal, Grad, SpatialCoordinate

from fem_imf.algebra.operator import EPSILON
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.assembly import Functional
from fem_imf.problem.compiler import compiled_expression
from fem_imf.problem.forms import nodes
from fem_imf.problem.motions import finite_motion, turns, velocities, where_small
from fem_imf.problem.point import Point
from fem_imf.problem.subdomains import entities
from fem_imf.problem.system import System

_AMOUNTS = 0.381966, -0.0729  # how far to move: no simple fractions of a period
_TINY = 1e-6  # a move that gives the derivative
_SLACK = 300.0  # on the gradient's round-off, for that of x and of functions of x
_NULL = 1e-14  # the squared share of a slope that still counts as none


class MovedEnergy:
    """A problem's energy on its mesh after a rigid motion."""

    def __init__(self, system: System) -> None:
        self._system = system
        mesh, gdim = system.V.mesh, system.geometry.gdim
        self._turn = fem.Constant(mesh, np.eye(gdim))
        self._offset = fem.Constant(mesh, np.zeros(gdim))
        self._placed = any(isinstance(n, SpatialCoordinate) for n in nodes(system.total.form))

    @cached_property
    def _functional(self) -> Functional:
        system = self._system
        form, moved = expand_derivatives(system.total.form), {}
        for node in nodes(form):
            if isinstance(node, FacetNormal | CellNormal | Grad):
                moved[node] = ufl.dot(node, self._turn.T)
            elif isinstance(node, SpatialCoordinate):
                moved[node] = ufl.dot(self._turn, node) + self._offset
        return Functional(system.assembler, system.phi, ufl.replace(form, moved))

    def _change(self, point: Point, motion: Array, near: Point) -> Array:
        """What a motion does to the gradient, in units of its round-off."""
        system, geometry, matrix = self._system, self._system.geometry, finite_motion(motion)
        self._turn.value = turn = matrix[:-1, :-1]
        self._offset.value = geometry.centre + geometry.length * matrix[:-1, -1]
        self._offset.value -= turn @ geometry.centre
        change = system.gradient(point.x, self._functional) - point.gradient
        floor = _SLACK * (near.scale.round_off + EPSILON * abs(point.gradient))
        return change / np.maximum(floor, 1e-200)

    def may_change(self, motions: Array) -> bool:
        """Whether there is anything to test: a form with no x in it has every translation."""
        return len(motions) > 0 and (self._placed or turns(motions))

    def keeps(self, point: Point, motions: Array, near: Point) -> Array:
        """The combinations of motions that leave the gradient at a point as it is.

        The level of round-off is taken from the point `near`.
        """
        comm = self._system.comm

        def holds(motion: Array) -> bool:
            changes = (self._change(point, t * motion, near) for t in _AMOUNTS)
            return not self.may_change(motion[None]) or all(peak(comm, c) <= 1 for c in changes)

        kept = motions[[holds(motion) for motion in motions]]
        if len(motions) - len(kept) < 2:
            return kept
        # Two that fail may have a combination that holds, as beside oblique stripes.
        ahead, behind = (
            np.nan_to_num([self._change(point, t * motion, near) for motion in motions])
            for t in (_TINY, -_TINY)
        )
        mixed = where_small(motions, dot(comm, ahead - behind, ahead - behind), np.inf)
        return max(kept, mixed[[holds(motion) for motion in mixed]], key=len)


def data_motions(system: System, motions: Array) -> Array:
    """The combinations of motions along which no coefficient, tag or Dirichlet value varies."""
    for points, slopes in _Data(system).gradients() if len(motions) else ():
        along = np.einsum("mpi,pci->mpc", velocities(system, motions, points), slopes)
        along = along.reshape(len(motions), slopes.size // slopes.shape[2])
        bound = _NULL * total(system.comm, np.sum(slopes**2))
        motions = where_small(motions, total(system.comm, along @ along.T), bound)
    return motions


class _Data:
    """Points, and the gradients there, of everything that a problem holds on its mesh."""

    def __init__(self, system: System) -> None:
        self._system, self._geometry = system, system.geometry
        self._walls, self._count = system.constraints.walls.nodes, system.space.fields.count

    def gradients(self) -> Iterator[tuple[Array, Array]]:
        system, form = self._system, self._system.total.form
        if system.constraints.any_fixed:
            yield from self._of_dirichlet_data()
        for integral in form.integrals():
            if integral.subdomain_id() != "everywhere":
                dim, covered = entities(system.V.mesh, form, integral)
                system.V.mesh.topology.create_connectivity(dim, self._geometry.tdim)
                marked = self._highest(fem.locate_dofs_topological(system.V, dim, covered))
                on_wall = integral.integral_type() == "exterior_facet"
                yield self._fitted(self._walls if on_wall else self._geometry.cells, marked)
        for coefficient in form.coefficients():
            if not system.phi.is_own(coefficient):
                yield from self._of_function(coefficient)

    def _of_dirichlet_data(self) -> Iterator[tuple[Array, Array]]:
        system, inside = self._system, 1 - self._highest(self._walls)
        for local in (system.constraints.fixed * 1.0, system.lift):
            for nodal in map(self._rounded, local.reshape(-1, self._count).T):
                yield self._fitted(self._walls, nodal)
                yield self._fitted(self._geometry.cells, nodal * inside)

    def _of_function(self, function: Any) -> Iterator[tuple[Array, Array]]:
        mesh, cells, space = self._system.V.mesh, self._geometry.cells, function.function_space
        element = space.ufl_element()
        by_cell = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: len(cells)]]
        if element.is_mixed or element.is_quadrature or element not in ufl.H1:
            for column in by_cell.reshape(len(cells), by_cell.shape[1] * by_cell.shape[2]).T:
                values = self._rounded(column)[:, None]
                for sign in (1, -1):  # so that a single cell shows, whether it is above or below
                    yield self._fitted(cells, self._highest(cells, sign * values, -2.0))
            return

        def at_nodes(expression: Any) -> Array:
            points = space.element.interpolation_points
            compiled = compiled_expression(mesh.comm, expression, points)
            values = compiled.eval(mesh, np.arange(len(cells), dtype=np.int32))
            return values.reshape(
                -1, compiled.value_size // self._geometry.gdim, self._geometry.gdim
            )

        if any(
            peak(mesh.comm, np.ptp(self._rounded(c), axis=1)) for c in by_cell.transpose(2, 0, 1)
        ):
            points, slopes = at_nodes(SpatialCoordinate(mesh))[:, 0], at_nodes(ufl.grad(function))
            for k in range(slopes.shape[1]):
                yield points, slopes[:, k : k + 1]

    def _rounded(self, values: Array) -> Array:
        return np.round(values / (peak(self._system.comm, values) or 1.0), 12)

    def _fitted(self, groups: Array, nodal: Array) -> tuple[Array, Array]:
        values = nodal[groups][..., None]
        varying = np.ptp(values, axis=1).any(axis=1)
        points, values = self._geometry.points[groups[varying]], values[varying]
        middle = points.mean(axis=1, keepdims=True)
        slopes = np.linalg.pinv(points - middle, 1e-6) @ (values - values.mean(1, keepdims=True))
        return middle[:, 0], slopes.transpose(0, 2, 1)

    def _highest(self, nodes: Array, values: Array | float = 1.0, others: float = 0.0) -> Array:
        nodal = np.full(len(self._geometry.points), others)
        np.maximum.at(nodal, nodes, values)
        return self._system.constraints.highest(np.repeat(nodal, self._count))[:: self._count]
