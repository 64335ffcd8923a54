"""A list of stationary states in which copies under a continuous symmetry count once."""

from fem_imf.check.identity import Identity
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.tasks.search import CriticalPoint


class Catalog:
    """Distinct states, in the order in which they were added."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.entries: list[CriticalPoint] = []
        self._identities: list[Identity] = []

    def position(self, found: CriticalPoint) -> int | None:
        """Where this state, or a copy of it, stands."""
        return self.position_of(found.point, found.state.index)

    def position_of(self, point: Point, index: int | None = None) -> int | None:
        """The same for a stationary point whose index may not be known."""
        for i, entry in enumerate(self.entries):
            if entry.point is point:
                return i
        for i, (entry, identity) in enumerate(zip(self.entries, self._identities, strict=True)):
            if index in (None, entry.state.index) and identity.matches(point):
                return i
        return None

    def append(self, found: CriticalPoint) -> None:
        """Enter a state that is known to be new."""
        self.entries.append(found)
        self._identities.append(Identity(self._problem, found.point))

    def add(self, found: CriticalPoint) -> tuple[int, bool]:
        """The state's position, and whether it is new."""
        position = self.position(found)
        if position is not None:
            return position, False
        self.append(found)
        return len(self.entries) - 1, True
