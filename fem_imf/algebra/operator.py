"""Symmetric operators on the free coefficients: Hessians, and sums of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_imf.algebra.followers import Elimination
from fem_imf.algebra.solvers import EPSILON
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import Matrix, Unassembled
from fem_imf.algebra.symbol import Symbol
from fem_imf.algebra.tangent import Tangent
from fem_imf.parallel import Array, dot

#: Local matrix values, or a number for that multiple of the mass matrix.
type Block = Array | float
_PRODUCT = 1e3  # a product needs fewer digits of its solves than a gradient does


@dataclass(frozen=True, eq=False)
class Operator:
    """A + BᵀD + DᵀB + DᵀCD + σ M K⁺ M, where D = -M⁻¹K is the mixed Laplacian.

    Attributes:
        space: Where it acts.
        local: The values of A.
        cross: B.
        bending: C.
        long_range: σ, for all fields or for each.
        eliminated: A further term, from the fields that follow these.
        tangent: The variations that it acts on, if more than the masses confine them.
    """

    space: Space
    local: Array
    cross: Block = 0.0
    bending: Block = 0.0
    long_range: Array | float = 0.0
    eliminated: Elimination | None = None
    tangent: Tangent | None = None

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(
            self.space,
            self.local + other.local,
            self._sum(self.cross, other.cross),
            self._sum(self.bending, other.bending),
            self.long_range + other.long_range,
            self.eliminated or other.eliminated,
            self.tangent or other.tangent,
        )

    def __rmul__(self, c: float) -> "Operator":
        assert self.eliminated is None and self.tangent is None
        return Operator(
            self.space, c * self.local, c * self.cross, c * self.bending, c * self.long_range
        )

    def _sum(self, a: Block, b: Block) -> Block:
        return a + b if np.ndim(a) == np.ndim(b) else self.values(a) + self.values(b)

    def values(self, block: Block) -> Array:
        """The local values of a block."""
        return block if isinstance(block, np.ndarray) else block * self.space.layout.mass

    def general(self) -> "Operator":
        """The same operator, with B and C written out."""
        return replace(self, cross=self.values(self.cross), bending=self.values(self.bending))

    @property
    def uniform(self) -> bool:
        """Whether B and C are multiples of M, so that the operator is `sparse` + c K M⁻¹ K + ..."""
        return np.ndim(self.cross) == np.ndim(self.bending) == 0

    @cached_property
    def sparse(self) -> Array:
        """The values of the part that needs no solve to apply."""
        if self.uniform and self.cross:
            return self.local - 2 * self.cross * self.space.layout.stiffness
        return self.local

    @cached_property
    def _matrices(self) -> list[Matrix | Unassembled]:
        blocks = [] if self.uniform else [self.cross, self.bending]
        return [self.space.matrix(self.values(block)) for block in [self.sparse, *blocks]]

    @cached_property
    def allowed(self) -> Tangent:
        """The variations that it acts on."""
        return self.tangent or Tangent.of_masses(self.space)

    def __call__(self, x: Array) -> Array:
        if self.tangent is None:
            return self.unconfined(x)
        return self.tangent.project_dual(self.unconfined(self.tangent.project(x)))

    def unconfined(self, x: Array) -> Array:
        """The product, with no regard to the `tangent`."""
        space = self.space
        y = self._matrices[0](x)
        if self.eliminated is not None:
            y += self.eliminated(x)
        if not self.uniform:
            _, cross, bending = self._matrices
            u = -space.solve_mass(space.stiffness(x))
            y += cross.transposed(u) - space.stiffness(space.solve_mass(cross(x) + bending(u)))
        elif self.bending:
            y += self.bending * space.stiffness(space.solve_mass(space.stiffness(x), _PRODUCT))
        if np.any(self.long_range):
            y += space.fields.spread(self.long_ranges) * space.inverse_laplacian(x)
        return y

    @property
    def long_ranges(self) -> Array:
        """Each field's σ."""
        return self.long_range * np.ones(self.space.fields.count)

    def coefficient(self, block: Block) -> Array:
        """The size of B or C beside M, in each row."""
        layout, mass = self.space.layout, self.space.row_sizes[0]
        if not isinstance(block, np.ndarray):
            return np.full(len(mass), abs(block))
        return layout.free.restrict(layout.row_sums(abs(block))) / mass

    @cached_property
    def magnitude(self) -> Array:
        """About the sum of the magnitudes in each row, within its field."""
        space, layout = self.space, self.space.layout
        sizes = layout.free.restrict(layout.row_sums(abs(self.local)))
        if layout.fourth_order:
            stiffness = space.row_sizes[1]
            sizes += 2 * self.coefficient(self.cross) * stiffness
            sizes += self.coefficient(self.bending) * stiffness**2 / space.diagonal
        longest = (layout.length / np.pi) ** 2  # the largest eigenvalue of (-Δ)⁻¹, roughly
        return sizes + space.fields.spread(abs(self.long_ranges)) * longest * space.diagonal

    @cached_property
    def noise(self) -> Array:
        """Round-off in a product is this, times the field's size, times the machine's epsilon."""
        if self.eliminated is None:
            return self.magnitude
        return (
            self.magnitude + self.space.fields.spread(self.eliminated.noise) * self.space.diagonal
        )

    @cached_property
    def response(self) -> Array:
        """In each row, the terms that hold no derivative: the response to a constant."""
        layout = self.space.layout
        return layout.free.restrict(layout.row_sums(self.local))

    @property
    def potential(self) -> Array:
        """Their size."""
        return abs(self.response)

    @cached_property
    def symbol(self) -> Symbol:
        """The closest operator with constant coefficients."""
        return Symbol.of(self)

    @property
    def gradient_coefficients(self) -> Array:
        """In each row, how the entries off the diagonal compare with those of K."""
        layout = self.space.layout
        apart = ~layout.pattern.on_diagonal
        own, plain = (
            layout.free.restrict(layout.row_sums(abs(values) * apart))
            for values in (self.sparse, layout.stiffness)
        )
        return own / plain

    @cached_property
    def _highest(self) -> Array:
        """Each field's largest L² eigenvalue, were its whole mesh like its typical part."""
        diagonal = self.space.diagonal
        highest = self.space.layout.tied(
            self.space.fields.medians(self.magnitude / diagonal, diagonal)
        )
        return np.where(highest > 0, highest, highest.max() or 1.0)

    @cached_property
    def field_weights(self) -> Array:
        """How each field's block compares with the first's, as a power of four.

        It follows the coefficient of the gradient term, so it changes with a field's unit and
        hardly with the state. Scaling by a power of four, or by its root, is exact.
        """
        if self.space.fields.count == 1:
            return np.ones(1)
        return 4.0 ** np.round(np.log2(self._highest / self._highest[0]) / 2)

    @property
    def resolution(self) -> float:
        """The smallest shift that round-off does not swallow, in the balanced metric."""
        extra = np.max(self.eliminated.noise / self.field_weights) if self.eliminated else 0.0
        return float(16 * EPSILON * (self._highest[0] + extra))

    def round_off(self, vectors: Array) -> Array:
        """For each row v, a bound on what rounding does to v · (operator v)."""
        return EPSILON * dot(self.space.comm, vectors**2, self.noise)
