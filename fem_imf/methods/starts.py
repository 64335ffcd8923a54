"""Ways out of a minimum: soft modes, and nuclei of several sizes and places."""

import itertools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.point import Point


def softer_side(point: Point, direction: Array, size: float) -> Array:
    """The direction or its opposite, whichever has the lower energy a step of `size` away."""
    step = size / peak(point.system.comm, direction) * direction
    ahead, behind = (np.nan_to_num(point.moved(s * step).energy, nan=np.inf) for s in (1, -1))
    return -direction if behind < ahead - 1e-9 * abs(ahead - point.energy) else direction


def towards_uniform(point: Point) -> Array:
    """The variation that takes the field to zero, or to its mean where mass is conserved."""
    return -point.system.space.project(point.x)


def nucleus(point: Point, number: int, convex: Inverse) -> Array:
    """A smooth bump. The first sit at extremities of the domain, then its middle, then anywhere."""
    system, geometry = point.system, point.system.geometry
    rng, points = np.random.default_rng(number), geometry.scaled_points
    tilt = 0.7 ** np.arange(geometry.gdim)
    aims = [-tilt, 0 * tilt, tilt]
    aim = aims[number] if number < 3 else rng.uniform(-0.6, 0.6, geometry.gdim)
    distance = np.linalg.norm(
        points - (aim * geometry.extent / geometry.length + 1e-4 * tilt), axis=1
    )
    nearest = distance <= total(system.comm, distance.min(initial=np.inf), MPI.MIN) + 1e-12
    centre = total(system.comm, points[nearest].max(axis=0, initial=-np.inf), MPI.MAX)
    width = 0.08 if number < 3 else 0.03 * 6 ** rng.uniform()
    bump = system.variation(np.exp(-np.sum((points - centre) ** 2, axis=1) / width**2), number)
    return convex(system.space.mass(bump + 1e-6 * system.noise(number)))


def exits(point: Point, modes: Array, convex: Inverse, size: float) -> Iterator[Array]:
    """Directions in which to climb out of a minimum, the likeliest first. There is no last one."""
    comm = point.system.comm
    first = softer_side(point, modes[0], size)
    inwards = towards_uniform(point)
    yield first
    if peak(comm, inwards) > 0.1 * size:
        yield inwards
    for number in itertools.count():
        bump = nucleus(point, number, convex)
        if dot(comm, bump, bump) > 0:
            yield softer_side(point, bump, size)
        if number == 0:
            yield -first
        elif number < len(modes):
            yield softer_side(point, modes[number], size)
