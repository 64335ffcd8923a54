"""Trial paths from one state to another: uniform switching, a flat front, or a growing nucleus.

A nucleus of radius R and interface width w has the fraction [tanh((R + r)/w) + tanh((R - r)/w)]/2
of the new phase at the distance r. The first maximum of F over R is a guess of a saddle, and
estimates its energy from above. This is our own heuristic, nearest to classical nucleation theory
with a diffuse interface.
"""

from collections.abc import Callable, Iterator
from itertools import dropwhile

import numpy as np

from fem_imf.guesses.blend import Blend, prefers_wavelength
from fem_imf.guesses.directions import PathMaximum, first_maximum
from fem_imf.guesses.guess import Guess
from fem_imf.guesses.sites import argmin_node, favoured_sites, volume_element, wall_density
from fem_imf.parallel import Array, peak
from fem_imf.points.point import Point


class _Nucleation:
    """Parameters of the scans over a nucleus's radius, width and site."""

    growth, widening = 1.3, 1.5  # the ratios of successive radii, and of successive widths
    min_depth = 0.1  # a dip of less than this fraction of a maximum may come from the mesh
    least_change = 1e-3  # in amplitudes: the energy of a fainter nucleus may be round-off
    axis_bias = 10.0  # the weight of a small volume element, relative to distance from the centre
    fitted_sites = 4  # the best sites, at which the width is optimised again


