"""The H⁻¹ metric of Cahn–Hilliard dynamics, in mixed form: G = w M K⁺ M.

It discretises the inner product ⟨(-Δ)⁻¹ φ, ψ⟩ on variations of mean zero.
Source: Gu and Zhou, section 4.1.2.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_imf.discretization.poisson import NeumannProblem, NonlocalOperator
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.operators import SchurComplement
from fem_imf.linalg.symbol import Symbol
from fem_imf.parallel import Array


@dataclass(frozen=True, eq=False)
class ConservedMetric(Metric):
    """H⁻¹ in some fields, and L² in any others.

    Attributes:
        conserved: For each field, whether it is under H⁻¹.
        neumann: Applies M K⁺ M.
        by_preconditioner: Whether K's preconditioner replaces K⁺, which still gives a metric.
    """

    conserved: Array
    neumann: NeumannProblem
    by_preconditioner: bool = False

    def approximated(self) -> Self:
        return replace(self, by_preconditioner=True)

    @property
    def is_approximate(self) -> bool:
        return self.by_preconditioner

    def __call__(self, x: Array) -> Array:
        spread = self.space.fields.spread
        image = self.neumann(x, approximately=self.by_preconditioner)
        if not self.conserved.all():
            image = np.where(spread(self.conserved), image, self.space.mass(x))
        return spread(self.weights) * image

    @cached_property
    def symbol(self) -> Symbol:
        weights, conserved = self.weights, self.conserved
        return Symbol.of(self.space, b=weights * ~conserved, s=weights * conserved)

    def terms(self, shift: float) -> tuple[SchurComplement, ...]:
        return (NonlocalOperator(self.neumann, shift * self.symbol.s),)

    @cached_property
    def long_wave_factors(self) -> Array:
        square = 4.0 ** np.round(np.log2(self.space.layout.length / np.pi))
        return square ** (1.0 * self.conserved - self.conserved[0])

    def _dual_image(self, g: Array, variation: Array) -> Array:
        space = self.space
        return np.where(space.fields.spread(self.conserved), space.stiffness(variation), g)
