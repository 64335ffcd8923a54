"""`find_transition`: the way from one minimum to another, with no guess."""

import heapq
import itertools
from collections import Counter
from typing import Any

from fem_imf.errors import ConvergenceError, InputError, require_count
from fem_imf.methods.string import summits
from fem_imf.parallel import report
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Transition
from fem_imf.tasks.catalog import Catalog
from fem_imf.tasks.descent import Link, as_transition, link_through
from fem_imf.tasks.given import distance, finish, given_minimum, require_same_mass

#: Links in turn, each with the position of the minimum that it arrives at.
type Route = list[tuple[Link, int]]


def find_transition(
    problem: Problem, a: Any, b: Any, *, tries: int = 10, verbose: bool = True
) -> Transition:
    """Find the saddles between two minima, and confirm by descent that they join them.

    A string between the minima gives guesses, and the IMF finishes them. If a saddle leads to
    other minima, further strings close the gaps, and the result holds the whole chain.

    Args:
        problem: The problem.
        a: The start. A field that is not stationary is first relaxed to a minimum.
        b: The end, likewise. It is reached up to the problem's continuous symmetries.
        tries: The most strings to relax.
        verbose: Print progress on rank 0.

    Raises:
        InputError: The ends are the same state, or differ in a conserved mass.
        ConvergenceError: No chain was found. Its `state` is the last saddle met, if any.
    """
    require_count("tries", tries)
    with working_on(problem) as system:
        require_same_mass(problem, a, b)
        network = _Network(problem, verbose)
        network.minima.add(given_minimum(problem, a, "The start"))
        if not network.minima.add(given_minimum(problem, b, "The end"))[1]:
            raise InputError(
                "The start and the end are the same minimum (after relaxing, and up to symmetry). "
                "Give two different ones, or use escape() to look for a way out of one."
            )
        for _ in range(tries):
            first, last, seed = network.narrowest_gap()
            if verbose:
                report(system.comm, f"string from energy {first.energy:.10g} to {last.energy:.10g}")
            for guess in summits(first, last, seed):
                network.extend(guess)
                if route := network.routes(0).get(1):
                    chain = [network.minima.entries[0]]
                    for link, arrival in route:
                        chain += [link.saddle, network.minima.entries[arrival]]
                    transition = as_transition(chain, [link for link, _ in route])
                    if verbose and len(route) > 1:
                        report(system.comm, f"the way leads through other minima: {len(route) - 1}")
                    return transition
        saddles = network.saddles.entries
        raise ConvergenceError(
            f"No chain of saddles joins the two minima after {tries} strings, which met "
            f"{len(saddles)} saddles and {len(network.minima.entries) - 2} other minima. Raise "
            "tries, shift the end state so that it lines up with the start, or go in stages.",
            saddles[-1].state if saddles else None,
        )


class _Network:
    """The minima met so far, and the saddles that join them. Minima 0 and 1 are the ends."""

    def __init__(self, problem: Problem, verbose: bool) -> None:
        self._problem, self._verbose = problem, verbose
        self.minima, self.saddles = Catalog(problem), Catalog(problem)
        self._links: list[tuple[int, int, Link]] = []
        self._tried: Counter[tuple[int, int]] = Counter()

    def extend(self, guess: Point) -> None:
        """Finish a guess, and add the saddle with its two minima."""
        try:
            saddle = finish(self._problem, guess)
            if not self.saddles.add(saddle)[1]:
                return
            link = link_through(self._problem, saddle, self._verbose)
        except ConvergenceError:
            return
        first, last = (self.minima.add(end)[0] for end in link.ends)
        self._links += [(first, last, link), (last, first, link.reversed())]

    def routes(self, start: int) -> dict[int, Route]:
        """For each minimum that can be reached, the route whose highest saddle is lowest."""
        found: dict[int, Route] = {}
        order = itertools.count()
        queue: list[tuple[float, int, int, Route]] = [(-float("inf"), 0, start, [])]
        while queue:
            height, _, here, route = heapq.heappop(queue)
            if here in found:
                continue
            found[here] = route
            for first, last, link in self._links:
                if first == here:
                    top = max(height, link.saddle.state.energy)
                    heapq.heappush(queue, (top, next(order), last, [*route, (link, last)]))
        return found

    def narrowest_gap(self) -> tuple[Point, Point, int]:
        """The closest pair across the gap of those tried least, and how often it has been."""
        entries = self.minima.entries

        def effort(pair: tuple[int, int]) -> tuple[int, float]:
            return self._tried[pair], distance(entries[pair[0]].point, entries[pair[1]].point)

        pair = min(itertools.product(self.routes(0), self.routes(1)), key=effort)
        self._tried[pair] += 1
        return entries[pair[0]].point, entries[pair[1]].point, self._tried[pair] - 1
