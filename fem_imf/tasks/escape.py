"""`escape`: the lowest saddle that leads out of one minimum.

A single-ended, multistart saddle search. The guesses and their order are our own heuristic.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_imf.errors import ConvergenceError, require_count
from fem_imf.guesses.generation import CUTOFF, EscapeGuesses, guesses_between
from fem_imf.guesses.guess import Guess
from fem_imf.methods.base import Method
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Transition
from fem_imf.tasks.descent import Link
from fem_imf.tasks.given import given_minimum
from fem_imf.tasks.network import OPEN, Network, Route
from fem_imf.tasks.progress import Progress
from fem_imf.tasks.scheduler import Scheduler
from fem_imf.tasks.search import CriticalPoint, require_method

_BUDGET_FACTOR = 3  # times `tries` searches are made while no saddle leads out of the minimum
_GUESSES_PER_BATCH = 4  # that may fail before a costlier batch is generated


def escape(
    problem: Problem,
    minimum: Any,
    *,
    tries: int = 8,
    method: Method | None = None,
    verbose: bool = True,
) -> Transition:
    """Find the lowest transition out of a minimum, with no guess.

    It looks for the competing phases, ranks the sites where each may nucleate, converges the most
    promising nuclei, and confirms the lowest saddle by descent.

    Args:
        problem: The problem.
        minimum: The start. A field that is not stationary is first relaxed to a minimum.
        tries: The most searches for a saddle; three times as many while no transition is known.
        method: The method of each saddle search; see `find_saddle`. No search restarts.
        verbose: Print progress on rank 0.

    Returns:
        The transition over the lowest saddle that was found to lead back to the minimum, with the
        others as its `alternatives`. A lower one may exist. It is `open_ended` if the energy runs
        away beyond that saddle.

    Raises:
        ConvergenceError: No such saddle was found. Its `state` is the lowest saddle met, or else
            the minimum. Like a `KeyboardInterrupt`, it holds all that were met as `saddles`.
    """
    require_count("tries", tries)
    require_method(method)
    with working_on(problem) as system, Progress(system.comm, verbose) as progress:
        start = given_minimum(problem, minimum, "The minimum")
        network = Network(problem, start, method, progress)
        with network.attaching_saddles():
            progress.doing("looking for other phases")
            return _Escape(problem, network, start, tries).run()


class _Escape(Scheduler):
    """Seeks the lowest link that leaves the start, from batches of guesses of increasing cost."""

    def __init__(
        self, problem: Problem, network: Network, start: CriticalPoint, tries: int
    ) -> None:
        super().__init__(network)
        self._problem, self._start, self._tries = problem, start, tries
        self._source = EscapeGuesses(problem, start.point)
        self._batches: Iterator[list[Guess]] = iter(self._source)
        self._guesses: list[Guess] = []
        self._failures, self._exhausted, self._ran_away = 0, False, False

    def run(self) -> Transition:
        self.work()
        if not (route := self._best_route()):
            raise self._failure()
        self.network.warn_of_lower(self.ceiling())
        return self.network.transition(route, exhausted=self._exhausted)

    def _best_route(self) -> Route:
        routes = (route for route in self.network.routes(0).values() if len(route) == 1)
        return min(routes, key=lambda route: route[0][0].saddle.state.energy, default=[])

    def bottleneck(self) -> Link | None:
        return next((link for link, _ in self._best_route()), None)

    def ceiling(self) -> float:
        return link.saddle.state.energy if (link := self.bottleneck()) else np.inf

    def add_reflections(self, guesses: list[Guess], link: Link) -> None:
        self._guesses[:0] = guesses

    def try_guess(self, ceiling: float) -> bool:
        guess = self._next_guess(ceiling)
        budget = self._tries * (1 if ceiling < np.inf else _BUDGET_FACTOR)
        self._exhausted = guess is not None
        if guess is None or len(self.network.searches) >= budget:
            return False
        self._guesses.remove(guess)
        self._failures += self.network.search(guess, self._start.state.energy) is None
        return True

    def descend(self, saddle: CriticalPoint) -> bool:
        ends = self.network.follow(saddle, skip_pinning=False)
        minima = [end for end in ends if end != OPEN]
        if minima and 0 not in minima:  # the path there has passed a nearer saddle
            nearer = self.network.minima.entries[minima[0]].point
            guesses = guesses_between(self._problem, self._start.point, nearer)
            self._guesses[:0] = guesses[:_GUESSES_PER_BATCH]
        elif (link := self.bottleneck()) and link.saddle is saddle:  # it may have found a phase
            if link.end:
                self._guesses[:0] = self._source.towards(link.end.point)
            elif not self._ran_away:
                self._guesses[:0], self._ran_away = self._source.beyond(link.points[-1]), True
        return True

    def _next_guess(self, ceiling: float) -> Guess | None:
        """The first guess that promises a saddle below `ceiling`, from a new batch if need be."""
        network, floor, self._source.ceiling = self.network, self._start.state.energy, ceiling
        while True:
            guess = next((g for g in self._guesses if network.promises(g, ceiling, floor)), None)
            if guess is not None and (ceiling < np.inf or self._failures < _GUESSES_PER_BATCH):
                return guess
            if (batch := next(self._batches, None)) is None or batch is CUTOFF:
                return guess
            self._guesses[:0], self._failures = batch, self._failures * (not batch)

    def _failure(self) -> ConvergenceError:
        network, source, saddles = self.network, self._source, self.network.states()
        if others := [*source.phases, *(m.point for m in network.minima.entries[1:])]:
            lowest = min(point.energy for point in others)
            seen = (
                f"Another minimum was seen (energy {lowest:.8g}), so there is a saddle between. "
                "Give find_transition an end state, give find_saddle a guess, or raise tries."
            )
        elif source.local_phases or saddles:
            seen = "Give find_saddle a nucleus as its guess, or raise tries."
        else:
            seen = (
                "No other phase was seen either, so the energy may have none. If you know of one, "
                "give it to find_transition."
            )
        cause = f"{network.descent_failure or 'None leads back to it.'} " if saddles else ""
        return ConvergenceError(
            f"No transition out of the minimum was confirmed. {network.tried()} met {len(saddles)} "
            f"saddles. {cause}{seen}",
            saddles[0] if saddles else self._start.state,
        )
