"""Directions in which to leave a state, and the first hump of the energy along a curve."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fem_imf.algebra.solvers import EPSILON
from fem_imf.algebra.sparse import LinearMap
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale

_PROBE = 0.3  # the size, in extents, at which a direction's softening is measured
_MOST_RETREATS = 15  # from the edge of the energy's domain
_STRIDE = 1.3  # between the points of a scan along a line
_NEAREST, _FARTHEST = 0.05, 1e9  # its range, in extents, which are tiny beside a logarithm's pole
_STEEP = 8  # strides in a row that rise faster than a parabola, after which it ends
_EDGE = 1e-3  # how closely it nears the edge of the energy's domain


def leave(point: Point, direction: Array, size: float, scale: Scale) -> Point:
    """The point moved along a direction by `size` of its extents, or as far as is defined."""
    return point.moved_within(size * unit(point, direction, scale))


def unit(point: Point, direction: Array, scale: Scale) -> Array:
    """A direction that changes the field by one extent; zero stays zero."""
    direction = point.tangent.adopt(scale.trimmed(direction)[None])[0]
    return direction / (point.fraction(direction, scale) or 1.0)


def softness(point: Point, direction: Array, scale: Scale, size: float = _PROBE) -> Array:
    """The secant's curvature over the tangent's, ahead and behind. Below one, it softens."""
    comm, step = point.system.comm, size * unit(point, direction, scale)
    ratios = []
    for sign in (1, -1):
        moved = point.moved_within(sign * step)
        change = moved.x - point.x
        secant, tangent = dot(
            comm, np.array([moved.gradient - point.gradient, point.hessian(change)]), change
        )
        ratios.append(secant / tangent if tangent > 0 and np.isfinite(secant) else np.inf)
    return np.array(ratios)


def softening(point: Point, start: Array, inverse: LinearMap, scale: Scale, rounds: int) -> Array:
    """A direction along which the energy softens as much as it can, by iteration from `start`.

    With T the third derivative, v ← -H⁻¹ T(v, v) seeks the lowest barrier of the cubic model. So it
    passes over a mode that is merely soft, and gathers those that work together. Where a symmetry
    leaves no T, the quartic term takes its place.
    """
    direction = unit(point, start, scale)
    for _ in range(rounds):
        for size in _PROBE / 4.0 ** np.arange(_MOST_RETREATS):
            ends = [point.moved(sign * size * direction) for sign in (1, -1)]
            if all(end.finite for end in ends):
                break
        else:
            break
        even = (ends[0].gradient + ends[1].gradient) / 2 - point.gradient
        odd = (ends[0].gradient - ends[1].gradient) / 2 - size * point.hessian(direction)
        softens = dot(point.system.comm, odd, direction) < 0
        force = even + odd * softens
        if not scale.error(force / 100):
            break
        direction = unit(point, -inverse(force), scale)
    return direction


@dataclass(frozen=True)
class Hump:
    """The first maximum of the energy along a curve.

    Attributes:
        place: The curve's parameter there.
        top: The field there.
        tangent: The curve's direction there.
        beyond: The lowest field that was met after it.
        summit: Scans on, and gives the highest energy before the curve ends or falls below its
            start. Unlike that of `top`, it bounds the barrier.
    """

    place: float
    top: Point
    tangent: Array
    beyond: Point
    summit: Callable[[], float]


def first_hump(
    curve: Callable[[float], Point],
    places: Iterable[float],
    floor: float,
    *,
    depth: float = 0.0,
    through: bool = False,
) -> Hump | None:
    """Scan a curve from where its energy is `floor`; on to the next minimum if `through`.

    A hump that is followed by a fall of less than `depth` times its height counts only as the last.
    """
    met: list[tuple[float, Point]] = []
    top, passed, places = 0, False, iter(places)
    for place in places:
        if not np.isfinite((point := curve(place)).energy):
            break
        noise = 1e4 * EPSILON * (abs(floor) + abs(point.energy))
        if passed and not point.energy < met[-1][1].energy - noise:
            break
        met.append((place, point))
        if point.energy > met[top][1].energy:
            top = len(met) - 1
        height = met[top][1].energy - floor
        passed = height > noise and met[top][1].energy - point.energy > depth * height + noise
        if passed and not through:
            break
    if not passed and not (met and met[top][1].energy - met[-1][1].energy > noise < height):
        return None
    (low, before), (place, best), (high, after) = met[max(top - 1, 0)], met[top], met[top + 1]
    if low < place:
        a, b, _ = np.polyfit(
            np.array([low, place, high]) / place - 1,
            [p.energy - floor for p in (before, best, after)],
            2,
        )
        vertex = float(np.clip(place * (1 - b / (2 * a)), low, high)) if a < 0 else place
        if (better := curve(vertex)).energy > best.energy:
            place, best = vertex, better
    nearby = curve(place + (high - place) / 20 if high > place else (low + 19 * place) / 20)
    beyond = met[-1][1]

    def summit() -> float:
        rest = itertools.chain([beyond.energy], (curve(place).energy for place in places))
        return float(np.max([best.energy, *itertools.takewhile(lambda e: not e < floor, rest)]))

    return Hump(place, best, (nearby.x - best.x) * (1 if high > place else -1), beyond, summit)


def along_line(point: Point, direction: Array, scale: Scale) -> Hump | None:
    """The first hump on a straight line out of a minimum, and the valley behind it."""
    step = unit(point, direction, scale)
    if point.tangent.curved:
        return along_curve(_Geodesic(point, step, scale), point.energy)
    return along_curve(lru_cache(1)(lambda size: point.moved(size * step)), point.energy)


class _Geodesic:
    """As straight a line as the constraints allow. It ends once it has turned right round."""

    def __init__(self, start: Point, direction: Array, scale: Scale) -> None:
        self._stations, self._scale = [(0.0, start, direction, 0.0)], scale
        self._end = Point(start.system, start.x)
        self._end.trouble = "the line has ended"

    def __call__(self, size: float) -> Point:
        place, point, direction, turned = max(
            (station for station in self._stations if station[0] <= size), key=lambda s: s[0]
        )
        if place == size or turned > 2 * np.pi:
            return point if place == size else self._end
        ahead, start = point.moved((size - place) * direction), self._stations[0][1]
        if size > self._stations[-1][0] and np.isfinite(ahead.energy):
            onward = ahead.tangent.project(ahead.x - point.x)
            onward /= start.fraction(onward, self._scale) or 1.0
            turned += start.fraction(onward - direction, self._scale)
            self._stations.append((size, ahead, onward, turned))
        return ahead


def along_curve(curve: Callable[[float], Point], floor: float) -> Hump | None:
    """The same on a curve whose parameter is in extents. It is asked twice for each point."""

    def places() -> Iterator[float]:
        """Ever longer strides, until the energy grows as a power does; ever shorter to an edge."""
        size, inside, outside, rises = _NEAREST, 0.0, np.inf, [np.inf]
        while size < _FARTHEST and size - inside > _EDGE * size:
            if np.isfinite(rise := curve(size).energy - floor):
                yield (inside := size)
                rises.append(rise)
                steep = [
                    b > _STRIDE**2.5 * a > 0 for a, b in itertools.pairwise(rises[-_STEEP - 1 :])
                ]
                if size > 1 and sum(steep) == _STEEP:
                    return
            else:
                outside = size
            size = min(_STRIDE * size, (inside + outside) / 2)

    return first_hump(curve, places(), floor, through=True)
