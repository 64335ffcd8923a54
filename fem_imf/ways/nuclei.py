"""Ways from one state to another: all at once, by a flat front, or from a nucleus at some place.

Each is a family of fields that blend the two states. Its first hump is a guess of a saddle, and the
energy there is an estimate, from above, of that saddle's.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from fem_imf.parallel import Array, peak
from fem_imf.problem.point import Point
from fem_imf.problem.unit_vectors import UnitVectors
from fem_imf.ways.directions import Hump, first_hump
from fem_imf.ways.sites import favoured, lowest_node, volume_element, wall_density

_STRIDE, _WIDER = 1.3, 1.5  # between the radii, and between the widths, that are tried
_KNOTS = 17  # of the curve that the fields follow at one place
_WORTH_BENDING = 0.9  # a bend must lower the cost of the midpoint to this share
_TIE = 1e-6  # bends whose costs differ by less are mirror images
_OPPOSITE = 1.5  # the distance between unit vectors beyond which a straight line will not do
_DEPTH = 0.1  # a dip of less than this share of a hump may come from the mesh
_AXIS = 10.0  # the worth of a small volume element, beside that of lying far out
_REFINED = 4  # the places whose nucleus gets a width of its own


@dataclass(frozen=True, eq=False)
class Guess:
    """A field that may be near a saddle.

    Attributes:
        point: The field.
        tangent: The direction in which the way leads through it.
        estimate: The energy that the saddle is expected to stay below.
        name: What kind of way it is on, in words.
        summit: For a nucleus or a front, see `Hump`.
    """

    point: Point
    tangent: Array
    estimate: float
    name: str
    summit: Callable[[], float] | None = None


class Blend:
    """The fields between a state and another phase, which may differ from place to place.

    With several fields, the straight line may lead over a peak of the potential, as it does through
    the origin between opposite magnetisations. So it is bent, evenly in space, to where F is least.
    """

    def __init__(self, start: Point, end: Array) -> None:
        self.start, self.change, self._system = start, end - start.x, start.system
        self._bend: CubicSpline | None = None
        self._arc: Array | None = None
        if self._system.manifold.vectors is not None:
            self._find_arc(self._system.manifold.vectors)
        elif self._system.space.fields.count > 1 and not len(self._system.space.mass_rows):
            self._find_bend()

    def __call__(self, share: Array | float) -> Point:
        """The field that has gone this share of the way, everywhere or at each coefficient."""
        if self._arc is not None:
            return self.start.moved(_eased(share) * self.change + np.sin(np.pi * share) * self._arc)
        if self._bend is None:
            return self.start.moved(share * self.change)
        labels = self._system.space.fields.labels
        bend = self._bend(np.broadcast_to(share, labels.shape))[np.arange(len(labels)), labels]
        return self.start.moved(_eased(share) * self.change + bend * self._system.even)

    def _find_arc(self, vectors: UnitVectors) -> None:
        """Unit vectors that are to point the other way turn through the cheapest direction."""
        system, fields, chords = (
            self._system,
            self._system.space.fields,
            vectors.lengths(self.change),
        )
        if peak(system.comm, chords) < _OPPOSITE:
            return
        groups = [np.searchsorted(system.dynamics.moving, group) for group in vectors.groups]
        best = np.zeros(fields.count)
        for group in groups:
            best[group] = (-0.7) ** np.arange(len(group))

        def cost(direction: Array) -> float:
            self._arc = fields.spread(direction) * chords / 2
            return float(np.nan_to_num(self(0.5).energy, nan=np.inf))

        for group in groups:
            ways = np.array(list(itertools.product((1, -1, 0), repeat=min(len(group), 3)))[-2::-1])
            tried = np.tile(best, (len(ways), 1))
            tried[:, group] = 0.0
            tried[:, group[:3]] = ways / np.linalg.norm(ways, axis=1, keepdims=True)
            costs = np.array([cost(direction) for direction in tried]) - self.start.energy
            best = tried[np.argmax(costs <= costs.min() + _TIE * abs(costs.min()))]
        self._arc = fields.spread(best) * chords / 2

    def _find_bend(self) -> None:
        system, metric, fields = self._system, self.start.scale.metric, self._system.space.fields
        roots = np.sqrt(metric.weights)
        units = np.max(roots * fields.peaks(self.change)) / roots
        along = units * fields.sums(system.even * metric(self.change))
        length = metric.length(self.change) * np.sqrt(
            fields.sums(system.even * metric(system.even)) @ units**2
        )
        basis = np.eye(fields.count)
        if np.linalg.norm(along) > 0.01 * length:  # a bend is across the way, and not along it
            basis = np.linalg.svd(along[None])[2][1:]
        basis = basis * units
        height = abs(self.start.moved(self.change / 2).energy - self.start.energy)

        def lowest(share: float, amounts: Array) -> tuple[Array, float]:
            def cost(amounts: Array) -> tuple[float, Array]:
                bend = fields.spread(amounts @ basis) * system.even
                point = self.start.moved(_eased(share) * self.change + bend)
                if not point.finite:
                    return 1e3, np.zeros(len(amounts))
                slope = basis @ fields.sums(point.gradient * system.even)
                return (point.energy - self.start.energy) / height, slope / height

            found = minimize(
                cost, amounts, jac=True, method="BFGS", options={"maxiter": 300, "gtol": 1e-9}
            )
            return found.x, found.fun

        if not 0 < height < np.inf:
            return
        shares, middle = np.linspace(0, 1, _KNOTS), _KNOTS // 2
        table = np.zeros((_KNOTS, len(basis)))
        straight = (self.start.moved(self.change / 2).energy - self.start.energy) / height
        one_way, cost = lowest(0.5, 0.3 * (-0.7) ** np.arange(len(basis)))
        other_way, other_cost = lowest(0.5, -one_way)
        table[middle], cost = (
            (other_way, other_cost) if other_cost < cost - _TIE else (one_way, cost)
        )
        if not cost < straight - (1 - _WORTH_BENDING):
            return
        arc = np.sin(np.pi * shares)
        for side, distance in itertools.product((1, -1), range(1, middle)):
            i = middle + side * distance
            table[i], _ = lowest(shares[i], arc[i] / arc[i - side] * table[i - side])
        self._bend = CubicSpline(shares, table @ basis)


def _eased(share: Array | float) -> Array:
    """With a bend that is a sine of the share, this makes a half circle."""
    return (1 - np.cos(np.pi * share)) / 2


class Ways:
    """The ways in which a state can turn into another phase."""

    def __init__(self, start: Point, end: Array, *, whole: bool = True) -> None:
        self._blend, self._system, self._whole = Blend(start, end), start.system, whole
        self._floor = start.energy

    def guesses(self) -> Iterator[Guess]:
        """The first hump of each way."""
        system, geometry = self._system, self._system.geometry
        if self._whole:
            shares = np.append(0.2 * _STRIDE ** np.arange(-20, 0), np.linspace(0.2, 1, 13))
            if (hump := first_hump(self._blend, shares, self._floor)) is not None:
                yield Guess(hump.top, hump.tangent, hump.top.energy, "all at once")
        # The furthest place at which the two differ is a corner, if they differ everywhere.
        change = self._nodal(abs(self._blend.change) * self._roots)
        outward = np.sum(geometry.scaled_points**2, axis=1) + 1e-3 * system.geometry.ramp
        off_axis = _AXIS * volume_element(system) ** 0.25 if system.weighted else 0.0
        outward -= off_axis  # an axis beats any corner
        differing = change > peak(system.comm, change) / 2
        corner, _ = lowest_node(system, np.where(differing, -outward, np.inf))
        width, hump = self._best_width(
            system.distances(corner),
            1 / np.sqrt(system.space.finest_wave) / geometry.length * _WIDER,
            None,
        )
        yield from self._guess(hump, f"a nucleus at {self._where(corner)}")
        if hump is None:
            width = min(width, 4 / np.sqrt(system.space.finest_wave) / geometry.length)
        radius = hump.place if hump else width
        for axis in range(geometry.gdim) if geometry.gdim > 1 else ():
            front = abs(system.offsets(corner)[:, axis])
            yield from self._guess(
                self._grown(front, width, radius), f"a front across {'xyz'[axis]}"
            )
        tried: list[tuple[float, int, str, Array, Hump | None]] = []
        places = favoured(system, self._costs(), min(2 * width, 0.1))
        if system.weighted and geometry.gdim > 1:  # no map shows a wall where the weight vanishes
            nearness = np.where(differing, off_axis - system.distances(corner), np.inf)
            places.append(("on the axis", lowest_node(system, nearness)[0]))
        for kind, place in places:
            if system.distances(corner, place[None])[0] > width / 2:
                hump = self._grown(system.distances(place), width, radius)
                tried.append((hump.top.energy if hump else np.inf, len(tried), kind, place, hump))
        for rank, (_, _, kind, place, hump) in enumerate(sorted(tried, key=lambda t: t[:2])):
            if rank < _REFINED and hump is not None:
                _, hump = self._best_width(system.distances(place), width, hump)
            yield from self._guess(hump, f"a nucleus at {self._where(place)}, {kind}")

    def _guess(self, hump: Hump | None, name: str) -> Iterator[Guess]:
        if hump is not None:
            yield Guess(hump.top, hump.tangent, hump.top.energy, name, hump.summit)

    def _where(self, place: Array) -> str:
        geometry = self._system.geometry
        position = (place + geometry.centre / geometry.length).round(9) * geometry.length
        return "(" + ", ".join(f"{value + 0:.3g}" for value in position) + ")"

    @property
    def _roots(self) -> Array:
        return self._system.space.fields.spread(np.sqrt(self._blend.start.scale.metric.weights))

    def _nodal(self, values: Array) -> Array:
        return self._system.nodal(self._system.constraints.free.expand(values)).sum(axis=1)

    def _family(self, distances: Array, width: float) -> Callable[[float], Point]:
        """A nucleus of each radius. One smaller than its wall is faint, as real ones are."""
        system = self._system
        away = system.from_nodal(distances)
        return lambda radius: self._blend(
            (np.tanh((radius + away) / width) + np.tanh((radius - away) / width)) / 2
        )

    def _grown(self, distances: Array, width: float, radius: float | None) -> Hump | None:
        """The hump on the way of a growing nucleus. A `radius` that is near it saves time."""
        family, largest = self._family(distances, width), peak(self._system.comm, distances)
        first = (radius or width) / _STRIDE**2
        while (
            first > 1e-4 * width
            and not self._floor < family(first).energy < family(_STRIDE * first).energy
        ):
            if family(first).energy == self._floor:
                break
            first /= _STRIDE**4
        radii = [first]
        while radii[-1] < largest + 3 * width:
            radii.append(min(_STRIDE * radii[-1], radii[-1] + max(largest / 8, width / 2)))
        return first_hump(family, radii, self._floor, depth=_DEPTH)

    def _best_width(
        self, distances: Array, width: float, hump: Hump | None
    ) -> tuple[float, Hump | None]:
        """The width of wall that makes the hump lowest, which is the problem's own."""
        hump = hump or self._grown(distances, width, None)
        _, spacing = lowest_node(self._system, np.where(distances > 1e-9, distances, np.inf))
        for factor in (_WIDER, 1 / _WIDER):
            start = trial = width
            while min(spacing / 2, width) <= (trial := factor * trial) < 1:
                other = self._grown(distances, trial, hump.place if hump else None)
                if other is not None and (
                    hump is None
                    or other.top.energy < hump.top.energy - 0.01 * (hump.top.energy - self._floor)
                ):
                    width, hump = trial, other
                elif factor < 1 or not self._system.prefers_wavelength:
                    break  # a pattern's wall has one best width within a period, and one beyond
            if width != start:
                break
        return width, hump

    def _costs(self) -> dict[str, Array]:
        """What a nucleus pays at each coefficient: for its core, its wall and its gradients."""
        system, start, space = self._system, self._blend.start, self._system.space
        points = [self._blend(share) for share in np.linspace(0, 1, 5)]
        balanced = start.full_gradient - start.gradient  # by the chemical potential
        pulls = [
            p.gradient if system.manifold.curved else p.full_gradient - balanced for p in points
        ]
        forces = np.nan_to_num(pulls, posinf=0, neginf=0)
        wall, rest = (
            (forces[i] + 4 * forces[i + 1] + forces[i + 2]) / 6 * (points[i + 2].x - points[i].x)
            for i in (0, 2)
        )
        present = space.fields.peaks(self._roots * self._blend.change)
        main = space.fields.spread(present == present.max())
        mass = space.mass(np.ones(space.size))
        walls = main * wall_density(system)
        axis = (
            {"on the axis": main * mass * system.from_nodal(volume_element(system))}
            if system.weighted
            else {}
        )
        return axis | {
            "in a corner or on a wall": -walls,
            "where the new phase is favoured": wall + rest,
            "where an interface is cheap": wall,
            "where gradients are cheap": main
            * mass
            * points[2 * points[2].finite].hessian.gradient_coefficients,
            "in the bulk": walls,
        }
