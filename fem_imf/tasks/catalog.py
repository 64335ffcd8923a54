"""A list of stationary states in which copies under a continuous symmetry count once."""

import numpy as np

from fem_imf.parallel import peak
from fem_imf.problem.invariants import are_copies
from fem_imf.problem.problem import Problem
from fem_imf.tasks.search import Found


class Catalog:
    """Distinct states, in the order in which they were added."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.entries: list[Found] = []

    def position(self, found: Found) -> int | None:
        """Where this state, or a copy of it, stands."""
        return next((i for i, other in enumerate(self.entries) if self._same(found, other)), None)

    def add(self, found: Found) -> tuple[int, bool]:
        """The state's position, and whether it is new."""
        position = self.position(found)
        if position is not None:
            return position, False
        self.entries.append(found)
        return len(self.entries) - 1, True

    def _same(self, a: Found, b: Found) -> bool:
        if (a.state.index, a.state.zero_modes) != (b.state.index, b.state.zero_modes):
            return False
        scale = a.point.scale
        if peak(a.point.system.comm, a.point.x - b.point.x) < 1e-3 * scale.amplitude:
            return True
        if not a.state.zero_modes:
            return False
        # Copies differ a little, because the mesh has not got the symmetry.
        count = min(len(a.spectrum.physical), len(b.spectrum.physical))
        first, second = (found.spectrum.physical.values[:count] for found in (a, b))
        if not np.allclose(first, second, rtol=0.05, atol=2e-3 * scale.curvature):
            return False
        return are_copies(self._problem, a.point, b.point)
