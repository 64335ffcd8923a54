"""The uniform phases that could occupy part of a domain under mass or integral constraints.

They are minima of the grand potential F - Σ μᵢ Cᵢ, with the multipliers μᵢ of the constraints Cᵢ
fixed at those of the given minimum. Each is found by a relaxed scan over one field's uniform shift.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from fem_imf.constraints.base import Infeasible
from fem_imf.guesses.directions import maximum_along_curve
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point

_BFGS = {"maxiter": 6, "gtol": 1e-2}  # for relaxing the other fields, as one is scanned
_DISTINCT = 0.3  # in extents: phases that are closer count as one


def local_phases(start: Point) -> Iterator[Array]:
    """The other minima of the grand potential, at the chemical potentials of `start`."""
    system, found = start.system, [start.x]
    if not len(start.tangent.rows) or not system.manifold.is_explicit:
        return
    potential = _GrandPotential(start)
    for field in np.flatnonzero(system.space.fields.peaks(system.probes.uniform)):
        for sign in (1, -1):
            x = potential.next_minimum(int(field), sign)
            if x is not None and all(
                start.step_size(x - y, start.scale) > _DISTINCT for y in found
            ):
                found.append(x)
                yield x


class _GrandPotential:
    """The grand potential as a function of a uniform shift of each field, in extents."""

    def __init__(self, start: Point) -> None:
        self._start, self._system, self._fields = start, start.system, start.system.space.fields
        self._potential = start.lagrangian_gradient() - start.gradient
        peaks = self._fields.peaks(start.system.probes.uniform)
        sizes = start.extents(start.scale) / np.where(peaks > 0, peaks, 1.0)
        self._steps = self._fields.spread(sizes) * start.system.probes.uniform
        self._unit = start.scale.stiffness * start.scale.metric.length(self._steps) ** 2

    def _at(self, amounts: Array) -> Point:
        """A field that need not keep the masses and integrals, with its grand potential."""
        system, start, manifold = self._system, self._start, self._system.manifold
        x = start.x + self._fields.spread(amounts) * self._steps
        with suppress(Infeasible):
            x = manifold.project(x)
        point, multipliers = Point(system, x, start.warm_start), start.multipliers
        point.energy -= dot(system.comm, self._potential, x - start.x)
        point.energy -= multipliers.integrals @ manifold.violations(x, multipliers.local)
        return point

    def next_minimum(self, field: int, sign: int) -> Array | None:
        """The first minimum past a maximum, as one field is shifted and the others relax."""
        amounts, others = np.zeros(self._fields.count), np.arange(self._fields.count) != field

        def cost(free: Array) -> tuple[float, Array]:
            amounts[others] = free
            if not np.isfinite((point := self._at(amounts)).energy):
                return np.inf, 0 * free
            force = self._start.lagrangian_gradient(point.x - self._start.x) - self._potential
            slopes = self._fields.sums(force * self._steps)[others]
            return (point.energy - self._start.energy) / self._unit, slopes / self._unit

        @lru_cache(1)
        def curve(size: float) -> Point:
            amounts[field] = sign * size
            if others.any():
                found = minimize(cost, amounts[others], jac=True, method="BFGS", options=_BFGS)
                amounts[others] = found.x
            return self._at(amounts)

        top = maximum_along_curve(curve, self._start.energy)
        return top.beyond.x if top and top.beyond else None
