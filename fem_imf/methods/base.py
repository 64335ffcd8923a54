"""What the outer loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.scale import Scale
from fem_imf.spectrum.index import Spectrum


class Diverged(Exception):
    """A run cannot go on. The message says why, and what to try."""


@dataclass
class Goal:
    """What a search is after, and the units of where it is now.

    Attributes:
        index: The index wanted.
        scale: The problem's units, measured again as the field moves.
        tolerance: The bound on the residual.
        record: Takes the residual and the value of L after each inner step.
    """

    index: int
    scale: Scale
    tolerance: float
    record: Callable[[float, float], None]


class Run(ABC):
    """One search by one method.

    Attributes:
        modes: The present approximations to the unstable modes.
        eigenvalue: The lowest eigenvalue that the last cycle used.
    """

    modes: Array
    eigenvalue: float | None = None

    @abstractmethod
    def cycle(self, point: Point) -> Point:
        """Map one iterate to the next."""

    def redirect(self, point: Point, spectrum: Spectrum) -> Point | None:
        """Where to go on from, after reaching a stationary point of the wrong index."""
        return None

    @abstractmethod
    def release(self) -> None:
        """Hand back the factorisations. The run makes new ones if it is to go on."""

    def close(self) -> None:
        """End the run."""
        self.release()


class Method(ABC):
    """The settings of an algorithm. It holds no state, and can serve any number of searches."""

    @abstractmethod
    def start(self, problem: Problem, point: Point, goal: Goal) -> Run:
        """Begin a search."""
