"""Bounds on single coefficients, and the face of the feasible set on which a search then works.

A coefficient is *held* if it is at its bound and the force on it points outwards. The others span
the tangent space, so the projected gradient vanishes exactly at a KKT point. This is the active
set of Bertsekas's projected Newton method.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from fem_imf.constraints.base import NodalConstraint
from fem_imf.linalg.space import Space
from fem_imf.linalg.sparse import each
from fem_imf.linalg.tangent import NodalTangent, SparseTangent, Tangent
from fem_imf.parallel import Array, dot, peak


class _ActiveSet:
    """The tolerances of the active set."""

    round_off = 1e-13  # relative: a value this near its bound is on it, and such a force is zero
    negligible = 1e-6  # of a step: so much of it may be clipped unnoticed
    dependent = 1e-12  # the squared sine of the angle at which a row depends on the others
    max_updates = 10  # of the multipliers of the masses and the set, each from the other


class Inequality(NodalConstraint):
    """lower ≤ x ≤ upper, perhaps together with one linear equation at each node.

    Attributes:
        lower: The lower bound of each free coefficient, or minus infinity.
        upper: Its upper bound, or infinity.
    """

    space: Space
    lower: Array
    upper: Array

    @abstractmethod
    def face(self, held: Array) -> NodalTangent:
        """The tangent space in which these coefficients do not move."""

    def reduced(self, x: Array, g: Array) -> Array:
        """A gradient less the multipliers of the equations, if there are any."""
        return g

    def tangent(self, x: Array, local: Array | None) -> NodalTangent:
        return self.face(np.zeros(len(x), bool))

    def curvature(self, x: Array, g: Array) -> float:
        return 0.0

    @property
    def is_bounded(self) -> Array:
        """Which coefficients have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def half_widths(self) -> Array:
        """For each field, half of the most room that any coefficient has."""
        return self.space.fields.peaks(self.upper - self.lower) / 2

    def sides(self, x: Array, slack: Array | float = 0.0) -> Array:
        """-1 where a coefficient is at or beyond its lower bound, 1 likewise above, and else 0."""
        sizes = self.space.layout.tied(self.space.fields.peaks(x))
        slack = slack + _ActiveSet.round_off * self.space.fields.spread(sizes)
        return np.where(x <= self.lower + slack, -1, 1 * (x >= self.upper - slack))

    def onto_bounds(self, x: Array, sides: Array) -> Array:
        """A field with its coefficients put on the bounds that these `sides` name."""
        return np.where(sides < 0, self.lower, np.where(sides > 0, self.upper, x))

    def clipped(self, x: Array) -> Array:
        """The nearest values within the bounds. One within round-off of a bound is put on it."""
        return self.onto_bounds(x, self.sides(x))

    def blocks(self, x: Array, step: Array) -> bool:
        """Whether a step would take a coefficient through its bound."""
        end = x + step
        excess = np.maximum(self.lower - end, end - self.upper).clip(0)
        fields = self.space.fields
        return bool(np.any(fields.peaks(excess) > _ActiveSet.negligible * fields.peaks(step)))

    def held(self, x: Array, g: Array) -> Array:
        """Which coefficients are at a bound, with a multiplier that is positive."""
        zero = _ActiveSet.round_off * self.space.fields.spread(self.space.fields.peaks(g))
        return (-self.sides(x) * self.reduced(x, g) > zero) | (self.lower == self.upper)


def on_face(space: Space, rows: Array, sparse: SparseTangent, balance: Array) -> Tangent:
    """The tangent space of a face and some dense rows, which may depend on each other there."""
    comm, weights = space.comm, space.diagonal * space.fields.spread(balance)
    directions = each(lambda row: sparse.project(sparse.project_dual(row) / weights), rows)
    sizes = np.sqrt(dot(comm, rows**2, 1 / weights))
    sizes[sizes == 0] = 1.0
    values, mix = np.linalg.eigh(dot(comm, directions, rows) / np.outer(sizes, sizes))
    mix = (mix / sizes[:, None])[:, kept := values > _ActiveSet.dependent]
    return Tangent(space, rows, (mix / values[kept]) @ mix.T @ directions, sparse, mix.T @ rows)


def active_face(
    tangent: Callable[[Array], Tangent], inequalities: list[Inequality], x: Array, g: Array | None
) -> Tangent:
    """The face on which a gradient is projected; without one, the smallest that holds the point.

    Args:
        tangent: Gives the tangent space in which some coefficients are held.
        inequalities: The inequalities.
        x: The point.
        g: The gradient.
    """
    comm = inequalities[0].space.comm
    held = np.any([c.sides(x) != 0 for c in inequalities], axis=0)
    found = tangent(held)
    for _ in range(_ActiveSet.max_updates):
        if g is None:
            break
        rest = g - dot(comm, g, found.directions) @ found.rows
        before, held = held, np.any([c.held(x, rest) for c in inequalities], axis=0)
        if not peak(comm, held != before):
            break
        found = tangent(held)
        if not len(found.rows):
            break
    return found
