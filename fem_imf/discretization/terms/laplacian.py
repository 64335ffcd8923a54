"""The Laplacian of a C⁰ field, by the Ciarlet–Raviart mixed method: M u = -K φ.

u replaces `div(grad(phi))` in an energy, which Lagrange elements would give without its jumps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import (
    Division,
    MathFunction,
    Power,
    SpatialCoordinate,
    Sum,
)
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.discretization.forms.derivatives import Derivatives
from fem_imf.discretization.forms.unknown import Unknown, contains_field, nodes
from fem_imf.discretization.interpolation import at_nodes
from fem_imf.discretization.terms.base import Term
from fem_imf.errors import warn
from fem_imf.linalg.mixed import MixedSystem
from fem_imf.linalg.operators import SchurComplement
from fem_imf.linalg.space import Space
from fem_imf.linalg.sparse import Matrix, Unassembled
from fem_imf.linalg.symbol import Symbol
from fem_imf.parallel import Array, peak

#: Local matrix values, or a number for that multiple of the mass matrix.
type Coefficient = Array | float

_SLACK = 1e3  # a product needs fewer digits of its solves than a gradient does
_MOMENT_RTOL = 1e-3  # a boundary moment, relative to the largest, whose square is negligible


class Laplacian(Term):
    """T = -M⁻¹ K, on the free coefficients. So u vanishes where φ has Dirichlet values."""

    notation, order = "A Laplacian", 2

    def apply(self, local: Array) -> Array:
        layout = self.space.layout
        source = layout.free.restrict(layout.pattern.multiply(layout.stiffness, local))
        return -layout.free.expand(self.space.solve_mass(source))

    def apply_transpose(self, shares: Array) -> Array:
        space = self.space
        moment = space.solve_mass(space.layout.free.restrict(shares))
        return -self.dofs.distribute(space.stiffness(moment))

    def hessian(self, derivatives: Derivatives) -> SchurComplement:
        layout = self.space.layout

        def coefficient(column: Any) -> Coefficient:
            block = derivatives.block(self.function, column, layout, layout.mass)
            if block.values is not None:
                return block.values
            if np.allclose(block.multiples, block.multiples[0], rtol=1e-12, atol=0):
                return float(block.multiples[0])
            return layout.by_entry(block.multiples) * layout.mass

        return BendingOperator(self.space, coefficient(derivatives.phi), coefficient(self.function))

    def caveat(self, derivatives: Derivatives, local: Array) -> str:
        """Warn of first-order convergence if the bending moment f_u is nonzero on the boundary."""
        phi, u, dofs = derivatives.phi, self.function, self.dofs
        density = sum(i.integrand() for i in derivatives.form.integrals_by_type("cell"))
        if not (dofs.any_fixed and any(c is u for c in extract_coefficients(ufl.as_ufl(density)))):
            return ""
        moment = expand_derivatives(ufl.derivative(density, u, one := phi.new()))
        moment = ufl.replace(moment, {phi: phi.new(local), u: phi.new()})
        if any(c.ufl_element().is_quadrature for c in extract_coefficients(moment)):
            return ""  # it has no values on the boundary
        for k in range(dofs.components.count):
            one.x.array[:] = dofs.components.labels == k
            values = at_nodes(moment, dofs.components.family_of(k).space)[0]
            on_boundary = values[dofs.fixed[dofs.components.table(np.array([k]))[:, 0]]]
            if peak(dofs.comm, on_boundary) > _MOMENT_RTOL * peak(dofs.comm, values):
                return (
                    "The Laplacian should not be zero on the Dirichlet boundary, and the discrete "
                    "one is. The energy then converges at first order, and its error may be three "
                    "times the estimate. Ask for that much less."
                )
        return ""


@dataclass(frozen=True, eq=False)
class BendingOperator(SchurComplement):
    """Bᵀ T + Tᵀ B + Tᵀ C T.

    If B = b M and C = c M, that is -2 b K + c K M⁻¹ K, and the mixed system gains one block.
    Otherwise it gains two, for u and for the multiplier of its equation:

        [ A    K   ]        [ A   Bᵀ  K ]
        [ K  -M/c  ]        [ B   C   M ]
                            [ K   M   0 ]

    Attributes:
        space: Where it acts.
        cross: B.
        bending: C.
    """

    space: Space
    cross: Coefficient
    bending: Coefficient

    @cached_property
    def is_constant(self) -> bool:
        return np.ndim(self.cross) == np.ndim(self.bending) == 0

    def _values(self, block: Coefficient) -> Array:
        return block if isinstance(block, np.ndarray) else block * self.space.layout.mass

    @cached_property
    def _matrices(self) -> list[Matrix | Unassembled]:
        return [self.space.matrix(self._values(block)) for block in (self.cross, self.bending)]

    def __call__(self, x: Array) -> Array | float:
        stiffness, solve = self.space.stiffness, self.space.solve_mass
        if self.is_constant:
            return self.bending and self.bending * stiffness(solve(stiffness(x), _SLACK))
        (cross, bending), u = self._matrices, -solve(stiffness(x))
        return cross.transposed(u) - stiffness(solve(cross(x) + bending(u)))

    def __rmul__(self, c: float) -> Self:
        return replace(self, cross=c * self.cross, bending=c * self.bending)

    def merged(self, other: SchurComplement) -> Self | None:
        def plus(a: Coefficient, b: Coefficient) -> Coefficient:
            return a + b if np.ndim(a) == np.ndim(b) else self._values(a) + self._values(b)

        if not isinstance(other, BendingOperator):
            return None
        cross, bending = plus(self.cross, other.cross), plus(self.bending, other.bending)
        return replace(self, cross=cross, bending=bending)

    def matched(self, other: Self) -> Self:
        if self.is_constant and other.is_constant and bool(self.bending) == bool(other.bending):
            return self
        return replace(self, cross=self._values(self.cross), bending=self._values(self.bending))

    def join(self, system: MixedSystem, units: Array) -> None:
        layout, comm, k = self.space.layout, self.space.comm, len(system.groups)
        free, mass, stiffness = layout.free, layout.mass, layout.stiffness
        if self.is_constant:
            if self.bending:
                sizes, weights = self.space.fields.sizes, units**2 * self.bending
                system.add_auxiliary(layout, free, sizes, stiffness, mass, weights)
            return
        ratio = peak(comm, stiffness) / peak(comm, mass)
        cross = ratio * layout.scaled(self._values(self.cross), units)
        bending = ratio**2 * layout.scaled(self._values(self.bending), units)
        size = max(peak(comm, block) for block in (system.values[0, 0][1], cross, bending))
        scale = size / peak(comm, stiffness)
        blocks = {(k, 0): cross, (k, k): bending}
        blocks |= {(0, k + 1): scale * stiffness, (k, k + 1): scale * ratio * mass}
        system.groups += [free, free]
        system.values |= {place: (layout.pattern, values) for place, values in blocks.items()}
        system.negatives += free.total
        system.log_determinant += 2 * free.total * np.log(scale * ratio)

    @property
    def sparse(self) -> Array | None:
        apart = self.is_constant and self.cross
        return -2 * self.cross * self.space.layout.stiffness if apart else None

    def _size(self, block: Coefficient) -> Array | float:
        """The size of a block relative to M, in each row."""
        if not isinstance(block, np.ndarray):
            return abs(block)
        return self.space.row_sums(abs(block)) / self.space.row_sizes[0]

    @property
    def fourth_order(self) -> Array | float:
        return self._size(self.bending)

    @property
    def magnitude(self) -> Array:
        stiffness = self.space.row_sizes[1]
        fourth = self.fourth_order * stiffness**2 / self.space.diagonal
        return 2 * self._size(self.cross) * stiffness + fourth

    @property
    def symbol(self) -> Symbol:
        layout = self.space.layout
        cross, bending = (
            layout.multiples(block, layout.mass) if isinstance(block, np.ndarray) else block
            for block in (self.cross, self.bending)
        )
        return Symbol.of(self.space, c=bending, a=-2 * cross)


def warn_of_doubled_laplacian(form: Any, phi: Unknown) -> None:
    """Warn of a sum like div(grad(φ)) + φ′/r under a weight, whose Laplacian has φ′/r already."""

    def summands(node: Any) -> list[Any]:
        return (
            [s for part in node.ufl_operands for s in summands(part)]
            if isinstance(node, Sum)
            else [node]
        )

    def is_radial(term: Any) -> bool:
        parts = list(unique_pre_traversal(term))
        divisors = [p.ufl_operands[1] for p in parts if isinstance(p, Division)]
        divisors += [p.ufl_operands[0] for p in parts if isinstance(p, Power)]
        placed = (extract_type(divisor, SpatialCoordinate) for divisor in divisors)
        return contains_field(term, phi, 1) and not has_laplacian(term) and any(placed)

    def has_laplacian(term: Any) -> bool:
        return any(node is phi.auxiliaries.get(Laplacian) for node in unique_pre_traversal(term))

    for terms in (summands(node) for node in nodes(form) if isinstance(node, Sum)):
        linear = [term for term in terms if _is_linear_in(term, phi)]
        if any(map(has_laplacian, linear)) and any(map(is_radial, linear)):
            warn(
                "The energy adds a first derivative over a coordinate to div(grad(phi)), as in "
                "u'' + u'/r. With weight=, div(grad(phi)) is that whole Laplacian already, so the "
                "term counts twice. Leave it out."
            )
            return


def _is_linear_in(term: Any, phi: Unknown) -> bool:
    """Whether a term is the field, or a derivative of it, times factors without it."""
    if not (inner := [part for part in term.ufl_operands if contains_field(part, phi)]):
        return phi.is_own(term)
    return (
        len(inner) == 1
        and not isinstance(term, Power | MathFunction)
        and _is_linear_in(inner[0], phi)
    )
