"""`explore`: the stationary states below a given one, and which leads down to which."""

import itertools
from typing import Any

import numpy as np

from fem_imf.errors import ConvergenceError, InputError, require_count
from fem_imf.methods.accelerated import Accelerated, Climbing
from fem_imf.methods.base import Diverged
from fem_imf.output.storage import exists, load, save
from fem_imf.parallel import Array, report
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Landscape
from fem_imf.tasks.analysis import Recorder
from fem_imf.tasks.catalog import Catalog
from fem_imf.tasks.descent import down_one_side
from fem_imf.tasks.given import given_state
from fem_imf.tasks.search import CriticalPoint, FileName, Search, Settings
from fem_imf.ways.directions import leave
from fem_imf.ways.guesses import WaysOut, relaxed, up_from
from fem_imf.ways.nuclei import Guess

_WAYS_UP = 6


def explore(
    problem: Problem,
    start: Any,
    *,
    upward: int = 0,
    budget: int = 500,
    checkpoint: FileName | None = None,
    verbose: bool = True,
) -> Landscape:
    """Map the stationary states that can be reached from one.

    From each state, every lower index is searched for along its unstable modes. The result is what
    these searches found; it is no proof that there are no other states.

    Args:
        problem: The problem.
        start: A stationary state, of any index.
        upward: Also climb from each state to the next index, up to this one.
        budget: The most searches to make in this call.
        checkpoint: A file that is rewritten after each search. If it exists, the work resumes.
        verbose: Print a line for each search, on rank 0.
    """
    upward = require_count("upward", int(upward) if isinstance(upward, bool) else upward, 0)
    require_count("budget", budget, 0)
    with working_on(problem) as system:
        survey = _Survey(problem, upward)
        first = given_state(problem, start, "The start")
        if checkpoint is not None and exists(system.comm, checkpoint):
            survey.resume(load(problem, checkpoint), first)
        else:
            survey.add(first)
        for _ in range(budget):
            if not survey.pending:
                break
            line = survey.search()
            if verbose:
                report(system.comm, line)
            if checkpoint is not None:
                save(survey.result(), checkpoint)
        for found in survey.catalog.entries:
            found.verdict.warn()
        return survey.result()


class _Survey:
    """The states and edges so far, and the searches still to make."""

    def __init__(self, problem: Problem, upward: int) -> None:
        self._problem, self._upward, self._recorder = problem, upward, Recorder(problem)
        self.catalog = Catalog(problem)
        self.pending: list[tuple[int, int, int]] = []
        self._edges: set[tuple[int, int]] = set()
        self._ways_up: dict[int, list[Guess]] = {}
        self._searches = self._failures = 0

    def resume(self, saved: Any, start: CriticalPoint) -> None:
        """Take up a saved landscape."""
        for state in saved.states if isinstance(saved, Landscape) else ():
            found = given_state(self._problem, state, "A state in the checkpoint", state.index)
            self.catalog.append(CriticalPoint(state, found.point, found.verdict))
        if self.catalog.position(start) != 0:
            raise InputError("The checkpoint is not a landscape from this start. Use another file.")
        self.pending, self._edges = list(saved.pending), set(saved.edges)
        self._searches, self._failures = saved.searches, saved.failures
        self._recorder.resume(saved.work)

    def add(self, found: CriticalPoint) -> tuple[int, bool]:
        """Enter a state, and plan the searches from it if it is new."""
        position, new = self.catalog.add(found)
        index = found.state.index
        if new:
            if found.verdict.uncomputed:
                raise InputError(f"The start has index {index}, too high to explore. Start lower.")
            for lower in reversed(range(index)):
                self.pending += [(position, lower, i) for i in range(len(_ways_down(found, lower)))]
            if index < self._upward:
                self.pending += [(position, index + 1, i) for i in range(_WAYS_UP)]
        return position, new

    def search(self) -> str:
        """Make the next search, and describe it."""
        source, index, way = self.pending.pop(0)
        parent = self.catalog.entries[source]
        self._searches += 1
        line = f"search {self._searches}: from state {source} for index {index}: "
        down = index < parent.state.index
        try:
            found = self._down(parent, index, way) if down else self._up(parent, way)
        except (ConvergenceError, Diverged):
            found = None
        if found is None or (found.state.energy < parent.state.energy) != down:
            self._failures += 1
            return f"{line}nothing ({len(self.pending)} to go)"
        position, new = self.add(found)
        if down:  # a climb makes no edge: the searches down from what it found do
            self._edges.add((source, position))
        outcome = (
            f"new state {position}, energy {found.state.energy:.10g}"
            if new
            else f"state {position}"
        )
        return f"{line}{outcome} ({len(self.pending)} to go)"

    def _down(self, parent: CriticalPoint, index: int, way: int) -> CriticalPoint:
        if parent.state.index == 1:
            return down_one_side(self._problem, parent, (1, -1)[way]).minimum
        point, direction = parent.point, _ways_down(parent, index)[way]
        start = leave(point, direction, 0.5, point.scale)
        if not start.finite:
            raise Diverged("the energy is not defined beside this state")
        return Search(self._problem, Settings(index, Accelerated(0), max_cycles=25)).run(start)

    def _up(self, parent: CriticalPoint, way: int) -> CriticalPoint | None:
        problem, index = self._problem, parent.state.index
        if id(parent) not in self._ways_up:
            batches = (
                [up_from(problem, parent.point, index)] if index else WaysOut(problem, parent.point)
            )
            self._ways_up[id(parent)] = list(
                itertools.islice(itertools.chain.from_iterable(batches), _WAYS_UP)
            )
        if way >= len(guesses := self._ways_up[id(parent)]):
            return None
        guess = guesses[way]
        start = relaxed(problem, guess)
        return Search(problem, Settings(index + 1, Climbing(guess.tangent), max_cycles=80)).run(
            start
        )

    def result(self) -> Landscape:
        """The record of the work so far."""
        return Landscape(
            tuple(found.state for found in self.catalog.entries),
            tuple(sorted(self._edges)),
            not self.pending,
            self._searches,
            self._failures,
            self._recorder.work,
            tuple(self.pending),
        )


def _ways_down(found: CriticalPoint, index: int) -> list[Array]:
    """± each mode that a search for `index` descends along, and mixtures of repeated ones."""
    unstable = found.verdict.physical[: found.state.index]
    ways = list(unstable.vectors[index:])
    # The basis of a repeated eigenvalue is arbitrary, and its branches lie in special directions.
    repeated = unstable.vectors[
        np.isclose(unstable.values, unstable.values[index], rtol=0.02, atol=0)
    ]
    if len(repeated) > 1:
        ways += list(
            np.random.default_rng(index).normal(size=(len(repeated), len(repeated))) @ repeated
        )
    return [sign * way for way in ways for sign in (1, -1)]
