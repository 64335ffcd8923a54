"""The way on which a localised object, such as a skyrmion, leaves through the nearest wall."""

from collections.abc import Iterator

import numpy as np

from fem_imf.parallel import peak
from fem_imf.problem.point import Point
from fem_imf.problem.sampling import Sampler
from fem_imf.ways.directions import first_hump
from fem_imf.ways.nuclei import Guess
from fem_imf.ways.sites import lowest_node

_PRESENT = 0.3  # the share of its peak at which a difference counts as part of the object
_PLACES = 24  # on the way to the wall and through it


def slides(holder: Point, empty: Point) -> Iterator[Guess]:
    """The hump on that way, if one state is another with an object that touches no wall."""
    system, comm = holder.system, holder.system.comm
    if system.geometry.gdim == 1 or system.geometry.tdim < system.geometry.gdim:
        return
    difference = system.nodal(system.constraints.free.expand(holder.x - empty.x))
    size = np.linalg.norm(difference * np.sqrt(holder.scale.metric.weights), axis=1)
    inside, nodes = size > _PRESENT * peak(comm, size), system.geometry.scaled_points
    on_wall = np.isin(np.arange(len(size)), system.constraints.walls.nodes)
    if peak(comm, inside & on_wall) or not peak(comm, on_wall):
        return
    centre, _ = lowest_node(system, -size / peak(comm, size) + 1e-6 * system.geometry.ramp)
    distances = system.distances(centre)
    wall, distance = lowest_node(
        system, np.where(on_wall, distances + 1e-6 * system.geometry.ramp, np.inf)
    )
    direction, sampler = system.offsets(centre, wall[None])[0] / distance, Sampler(system)

    def shifted(length: float) -> Point:
        return empty.moved(system.from_nodal(sampler(difference, nodes - length * direction)))

    lengths = np.linspace(0, distance + 2 * peak(comm, distances * inside), _PLACES)[1:]
    if (hump := first_hump(shifted, lengths, holder.energy, depth=0.1)) is not None:
        yield Guess(hump.top, hump.tangent, hump.top.energy, "a slide to a wall", hump.summit)
