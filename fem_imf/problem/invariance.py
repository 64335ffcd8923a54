"""Tests whether rigid motions leave an energy unchanged.

The mesh is moved with the field on it, while the energy's dependence on position and direction
stays. That is exact: a symmetry leaves the discrete gradient as it was, to round-off, however
coarse the mesh. Coefficients, tags and boundary values live on the mesh, and are tested apart.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import CellNormal, FacetNormal, Grad, SpatialCoordinate

from fem_imf.algebra.solvers import EPSILON
from fem_imf.parallel import Array, comm_of, dot, peak, total
from fem_imf.problem.assembly import Functional
from fem_imf.problem.compiler import compiled_expression
from fem_imf.problem.components import Family
from fem_imf.problem.forms import nodes
from fem_imf.problem.motions import angles, finite_motion, turns, velocities, where_small
from fem_imf.problem.point import Point
from fem_imf.problem.subdomains import entities
from fem_imf.problem.system import System

#: Maps a motion to the matrix A with which the components turn along, or to None if they do not.
type Twist = Callable[[Array], Array | None]

_AMOUNTS = 0.381966, -0.0729  # how far to move: no simple fractions of a period
_TINY = 1e-6  # a move that gives the derivative
_STRIDE, _STENCIL = 3e-3, (3 / 4, -3 / 20, 1 / 60)  # and the differences that give it to round-off
_SLACK = 300.0  # on the gradient's round-off, for that of x and of functions of x
_TWISTED = 30.0  # more, for the error of a twist
_NULL = 1e-14  # the squared share of a slope that still counts as none


class Forces:
    """The gradient by all fields of the energy plus its integrals. A symmetry keeps each of them.

    Attributes:
        parts: The functionals, each with a factor that makes it comparable with the energy.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.parts = [
            (1.0, functional) for functional in (system.total, *system.manifold.functionals)
        ]

    def balance(self, point: Point) -> None:
        """Choose the factors."""
        rows = point.tangent.rows[len(self._system.space.mass_rows) :]
        for i, row in enumerate(rows, 1):
            self.parts[i] = 0.7**i / point.scale.force(row), self.parts[i][1]

    def local(self, local: Array) -> Array:
        """This rank's share, at a field with these local coefficients."""
        return sum(c * self._system.local_gradient(None, f, local) for c, f in self.parts)  # type: ignore[return-value]

    def stacked(self, local: Array) -> Array:
        """All rows that are not fixed, from such shares."""
        system = self._system
        return np.concatenate(
            [system.constraints.free.restrict(local), *system.following.stacked(local)]
        )

    def at(self, point: Point) -> Array:
        """The stacked rows at a point."""
        if len(self.parts) == 1 and point.start is None:
            return point.full_gradient
        return self.stacked(self.local(point.local))

    def terms(self, point: Point, near: Point) -> Array:
        """The size of the terms in those rows, by the `Scale` of a point `near`."""
        own = near.scale.round_off / EPSILON + abs(point.full_gradient)
        for (factor, _), row in zip(self.parts[:0:-1], point.tangent.rows[::-1], strict=False):
            own = own + abs(factor * row)
        if point.start is None:
            return own
        added, *others = self._system.following.terms(point.x, point.local)
        return np.concatenate([own + added, *others])

    def work_of_terms(self, point: Point, sizes: Array) -> float:
        """The size of the terms in the energy's slope, along a change of these local sizes."""
        system = self._system
        values = abs(system.curvatures(None, point.local))
        return float(dot(system.comm, system.assembler.pattern.multiply(values, sizes), sizes))

    def pulled_back(self, matrix: Array, local: Array) -> Array:
        """Local coefficients under the transpose of a matrix that acts on the components."""
        result = np.empty(len(local))
        for family in self._system.components.families:
            result[family.table] = (
                local[family.table] @ matrix[np.ix_(family.components, family.components)]
            )
        return result


