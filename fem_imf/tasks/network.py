"""The minima and saddles that a task has met, and the links between them."""

import heapq
import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fem_imf.check.resolution import is_resolved, moves_an_interface
from fem_imf.errors import ConvergenceError, warn
from fem_imf.methods.base import Method
from fem_imf.parallel import dot
from fem_imf.problem.problem import Problem
from fem_imf.results import State
from fem_imf.tasks.catalog import Catalog
from fem_imf.tasks.descent import Link, Side, down_one_side, joined
from fem_imf.tasks.progress import Progress
from fem_imf.tasks.search import CriticalPoint, Search, Settings
from fem_imf.ways.guesses import mirrored, relaxed
from fem_imf.ways.nuclei import Guess

#: Links in turn, each with the position of the minimum that it arrives at.
type Route = list[tuple[Link, int]]

_MARGIN = 0.6  # relaxing may lower a guess to this share of what it has done for others
_MOST_CYCLES = 60
_CLEARLY = 0.98
_RIPPLE = 0.02  # a minimum less than this share of the barrier below a saddle may be the mesh's


class Network:
    """Minimum 0 is the start.

    Attributes:
        minima: The distinct minima.
        saddles: The distinct saddles.
        searches: The name of each guess that a search has started from.
        trouble: Why the last descent that failed did so.
    """

    def __init__(
        self, problem: Problem, start: CriticalPoint, method: Method | None, progress: Progress
    ) -> None:
        self._settings = Settings.within_task(1, method, _MOST_CYCLES)
        self._problem, self._progress, self._floor = problem, progress, start.state.energy
        self.minima, self.saddles = Catalog(problem), Catalog(problem)
        self.minima.add(start)
        self.searches: list[str] = []
        self.trouble = ""
        self._links: list[tuple[int, int, Link]] = []
        self._followed: set[int] = set()
        self._mirrored: set[int] = set()
        self._lost: list[Guess] = []
        self._gain = 1.0

    def promises(self, guess: Guess, level: float, floor: float) -> bool:
        """Whether a guess on a way up from `floor` may lead to a saddle below `level`."""
        return level == np.inf or floor + _MARGIN * self._gain * (guess.estimate - floor) < level

    def search(self, guess: Guess, floor: float) -> CriticalPoint | None:
        """Converge a guess on a way up from `floor`, and enter the saddle if it is new."""
        self.searches.append(guess.name)
        self._progress.doing(f"search {len(self.searches)}: from {guess.name}")
        try:
            start = relaxed(self._problem, guess)
            saddle = Search(self._problem, self._settings).run(start, guess.tangent)
        except ConvergenceError:
            self._lost += [guess] * (guess.summit is not None)
            return None
        finally:
            guess.point.forget_hessian()
        if saddle.state.energy <= floor or not self.saddles.add(saddle)[1]:
            return None
        if guess.estimate > floor:
            share = (saddle.state.energy - floor) / (guess.estimate - floor)
            self._gain = max(min(self._gain, share or 1.0), _MARGIN)
        height = saddle.state.energy - self._floor
        self._progress.done(f"a saddle {height:.8g} above the start, from {guess.name}")
        return saddle

    def waiting(self, level: float = np.inf) -> CriticalPoint | None:
        """The lowest saddle below a level that has not been descended from."""
        unknown = (s for s in self.saddles.entries if id(s) not in self._followed)
        return min((s for s in unknown if s.state.energy < level), key=_energy, default=None)

    def follow(self, saddle: CriticalPoint, *, coasting: bool) -> list[int]:
        """Descend from a saddle, and return the positions of the minima that were reached.

        Args:
            saddle: The saddle.
            coasting: Go past the minima that the mesh makes by pinning an interface.
        """
        self._followed.add(id(saddle))
        towards = self.minima.entries[0].point.x - saddle.point.x
        row = saddle.point.scale.metric(saddle.verdict.physical.vectors[0])
        first = 1 if dot(self._problem.system.comm, row, towards) > 0 else -1
        sides, ends = [], []
        try:
            for sign in (first, -first):
                self._progress.doing(f"descending from the saddle at {saddle.state.energy:.10g}")
                sides.append(self._side(saddle, sign, coasting=coasting))
                ends.append(self.minima.add(sides[-1].minimum)[0])
        except ConvergenceError as error:
            self.trouble = str(error)
            return ends
        link = joined(saddle, *sides)
        self._links += [(ends[0], ends[1], link), (ends[1], ends[0], link.reversed())]
        self._progress.done(link.summary)
        return ends

    def _side(self, saddle: CriticalPoint, sign: int, *, coasting: bool) -> Side:
        side, verdict = down_one_side(self._problem, saddle, sign), saddle.verdict
        drop = saddle.state.energy - side.minimum.state.energy
        if not coasting or drop > _RIPPLE * (saddle.state.energy - self._floor):
            return side
        first = int(np.flatnonzero(~verdict.symmetric)[0])
        if (
            self.minima.position(side.minimum) is None
            and moves_an_interface(saddle.point, verdict.metric, verdict.pairs.vectors)[first]
            and not is_resolved(saddle.point, verdict.metric, verdict.pairs[:-1], first)
        ):
            return down_one_side(self._problem, saddle, sign, coasting=True)
        return side

    def mirror_of(self, link: Link) -> list[Guess]:
        """The guess on the other side from a link's saddle, the first time that it is asked for."""
        if id(link.saddle) in self._mirrored:
            return []
        self._mirrored.add(id(link.saddle))
        start, end = (found.point for found in link.ends)
        try:
            return mirrored(self._problem, start, link.saddle.point, end)
        except ConvergenceError:
            return []

    def routes(self, start: int, level: float = np.inf) -> dict[int, Route]:
        """For each minimum that saddles below a level lead to, the route with the lowest top."""
        found: dict[int, Route] = {}
        order = itertools.count()
        queue: list[tuple[float, int, int, int, Route]] = [(-np.inf, 0, 0, start, [])]
        while queue:
            height, _, _, here, route = heapq.heappop(queue)
            if here in found:
                continue
            found[here] = route
            for first, last, link in self._links:
                if first == here and _energy(link.saddle) < level:
                    top, longer = max(height, _energy(link.saddle)), [*route, (link, last)]
                    heapq.heappush(queue, (top, len(longer), next(order), last, longer))
        return found

    def states(self, but: Route) -> tuple[State, ...]:
        """The saddles above the start, lowest first, but for those on a route."""
        used = {id(link.saddle) for link, _ in but}
        others = (s for s in self.saddles.entries if id(s) not in used and _energy(s) > self._floor)
        return tuple(found.state for found in sorted(others, key=_energy))

    def warn_of_lower(self, level: float) -> None:
        """Say so if a way with a lower hump was seen, and the search for its saddle failed."""
        bound = self._floor + _CLEARLY * (level - self._floor)
        lower = (g for g in self._lost if self._floor < g.estimate < bound)
        lower = (g for g in lower if g.summit is not None and g.summit() < bound)
        if (lost := min(lower, key=lambda guess: guess.estimate, default=None)) is not None:
            warn(
                f"A lower barrier may exist: the way through {lost.name} has a hump only "
                f"{lost.estimate - self._floor:.4g} above the start, but its saddle did not "
                "converge. Give find_saddle a guess there."
            )

    def tried(self) -> str:
        """The searches so far, in words."""
        kinds = [name.partition(" at (")[0].partition(" across")[0] for name in self.searches]
        counts = (f"{kind} ({kinds.count(kind)})" for kind in dict.fromkeys(kinds))
        return (
            f"{len(kinds)} searches, from {', '.join(counts)},"
            if kinds
            else "No search could start, and so none"
        )

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """Give a failure or an interruption the saddles so far, as its `saddles`."""
        try:
            yield
        except (ConvergenceError, KeyboardInterrupt) as error:
            saddles = error.saddles = self.states([])  # type: ignore[union-attr]
            if saddles:
                heights = ", ".join(f"{state.energy - self._floor:.10g}" for state in saddles)
                error.add_note(
                    f"Its `saddles` are the States found so far, at {heights} above the start."
                )
            raise


def _energy(found: CriticalPoint) -> float:
    return found.state.energy
