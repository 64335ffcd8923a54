"""`follow`: a stationary state, and its barrier, as a parameter changes."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from ufl.corealg.traversal import unique_pre_traversal

from fem_imf.check.examine import examine
from fem_imf.errors import ConvergenceError, InputError, require_count, require_number
from fem_imf.methods.arclength import Curve, Station
from fem_imf.methods.base import Diverged
from fem_imf.parallel import Array, report
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Branch, State, Transition
from fem_imf.tasks.given import checked, given_minimum, given_state, require_same_mass
from fem_imf.tasks.search import CriticalPoint, Search, Settings

# Lengths of a step. Below the second, a corner or a singular point is stepped across as it is.
_LONGEST, _FINE, _SHORTEST = 0.1, 1e-4, 1e-9
_STRAIGHT = 0.95  # the least cosine between the tangents at the ends of a step
_DETOUR = 3e-3  # the most that its chord may leave their mean
_JUMP, _MOST_HALVINGS = 0.3, 3  # in amplitudes, for a minimum that is followed alongside
_OVERSHOOT = 1.3  # a step may go this many times as far as an eigenvalue seems to have to zero
# At a pitchfork an eigenvalue has a double zero, twice as far ahead as its slope suggests. That is
# believed if the parameter seems to turn there, to within this much.
_DOUBLE = 0.4
_BEYOND = 0.01  # of the way: a value that is near the first, and not as special as that may be


def follow(
    problem: Problem,
    state: Any,
    parameter: Any,
    end: float,
    *,
    minimum: Any = None,
    max_step: float | None = None,
    max_steps: int = 300,
    verbose: bool = True,
) -> Branch:
    """Follow a stationary state as a `fem.Constant` goes from its present value to `end`.

    Nothing is compiled again. Steps shorten where the branch bends or an eigenvalue nears zero, the
    index is proven at each, and a fold ends the branch. The Constant gets its first value back.

    Args:
        problem: The problem.
        state: A stationary state; or a `Transition`, for its saddle and its first minimum.
        parameter: A scalar `Constant` of the energy, of a constraint or of a Dirichlet condition.
        end: Its last value.
        minimum: A minimum to follow alongside, so that the result has barriers.
        max_step: The largest change of the parameter in one step.
        max_steps: When to give up, not counting the steps that `max_step` makes necessary.
        verbose: Print a line for each step, on rank 0.

    Raises:
        ConvergenceError: The branch was lost. Its `state` is the last one reached, and its
            `branch` holds all up to there.
    """
    end = require_number("end", end)
    require_count("max_steps", max_steps)
    largest = np.inf if max_step is None else require_number("max_step", max_step, positive=True)
    with working_on(problem) as system:
        if not isinstance(parameter, fem.Constant) or parameter.ufl_shape:
            raise InputError("parameter must be a scalar dolfinx.fem.Constant of the energy.")
        forms = (functional.form for functional in (system.total, *system.manifold.functionals))
        constants = [*system.manifold.values, *(c for form in forms for c in form.constants())]
        used = any(getattr(c, "_cpp_object", None) is parameter._cpp_object for c in constants)
        if any(
            getattr(term, "_cpp_object", None) is parameter._cpp_object
            for term in unique_pre_traversal(ufl.as_ufl(system.assembler.weight))
        ):
            raise InputError(
                "follow() cannot change a Constant of the weight, which is part of the metric. "
                "Call find_saddle for each value instead."
            )
        used |= any(bc.g is parameter._cpp_object for bc in system.constraints.bcs)
        if not system.comm.allreduce(used):
            raise InputError("The problem does not depend on this Constant. Use it in the energy.")
        begin = float(parameter.value)
        if end == begin:
            raise InputError(f"The parameter is at {end:g} already. Give another end.")
        if isinstance(state, Transition):
            state, minimum = state.saddle, state.minima[0] if minimum is None else minimum
        if minimum is not None:
            require_same_mass(problem, state, minimum)
        start = given_state(
            problem, state, "The state", state.index if isinstance(state, State) else None
        )
        _require_same_kinds(start.point, parameter, end)
        below = None if minimum is None else given_minimum(problem, minimum, "The minimum")
        walk = _Walk(problem, Curve(problem, parameter, start.point, end), largest, verbose)
        try:
            walk.run(start, below, (begin, end), max_steps + int(2 * abs(end - begin) / largest))
        except (Diverged, ConvergenceError) as reason:
            last = walk.states[-1] if walk.states else start
            error = ConvergenceError(
                f"The branch was lost at the parameter value {(walk.values or [begin])[-1]:.8g}: "
                f"{reason}. This error's `branch` holds it up to there.",
                last.state,
            )
            error.branch = walk.result()
            walk.warn()
            raise error from None
        finally:
            parameter.value = begin
        walk.warn()
        return walk.result()


def _require_same_kinds(point: Point, parameter: Any, end: float) -> None:
    """Refuse a first value at which the fields without dynamics are of another kind than beyond."""
    system, begin = point.system, float(parameter.value)
    following, local = system.following, point.local
    if not len(following.components):
        return

    def kinds(value: float) -> Any:
        parameter.value = value
        system.refresh()
        following.survey(point.x, local)
        return following.kinds

    try:
        beyond = kinds(begin + _BEYOND * (end - begin))
    finally:
        here = kinds(begin)
    if here != beyond:
        raise InputError(
            f"At the parameter value {begin:g}, and not beyond it, a field without dynamics is "
            "free to move or enforces a constraint, so no smooth branch starts there. Start from "
            "a value a little further on."
        )


class _Walk:
    """The steps along one branch."""

    def __init__(self, problem: Problem, curve: Curve, largest: float, verbose: bool) -> None:
        self._problem, self._curve, self._largest, self._verbose = problem, curve, largest, verbose
        self.values: list[float] = []
        self.states: list[CriticalPoint] = []
        self.minima: list[CriticalPoint] = []
        self._changes: list[tuple[float, int, int]] = []
        self._fold: float | None = None

    def run(
        self,
        start: CriticalPoint,
        below: CriticalPoint | None,
        ends: tuple[float, float],
        max_steps: int,
    ) -> None:
        """Walk from one end to the other, or to a fold."""
        curve, length, (begin, end) = self._curve, _LONGEST / 2, ends
        curve.adopt(start.point, begin, start.verdict)
        here = curve.land(start.point.x, begin)
        self.minima = [] if below is None else [below]
        self._note(here, start)
        to_turn = 0.0
        while here.value != end and self._fold is None:
            if len(self.states) > max_steps:
                raise Diverged("it ran out of steps. Raise max_steps, unless the state blows up")
            to_zero = 1 / (abs(here.softening) or _SHORTEST)
            if abs(to_turn * here.softening - 2) < _DOUBLE:
                to_zero = to_turn
            to_zero = max(_OVERSHOOT * to_zero, _FINE)
            length = min(length, to_zero, 0.98 * self._largest / abs(here.speed))
            there, fold = None, None
            with suppress(Diverged):
                there, fold = self._step(here, length, end)
            found = None if there is None else self._check(here, there, length)
            if there is None or found is None:
                length /= 2
                if length < _SHORTEST:
                    raise Diverged("no step could be made. Check that the energy is defined there")
                continue
            if found.state.index != self.states[-1].state.index:
                self._locate_change(here, there, found)
            self._follow_minimum(there, found)
            self._note(there, found)
            easy = there.iterations < 4 and curve.detour(here, there) < _DETOUR / 2
            curve.adopt(found.point, there.value, found.verdict)
            here, there = curve.renormalized(here), curve.renormalized(there)
            slowing = here.speed / there.speed - 1
            to_turn = curve.distance(here, there) / slowing if slowing > 0 else 0.0
            here, self._fold = there, fold
            length = min((1.5 if easy or length < _FINE else 1.0) * length, _LONGEST)

    def _step(
        self, here: Station, length: float, end: float
    ) -> tuple[Station | None, float | None]:
        """The next station, None if the step is too long; and the fold that it is just short of."""
        curve = self._curve

        def land(station: Station) -> Station:
            return curve.land(
                station.point.x + (end - station.value) / station.speed * station.slope, end
            )

        last = (end - here.value) / here.speed <= length * (1 + _SHORTEST)
        there = land(here) if last else curve.advance(here, length, looking=True)
        smooth = curve.cosine(here, there) > _STRAIGHT and curve.detour(here, there) < _DETOUR
        rough_but_short = min(length, (end - here.value) / here.speed) < _FINE / 10
        if not (smooth or rough_but_short) or abs(there.value - here.value) > self._largest:
            return None, None
        if there.speed * here.speed > 0:
            return (there if (end - there.value) / here.speed >= 0 else land(there)), None
        turn, tip = self._root(here, length, lambda station: station.speed, 1e-7)
        if (end - tip.value) / here.speed < 0:
            return None, None
        return curve.advance(here, 0.8 * turn), tip.value

    def _check(self, here: Station, there: Station, length: float) -> CriticalPoint | None:
        """A station's state; None if an eigenvalue seems to have crossed zero and come back."""
        index, point = (
            self.states[-1].state.index,
            self._curve.at(there.point.x, there.value, there.point.start),
        )
        self._problem.refresh()
        found = checked(self._problem, point, index)
        zero_behind = there.softening * self._curve.distance(here, there) < -2
        return None if zero_behind and found.state.index == index and length > _FINE else found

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

    def _locate_change(self, here: Station, there: Station, found: CriticalPoint) -> None:
        """Find where each eigenvalue that changed its sign did so."""
        problem, index, goal = self._problem, self.states[-1].state.index, found.state.index
        modes = max(index, goal) + found.state.zero_modes + 1
        length, direction = self._curve.distance(here, there), 1 if goal > index else -1
        for before in range(index, goal, direction):
            which = min(before, before + direction)

            def eigenvalue(station: Station, which: int = which) -> float:
                return examine(problem, station.point, modes=modes).physical.values[which]

            value = self._root(here, length, eigenvalue, 1e-5)[1].value
            repeated = before != index and abs(value - self._changes[-1][0]) < 1e-3 * abs(
                there.value - here.value
            )
            first = self._changes.pop()[1] if repeated else before
            self._changes.append((value, first, before + direction))

    def _follow_minimum(self, there: Station, found: CriticalPoint) -> None:
        """Relax the last minimum at the new value, unless it has vanished."""
        if len(self.minima) < len(self.states):
            return
        scale = found.point.scale
        stride = found.point.fraction(found.point.x - self.states[-1].point.x, scale)
        with suppress(ConvergenceError):
            ends, reach = (self.values[-1], there.value), 5 * stride * found.point.extents(scale)
            if below := self._carried(self.minima[-1], ends, reach, _MOST_HALVINGS):
                self.minima.append(below)
        self._curve.at(there.point.x, there.value)

    def _carried(
        self, last: CriticalPoint, ends: tuple[float, float], reach: Array, halvings: int
    ) -> CriticalPoint | None:
        """A minimum after a change of the parameter; None if it jumps, in however short a step."""
        start = self._curve.at(last.point.x, ends[1], last.point.start)
        below = Search(self._problem, Settings(0, max_cycles=30)).run(start)
        allowed = _JUMP * last.point.scale.amplitudes + reach
        if start.system.space.fields.relative(below.point.x - last.point.x, allowed) < 1:
            return below
        middle = sum(ends) / 2
        half = halvings and self._carried(last, (ends[0], middle), reach / 2, halvings - 1)
        return self._carried(half, (middle, ends[1]), reach / 2, halvings - 1) if half else None

    def _note(self, station: Station, found: CriticalPoint) -> None:
        self.values.append(station.value)
        self.states.append(found)
        if self._verbose:
            state = found.state
            line = f"parameter {station.value:<14.8g} energy {state.energy:<17.11g}"
            report(self._problem.system.comm, f"{line} index {state.index}")

    def warn(self) -> None:
        for found in (*self.states, *self.minima):
            found.verdict.warn()

    def result(self) -> Branch:
        """The record of the walk so far."""
        return Branch(
            np.array(self.values),
            tuple(found.state for found in self.states),
            tuple(found.state for found in self.minima[: len(self.states)]),
            self._fold,
            tuple(self._changes),
        )
