"""What the outer loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from fem_imf.algebra.inverse import Factors
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale
from fem_imf.tracker import ModeTracker

#: How often the search of a safeguarded method may start afresh, unless the user says.
RESTARTS = 10


class Diverged(Exception):
    """A run cannot go on. The message says why, and what to try."""


@dataclass
class SearchContext:
    """What the outer loop shares with a run.

    Attributes:
        index: The index wanted.
        scale: The fields' units, measured again as they move.
        tolerance: The `Scale.error` of the gradient at which the loop will call the check.
        record: Takes the residual and the value of L after each inner step.
        factors: Owns the run's inverses. The loop empties it before a check, and at the end.
        ascent: The direction in which a new run is to climb while F is convex, if one is known.
    """

    index: int
    scale: Scale
    tolerance: float
    record: Callable[[float, float], None]
    factors: Factors
    ascent: Array | None = None
    _generators: tuple[Array, Scale, Array] | None = field(default=None, init=False)

    def generators(self, problem: Problem, point: Point) -> Array:
        """The directions in which the symmetries move a point. The last point's are kept."""
        kept = self._generators
        if kept is None or kept[0] is not point.x or kept[1] is not self.scale:
            kept = point.x, self.scale, problem.symmetries.generators(point, self.scale)
            self._generators = kept
        return kept[2]


class Run(ABC):
    """The cycles of one method from one start.

    Attributes:
        tracker: Its solver of the min-modes.
        modes: The present approximations to the unstable modes.
        eigenvalue: The lowest eigenvalue that the last cycle used.
    """

    tracker: ModeTracker
    modes: Array
    eigenvalue: float | None = None

    @abstractmethod
    def cycle(self, point: Point) -> Point:
        """Map one iterate to the next."""


class Method(ABC):
    """The settings of an algorithm. It holds no state, and can serve any number of searches.

    Attributes:
        restarts: How often a search may start afresh; None leaves that to the search.
    """

    restarts: int | None = None

    @property
    def safeguarded(self) -> bool:
        """Whether its cycles keep to a trust region, and square the error.

        Then a poor start is worth a restart, and a cycle that gains little has stalled.
        """
        return False

    @abstractmethod
    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a run."""