class MovedEnergy:
    """A problem's `Forces` on its mesh after a rigid motion."""

    def __init__(self, system: System, forces: Forces) -> None:
        self._system, self._forces = system, forces
        mesh, gdim = system.V.mesh, system.geometry.gdim
        self._turn = fem.Constant(mesh, np.eye(gdim))
        self._offset = fem.Constant(mesh, np.zeros(gdim))
        terms = (node for _, functional in forces.parts for node in nodes(functional.form))
        self._placed = any(isinstance(node, SpatialCoordinate) for node in terms)

    @cached_property
    def _functionals(self) -> list[Functional]:
        return [self._functional(expand_derivatives(part.form)) for _, part in self._forces.parts]

    def _functional(self, form: Any) -> Functional:
        system, moved = self._system, {}
        for node in nodes(form):
            if isinstance(node, FacetNormal | CellNormal | Grad):
                moved[node] = ufl.dot(node, self._turn.T)
            elif isinstance(node, SpatialCoordinate):
                moved[node] = ufl.dot(self._turn, node) + self._offset
        return Functional(system.assembler, system.phi, ufl.replace(form, moved))

    def _after(self, point: Point, motion: Array, twist: Array | None = None) -> Array:
        """The stacked forces after a motion, with the components turned there and back."""
        system, geometry, matrix = self._system, self._system.geometry, finite_motion(motion)
        self._turn.value = turn = matrix[:-1, :-1]
        self._offset.value = geometry.centre + geometry.length * matrix[:-1, -1]
        self._offset.value -= turn @ geometry.centre
        forces, local = self._forces, point.local
        if twist is not None:
            local = forces.pulled_back(scipy.linalg.expm(twist).T, local)
        parts = zip(forces.parts, self._functionals, strict=True)
        moved: Any = sum(factor * system.local_gradient(None, f, local) for (factor, _), f in parts)
        return forces.stacked(
            moved if twist is None else forces.pulled_back(scipy.linalg.expm(twist), moved)
        )

    def slope(self, point: Point, motion: Array) -> Array:
        """The rate at which a motion changes the stacked forces."""
        return sum(  # type: ignore[return-value]
            weight
            / _STRIDE
            * (self._after(point, k * _STRIDE * motion) - self._after(point, -k * _STRIDE * motion))
            for k, weight in enumerate(_STENCIL, 1)
        )

    def may_change(self, motions: Array) -> bool:
        """Whether there is anything to test: a form with no x in it has every translation."""
        return len(motions) > 0 and (self._placed or turns(motions))

    def keeps(
        self, point: Point, motions: Array, near: Point, twist: Twist = lambda _: None
    ) -> Array:
        """The combinations of motions that leave the gradient at a point as it is.

        The level of round-off is taken from the point `near`.
        """
        if not self.may_change(motions):
            return motions
        comm, before = self._system.comm, self._forces.at(point)
        floor = np.maximum(_SLACK * EPSILON * self._forces.terms(point, near), 1e-200)

        def change(motion: Array) -> Array:
            matrix = twist(motion)
            return (
                (self._after(point, motion, matrix) - before)
                / floor
                / (1 if matrix is None else _TWISTED)
            )

        def holds(motion: Array) -> bool:
            changes = (change(t * motion) for t in _AMOUNTS)
            return not self.may_change(motion[None]) or all(peak(comm, c) <= 1 for c in changes)

        kept = motions[[holds(motion) for motion in motions]]
        if len(motions) - len(kept) < 2:
            return kept
        # Two that fail may have a combination that holds, as beside oblique stripes.
        ahead, behind = (
            np.nan_to_num([change(t * motion) for motion in motions]) for t in (_TINY, -_TINY)
        )
        mixed = where_small(motions, dot(comm, ahead - behind, ahead - behind), np.inf)
        return max(kept, mixed[[holds(motion) for motion in mixed]], key=len)


def data_motions(system: System, motions: Array) -> Array:
    """The combinations of motions along which no coefficient or tag varies, nor what is fixed."""
    return _level(system, motions, _Data(system).gradients())


def wall_motions(system: System, motions: Array, local: Array) -> Array:
    """Those along which the values of a field at the fixed coefficients do not vary."""
    return _level(system, motions, _Data(system).of_fixed(local))


def untwisted(system: System, rotation: Array, twist: Array, local: Array) -> Array:
    """A field turned back at each node, so that one that the twisted rotation keeps is level."""
    result = np.empty(len(local))
    for family in system.components.families:
        values, vectors = np.linalg.eig(twist[np.ix_(family.components, family.components)])
        times = angles(system, rotation, family.geometry.points) / np.linalg.norm(
            rotation[:, :-1], 2
        )
        parts = local[family.table] @ np.linalg.pinv(vectors).T * np.exp(-np.outer(times, values))
        result[family.table] = np.real(parts @ vectors.T)
    return result


