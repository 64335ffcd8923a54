"""`escape`: the lowest way out of one minimum."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_imf.errors import ConvergenceError, require_count
from fem_imf.methods.base import Method
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Transition
from fem_imf.tasks.descent import as_transition
from fem_imf.tasks.given import given_minimum
from fem_imf.tasks.network import Network, Route
from fem_imf.tasks.progress import Progress
from fem_imf.tasks.search import CriticalPoint, require_method
from fem_imf.ways.guesses import ENOUGH, WaysOut, between
from fem_imf.ways.nuclei import Guess

_PERSISTENCE = 3  # times `tries` searches are made while no way out is known at all
_FROM_EACH_BATCH = 4  # failures, before a costlier kind of guess gets its turn


def escape(
    problem: Problem,
    minimum: Any,
    *,
    tries: int = 8,
    method: Method | None = None,
    verbose: bool = True,
) -> Transition:
    """Find the lowest way out of a minimum, with no guess.

    It looks for the competing phases, weighs the places where each may nucleate, converges the most
    promising nuclei, and confirms the lowest saddle by descent.

    Args:
        problem: The problem.
        minimum: The start. A field that is not stationary is first relaxed to a minimum.
        tries: The most searches for a saddle; three times as many while no way out is known.
        method: That of each search for a saddle; see `find_saddle`. None of them restarts.
        verbose: Print progress on rank 0.

    Returns:
        The transition over the lowest saddle that was found to lead back to the minimum, with the
        others as its `alternatives`. A lower one may exist.

    Raises:
        ConvergenceError: None was. Its `state` is the lowest saddle met, or else the minimum. Like
            a `KeyboardInterrupt`, it holds all that were met as `saddles`.
    """
    require_count("tries", tries)
    require_method(method)
    with working_on(problem) as system, Progress(system.comm, verbose) as progress:
        start = given_minimum(problem, minimum, "The minimum")
        network = Network(problem, start, method, progress)
        with network.keeping():
            progress.doing("looking for other phases")
            return _Escape(problem, network, start, tries).run()


class _Escape:
    """Searches while a guess promises a lower saddle, and descends only from the lowest."""

    def __init__(
        self, problem: Problem, network: Network, start: CriticalPoint, tries: int
    ) -> None:
        self._problem, self._network, self._start, self._tries = problem, network, start, tries
        self._ways = WaysOut(problem, start.point)
        self._batches: Iterator[list[Guess]] = iter(self._ways)
        self._guesses: list[Guess] = []
        self._failures = 0

    def run(self) -> Transition:
        network, floor = self._network, self._start.state.energy
        while True:
            route = self._lowest_route()
            level = route[0][0].saddle.state.energy if route else np.inf
            self._guesses[:0] = network.mirror_of(route[0][0]) if route else []
            waiting = network.waiting(level)
            guess = self._next_guess(waiting.state.energy if waiting else level)
            budget = self._tries * (1 if route or waiting else _PERSISTENCE)
            if guess is not None and len(network.searches) < budget:
                self._guesses.remove(guess)
                self._failures += network.search(guess, floor) is None
            elif waiting is not None:
                ends = network.follow(waiting, coasting=False)
                if ends and 0 not in ends:  # the way there has passed a nearer saddle
                    nearer = network.minima.entries[ends[0]].point
                    self._guesses[:0] = between(self._problem, self._start.point, nearer)[
                        :_FROM_EACH_BATCH
                    ]
            elif route:
                link, alternatives = route[0][0], network.states(route)
                network.warn_of_lower(level)
                chain = [self._start, link.saddle, link.ends[1]]
                return as_transition(
                    chain, [link], alternatives=alternatives, exhausted=bool(guess)
                )
            else:
                raise self._failure()

    def _lowest_route(self) -> Route:
        routes = (route for route in self._network.routes(0).values() if len(route) == 1)
        return min(routes, key=lambda route: route[0][0].saddle.state.energy, default=[])

    def _next_guess(self, level: float) -> Guess | None:
        """The first that promises a saddle below a level, from a new batch if need be."""
        network, floor, self._ways.level = self._network, self._start.state.energy, level
        while True:
            guess = next((g for g in self._guesses if network.promises(g, level, floor)), None)
            if guess is not None and (level < np.inf or self._failures < _FROM_EACH_BATCH):
                return guess
            if (batch := next(self._batches, None)) is None or batch is ENOUGH:
                return guess
            self._guesses[:0], self._failures = batch, self._failures * (not batch)

    def _failure(self) -> ConvergenceError:
        network, ways = self._network, self._ways
        saddles, others = (
            network.states([]),
            [*ways.phases, *(m.point for m in network.minima.entries[1:])],
        )
        if others:
            lowest = min(point.energy for point in others)
            seen = (
                f"Another minimum was seen (energy {lowest:.8g}), so there is a saddle between. "
                "Give find_transition an end state, give find_saddle a guess, or raise tries."
            )
        elif ways.local_phases or saddles:
            seen = "Give find_saddle a nucleus as its guess, or raise tries."
        else:
            seen = (
                "No other phase was seen either, so the energy may have none. If you know of one, "
                "give it to find_transition."
            )
        trouble = f"{network.trouble or 'None leads back to it.'} " if saddles else ""
        return ConvergenceError(
            f"No way out of the minimum was confirmed. {network.tried()} met {len(saddles)} "
            f"saddles. {trouble}{seen}",
            saddles[0] if saddles else self._start.state,
        )
