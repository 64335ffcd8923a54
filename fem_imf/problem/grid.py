"""Tensor grids for fast solves: the nodes of a box, or a coarse one over any mesh."""

from numbers import Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from fem_imf.algebra.box import Axis, Box, Cover, Grid
from fem_imf.algebra.space import Layout
from fem_imf.algebra.sparse import Numbering
from fem_imf.parallel import Array, peak, total
from fem_imf.problem.components import Components, Family
from fem_imf.problem.periodic import is_translation

_SAME = 1e-9  # of the box's side: coordinates that count as one
_LONGEST = 1500  # nodes along an axis, whose eigenvectors are dense
_EXACT = 1e-11
_STEPS = 3  # spacings of a cover in an octave


class Grids:
    """Finds the tensor grids of one discretisation. Every method is collective."""

    def __init__(
        self,
        components: Components,
        maps: list[Array],
        layout: Layout,
        weight: Any,
        *,
        lumped: bool,
    ) -> None:
        self._components, self._maps, self._layout, self._lumped = components, maps, layout, lumped
        geometry = components.families[0].geometry
        self._plain = 1 < geometry.tdim == geometry.gdim and isinstance(weight, Real)
        self._weight = weight
        self._covers: dict[tuple[int, int], Cover | None] = {}

    def box(self, numbering: Numbering) -> Box | None:
        """The nodes themselves, if they are a grid and the cells fill it."""
        families, layout = self._components.families, self._layout
        if not self._plain or len(families) > 1:
            return None
        if layout.volume / self._weight < (1 - _SAME) * np.prod(families[0].geometry.extent):
            return None
        # The K of simplices is close to that of lumped boxes, and at degree 1 the same.
        lumped = self._lumped or families[0].space.mesh.ufl_cell().is_simplex
        return _box(families[0], self._maps, layout, numbering, lumped=lumped)

    def cover(self, field: int, entries: Array, spacing: float) -> Cover | None:
        """A grid over the mesh for one field, whose free coefficients are the `entries`."""
        key = field, round(_STEPS * np.log2(spacing))
        if self._plain and key not in self._covers:
            labels = self._components.labels[self._layout.fields.labels == field]
            component = self._layout.free.comm.allreduce(int(labels.max(initial=0)), MPI.MAX)
            family = self._components.family_of(component)
            self._covers[key] = _cover(
                family, self._maps, self._layout.free, entries, 2 ** (key[1] / _STEPS)
            )
        return self._covers.get(key)


def _box(
    family: Family, maps: list[Array], layout: Layout, numbering: Numbering, *, lumped: bool
) -> Box | None:
    """The grids of a numbering, if each of its fields has all nodes but those of some faces."""
    geometry, comm, degree = family.geometry, numbering.comm, family.space.ufl_element().degree
    lines = [_distinct(family, axis) for axis in range(geometry.gdim)]
    counts, periodic = [len(line) for line in lines], _periodic_axes(family, maps)
    if periodic.sum() < len(maps):
        return None
    if np.prod(counts, dtype=float) != family.space.dofmap.index_map.size_global or any(
        (n - 1) % degree for n in counts
    ):
        return None
    steps = [
        np.searchsorted(line, x - 2 * _SAME * side) % (len(line) - wraps)
        for line, x, side, wraps in zip(
            lines, geometry.points.T, geometry.extent, periodic, strict=True
        )
    ]
    indices = np.array([_of_free(numbering, family, step) for step in steps])
    matrices = [
        _matrices(line, degree, wraps, lumped) for line, wraps in zip(lines, periodic, strict=True)
    ]
    fields, grids = numbering.fields(layout.fields), {}
    for field in np.flatnonzero(fields.sizes):
        entries = np.flatnonzero(fields.labels == field)
        kept = [
            total(comm, np.bincount(i, minlength=len(m[0]))) > 0
            for i, m in zip(indices[:, entries], matrices, strict=True)
        ]
        shape = [int(k.sum()) for k in kept]
        if np.prod(shape) != fields.sizes[field]:
            return None
        places = np.ravel_multi_index(
            [(np.cumsum(k) - 1)[i] for k, i in zip(kept, indices[:, entries], strict=True)], shape
        )
        # The nodes that a slit doubles may be as many as others that are missing.
        if peak(comm, Numbering(comm, places, len(places)).restrict(np.ones(len(places))) - 1):
            return None
        axes = [
            _axis(comm, *(a[np.ix_(k, k)] for a in pair))
            for pair, k in zip(matrices, kept, strict=True)
        ]
        grids[int(field)] = Grid(comm, axes, entries, places)
    return Box(grids, _is_exact(Box(grids, False), layout, numbering))