def _level(system: System, motions: Array, gradients: Iterator[tuple[Array, Array]]) -> Array:
    for points, slopes in gradients if len(motions) else ():
        along = np.einsum("mpi,pci->mpc", velocities(system, motions, points), slopes)
        along = along.reshape(len(motions), slopes.size // slopes.shape[2])
        bound = _NULL * total(system.comm, np.sum(slopes**2))
        motions = where_small(motions, total(system.comm, along @ along.T), bound)
    return motions


def fitted_slopes(points: Array, values: Array) -> tuple[Array, Array]:
    """The middle of each group of points, and the gradient of each column of its values."""
    middle = points.mean(axis=1, keepdims=True)
    slopes = np.linalg.pinv(points - middle, 1e-6) @ (values - values.mean(1, keepdims=True))
    return middle[:, 0], slopes.transpose(0, 2, 1)


class _Data:
    """Points, and the gradients there, of everything that a problem holds on its mesh."""

    def __init__(self, system: System) -> None:
        self._system, self._geometry = system, system.geometry
        self._first = system.components.families[0]

    def gradients(self) -> Iterator[tuple[Array, Array]]:
        system = self._system
        yield from self.of_fixed(np.ones(len(system.lift)))
        for functional in (system.total, *system.manifold.functionals):
            form = functional.form
            for integral in form.integrals():
                if integral.subdomain_id() != "everywhere":
                    yield from self._of_subdomain(form, integral)
            for coefficient in form.coefficients():
                if not system.phi.is_own(coefficient):
                    yield from self._of_function(coefficient)

    def _of_subdomain(self, form: Any, integral: Any) -> Iterator[tuple[Array, Array]]:
        """From its nodes, and from those of the rest: a gap of one cell has none of its own."""
        mesh, walls, kind = (
            self._system.V.mesh,
            self._system.constraints.walls,
            integral.integral_type(),
        )
        dim, covered = entities(mesh, form, integral)
        mesh.topology.create_connectivity(dim, self._geometry.tdim)
        on_wall, owned = (
            kind == "exterior_facet",
            np.arange(mesh.topology.index_map(dim).size_local),
        )
        rest = np.setdiff1d(np.intersect1d(owned, walls.entities) if on_wall else owned, covered)
        for part in (covered,) if kind == "interior_facet" else (covered, rest.astype(np.int32)):
            marked = self._highest(fem.locate_dofs_topological(self._first.space, dim, part))
            yield self._fitted(walls.nodes if on_wall else self._geometry.cells, marked)

    def of_fixed(self, local: Array) -> Iterator[tuple[Array, Array]]:
        system, constraints = self._system, self._system.constraints
        for family in system.components.families if constraints.any_fixed else ():
            walls = family.geometry.boundary.nodes[~constraints.periodic.on_facet]
            inside, values = (
                1 - self._highest(walls, family=family),
                (local * constraints.fixed)[family.table],
            )
            for part in system.components.parts:
                columns = values[:, np.isin(family.components, part.components)]
                size = peak(system.comm, columns)  # a vector's small component may be round-off
                for nodal in columns.T:
                    nodal = self._rounded(nodal * (abs(nodal) > 1e-13 * size))
                    yield self._fitted(walls, nodal, family)
                    yield self._fitted(family.geometry.cells, nodal * inside, family)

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
            compiled = compiled_expression(comm_of(mesh), expression, points)
            values = compiled.eval(mesh, np.arange(len(cells), dtype=np.int32))
            return values.reshape(
                -1, compiled.value_size // self._geometry.gdim, self._geometry.gdim
            )

        if any(
            peak(comm_of(mesh), np.ptp(self._rounded(c), axis=1))
            for c in by_cell.transpose(2, 0, 1)
        ):
            points, slopes = at_nodes(SpatialCoordinate(mesh))[:, 0], at_nodes(ufl.grad(function))
            for k in range(slopes.shape[1]):
                yield points, slopes[:, k : k + 1]

    def _rounded(self, values: Array) -> Array:
        return np.round(values / (peak(self._system.comm, values) or 1.0), 12)

    def _fitted(
        self, groups: Array, nodal: Array, family: Family | None = None
    ) -> tuple[Array, Array]:
        values = nodal[groups][..., None]
        varying = np.ptp(values[..., 0], axis=1) > 2e-12  # more than `_rounded` may leave
        return fitted_slopes(
            (family or self._first).geometry.points[groups[varying]], values[varying]
        )

    def _highest(
        self,
        nodes: Array,
        values: Array | float = 1.0,
        others: float = 0.0,
        family: Family | None = None,
    ) -> Array:
        family = family or self._first
        nodal = np.full(len(family.table), others)
        np.maximum.at(nodal, nodes, values)
        return self._system.constraints.highest_at_nodes(nodal, family)
