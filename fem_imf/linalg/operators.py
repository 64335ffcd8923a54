"""Symmetric operators that compose: sums, Schur complements, projections and low-rank updates.

Every Hessian is a sparse matrix plus Schur complements. A product applies each of those by a solve.
A factorisation undoes the elimination, and so stays sparse (see `direct`).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np

from fem_imf.linalg.inverses import Inverse, Woodbury
from fem_imf.linalg.ksp import EPSILON
from fem_imf.linalg.mixed import Augmentation
from fem_imf.linalg.space import Space
from fem_imf.linalg.sparse import Matrix, Unassembled
from fem_imf.linalg.symbol import Symbol
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import Array, dot


class SchurComplement(Augmentation):
    """-Bᵀ D⁻¹ B, which is what eliminating the auxiliary unknowns of [A Bᵀ; B D] adds to A.

    The three abstract methods suffice for correct results. The attributes are estimates for the
    preconditioners and for the bounds on round-off.

    Attributes:
        sparse: Local values of any part that needs no solve, which products and `join` leave out.
        magnitude: About the sum of the magnitudes in each row.
        fourth_order: In each row, the size of the coefficient of Δ².
        solve_noise: For each field, the L² eigenvalue whose round-off is like that of the solve.
        symbol: The closest operator with constant coefficients, if one is known.
        is_constant: Whether the symbol is exact on a box.
    """

    @abstractmethod
    def __call__(self, x: Array) -> Array | float:
        """The product with a vector."""

    @abstractmethod
    def __rmul__(self, c: float) -> Self:
        """This operator times a number."""

    def merged(self, other: "SchurComplement") -> Self | None:
        """The sum with another, if the two can share their auxiliary unknowns."""
        return None

    def matched(self, other: Self) -> Self:
        """This operator, with the auxiliary unknowns that it and another both need."""
        return self

    def log_determinant(self) -> float:
        """log |det D|, less any part that `join` discounts or that is the same at every point."""
        return 0.0

    @property
    def sparse(self) -> Array | None:
        return None

    @property
    def magnitude(self) -> Array | float:
        return 0.0

    @property
    def fourth_order(self) -> Array | float:
        return 0.0

    @property
    def solve_noise(self) -> Array | float:
        return 0.0

    @property
    def symbol(self) -> Symbol | None:
        return None

    @property
    def is_constant(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Operator:
    """Pᵀ (A + Σ terms) P.

    Attributes:
        space: Where it acts.
        local: The local values of the sparse matrix A.
        terms: The Schur complements.
        tangent: The range of the projection P, if more than the masses are constrained.
    """

    space: Space
    local: Array
    terms: tuple[SchurComplement, ...] = ()
    tangent: Tangent | None = None

    def __add__(self, other: "Operator") -> "Operator":
        tangent = self.tangent or other.tangent
        total = Operator(self.space, self.local + other.local, self.terms, tangent)
        return reduce(Operator.plus, other.terms, total)

    def __rmul__(self, c: float) -> "Operator":
        return replace(self, local=c * self.local, terms=tuple(c * term for term in self.terms))

    def plus(self, term: SchurComplement) -> "Operator":
        """The sum with one more Schur complement."""
        for i, own in enumerate(self.terms):
            if (both := own.merged(term)) is not None:
                return replace(self, terms=(*self.terms[:i], both, *self.terms[i + 1 :]))
        return replace(self, terms=(*self.terms, term))

    def projected(self, tangent: Tangent | None) -> "Operator":
        """This operator on another tangent space."""
        return replace(self, tangent=tangent)

    def matched(self, other: "Operator") -> "Operator":
        """This operator, in a form whose determinant compares with that of `other.matched`."""
        pairs = zip(self.terms, other.terms, strict=True)
        return replace(self, terms=tuple(own.matched(theirs) for own, theirs in pairs))

    def term[T](self, kind: type[T]) -> T | None:
        """The Schur complement of a given kind, if it has one."""
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def __call__(self, x: Array) -> Array:
        if self.tangent is None:
            return self.unprojected(x)
        return self.tangent.project_dual(self.unprojected(self.tangent.project(x)))

    def unprojected(self, x: Array) -> Array:
        """The product without P."""
        y = self._matrix(x)
        for term in self.terms:
            y += term(x)
        return y

    @cached_property
    def sparse(self) -> Array:
        """The local values of the sparse part: A, and the terms' parts that need no solve."""
        return reduce(add, (a for t in self.terms if (a := t.sparse) is not None), self.local)

    @cached_property
    def _matrix(self) -> Matrix | Unassembled:
        return self.space.matrix(self.sparse)

    @cached_property
    def allowed(self) -> Tangent:
        """The tangent space that it acts on."""
        return self.tangent or Tangent.of_masses(self.space)

    # Estimates of its coefficients, for the preconditioners and for the bounds on round-off.

    @cached_property
    def reaction(self) -> Array:
        """In each row, the zeroth-order term: the product of A with a constant field."""
        return self.space.row_sums(self.local)

    @property
    def diffusion(self) -> Array:
        """In each row, the size of the second-order coefficient, from the off-diagonal entries."""
        layout, sums = self.space.layout, self.space.row_sums
        off = ~layout.pattern.on_diagonal
        return sums(abs(self.sparse) * off) / sums(abs(layout.stiffness) * off)

    @property
    def fourth_order(self) -> Array:
        """In each row, the size of the fourth-order coefficient."""
        return np.zeros(self.space.size) + sum(term.fourth_order for term in self.terms)

    @cached_property
    def symbol_of_terms(self) -> Symbol:
        """The Schur complements' part of the `symbol`."""
        return sum(filter(None, (term.symbol for term in self.terms)), Symbol.of(self.space))

    @cached_property
    def symbol(self) -> Symbol:
        """The closest operator with constant coefficients."""
        return Symbol.fitted(self.space, self.local, self.reaction) + self.symbol_of_terms

    @cached_property
    def magnitude(self) -> Array:
        """About the sum of the magnitudes in each row, within the fields that share its unit."""
        layout = self.space.layout
        own = layout.free.restrict(layout.tied_row_sums(abs(self.local)))
        return own + sum(term.magnitude for term in self.terms)

    @cached_property
    def solve_noise(self) -> Array:
        """For each field, the sum of the terms' `solve_noise`."""
        return np.zeros(self.space.fields.count) + sum(term.solve_noise for term in self.terms)

    @cached_property
    def noise(self) -> Array:
        """Round-off in a product is this, times the field's size, times the machine's epsilon."""
        return self.magnitude + self.space.fields.spread(self.solve_noise) * self.space.diagonal

    @cached_property
    def _highest(self) -> Array:
        """Each field's largest L² eigenvalue, were its whole mesh like its typical part."""
        space = self.space
        highest = space.fields.medians(self.magnitude / space.diagonal, space.diagonal)
        highest = space.layout.tied(np.where(highest > 0, highest, self.solve_noise))
        return np.where(highest > 0, highest, highest.max() or 1.0)

    @cached_property
    def field_weights(self) -> Array:
        """The size of each field's block relative to the first's, as a power of four.

        It follows the coefficient of the gradient term, so it changes with a field's unit and
        hardly with the state. Scaling by a power of four, or by its root, is exact.
        """
        if self.space.fields.count == 1:
            return np.ones(1)
        return 4.0 ** np.round(np.log2(self._highest / self._highest[0]) / 2)

    @property
    def resolution(self) -> float:
        """The smallest shift that is not lost in round-off, in the balanced metric."""
        extra = np.max(self.solve_noise / self.field_weights)
        return float(16 * EPSILON * (self._highest[0] + extra))

    def round_off(self, vectors: Array) -> Array:
        """For each row v, a bound on the round-off in vᵀ (operator v)."""
        return EPSILON * dot(self.space.comm, vectors**2, self.noise)


@dataclass(frozen=True, eq=False)
class LowRankUpdate:
    """`base` + Uᵀ D U, where U has a few dense `rows`, and D is the small matrix `weights`."""

    base: Operator
    rows: Array
    weights: Array

    def __call__(self, x: Array) -> Array:
        return self.base(x) + self.weights @ dot(self.base.space.comm, self.rows, x) @ self.rows

    def inverse(self, of_base: Inverse) -> Inverse:
        """The Woodbury inverse, from the base's inverse. Any shift in the base is kept."""
        return Woodbury(self.base.space.comm, of_base, self.rows, self.weights)
