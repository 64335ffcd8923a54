"""What the outer loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from fem_imf.algebra.inverse import Factors
from fem_imf.check.verdict import Verdict
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale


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
    """

    index: int
    scale: Scale
    tolerance: float
    record: Callable[[float, float], None]
    factors: Factors


class Run(ABC):
    """One search by one method.

    Attributes:
        modes: The present approximations to the unstable modes.
        eigenvalue: The lowest eigenvalue that the last cycle used.
        quadratic: Whether its cycles square the error, so that one that gains little has stalled.
    """

    modes: Array
    eigenvalue: float | None = None
    quadratic = False

    @abstractmethod
    def cycle(self, point: Point) -> Point:
        """Map one iterate to the next."""

    def redirect(self, point: Point, verdict: Verdict) -> Point | None:
        """Where to go on from, after reaching a stationary point of the wrong index."""
        return None

    def close(self) -> None:  # noqa: B027
        """End the run."""


class Method(ABC):
    """The settings of an algorithm. It holds no state, and can serve any number of searches."""

    @abstractmethod
    def start(self, problem: Problem, point: Point, context: SearchContext) -> Run:
        """Begin a search."""
