"""`follow`: a stationary state, and its barrier, as a parameter changes."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.optimize import brentq

from fem_imf.errors import ConvergenceError, InputError, require_count, require_number
from fem_imf.methods.arclength import Curve, Station
from fem_imf.methods.base import Diverged
from fem_imf.parallel import peak, report
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Branch, State, Transition
from fem_imf.spectrum.index import examine
from fem_imf.tasks.analysis import warn_if_unresolved
from fem_imf.tasks.given import given_minimum, given_state, proven
from fem_imf.tasks.search import Found, Search, Settings

_LONGEST, _SHORTEST = 0.1, 1e-7


def follow(
    problem: Problem,
    state: Any,
    parameter: Any,
    end: float,
    *,
    minimum: Any = None,
    max_steps: int = 300,
    verbose: bool = True,
) -> Branch:
    """Follow a stationary state as a `fem.Constant` goes from its present value to `end`.

    Nothing is compiled again. Steps adapt, the index is proven at each, and a fold ends the branch.
    The Constant gets its first value back.

    Args:
        problem: The problem.
        state: A stationary state; or a `Transition`, for its saddle and its first minimum.
        parameter: A scalar `Constant` of the energy or of a Dirichlet condition.
        end: Its last value.
        minimum: A minimum to follow alongside, so that the result has barriers.
        max_steps: When to give up.
        verbose: Print a line for each step, on rank 0.

    Raises:
        ConvergenceError: The branch was lost. Its `state` is the last one reached, and its
            `branch` holds all up to there.
    """
    end = require_number("end", end)
    require_count("max_steps", max_steps)
    with working_on(problem) as system:
        if not isinstance(parameter, fem.Constant) or parameter.ufl_shape:
            raise InputError("parameter must be a scalar dolfinx.fem.Constant of the energy.")
        used = any(parameter is constant for constant in system.total.form.constants())
        used |= any(bc.g is parameter._cpp_object for bc in system.constraints.bcs)
        if not system.comm.allreduce(used):
            raise InputError("The problem does not depend on this Constant. Use it in the energy.")
        begin = float(parameter.value)
        if end == begin:
            raise InputError(f"The parameter is at {end:g} already. Give another end.")
        if isinstance(state, Transition):
            state, minimum = state.saddle, state.minima[0] if minimum is None else minimum
        start = given_state(
            problem, state, "The state", state.index if isinstance(state, State) else None
        )
        below = None if minimum is None else given_minimum(problem, minimum, "The minimum")
        walk = _Walk(problem, Curve(problem, parameter, start.point, end - begin), verbose)
        try:
            walk.run(start, below, end, max_steps)
        except (Diverged, ConvergenceError) as reason:
            last = walk.states[-1] if walk.states else start
            error = ConvergenceError(
                f"The branch was lost at the parameter value {(walk.values or [begin])[-1]:.8g}: "
                f"{reason}. This error's `branch` holds it up to there.",
                last.state,
            )
            error.branch = walk.result()  # type: ignore[attr-defined]
            raise error from None
        finally:
            parameter.value = begin
        for found in walk.states:
            warn_if_unresolved(found.spectrum)
        return walk.result()


class _Walk:
    """The steps along one branch."""

    def __init__(self, problem: Problem, curve: Curve, verbose: bool) -> None:
        self._problem, self._curve, self._verbose = problem, curve, verbose
        self.values: list[float] = []
        self.states: list[Found] = []
        self._minima: list[Found] = []
        self._changes: list[tuple[float, int, int]] = []
        self._fold: float | None = None

    def run(self, start: Found, below: Found | None, end: float, max_steps: int) -> None:
        """Walk to `end`, or to a fold."""
        curve, length = self._curve, _LONGEST / 2
        size = max(start.point.variation, start.point.scale.amplitude)
        here = curve.first(start.point.x)
        self._minima = [] if below is None else [below]
        self._note(here, start)
        while here.value != end and self._fold is None:
            if len(self.states) > max_steps:
                raise Diverged("it ran out of steps. Raise max_steps, unless the state blows up")
            there = None
            with suppress(Diverged):
                there = self._step(here, length, end)
            if there is None:
                length /= 2
                if length < _SHORTEST:
                    raise Diverged("no step could be made. Check that the energy is defined there")
                continue
            index = self.states[-1].state.index
            found = proven(self._problem, curve.at(there.point.x, there.value), index)
            if found.state.index != index:
                self._locate_change(here, there, found)
            self._follow_minimum(there, found)
            self._note(there, found)
            here, curve.scale = there, found.point.scale
            if there.iterations < 4:
                length = min(1.5 * length, _LONGEST * max(1.0, found.point.variation / size))

    def _step(self, here: Station, length: float, end: float) -> Station | None:
        """The next station, or one just short of a fold; None if the step is too long."""
        curve = self._curve
        if (end - here.value) / here.speed <= length:
            there = curve.land(here, end)
            return there if curve.cosine(here, there) > 0.95 else None
        there = curve.advance(here, length)
        if curve.cosine(here, there) < 0.95:
            return None
        if there.speed * here.speed > 0:
            return there if (end - there.value) / here.speed > 0 else curve.land(there, end)
        turn, tip = self._root(here, length, lambda station: station.speed, 1e-7)
        if (end - tip.value) / here.speed < 0:
            return None
        there = curve.advance(here, 0.8 * turn)
        self._fold = tip.value
        return there

    def _root(
        self, here: Station, length: float, function: Callable[[Station], float], accuracy: float
    ) -> tuple[float, Station]:
        """Where a function vanishes within one step. The system may be singular just there."""
        tried: list[tuple[float, float, Station]] = []

        def value(distance: float) -> float:
            station = self._curve.advance(here, distance)
            result = function(station)
            tried.append((abs(result), distance, station))
            return result

        with suppress(Diverged, ValueError):
            brentq(value, 0.0, length, xtol=accuracy * length, maxiter=30, disp=False)
        return min(tried, key=lambda entry: entry[0])[1:]

    def _locate_change(self, here: Station, there: Station, found: Found) -> None:
        """Find where each eigenvalue that changed its sign did so."""
        problem, index, goal = self._problem, self.states[-1].state.index, found.state.index
        modes = max(index, goal) + found.state.zero_modes + 1
        length, direction = self._curve.distance(here, there), 1 if goal > index else -1
        for before in range(index, goal, direction):
            which = min(before, before + direction)

            def eigenvalue(station: Station, which: int = which) -> float:
                spectrum = examine(problem, station.point, modes=modes, stationary=False)
                return spectrum.physical.values[which]

            value = self._root(here, length, eigenvalue, 1e-5)[1].value
            repeated = before != index and abs(value - self._changes[-1][0]) < 1e-3 * abs(
                there.value - here.value
            )
            first = self._changes.pop()[1] if repeated else before
            self._changes.append((value, first, before + direction))

    def _follow_minimum(self, there: Station, found: Found) -> None:
        """Relax the last minimum at the new value, unless it has vanished."""
        if len(self._minima) < len(self.states):
            return
        comm, last = self._problem.system.comm, self._minima[-1].point
        with suppress(ConvergenceError):
            below = Search(self._problem, Settings(0, max_cycles=30)).run(
                self._curve.at(last.x, there.value)
            )
            allowed = 0.3 * last.scale.amplitude + 5 * peak(
                comm, found.point.x - self.states[-1].point.x
            )
            if peak(comm, below.point.x - last.x) < allowed:
                self._minima.append(below)

    def _note(self, station: Station, found: Found) -> None:
        self.values.append(station.value)
        self.states.append(found)
        if self._verbose:
            state = found.state
            line = f"parameter {station.value:<14.8g} energy {state.energy:<17.11g}"
            report(self._problem.system.comm, f"{line} index {state.index}")

    def result(self) -> Branch:
        """The record of the walk so far."""
        return Branch(
            np.array(self.values),
            tuple(found.state for found in self.states),
            tuple(found.state for found in self._minima[: len(self.states)]),
            self._fold,
            tuple(self._changes),
        )
