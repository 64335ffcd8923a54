"""The fast solve on a box: the inverse of an operator's part with constant coefficients."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.parallel import Array, peak, total

_CONTRAST = 30.0  # how far a coefficient may be above the typical one, for the mean to stand for it
_UNIFORM = 1e-12


def suits_box(operator: Operator) -> bool:
    """Whether the space has a fast solve, and no coefficient varies too much for it."""
    space, fields = operator.space, operator.space.fields
    if space.box is None:
        return False
    symbol, sizes = operator.symbol, space.row_sizes[0]
    if not np.all((symbol.c > 0) | (symbol.a > 0) | (fields.sizes == 0)):
        return False
    potential, longest = operator.potential / sizes, np.zeros(fields.count)
    for field, grid in space.box.grids.items():
        longest[field] = max(grid.longest, space.layout.longest)
    typical = fields.medians(potential, sizes) + abs(symbol.a) * longest
    typical += np.divide(symbol.a**2, symbol.c, out=0 * symbol.a, where=symbol.c > 0)
    if np.any(fields.peaks(potential) > _CONTRAST * typical):
        return False
    stiffness = (
        operator.magnitude / space.row_sizes[1]
        if not np.any(symbol.c)
        else operator.coefficient(operator.bending)
    )
    inverses = np.divide(1, stiffness, out=0 * stiffness, where=stiffness > 0)
    return bool(np.all(fields.peaks(stiffness) * fields.peaks(inverses) < _CONTRAST))


class FastInverse(Inverse):
    """A positive definite stand-in for (operator + shift · G)⁻¹, before any constraint."""

    def __init__(self, operator: Operator, shift: float, metric: Metric) -> None:
        self._space = space = operator.space
        assert space.box is not None
        symbol, longest = (
            operator.symbol.shifted(shift * metric.weights, metric.conserved),
            space.layout.longest,
        )
        self._box, self._values, self._operator, self._lifted = space.box, {}, operator, False
        for field, grid in space.box.grids.items():
            values = symbol(field, grid.waves, longest)
            lowest = -float(total(space.comm, -values.min(initial=np.inf), MPI.MAX))
            lift = 0.0 if lowest > 0 and self._is_constant else symbol.lift(field, lowest, longest)
            self._values[field], self._lifted = values + lift, self._lifted or lift > 0
        distant = np.any(symbol.s) and space.layout.potential is not None
        self._same_sides = not distant or space.layout.potential.total == space.layout.free.total  # type: ignore[union-attr]

    @cached_property
    def _is_constant(self) -> bool:
        operator, layout, symbol = self._operator, self._space.layout, self._operator.symbol
        if (
            not operator.uniform
            or operator.eliminated
            or np.any(symbol.spread > _UNIFORM * abs(symbol.b))
        ):
            return False
        model = (
            layout.by_entry(symbol.a) * layout.stiffness + layout.by_entry(symbol.b) * layout.mass
        )
        sizes = layout.by_entry(abs(symbol.a)) * peak(self._space.comm, layout.stiffness) + abs(
            model
        )
        return not self._space.comm.allreduce(
            bool(np.any(abs(operator.sparse - model) > _UNIFORM * sizes))
        )

    @property
    def exact(self) -> bool:
        """Whether it is that inverse, to round-off."""
        plain = self._box.exact and self._same_sides and self._operator.allowed.sparse is None
        return plain and not self._lifted and self._is_constant

    def __call__(self, b: Array) -> Array:
        self._space.work.solves += 1
        return self._box.solve(b, self._values)
