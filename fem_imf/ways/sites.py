"""The places where a nucleus may form most easily."""

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.shifted import smoother
from fem_imf.parallel import Array, peak, total
from fem_imf.problem.guesses import at_nodes
from fem_imf.problem.system import System

_MOST = 8  # from each map
_EVEN = 1e-3  # a map that varies by less than this share of its size shows nothing
_TIE = 1e-6  # of a map's range: a ramp that breaks ties alike on any number of ranks
_TWIN = 1e-4  # places whose values are this close are taken for copies under a symmetry


def lowest_node(system: System, nodal: Array) -> tuple[Array, float]:
    """The scaled coordinates of the node with the lowest value, and that value."""
    points = system.geometry.scaled_points
    least = float(total(system.comm, nodal.min(initial=np.inf), MPI.MIN))
    return total(system.comm, points[nodal == least].max(axis=0, initial=-np.inf), MPI.MAX), least


def wall_density(system: System) -> Array:
    """Each free coefficient's share of the walls' area."""
    walls, geometry = system.constraints.walls, system.geometry
    corners = walls.corners - walls.corners[:, :1]
    areas = np.ones(len(corners))
    if geometry.tdim == 2:
        areas = walls.sizes
    elif geometry.tdim == 3:
        areas = (
            np.linalg.norm(np.cross(corners[:, 1], corners[:, 2]), axis=1)
            * (corners.shape[1] - 2)
            / 2
        )
    nodal = np.zeros(len(geometry.points))
    np.add.at(nodal, walls.nodes, areas[:, None] / walls.nodes.shape[1])
    return system.from_nodal(
        nodal * volume_element(system) if system.weighted else nodal, dual=True
    )


def volume_element(system: System) -> Array:
    """The problem's weight at the nodes, beside its largest value."""
    weight, space = system.assembler.weight, system.components.families[0].space
    values = np.nan_to_num(abs(at_nodes(weight, space)[0]), posinf=0)
    return values / (peak(system.comm, values) or 1.0)


def favoured(system: System, costs: dict[str, Array], length: float) -> list[tuple[str, Array]]:
    """The local minima of some densities, once they are averaged over a length.

    Args:
        system: The problem.
        costs: For each kind of place, a cost for each free coefficient, integrated against it.
        length: The length, in scaled coordinates.

    Returns:
        The kind and the scaled coordinates of each place.
    """
    space, cells, first = system.space, system.geometry.cells, system.components.families[0]
    reach = length * system.geometry.length
    found: list[tuple[str, Array]] = []
    with smoother(space, reach**-2) as inverse:
        for kind, cost in costs.items():
            size = abs(space.fields.sums(abs(cost))).sum() / space.volume * reach**2
            nodal = system.nodal(system.constraints.free.expand(inverse(cost))).sum(axis=1)
            span = -lowest_node(system, -nodal)[1] - lowest_node(system, nodal)[1]
            if not span > _EVEN * size:
                continue
            centred = np.sum(system.geometry.scaled_points**2, axis=1) + 0.01 * system.geometry.ramp
            nodal = nodal / span + _TIE * centred
            around = np.full(len(nodal), -np.inf)
            np.maximum.at(around, cells, -nodal[cells].min(axis=1, keepdims=True))
            around = -system.constraints.highest_at_nodes(around, first)
            nodal[nodal > around + 2 * _TIE] = np.inf
            for _ in range(_MOST):
                place, value = lowest_node(system, nodal)
                if value == np.inf:
                    break
                if all(system.distances(other, place[None])[0] > length / 2 for _, other in found):
                    found.append((kind, place))
                nodal[(nodal < value + _TWIN) | (system.distances(place) < 2 * length)] = np.inf
    return found