def _cover(
    family: Family, maps: list[Array], numbering: Numbering, entries: Array, spacing: float
) -> Cover | None:
    """A grid of about this spacing for some of a numbering's entries, unless it is far finer."""
    geometry, comm, periodic = family.geometry, numbering.comm, _periodic_axes(family, maps)
    cells = np.maximum(np.ceil(geometry.extent / spacing), 2).astype(int)
    shape = cells + ~periodic
    if cells.max() > _LONGEST or np.prod(shape, dtype=float) > 4 * numbering.total:
        return None
    axes, places, weights = [], np.zeros((len(entries), 1), int), np.ones((len(entries), 1))
    for k, (count, side) in enumerate(zip(cells, geometry.extent, strict=True)):
        axis = _axis(comm, *_matrices(np.linspace(0, side, count + 1), 1, periodic[k], True))
        half = np.arcsin(
            np.minimum(np.sqrt(axis.values) * side / count / 2, 1.0)
        )  # of a cell's phase
        axes.append(Axis((2 * half * count / side) ** 2, axis.vectors / np.sinc(half / np.pi) ** 2))
        local = np.empty(len(numbering.index))
        local[family.table] = count * (
            (geometry.points[:, k, None] - geometry.centre[k]) / side + 0.5
        )
        along = numbering.largest(local)[entries]
        ends = np.clip(along.astype(int), 0, count - 1)[:, None] + np.arange(2)
        places = (shape[k] * places[:, :, None] + (ends % shape[k])[:, None]).reshape(
            len(entries), 2 ** (k + 1)
        )
        weights = (weights[:, :, None] * (1 - abs(along[:, None] - ends))[:, None]).reshape(
            places.shape
        )
    touched, columns = np.unique(places, return_inverse=True)
    starts = places.shape[1] * np.arange(len(entries) + 1)
    interpolation = csr_array(
        (weights.ravel(), columns.ravel(), starts), (len(entries), len(touched))
    )
    own = np.array_split(np.arange(np.prod(shape)), comm.size)[comm.rank]
    return Cover(Grid(comm, axes, own, own), Numbering(comm, touched, len(own)), interpolation)


def _periodic_axes(family: Family, maps: list[Array]) -> Array:
    """Which axes a periodic map runs along."""
    geometry, periodic = family.geometry, np.zeros(family.geometry.gdim, bool)
    for matrix in filter(is_translation, maps):
        along = abs(matrix[:-1, -1]) > _SAME * geometry.length
        periodic |= along & (along.sum() == 1)
    return periodic


def _distinct(family: Family, axis: int) -> Array:
    """The coordinates that nodes have along an axis; none if they are too many for a grid."""
    geometry = family.geometry

    def merged(values: Array) -> Array:
        values = np.unique(values)
        return values[np.diff(values, prepend=-np.inf) > _SAME * geometry.extent[axis]]

    own = merged(geometry.points[:, axis])
    if geometry.comm.allreduce(len(own), MPI.MAX) > _LONGEST:
        return own[:0]
    line = merged(np.concatenate(geometry.comm.allgather(own)))
    return line[: len(line) * (len(line) <= _LONGEST)]


def _of_free(numbering: Numbering, family: Family, nodal: Array) -> Array:
    local = np.empty(len(numbering.index))
    local[family.table] = nodal[:, None]
    return numbering.largest(local).astype(int)


def _matrices(line: Array, degree: int, periodic: bool, lumped: bool) -> tuple[Array, Array]:
    """K and M of the elements along one axis."""
    cell, variant = basix.CellType.interval, basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
    points, weights = basix.make_quadrature(cell, 2 * degree)
    values, slopes = element.tabulate(1, points)[..., 0][:, :, np.argsort(element.points[:, 0])]
    stiffness, mass = (table.T * weights @ table for table in (slopes, values))
    mass = np.diag(mass.sum(axis=1)) if lumped else mass
    size, sides = len(line) - periodic, np.diff(line[::degree])[:, None, None]
    nodes = (degree * np.arange(len(sides))[:, None] + np.arange(degree + 1)) % size
    whole = np.zeros((2, size, size))
    for matrix, blocks in zip(whole, (stiffness / sides, mass * sides), strict=True):
        np.add.at(matrix, (nodes[:, :, None], nodes[:, None, :]), blocks)
    return whole[0], whole[1]


def _axis(comm: MPI.Comm, stiffness: Array, mass: Array) -> Axis:
    """A repeated eigenvalue's basis is arbitrary, so all ranks take the first one's."""
    values, vectors = comm.bcast(scipy.linalg.eigh(stiffness, mass) if comm.rank == 0 else None)
    return Axis(np.where(values > 1e-13 * values[-1], values, 0.0), np.ascontiguousarray(vectors))


def _is_exact(box: Box, layout: Layout, numbering: Numbering) -> bool:
    """Whether the grids invert K + θM, where both count and for the longest waves."""
    x = 1 + np.sin(1e3 * np.arange(numbering.size) ** 1.1)
    shortest = max(peak(numbering.comm, grid.waves) for grid in box.grids.values())

    def error(theta: float) -> float:
        b = layout.pattern.multiply(layout.stiffness + theta * layout.mass, numbering.expand(x))
        symbols = {field: grid.waves + theta for field, grid in box.grids.items()}
        return peak(numbering.comm, box.solve(numbering.restrict(b), symbols) - x)

    return error(shortest / 10) < _EXACT and error(layout.longest) < 100 * _EXACT
