"""Directions in which to leave a state, and line searches for the first maximum along a path.

A maximum is bracketed by steps that grow geometrically, and refined by one parabolic interpolation.
The softening directions are our own heuristic, nearest to a power iteration on the third derivative
of F, preconditioned by the Hessian.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fem_imf.linalg.ksp import EPSILON
from fem_imf.linalg.sparse import LinearMap
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale


class _Softening:
    """Parameters of the finite differences that measure softening."""

    step = 0.3  # in extents
    max_backtracks = 15  # from the edge of the energy's domain


class _Scan:
    """Parameters of the line searches."""

    growth = 1.3  # the ratio of successive distances
    nearest, farthest = 0.05, 1e9  # in extents, which are tiny near a logarithm's pole
    max_steep = 8  # a scan ends after so many successive steps of superquadratic growth
    edge = 1e-3  # how closely it approaches the edge of the energy's domain, relatively


def displace(point: Point, direction: Array, size: float, scale: Scale) -> Point:
    """The point moved along a direction by `size` of its extents, or as far as is defined."""
    return point.retract_in_domain(size * unit(point, direction, scale))


def unit(point: Point, direction: Array, scale: Scale) -> Array:
    """A direction projected onto the tangent space and scaled to one extent; zero stays zero."""
    direction = point.tangent.transport(scale.trimmed(direction)[None])[0]
    return direction / (point.step_size(direction, scale) or 1.0)


def softness(point: Point, direction: Array, scale: Scale, size: float = _Softening.step) -> Array:
    """Secant over tangent curvature, along ± a direction. Below one, the energy softens."""
    comm, step = point.system.comm, size * unit(point, direction, scale)
    ratios = []
    for sign in (1, -1):
        moved = point.retract_in_domain(sign * step)
        change = moved.x - point.x
        secant, tangent = dot(
            comm, np.array([moved.gradient - point.gradient, point.hessian(change)]), change
        )
        ratios.append(secant / tangent if tangent > 0 and np.isfinite(secant) else np.inf)
    return np.array(ratios)


def softening(point: Point, start: Array, inverse: LinearMap, scale: Scale, rounds: int) -> Array:
    """A direction along which the energy softens as much as it can, by iteration from `start`.

    With T the third derivative, v ← -H⁻¹ T(v, v) seeks the lowest barrier of the cubic model. So it
    passes over a mode that is merely soft, and combines modes that T couples. Where a symmetry
    makes T vanish, the quartic term takes its place.
    """
    direction = unit(point, start, scale)
    for _ in range(rounds):
        for size in _Softening.step / 4.0 ** np.arange(_Softening.max_backtracks):
            ends = [point.retract(sign * size * direction) for sign in (1, -1)]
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
class PathMaximum:
    """The first maximum of the energy along a curve.

    Attributes:
        place: The curve's parameter at the maximum.
        point: The field at the maximum.
        tangent: The curve's direction at the maximum.
        beyond: The lowest field that the scan met after the maximum; None if F fell without bound.
        highest_energy: Continues the scan, and returns the highest energy before the curve ends or
            falls below its start. Unlike the energy of `point`, this bounds the barrier.
    """

    place: float
    point: Point
    tangent: Array
    beyond: Point | None
    highest_energy: Callable[[], float]


def first_maximum(
    curve: Callable[[float], Point],
    places: Iterable[float],
    floor: float,
    *,
    depth: float = 0.0,
    through: bool = False,
) -> PathMaximum | None:
    """Scan a curve that starts at the energy `floor`; on to the next minimum if `through`.

    A maximum followed by a fall of less than `depth` times its height counts only as the last one.
    """
    seen: list[tuple[float, Point]] = []
    top, passed, unbounded, places = 0, False, False, iter(places)
    for place in places:
        if not np.isfinite((point := curve(place)).energy):
            break
        noise = 1e4 * EPSILON * (abs(floor) + abs((seen[top][1] if seen else point).energy))
        if passed and not point.energy < seen[-1][1].energy - noise:
            break
        seen.append((place, point))
        if point.energy > seen[top][1].energy:
            top = len(seen) - 1
        height, fall = seen[top][1].energy - floor, seen[top][1].energy - point.energy
        passed = height > noise and fall > depth * height + noise
        unbounded = passed and 1e4 * EPSILON * fall > height
        if unbounded or (passed and not through):
            break
    if not passed and not (seen and seen[top][1].energy - seen[-1][1].energy > noise < height):
        return None
    (low, before), (place, best), (high, after) = seen[max(top - 1, 0)], seen[top], seen[top + 1]
    if low < place:
        heights = [p.energy - floor for p in (before, best, after)]
        a, b, _ = np.polyfit(np.array([low, place, high]) / place - 1, heights, 2)
        vertex = float(np.clip(place * (1 - b / (2 * a)), low, high)) if a < 0 else place
        if (better := curve(vertex)).energy > best.energy:
            place, best = vertex, better
    nearby = curve(place + (high - place) / 20 if high > place else (low + 19 * place) / 20)
    last = seen[-1][1]

    def highest_energy() -> float:
        rest = itertools.chain([last.energy], (curve(place).energy for place in places))
        return float(np.max([best.energy, *itertools.takewhile(lambda e: not e < floor, rest)]))

    tangent = (nearby.x - best.x) * (1 if high > place else -1)
    return PathMaximum(place, best, tangent, None if unbounded else last, highest_energy)


def maximum_along_line(point: Point, direction: Array, scale: Scale) -> PathMaximum | None:
    """The first maximum on a straight line, or on a geodesic, out of a minimum."""
    step = unit(point, direction, scale)
    if point.tangent.curved:
        return maximum_along_curve(_Geodesic(point, step, scale), point.energy)
    return maximum_along_curve(lru_cache(1)(lambda size: point.retract(size * step)), point.energy)


class _Geodesic:
    """A geodesic of the constraints, by repeated retraction. It ends after rotating by 2π."""

    def __init__(self, start: Point, direction: Array, scale: Scale) -> None:
        self._knots, self._scale = [(0.0, start, direction, 0.0)], scale
        self._end = Point(start.system, start.x)
        self._end.failure = "the line has ended"

    def __call__(self, size: float) -> Point:
        behind = (knot for knot in self._knots if knot[0] <= size)
        place, point, direction, angle = max(behind, key=lambda knot: knot[0])
        if place == size or angle > 2 * np.pi:
            return point if place == size else self._end
        ahead, start = point.retract((size - place) * direction), self._knots[0][1]
        if size > self._knots[-1][0] and np.isfinite(ahead.energy):
            onward = ahead.tangent.project(ahead.x - point.x)
            onward /= start.step_size(onward, self._scale) or 1.0
            angle += start.step_size(onward - direction, self._scale)
            self._knots.append((size, ahead, onward, angle))
        return ahead


def maximum_along_curve(curve: Callable[[float], Point], floor: float) -> PathMaximum | None:
    """The first maximum on a curve parametrised in extents. Each point is evaluated twice."""

    def places() -> Iterator[float]:
        """Growing steps, until F grows like a power; bisection towards its domain's edge."""
        size, inside, outside, rises = _Scan.nearest, 0.0, np.inf, [np.inf]
        while size < _Scan.farthest and size - inside > _Scan.edge * size:
            if np.isfinite(rise := curve(size).energy - floor):
                yield (inside := size)
                rises.append(rise)
                recent = itertools.pairwise(rises[-_Scan.max_steep - 1 :])
                steep = sum(b > _Scan.growth**2.5 * a > 0 for a, b in recent)
                if size > 1 and steep == _Scan.max_steep:
                    return
            else:
                outside = size
            size = min(_Scan.growth * size, (inside + outside) / 2)

    return first_maximum(curve, places(), floor, through=True)


def line_minimum(point: Point, direction: Array, scale: Scale) -> Point:
    """The first minimum of the energy along a direction in which it falls."""
    step = _Scan.nearest / point.step_size(direction, scale) * direction
    best = point.retract_in_domain(step)
    for k in range(1, 40):
        if not (further := point.retract(_Scan.growth**k * step)).energy < best.energy:
            break
        best = further
    return best
