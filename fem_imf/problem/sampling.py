"""The values of a field at any places, on whichever rank they lie, and across periodic sides."""

import numpy as np
from dolfinx import fem

from fem_imf.parallel import Array, total
from fem_imf.problem.locating import Locator
from fem_imf.problem.motions import scaled_map
from fem_imf.problem.system import System

_INSIDE = 1e-6  # in cells: a place this close to the mesh is on it


class Sampler:
    """Places are in scaled coordinates. One just off a curved boundary takes its nearest cell.

    Attributes:
        cell_size: The size of a typical cell, in those coordinates.
    """

    def __init__(self, system: System) -> None:
        self._system, components = system, system.components
        self._function = (
            fem.Function(components.families[0].space) if components.mixed else system.blank()
        )
        entries = np.arange(components.count) if components.mixed else components.parts[0].entries
        self._entries = entries[system.dynamics.moving]
        self._locator, geometry = Locator(system.V.mesh), system.geometry
        count = total(system.comm, float(len(geometry.cells)))
        self.cell_size = (system.plain_volume / count) ** (1 / geometry.tdim) / geometry.length
        maps = [scaled_map(system, matrix) for matrix in system.constraints.periodic.maps]
        self._maps = maps + [np.linalg.inv(matrix) for matrix in maps]

    def __call__(self, nodal: Array, places: Array) -> Array:
        """A row of the fields' values for each place, from those at the nodes. Collective."""
        system = self._system
        self._function.x.array.reshape(-1, system.components.count)[:, system.dynamics.moving] = (
            nodal
        )
        places = self._towards_centre(places)
        distances, values = self._look_up(places)
        neighbours = self._maps + [a @ b for i, a in enumerate(self._maps) for b in self._maps[:i]]
        for matrix in neighbours:  # the domain need not be the cell of places nearest the centre
            lost = np.flatnonzero(distances > _INSIDE * self.cell_size)
            if not self._system.comm.allreduce(len(lost)):
                break
            again, found = self._look_up(mapped(matrix, places[lost]))
            better = again < distances[lost]
            distances[lost[better]], values[lost[better]] = again[better], found[better]
        return values

    def _towards_centre(self, places: Array) -> Array:
        places, moved = places.copy(), bool(self._maps)
        while moved:
            moved = False
            for matrix in self._maps:
                images = mapped(matrix, places)
                closer = np.sum(images**2, axis=1) < np.sum(places**2, axis=1) - _INSIDE
                places[closer], moved = images[closer], moved or bool(closer.any())
        return places

    def _look_up(self, places: Array) -> tuple[Array, Array]:
        geometry = self._system.geometry
        points = geometry.centre + geometry.length * places
        cells = self._locator(points, self.cell_size * geometry.length)
        return cells.distances / geometry.length, cells.values(self._function, points)[
            :, self._entries
        ]


def mapped(matrix: Array, places: Array) -> Array:
    """Places under a homogeneous matrix."""
    return places @ matrix[:-1, :-1].T + matrix[:-1, -1]
