"""`find_saddle` and `find_minimum`, and the one outer loop that every method runs in."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from fem_imf.errors import ConvergenceError, InputError, require_count, require_number, warn
from fem_imf.methods.accelerated import Accelerated
from fem_imf.methods.base import Diverged, Goal, Method, Run
from fem_imf.output.storage import exists, load, save
from fem_imf.parallel import peak, report, together
from fem_imf.problem.fields import as_point
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import Cycle, State, Step
from fem_imf.spectrum.index import Spectrum, examine
from fem_imf.tasks.analysis import Recorder, loosest, warn_if_unresolved

type FileName = str | os.PathLike[str]


def find_saddle(
    problem: Problem,
    guess: Any,
    *,
    index: int = 1,
    method: Method | None = None,
    tol: float | None = None,
    max_cycles: int = 300,
    callback: Callable[[Cycle], object] | None = None,
    checkpoint: FileName | None = None,
    verbose: bool = True,
) -> State:
    """Find a stationary state with `index` unstable directions, and prove that it has them.

    Args:
        problem: The problem.
        guess: A `Function`, a `State`, a callable of x or a number. It is not modified.
        index: The Morse index wanted; 1 is a transition state.
        method: The algorithm. The default is `Accelerated()`.
        tol: A bound on the residual. The default follows the problem's own scale.
        max_cycles: When to give up.
        callback: Called on every rank with each `Cycle`, and its field as `phi`.
        checkpoint: A file that is rewritten after each cycle. If it exists, the search resumes
            from it and not from the guess.
        verbose: Print a line for each cycle, on rank 0.

    Raises:
        ConvergenceError: The search diverged, ran out of cycles or ended at another index.
    """
    settings = Settings(index, method, tol, max_cycles, callback, checkpoint, verbose)
    with working_on(problem) as system:
        found = Search(problem, settings).run(as_point(system, guess))
    warn_if_unresolved(found.spectrum)
    return found.state


def find_minimum(
    problem: Problem,
    guess: Any,
    *,
    method: Method | None = None,
    tol: float | None = None,
    max_cycles: int = 300,
    callback: Callable[[Cycle], object] | None = None,
    checkpoint: FileName | None = None,
    verbose: bool = True,
) -> State:
    """Find a local minimum, and prove that it is one. The arguments are those of `find_saddle`.

    With one of the paper's schemes as `method`, this is the plain gradient flow: Allen–Cahn under
    L², and Cahn–Hilliard under H⁻¹.
    """
    return find_saddle(
        problem,
        guess,
        index=0,
        method=method,
        tol=tol,
        max_cycles=max_cycles,
        callback=callback,
        checkpoint=checkpoint,
        verbose=verbose,
    )


@dataclass
class Settings:
    """The arguments of `find_saddle`, checked."""

    index: int
    method: Method | None = None
    tol: float | None = None
    max_cycles: int = 300
    callback: Callable[[Cycle], object] | None = None
    checkpoint: FileName | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        self.index = require_count("index", self.index, 0)
        require_count("max_cycles", self.max_cycles, 0)
        if self.tol is not None:
            self.tol = require_number("tol", self.tol, positive=True)
        if not isinstance(self.method, Method | None):
            raise InputError(
                f"method must be None or an object such as ConvexSplitting(dt=1, steps=50), not "
                f"{self.method!r}."
            )
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of one argument, the Cycle.")


@dataclass(frozen=True)
class Found:
    """A proven stationary state, both as the user gets it and as the algorithms need it."""

    state: State
    point: Point
    spectrum: Spectrum


class Search:
    """The outer loop: stopping, proof, history, progress and checkpoints."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._system, self._settings = problem, problem.system, settings
        self._method = settings.method or Accelerated()
        self._recorder = Recorder(
            problem, index=settings.index, method=repr(self._method), tol=settings.tol
        )
        self._history: list[Cycle] = []
        self._steps: list[Step] = []
        self._overruled = False
        self._examined: tuple[Point, Spectrum] | None = None
        if settings.index > self._system.space.dimension:
            raise InputError(f"index={settings.index} exceeds the number of unknowns. Lower it.")

    def run(self, point: Point) -> Found:
        """Search from a point."""
        point = self._resumed() or point
        steps, recorder = self._steps, self._recorder

        def record(residual: float, auxiliary: float) -> None:  # no method: no cycle to collect
            steps.append(Step(float(residual), float(auxiliary), recorder.work))

        self._goal = Goal(self._settings.index, point.scale, self._tolerance(point), record)
        self._measured_at, self._best = point.x, point
        if not self._history:
            self._note(point, None)
        run = self._method.start(self._problem, point, self._goal)
        try:
            return self._iterate(run, point)
        except (Diverged, ConvergenceError) as reason:
            raise self._failure(str(reason).rstrip("."), run) from None
        finally:
            run.close()

    def _iterate(self, run: Run, point: Point) -> Found:
        goal, settings, stalled = self._goal, self._settings, 0
        while True:
            if self._is_stationary(point):
                run.release()
                spectrum = examine(
                    self._problem, point, modes=1, stationary=True, unstable=run.modes
                )
                self._best, self._examined = point, (point, spectrum)
                if spectrum.admits(goal.index):
                    return self._succeed(point, spectrum)
                onward = run.redirect(point, spectrum)
                if onward is None:
                    raise Diverged(self._wrong_index(spectrum))
                point = onward
            if len(self._history) > settings.max_cycles:
                raise Diverged(
                    f"it ran out of cycles. Raise max_cycles (now {settings.max_cycles}), or go on "
                    "from this error's state"
                )
            before, point = point.residual, run.cycle(point)
            self._note(point, run.eigenvalue)
            if point.residual < self._best.residual:
                self._best = point
            floor = goal.scale.floor
            stalled = stalled + 1 if 0.5 * before < point.residual < floor else 0
            if stalled > 10:
                raise Diverged(f"round-off is reached. Use a tol above {floor:.0e}")

    def _tolerance(self, point: Point) -> float:
        tol = self._settings.tol
        self._overruled = tol is not None and tol > loosest(point)
        return point.scale.tolerance if tol is None or self._overruled else tol

    def _is_stationary(self, point: Point) -> bool:
        """Test the residual, in units measured at this very point if it is to pass."""
        goal, cycles = self._goal, len(self._history)
        moved = peak(self._system.comm, point.x - self._measured_at) > 1.5 * goal.scale.amplitude
        if moved or point.residual <= goal.tolerance or cycles % 10 == 0:
            goal.scale, goal.tolerance = point.scale, self._tolerance(point)
            self._measured_at = point.x
        return point.residual <= goal.tolerance

    def _note(self, point: Point, eigenvalue: float | None) -> None:
        settings, comm = self._settings, self._system.comm
        steps = tuple(self._steps)
        self._steps.clear()
        cycle = Cycle(
            len(self._history), point.energy, point.residual, eigenvalue, steps, self._recorder.work
        )
        self._history.append(cycle)
        if settings.verbose:
            mode = "" if eigenvalue is None else f"  min-mode {eigenvalue:.3e}"
            report(
                comm,
                f"cycle {cycle.cycle:3d}  energy {cycle.energy:<17.11g} residual "
                f"{cycle.residual:.2e}  steps {len(steps)}{mode}",
            )
        if settings.checkpoint is not None:
            save(self._state(point, None, False), settings.checkpoint)
        if settings.callback is not None and cycle.cycle:
            shown = replace(cycle, phi=self._system.function(point.x))
            with together(comm):
                settings.callback(shown)

    def _resumed(self) -> Point | None:
        path, index = self._settings.checkpoint, self._settings.index
        if path is None or not exists(self._system.comm, path):
            return None
        state = load(self._problem, path)
        if not isinstance(state, State) or state.settings.get("index") != index:
            raise InputError(
                f"{path} is not the checkpoint of a search for index {index}. Use another file."
            )
        self._history = list(state.history)
        self._recorder.resume(state.work)
        if self._settings.verbose:
            report(self._system.comm, f"Resuming from {path}, after cycle {state.cycles}.")
        return as_point(self._system, state)

    def _state(self, point: Point, spectrum: Spectrum | None, converged: bool) -> State:
        index = self._goal.index if converged else None
        return self._recorder.state(
            point,
            spectrum,
            self._goal.tolerance,
            converged,
            history=tuple(self._history),
            index=index,
        )

    def _succeed(self, point: Point, spectrum: Spectrum) -> Found:
        if self._overruled:
            warn(
                f"tol={self._settings.tol:g} is loose in this problem's units, where a large "
                f"residual is {point.scale.force:.1g}. {self._goal.tolerance:.1g} was used instead."
            )
        state = self._state(point, spectrum, True)
        if self._settings.checkpoint is not None:
            save(state, self._settings.checkpoint)
        point.forget_hessian()
        return Found(state, point, spectrum)

    def _wrong_index(self, spectrum: Spectrum) -> str:
        reached = "a minimum" if spectrum.index == 0 else f"a saddle of index {spectrum.index}"
        cure = "Try another guess, or escape() or find_transition(), which need none"
        if not isinstance(self._method, Accelerated):
            cure = "Use the default method, which leaves such points, or a less symmetric guess"
        return f"it ended at {reached}. {cure}"

    def _failure(self, reason: str, run: Run) -> ConvergenceError:
        run.release()
        best, spectrum = self._best, None
        if self._examined is not None and self._examined[0] is best:
            spectrum = self._examined[1]
        else:
            with suppress(ConvergenceError):
                spectrum = examine(self._problem, best, modes=1, stationary=False)
        goal = "minimum" if self._goal.index == 0 else f"saddle of index {self._goal.index}"
        return ConvergenceError(
            f"No {goal} was found in {len(self._history) - 1} cycles: {reason}. The best iterate "
            f"(residual {best.residual:.2g}) is this error's `state`.",
            self._state(best, spectrum, False),
        )
