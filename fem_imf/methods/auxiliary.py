"""The IMF's auxiliary functional L, and its convex part L_c, as sums of terms.

With φ̃ = (v⊗v)(φ - φᵏ), summed over the modes v,

    L(φ) = F(φ) - α F(φ) + α F(φ - φ̃) - β F(φᵏ + φ̃).
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, reduce
from operator import add

import numpy as np

from fem_imf.algebra.operator import Operator
from fem_imf.algebra.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.splitting import ImplicitParts, Part


class Argument(Enum):
    """Where a term takes its functional."""

    FIELD = auto()  # φ
    ACROSS = auto()  # φ - φ̃
    ALONG = auto()  # φᵏ + φ̃


@dataclass(frozen=True)
class ConvexHessian:
    """∇²L_c = `sparse` + `rows`ᵀ `weights` `rows`."""

    sparse: Operator
    rows: Array
    weights: Array


@dataclass
class Evaluation:
    """L and its gradient at a point, each assembled on first use. They may be NaN."""

    point: Point
    terms: list[tuple[float, Argument, Point]]
    pulled_back: Callable[[Array, Argument], Array]

    @cached_property
    def value(self) -> float:
        """L."""
        with np.errstate(over="ignore", invalid="ignore"):
            return sum(weight * at.energy for weight, _, at in self.terms)

    @cached_property
    def gradient(self) -> Array:
        """∇L."""
        with np.errstate(over="ignore", invalid="ignore"):
            parts = (c * self.pulled_back(at.gradient, argument) for c, argument, at in self.terms)
            return reduce(add, parts)


class Auxiliary:
    """L for one cycle. Under curved constraints, each argument of F is returned to them.

    Args:
        anchor: φᵏ.
        modes: The modes v, orthonormal in a metric G. With none, L is F.
        alpha: α.
        beta: β.
        duals: w = G v, if G is not the problem's metric or they are at hand.
    """

    def __init__(
        self, anchor: Point, modes: Array, alpha: float, beta: float, duals: Array | None = None
    ) -> None:
        self._system, self._anchor, self._modes = anchor.system, anchor, modes
        self._duals = each(anchor.system.metric, modes) if duals is None else duals
        self._terms = [(1.0, Argument.FIELD)]
        if len(modes):
            others = (-alpha, Argument.FIELD), (alpha, Argument.ACROSS), (-beta, Argument.ALONG)
            self._terms += [term for term in others if term[0]]

    def along(self, variation: Array) -> Array:
        """(v⊗v) of a variation."""
        return dot(self._system.comm, self._duals, variation) @ self._modes

    def _arguments(self, point: Point, *, on_axis: bool = False) -> dict[Argument, Point]:
        anchor = self._anchor
        if point is anchor or not len(self._modes):
            return dict.fromkeys(Argument, point)
        if on_axis:
            return {Argument.FIELD: point, Argument.ACROSS: anchor, Argument.ALONG: point}
        along, at = self.along(point.x - anchor.x), {Argument.FIELD: point}
        for _, argument in self._terms:
            if argument is not Argument.FIELD:
                at[argument] = (
                    anchor.moved(along) if argument is Argument.ALONG else point.moved(-along)
                )
        return at

    def _pulled_back(self, gradient: Array, argument: Argument) -> Array:
        if argument is Argument.FIELD:
            return gradient
        along = dot(self._system.comm, self._modes, gradient) @ self._duals
        return along if argument is Argument.ALONG else gradient - along

    def at(self, point: Point, *, on_axis: bool = False) -> "Evaluation":
        """L at a point; `on_axis` if that is φᵏ moved along the modes alone."""
        at = self._arguments(point, on_axis=on_axis)
        terms = [(weight, argument, at[argument]) for weight, argument in self._terms]
        return Evaluation(point, terms, self._pulled_back)

    def evaluate(self, point: Point) -> tuple[float, Array]:
        """L and its gradient."""
        found = self.at(point)
        return found.value, found.gradient

    def _convex_terms(self, parts: ImplicitParts) -> list[tuple[float, Part, Argument]]:
        """A term c F gives c F_c to L_c if c > 0, and |c| F_e if c < 0: all three sign cases."""
        return [
            (abs(weight), parts.contractive if weight > 0 else parts.expansive, argument)
            for weight, argument in self._terms
        ]

    def is_linear(self, parts: ImplicitParts) -> bool:
        """Whether L_c is quadratic."""
        return all(part.functional is None for _, part, _ in self._convex_terms(parts))

    def convex_gradient(self, point: Point, parts: ImplicitParts) -> Array:
        """∇L_c, up to a constant."""
        at = self._arguments(point)
        return sum(  # type: ignore[return-value]
            weight * self._pulled_back(part.gradient(at[argument]), argument)
            for weight, part, argument in self._convex_terms(parts)
        )

    def convex_hessian(self, point: Point, parts: ImplicitParts) -> ConvexHessian:
        """∇²L_c. Its dense part has rank one for each mode if α = 0, and rank two otherwise."""
        at, count = self._arguments(point), len(self._modes)
        sparse, rows, weights = [], self._duals, np.zeros((count, count))
        for weight, part, argument in self._convex_terms(parts):
            hessian = part.hessian(at[argument])
            if argument is not Argument.ALONG:
                sparse.append(weight * hessian)
            if argument is not Argument.FIELD:
                images = weight * each(hessian, self._modes)
                weights += dot(self._system.comm, self._modes, images)
            if argument is Argument.ACROSS:
                rows = np.vstack([rows, images])
        if len(rows) > count:
            weights = np.block([[weights, -np.eye(count)], [-np.eye(count), 0 * weights]])
        return ConvexHessian(reduce(add, sparse), rows, weights)