class NucleationPaths:
    """The trial paths from a state to another phase; with uniform switching only if `whole`."""

    def __init__(self, start: Point, end: Array, *, whole: bool = True) -> None:
        self._blend, self._system, self._whole = Blend(start, end), start.system, whole
        self._floor = start.energy

    def guesses(self) -> Iterator[Guess]:
        """The first maximum of each path."""
        system, dofs, geometry = self._system, self._system.dofs, self._system.dofs.geometry
        distances, weighted = dofs.periodic.distances, system.assembler.weighted
        if self._whole:
            fractions = np.append(
                0.2 * _Nucleation.growth ** np.arange(-20, 0), np.linspace(0.2, 1, 13)
            )
            if (top := first_maximum(self._blend, fractions, self._floor)) is not None:
                yield Guess(top.point, top.tangent, top.point.energy, "uniform switching")
        # The outermost node at which the two differ is a corner, if they differ everywhere.
        change = dofs.nodal(dofs.free.expand(abs(self._blend.change) * self._roots)).sum(axis=1)
        outward = np.sum(geometry.scaled_points**2, axis=1) + 1e-3 * geometry.ramp
        off_axis = _Nucleation.axis_bias * volume_element(system) ** 0.25 if weighted else 0.0
        outward -= off_axis  # an axis of revolution is preferred to any corner
        differing = change > peak(system.comm, change) / 2
        corner, _ = argmin_node(dofs, np.where(differing, -outward, np.inf))
        width = (
            1 / np.sqrt(system.space.largest_eigenvalue) / geometry.length * _Nucleation.widening
        )
        width, top = self._best_width(distances(corner), width, None)
        if fitted := top is not None:
            yield Guess.at_maximum(top, "a nucleus", f"at {self._where(corner)}")
        else:
            width = min(width, 4 / np.sqrt(system.space.largest_eigenvalue) / geometry.length)
        radius = top.place if top else width
        for axis in range(geometry.gdim) if geometry.gdim > 1 else ():
            depths = abs(dofs.periodic.offsets(corner)[:, axis])
            if front := self._scan_radius(depths, width, radius):
                yield Guess.at_maximum(front, "a front", f"across {'xyz'[axis]}")
        sites = favoured_sites(system, self._costs(), min(2 * width, 0.1))
        if weighted and geometry.gdim > 1:  # no cost shows a boundary where the weight vanishes
            nearness = np.where(differing, off_axis - distances(corner), np.inf)
            sites.append(("on the axis", argmin_node(dofs, nearness)[0]))
        tried: list[tuple[float, int, str, Array, PathMaximum | None]] = []
        for kind, site in sites:
            if distances(corner, site[None])[0] > width / 2:
                top = self._scan_radius(distances(site), width, radius)
                tried.append((top.point.energy if top else np.inf, len(tried), kind, site, top))
        for rank, (_, _, kind, site, top) in enumerate(sorted(tried, key=lambda t: t[:2])):
            if rank < _Nucleation.fitted_sites and (top is not None or not fitted):
                _, top = self._best_width(distances(site), width, top)
            if top is not None:
                yield Guess.at_maximum(top, "a nucleus", f"at {self._where(site)}, {kind}")

    def _where(self, place: Array) -> str:
        geometry = self._system.dofs.geometry
        position = (place + geometry.centre / geometry.length).round(9) * geometry.length
        return "(" + ", ".join(f"{value + 0:.3g}" for value in position) + ")"

    @property
    def _roots(self) -> Array:
        """The square root of each field's weight in the metric, at each coefficient."""
        return self._system.space.fields.spread(np.sqrt(self._blend.start.scale.metric.weights))

    def _family(self, distances: Array, width: float) -> Callable[[float], Point]:
        """The nucleus as a function of its radius. Its amplitude falls once R is below w."""
        away = self._system.dofs.from_nodal(distances)
        return lambda radius: self._blend(
            (np.tanh((radius + away) / width) + np.tanh((radius - away) / width)) / 2
        )

    def _scan_radius(
        self, distances: Array, width: float, radius: float | None
    ) -> PathMaximum | None:
        """The first maximum as a nucleus grows. A `radius` near that maximum saves time."""
        family, largest = self._family(distances, width), peak(self._system.comm, distances)
        growth, floor = _Nucleation.growth, self._floor
        first = (radius or width) / growth**2
        while first > 1e-4 * width:  # shrink the first radius until F rises from there
            if floor < family(first).energy < family(growth * first).energy:
                break
            if family(first).energy == floor:
                break
            first /= growth**4
        radii = [first]
        while radii[-1] < largest + 3 * width:
            radii.append(min(growth * radii[-1], radii[-1] + max(largest / 8, width / 2)))
        start, least = self._blend.start, _Nucleation.least_change
        radii = list(dropwhile(lambda r: start.scale.size(family(r).x - start.x) < least, radii))
        return first_maximum(family, radii, floor, depth=_Nucleation.min_depth)

    def _best_width(
        self, distances: Array, width: float, top: PathMaximum | None
    ) -> tuple[float, PathMaximum | None]:
        """The interface width that gives the lowest maximum, and that maximum."""
        top = top or self._scan_radius(distances, width, None)
        _, spacing = argmin_node(self._system.dofs, np.where(distances > 1e-9, distances, np.inf))
        for factor in (_Nucleation.widening, 1 / _Nucleation.widening):
            start = trial = width
            while min(spacing / 2, width) <= (trial := factor * trial) < 1:
                other = self._scan_radius(distances, trial, top.place if top else None)
                margin = 0.01 * (top.point.energy - self._floor) if top else 0.0
                if other and (top is None or other.point.energy < top.point.energy - margin):
                    width, top = trial, other
                elif factor < 1 or (top and not prefers_wavelength(self._system)):
                    break  # in a pattern, there is one best width below a period and one above
            if width != start:
                break
        return width, top

    def _costs(self) -> dict[str, Array]:
        """For each kind of site, a nucleus's energy cost at each coefficient."""
        system, start, space = self._system, self._blend.start, self._system.space
        points = [self._blend(share) for share in np.linspace(0, 1, 5)]
        balanced = start.full_gradient - start.gradient  # by the chemical potential
        gradients = [
            p.gradient if system.manifold.curved else p.full_gradient - balanced for p in points
        ]
        forces = np.nan_to_num(gradients, posinf=0, neginf=0)
        interface, rest = (
            (forces[i] + 4 * forces[i + 1] + forces[i + 2]) / 6 * (points[i + 2].x - points[i].x)
            for i in (0, 2)
        )
        present = space.fields.peaks(self._roots * self._blend.change)
        main = space.fields.spread(present == present.max())
        mass = space.mass(np.ones(space.size))
        boundary = main * wall_density(system)
        costs = {}
        if system.assembler.weighted:
            costs["on the axis"] = main * mass * system.dofs.from_nodal(volume_element(system))
        midpoint = points[2 * points[2].finite]  # or the start, if F is not defined there
        return costs | {
            "in a corner or on the boundary": -boundary,
            "where the new phase is favoured": interface + rest,
            "where an interface is cheap": interface,
            "where gradients are cheap": main * mass * midpoint.hessian.diffusion,
            "in the bulk": boundary,
        }
