"""The operator with constant coefficients that is closest to a given one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fem_imf.parallel import Array

if TYPE_CHECKING:
    from fem_imf.algebra.operator import Operator

_FIRM = 0.05  # the least value of a symbol, beside the terms that cancel in it


@dataclass(frozen=True)
class Symbol:
    """For each field, the operator c Δ² - a Δ + b - s Δ⁻¹ that is closest to its block.

    Attributes:
        spread: The root mean square of what b leaves of the terms without derivatives.
    """

    c: Array
    a: Array
    b: Array
    s: Array
    spread: Array

    @classmethod
    def of(cls, operator: "Operator") -> "Symbol":
        """Fit one, by least squares."""
        space, layout = operator.space, operator.space.layout
        fields, masses, bending = space.fields, space.row_masses, operator.bending
        volumes = np.where(fields.sizes > 0, fields.sums(abs(masses)), 1.0)
        b = fields.sums(operator.response) / volumes
        rest = (operator.response - fields.spread(b) * masses) / space.row_sizes[0]
        spread = np.sqrt(fields.sums(rest**2 * abs(masses)) / volumes)

        def fitted(values: Array, like: Array) -> Array:
            return layout.products(values, like) / layout.products(like, like)

        apart = layout.stiffness_apart
        a = fitted(operator.local, apart) - b * fitted(layout.mass, apart)
        cross, c = (
            fitted(block, layout.mass) if isinstance(block, np.ndarray) else np.full(len(b), block)
            for block in (operator.cross, bending)
        )
        return cls(c, a - 2 * cross, b, operator.long_ranges, spread)

    def shifted(self, weights: Array, conserved: Array) -> "Symbol":
        """That of the operator plus a metric with these weights."""
        b, s = self.b + weights * ~conserved, self.s + weights * conserved
        return Symbol(self.c, self.a, b, s, self.spread)

    def __call__(self, field: int, waves: Array, longest: float) -> Array:
        """Its values at eigenvalues of -Δ, of which those below `longest` count as that in Δ⁻¹."""
        c, a, b, s = (values[field] for values in (self.c, self.a, self.b, self.s))
        return (c * waves + a) * waves + b + s / np.where(waves > 0, waves, longest)

    def lift(self, field: int, lowest: float, longest: float) -> float:
        """What to add, if the least value is `lowest`, to stand for the operator made convex."""
        terms = abs(self.b[field]) * (self.a[field] >= 0) + abs(self.a[field]) * longest
        terms += self.c[field] * longest**2
        return max(max(self.spread[field], _FIRM * terms) - lowest, 0.0)
