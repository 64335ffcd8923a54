"""`escape`: the lowest way out of one minimum."""

import itertools
from contextlib import suppress
from typing import Any

from fem_imf.algebra.inverse import Factors
from fem_imf.check.examine import examine
from fem_imf.errors import ConvergenceError, require_count
from fem_imf.methods.accelerated import Climbing
from fem_imf.methods.starts import Ascent, exits, leave
from fem_imf.methods.string import summits
from fem_imf.parallel import report
from fem_imf.problem.problem import Problem, working_on
from fem_imf.relaxation import ConvexPart
from fem_imf.results import Transition
from fem_imf.tasks.catalog import Catalog
from fem_imf.tasks.descent import as_transition, link_through
from fem_imf.tasks.given import distance, finish, given_minimum
from fem_imf.tasks.search import CriticalPoint, Search, Settings


def escape(problem: Problem, minimum: Any, *, tries: int = 8, verbose: bool = True) -> Transition:
    """Climb out of a minimum along soft modes and from localised nuclei.

    Args:
        problem: The problem.
        minimum: The start. A field that is not stationary is first relaxed to a minimum.
        tries: The number of directions to climb in.
        verbose: Print progress on rank 0.

    Returns:
        The transition over the lowest saddle that was found and confirmed, by descent, to lead
        back to the minimum. A lower one may exist.

    Raises:
        ConvergenceError: None was. Its `state` is the lowest saddle met, or else the minimum.
    """
    require_count("tries", tries)
    with working_on(problem) as system:
        home, saddles = Catalog(problem), Catalog(problem)
        start = given_minimum(problem, minimum, "The minimum")
        home.add(start)
        for number, ascent in enumerate(ways_out(problem, start, tries), 1):
            try:
                saddle = climb(problem, start, ascent)
                saddles.add(saddle)
                outcome = (
                    f"a saddle {saddle.state.energy - start.state.energy:.8g} above the minimum"
                )
            except ConvergenceError:
                outcome = "no saddle"
            if verbose:
                report(system.comm, f"try {number} of {tries}: {outcome}")
        trouble = "None leads back to it."
        tested: list[CriticalPoint] = []
        while candidates := [
            found
            for found in saddles.entries
            if found.state.energy > start.state.energy and not any(found is t for t in tested)
        ]:
            saddle = min(candidates, key=lambda found: found.state.energy)
            tested.append(saddle)
            try:
                link = link_through(problem, saddle, verbose)
            except ConvergenceError as error:
                trouble = str(error)
                continue
            for way in (link, link.reversed()):
                if home.position(way.ends[0]) is not None:
                    return as_transition([start, saddle, way.ends[1]], [way])
            if len(tested) <= tries:  # the climb went past a nearer saddle, which a string finds
                nearest = min(link.ends, key=lambda end: distance(start.point, end.point))
                for guess in summits(start.point, nearest.point, 0):
                    with suppress(ConvergenceError):
                        saddles.add(finish(problem, guess))
        raise ConvergenceError(
            f"No way out of the minimum was confirmed in {tries} tries, which met "
            f"{len(tested)} saddles. {trouble if tested else 'The energy may have none.'} "
            "Raise tries, or give find_transition an end state.",
            (tested[0] if tested else start).state,
        )


def ways_out(problem: Problem, start: CriticalPoint, count: int) -> list[Ascent]:
    """Directions in which to climb from a stationary state to one of the next index."""
    point, index = start.point, start.state.index
    modes = index + start.state.zero_modes + 3
    stable = examine(problem, point, modes=modes).physical.vectors[index:]
    with Factors() as factors:
        convex = ConvexPart(factors).at(point, point.scale)
        ways = exits(point, stable, convex, point.scale) if len(stable) else ()
        return list(itertools.islice(ways, count))


def climb(problem: Problem, start: CriticalPoint, ascent: Ascent) -> CriticalPoint:
    """Search for the next index up, leaving a stationary state in one way."""
    settings = Settings(start.state.index + 1, Climbing(ascent), max_cycles=80)
    point = leave(start.point, ascent.direction, 0.05, start.point.scale)
    if not point.finite:
        raise ConvergenceError("The energy is not defined beside this state.")
    return Search(problem, settings).run(point)
