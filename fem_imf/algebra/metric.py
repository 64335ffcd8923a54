"""Metrics: how large a variation is, and so how a gradient becomes a velocity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_imf.algebra.operator import Operator
from fem_imf.algebra.space import Space
from fem_imf.parallel import Array, dot

_COMPARABLE = 256.0  # fields whose weights are within this factor need no reweighting


@dataclass(frozen=True, eq=False)
class Metric:
    """G, which is w M for a field under L² and w M K⁺ M for one under H⁻¹.

    Attributes:
        space: Where it acts.
        conserved: For each field, whether it is under H⁻¹.
        weights: For each field, its w.
        rough: Whether K⁺ may be replaced by its preconditioner. That is still a metric.
    """

    space: Space
    conserved: Array
    weights: Array
    rough: bool = False

    @classmethod
    def balanced(cls, operator: Operator) -> "Metric":
        """L², with the weights that make an operator the same in any units of the fields."""
        space = operator.space
        return cls(space, np.zeros(space.fields.count, bool), operator.field_weights)

    def comparable(self, operator: Operator) -> "Metric":
        """This metric, reweighted if an operator's fields have very unlike eigenvalues in it."""
        weights = operator.field_weights / self._lengths
        ratios = weights / self.weights
        if ratios.max() <= _COMPARABLE * ratios.min():
            return self
        return Metric(self.space, self.conserved, weights)

    @cached_property
    def _lengths(self) -> Array:
        """What H⁻¹ multiplies the longest wave by, beside the first field's metric."""
        square = 4.0 ** np.round(np.log2(self.space.layout.length / np.pi))
        return square ** (1.0 * self.conserved - self.conserved[0])

    @property
    def roots(self) -> Array:
        """Factors that make the fields' coefficients comparable, in a shape for a vector."""
        return self.space.fields.spread(np.sqrt(self.weights * self._lengths))

    def __call__(self, x: Array) -> Array:
        space, spread = self.space, self.space.fields.spread
        if not self.conserved.any():
            return spread(self.weights) * space.mass(x)
        image = space.inverse_laplacian(x, rough=self.rough)
        if not self.conserved.all():
            image = np.where(spread(self.conserved), image, space.mass(x))
        return spread(self.weights) * image

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of w M, which scales coefficients alike in all fields and cells."""
        return self.space.fields.spread(self.weights * self._lengths) * self.space.diagonal

    def added_to(self, operator: Operator, shift: float) -> Operator:
        """operator + shift · G."""
        if not shift:
            return operator
        layout, weights = self.space.layout, shift * self.weights
        local = layout.by_entry(weights * ~self.conserved) * layout.mass
        return operator + Operator(self.space, local, long_range=weights * self.conserved)

    def length(self, variation: Array) -> float:
        """The size of a variation."""
        return float(np.sqrt(abs(dot(self.space.comm, variation, self(variation)))))

    def dual_norm(self, g: Array, *, rough: bool = False) -> float:
        """The size of the velocity that a gradient makes: ‖δF‖ in L², or ‖ΔδF‖ in H⁻¹.

        If `rough`, a few digits will do.
        """
        space, spread = self.space, self.space.fields.spread
        g = space.project_dual(g)
        if not np.isfinite(space.rough_norms(g)).all():
            return np.inf
        potential = space.solve_mass(g, slack=1e9 if rough else 1e6)
        if self.conserved.any():
            g = np.where(spread(self.conserved), space.stiffness(potential), g)
        return float(np.sqrt(abs(dot(space.comm, potential, g / spread(self.weights)))))
