"""The uniform phases that could take over part of a domain whose masses or integrals are held."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from fem_imf.algebra.followers import Kernel
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.ways.directions import along_curve

_RELAXED = {"maxiter": 6, "gtol": 1e-2}  # how well the other fields follow the one that is dragged
_SAME = 0.3  # in extents: phases that are closer count as one


def local_phases(home: Point) -> Iterator[Array]:
    """The valleys of the energy in contact with a reservoir that has the potentials of `home`."""
    system, found = home.system, [home.x]
    if not len(home.tangent.rows) or isinstance(home.tangent.sparse, Kernel):
        return
    reservoir = _Reservoir(home)
    for field in np.flatnonzero(system.space.fields.peaks(system.even)):
        for sign in (1, -1):
            x = reservoir.valley(int(field), sign)
            if x is not None and all(home.fraction(x - y, home.scale) > _SAME for y in found):
                found.append(x)
                yield x


class _Reservoir:
    """Each field is moved as a whole, by some number of its extents."""

    def __init__(self, home: Point) -> None:
        self._home, self._system, self._fields = home, home.system, home.system.space.fields
        self._potential = home.pulled() - home.gradient
        peaks = self._fields.peaks(home.system.even)
        sizes = home.extents(home.scale) / np.where(peaks > 0, peaks, 1.0)
        self._steps = self._fields.spread(sizes) * home.system.even
        self._unit = home.scale.stiffness * home.scale.metric.length(self._steps) ** 2

    def _at(self, amounts: Array) -> Point:
        """A field that need not keep the masses and integrals, with its grand potential."""
        system, home, manifold = self._system, self._home, self._system.manifold
        x = home.x + self._fields.spread(amounts) * self._steps
        unit = manifold.vectors.normalized(x) if manifold.vectors else x
        point = Point(system, x if unit is None else unit, home.start)
        work = dot(system.comm, self._potential, point.x - home.x)
        point.energy -= work + (manifold.work(point.x, home.multipliers) if manifold.curved else 0)
        return point

    def valley(self, field: int, sign: int) -> Array | None:
        """The first valley beyond a hump, as one field is dragged and the others follow it."""
        amounts, others = np.zeros(self._fields.count), np.arange(self._fields.count) != field

        def cost(free: Array) -> tuple[float, Array]:
            amounts[others] = free
            if not np.isfinite((point := self._at(amounts)).energy):
                return np.inf, 0 * free
            force = self._home.pulled(point.x - self._home.x) - self._potential
            slopes = self._fields.sums(force * self._steps)[others]
            return (point.energy - self._home.energy) / self._unit, slopes / self._unit

        @lru_cache(1)
        def curve(size: float) -> Point:
            amounts[field] = sign * size
            if others.any():
                found = minimize(cost, amounts[others], jac=True, method="BFGS", options=_RELAXED)
                amounts[others] = found.x
            return self._at(amounts)

        hump = along_curve(curve, self._home.energy)
        return None if hump is None else hump.beyond.x
