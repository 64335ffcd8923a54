"""`find_transition`: the way from one minimum to another, with no guess."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

from fem_imf.errors import ConvergenceError, InputError, require_count
from fem_imf.methods.base import Method
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Transition
from fem_imf.tasks.descent import as_transition
from fem_imf.tasks.given import given_minimum, require_same_mass
from fem_imf.tasks.network import Network, Route
from fem_imf.tasks.progress import Progress
from fem_imf.tasks.search import require_method
from fem_imf.ways.guesses import ENOUGH, WaysOut, between, by_string, is_plain
from fem_imf.ways.nuclei import Guess

_SEARCHES = 6  # the most from one list of guesses
_MOST_ROUNDS = 1000
_SAME_HEIGHT = 1e-6  # of the barrier
_PAIRS = 2  # across the highest saddle, that must fail to lower it


def find_transition(
    problem: Problem,
    a: Any,
    b: Any,
    *,
    tries: int = 10,
    method: Method | None = None,
    verbose: bool = True,
) -> Transition:
    """Find the lowest way between two minima, and confirm by descent that its saddles join them.

    If a saddle leads to other minima, further rounds close the gaps, and the result holds the whole
    chain. Rounds then go on until the highest saddle stops falling; if `tries` ends them first, the
    result is `exhausted`.

    Args:
        problem: The problem.
        a: The start. A field that is not stationary is first relaxed to a minimum.
        b: The end, likewise. It is reached up to the problem's continuous symmetries.
        tries: The most rounds, not counting those that bring the two ends closer.
        method: That of each search for a saddle; see `find_saddle`. None of them restarts.
        verbose: Print progress on rank 0.

    Raises:
        InputError: The ends are the same state, or differ in a conserved mass.
        ConvergenceError: No chain was found. Its `state` is the lowest saddle met, if any. Like a
            `KeyboardInterrupt`, it holds all that were met as `saddles`.
    """
    require_count("tries", tries)
    require_method(method)
    with working_on(problem) as system, Progress(system.comm, verbose) as progress:
        require_same_mass(problem, a, b)
        network = Network(problem, given_minimum(problem, a, "The start"), method, progress)
        if not network.minima.add(given_minimum(problem, b, "The end"))[1]:
            raise InputError(
                "The start and the end are the same minimum (after relaxing, and up to symmetry). "
                "Give two different ones, or use escape() to look for a way out of one."
            )
        with network.keeping():
            return _Rounds(problem, network, progress).run(tries)


class _Rounds:
    """Minima 0 and 1 are the ends. Each round works on the gap between what each can reach.

    Once they are joined, that is what each can reach without the highest saddle.
    """

    def __init__(self, problem: Problem, network: Network, progress: Progress) -> None:
        self._problem, self._network, self._progress = problem, network, progress
        self._tried: Counter[tuple[int, int]] = Counter()
        self._left: set[int] = set()
        self._failures = 0

    def run(self, tries: int) -> Transition:
        network, exhausted = self._network, True
        for _ in range(_MOST_ROUNDS):
            level, gap = self._level(), self._gap()
            if not tries or (guesses := self._next_guesses(level)) is None:
                exhausted = not tries and self._has_more(level)
                break
            self._work_on(*guesses)
            lowered = self._level() < level
            self._failures = 0 if lowered else self._failures + 1
            tries -= not (self._level() == np.inf and self._gap() < 0.99 * gap)
        if not (route := network.routes(0).get(1)):
            raise self._failure()
        self._progress.done(
            "the tries ran out" if exhausted else "the highest saddle has stopped falling"
        )
        if len(route) == 1:  # in a longer chain, a lost way may belong to a lower link
            network.warn_of_lower(self._level())
        chain = [network.minima.entries[0]]
        for link, arrival in route:
            chain += [link.saddle, network.minima.entries[arrival]]
        links, alternatives = [link for link, _ in route], network.states(route)
        return as_transition(chain, links, alternatives=alternatives, exhausted=exhausted)

    def _level(self) -> float:
        """What a saddle must be below, to be of use."""
        route: Route | None = self._network.routes(0).get(1)
        if route is None:
            return np.inf
        top = max(link.saddle.state.energy for link, _ in route)
        return top - _SAME_HEIGHT * (top - self._network.minima.entries[0].state.energy)

    def _pairs(self, level: float) -> list[tuple[int, float, tuple[int, int]]]:
        """How often each pair across the gap has been tried and how wide it is, in that order."""
        points = [found.point for found in self._network.minima.entries]
        metric = points[0].scale.metric
        pairs = itertools.product(*(self._network.routes(end, level) for end in (0, 1)))
        return sorted(
            (self._tried[i, j], metric.length(points[i].x - points[j].x), (i, j)) for i, j in pairs
        )

    def _gap(self) -> float:
        return min(width for _, width, _ in self._pairs(self._level()))

    def _has_more(self, level: float) -> bool:
        return level == np.inf or self._failures < _PAIRS

    def _next_guesses(self, level: float) -> tuple[list[Guess], float] | None:
        """Guesses and the energy of the minimum that they leave; None if there are no more."""
        entries, (times, _, pair) = self._network.minima.entries, self._pairs(level)[0]
        start, end = (entries[i].point for i in pair)
        joined = level < np.inf
        if pair[0] not in self._left and (times > 1 or (joined and (times or self._failures))):
            self._left.add(pair[0])  # the way may lead through a third phase
            self._progress.doing("looking for other phases")
            ways = WaysOut(self._problem, start, known=[end])
            ways.level = min(level, np.finfo(float).max)
            return sorted(
                itertools.chain(*itertools.takewhile(lambda batch: batch is not ENOUGH, ways)),
                key=lambda g: g.estimate,
            ), start.energy
        if joined and (times > 1 or self._failures > _PAIRS):
            return None
        self._tried[pair] += 1
        self._progress.doing(f"weighing the ways from {start.energy:.10g} to {end.energy:.10g}")
        if not times:
            return between(self._problem, start, end), max(start.energy, end.energy)
        if joined and is_plain(start) and is_plain(end):  # the blends hold all that a string would
            return None
        return by_string(self._problem, start, end, times - 1), max(start.energy, end.energy)

    def _work_on(self, guesses: list[Guess], floor: float) -> None:
        """Search from the promising guesses, and descend from the saddles that may be of use."""
        network, budget = self._network, _SEARCHES
        while True:
            if route := network.routes(0).get(1):
                highest = max((link for link, _ in route), key=lambda k: k.saddle.state.energy)
                for image in network.mirror_of(highest):
                    network.search(image, max(end.state.energy for end in highest.ends))
            waiting = network.waiting(self._level())
            level = waiting.state.energy if waiting else self._level()
            guess = next((g for g in guesses if network.promises(g, level, floor)), None)
            if guess is not None and budget:
                guesses.remove(guess)
                network.search(guess, floor)
                budget -= 1
            elif waiting is None:
                return
            else:
                gap, level = self._gap(), self._level()
                network.follow(waiting, coasting=True)
                if level == self._level() == np.inf and self._gap() < 0.99 * gap:
                    return

    def _failure(self) -> ConvergenceError:
        network = self._network
        saddles = network.states([])
        trouble = f"{network.trouble} " if network.trouble else ""
        return ConvergenceError(
            f"No chain of saddles was found between the two minima. {network.tried()} met "
            f"{len(network.saddles.entries)} saddles and {len(network.minima.entries) - 2} other "
            f"minima. {trouble}Raise tries, go in stages through a minimum in between, or give "
            "find_saddle a guess.",
            saddles[0] if saddles else None,
        )
