"""Ways out of a minimum: soft modes, a return to uniformity, and nuclei of several sizes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.parallel import Array, dot, total
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale

_LOOK_AHEAD = 0.4  # how far out the two sides of a direction are compared, in extents


@dataclass(frozen=True)
class Ascent:
    """A direction in which to drag the field while F is convex.

    Attributes:
        direction: The first direction.
        steer: Maps the field and its last displacement to the next direction; None keeps it fixed.
    """

    direction: Array
    steer: Callable[[Point, Array], Array] | None = None


def along_valley(direction: Array) -> Ascent:
    """An ascent that turns with the relaxed path, as it must to carry an interface any distance."""
    return Ascent(direction, lambda _, displacement: displacement)


def leave(point: Point, direction: Array, size: float, scale: Scale) -> Point:
    """The point moved along a direction by `size` of its extents, or as far as is defined."""
    direction = scale.trimmed(direction)
    return point.moved_within(size / point.fraction(direction, scale) * direction)


def softer_side(point: Point, direction: Array, size: float, scale: Scale) -> Array:
    """The direction or its opposite, whichever has the lower energy a step of `size` away."""
    step = scale.trimmed(direction)
    step = size / point.fraction(step, scale) * step
    ahead, behind = (np.nan_to_num(point.moved(s * step).energy, nan=np.inf) for s in (1, -1))
    return (
        -direction
        if behind < ahead and not np.isclose(behind - point.energy, ahead - point.energy, 1e-9, 0)
        else direction
    )


def towards_uniform(point: Point) -> Array:
    """The variation that takes the field to zero, or to its mean where mass is conserved."""
    return -point.system.space.project(point.x)


def nucleus(point: Point, number: int, convex: Inverse, scale: Scale) -> Array:
    """A smooth bump. The first sit at an extremity of the domain, its middle and the far end."""
    system, geometry = point.system, point.system.geometry
    rng, points = np.random.default_rng(number), geometry.scaled_points
    tilt = 0.7 ** np.arange(geometry.gdim)
    aim = (number - 1) * tilt if number < 3 else rng.uniform(-0.6, 0.6, geometry.gdim)
    aim = aim * geometry.extent / geometry.length + 1e-4 * tilt  # the last term breaks ties
    distance = np.linalg.norm(points - aim, axis=1)
    nearest = distance <= total(system.comm, distance.min(initial=np.inf), MPI.MIN) + 1e-12
    centre = total(system.comm, points[nearest].max(axis=0, initial=-np.inf), MPI.MAX)
    width = 0.08 if number < 3 else 0.03 * 6 ** rng.uniform()
    bump = system.variation(np.exp(-np.sum((points - centre) ** 2, axis=1) / width**2), number)
    return convex(scale.metric(scale.units * (bump + 1e-6 * system.noise(number))))


def exits(point: Point, modes: Array, convex: Inverse, scale: Scale) -> Iterator[Ascent]:
    """Ways to climb out of a minimum, the likeliest first. There is no last one."""
    comm, size = point.system.comm, _LOOK_AHEAD
    first = softer_side(point, modes[0], size, scale)
    inwards = towards_uniform(point)
    yield along_valley(first)
    if point.fraction(inwards, scale) > 0.1 * size:
        yield Ascent(inwards, lambda field, _: towards_uniform(field))
    for number in itertools.count():
        bump = nucleus(point, number, convex, scale)
        if dot(comm, bump, bump) > 0:
            yield Ascent(softer_side(point, bump, size, scale))
        if number == 0:
            yield along_valley(-first)
        elif number < len(modes):
            yield along_valley(softer_side(point, modes[number], size, scale))
