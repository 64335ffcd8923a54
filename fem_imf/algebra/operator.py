"""Symmetric operators on the free coefficients: Hessians, and sums of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import Matrix
from fem_imf.parallel import Array

#: Local matrix values, or a number for that multiple of the mass matrix.
type Block = Array | float


@dataclass(frozen=True, eq=False)
class Operator:
    """A + BᵀD + DᵀB + DᵀCD + σ M K⁺ M, where D = -M⁻¹K is the mixed Laplacian.

    Attributes:
        space: Where it acts.
        local: The values of A.
        cross: B.
        bending: C.
        long_range: σ.
    """

    space: Space
    local: Array
    cross: Block = 0.0
    bending: Block = 0.0
    long_range: float = 0.0

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(
            self.space,
            self.local + other.local,
            self._sum(self.cross, other.cross),
            self._sum(self.bending, other.bending),
            self.long_range + other.long_range,
        )

    def __rmul__(self, c: float) -> "Operator":
        return Operator(
            self.space, c * self.local, c * self.cross, c * self.bending, c * self.long_range
        )

    def _sum(self, a: Block, b: Block) -> Block:
        return a + b if np.ndim(a) == np.ndim(b) else self.values(a) + self.values(b)

    def values(self, block: Block) -> Array:
        """The local values of a block."""
        return block if isinstance(block, np.ndarray) else block * self.space.layout.mass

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
    def _matrices(self) -> list[Matrix]:
        blocks = [] if self.uniform else [self.cross, self.bending]
        return [self.space.matrix(self.values(block)) for block in [self.sparse, *blocks]]

    def __call__(self, x: Array) -> Array:
        space = self.space
        y = self._matrices[0](x)
        if not self.uniform:
            _, cross, bending = self._matrices
            u = -space.solve_mass(space.stiffness(x))
            y += cross.transposed(u) - space.stiffness(space.solve_mass(cross(x) + bending(u)))
        elif self.bending:
            y += self.bending * space.stiffness(space.solve_mass(space.stiffness(x)))
        if self.long_range:
            y += self.long_range * space.inverse_laplacian(x)
        return y
