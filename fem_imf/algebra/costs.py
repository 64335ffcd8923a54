"""Predicts what a factorisation costs, to choose between it and iterations.

Under nested dissection nearly all the work is on the largest separators, which are dense. A
separator has about the nodes of a cross-section, whatever the degree, times the unknowns at a node.
"""

from dataclasses import dataclass

import numpy as np

# The most work for which the index is proven by inertia, by the dimension of the cells. It is that
# of a scalar on a square of 1,000,000 nodes, and on a cube of 40,000.
_AFFORDABLE = {2: 1e9, 3: 1.6e9}
_WITHOUT_BOX = 20.0  # how much more it may be at fourth order, where multigrid is slow
_FAST = 3e5  # the work beyond which a search on a box does better without factorisations


@dataclass(frozen=True)
class Shape:
    """What the cost depends on.

    Attributes:
        dimension: That of the cells.
        nodes: Their number.
        depth: The unknowns at each node, auxiliary ones included.
        slenderness: The volume of a cube as long as the domain, over the domain's own.
        periodic: Whether a cut must be made twice to divide the domain.
    """

    dimension: int
    nodes: float
    depth: float
    slenderness: float
    periodic: bool

    @property
    def work(self) -> float:
        """That of a factorisation, up to a factor."""
        slenderness, d = max(self.slenderness, 1.0), self.dimension
        section = self.nodes ** (1 - 1 / d) / slenderness ** (1 / d) * (1 + 0.5 * self.periodic)
        return float((self.depth * section) ** 3 * np.sqrt(slenderness))

    def is_affordable(self, *, hard_to_iterate: bool) -> bool:
        """Whether the check should factorise."""
        limit = _AFFORDABLE.get(self.dimension, np.inf)
        limit *= (
            self.depth**3 if self.dimension == 2 else 1
        )  # there it is memory that sets the limit
        return self.work <= limit * (_WITHOUT_BOX if hard_to_iterate and self.dimension == 3 else 1)

    @property
    def repays_a_box(self) -> bool:
        """Whether fast solves would save time, if the mesh is a box."""
        return self.dimension > 1 and self.work > _FAST
