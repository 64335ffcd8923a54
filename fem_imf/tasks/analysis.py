"""`analyze`, and the making of every `State`."""

import time
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy as np

from fem_imf.errors import require_count, warn
from fem_imf.problem.fields import as_point
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.results import UNCHECKED, Cycle, State
from fem_imf.spectrum.index import Spectrum, examine

try:
    VERSION = version("fem-imf")
except PackageNotFoundError:  # run from a checkout that is not installed
    VERSION = "unknown"


def analyze(problem: Problem, phi: Any, *, modes: int = 6) -> State:
    """The `State` of any field, with no search.

    Args:
        problem: The problem. Its constraints are imposed on a copy of the field.
        phi: A `Function`, a `State`, a callable of x or a number.
        modes: How many eigenpairs to report, at most. The index does not depend on it.
    """
    modes = require_count("modes", modes)
    with working_on(problem) as system:
        recorder = Recorder(problem)
        point = as_point(system, phi, "The field")
        tolerance = max(point.scale.tolerance, min(getattr(phi, "tolerance", 0.0), loosest(point)))
        stationary = point.residual <= tolerance
        spectrum = examine(problem, point, modes=modes, stationary=stationary)
        warn_if_unresolved(spectrum)
        return recorder.state(point, spectrum, tolerance, stationary, modes=modes)


def loosest(point: Point) -> float:
    """The largest residual that can still be called small, in this problem's units."""
    return max(1e-3 * point.scale.force, point.scale.tolerance)


def warn_if_unresolved(spectrum: Spectrum) -> None:
    """Say so if the sign of an eigenvalue is not known."""
    if not spectrum.unresolved.any():
        return
    values = ", ".join(f"{value:.2g}" for value in spectrum.pairs.values[spectrum.unresolved])
    cause = (
        "An interface feels the mesh, or round-off, more than the far walls and other interfaces."
        if spectrum.pinned.any()
        else "The state is degenerate; if a symmetry is the cause, name it in Problem(symmetries=)."
    )
    warn(f"The eigenvalues {values} are unresolved, so the index is not proven. {cause}")


class Recorder:
    """Counts work and time from its creation, and makes `State`s."""

    def __init__(self, problem: Problem, **settings: Any) -> None:
        self._system = system = problem.system
        self._work, self._time = system.space.work.copy(), time.perf_counter()
        self.settings = {
            "fem_imf": VERSION,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
            "ranks": system.comm.size,
            "metric": system.metric,
            "mean": None if system.mean is None else system.mean.tolist(),
            "lumped": bool(problem.lumped),
            "periodic": [matrix.tolist() for matrix in system.constraints.periodic.maps],
            "solver": "direct" if system.space.direct else "iterative",
            "petsc_options": {key: str(value) for key, value in system.space.options.given.items()},
            **settings,
        }

    @property
    def work(self) -> Any:
        """The work done so far."""
        return self._system.space.work.since(self._work)

    def resume(self, work: Any) -> None:
        """Count on from the work of an earlier run."""
        self._work = self._work.since(work)

    def state(
        self,
        point: Point,
        spectrum: Spectrum | None,
        tolerance: float,
        converged: bool,
        *,
        history: tuple[Cycle, ...] = (),
        index: int | None = None,
        modes: int | None = None,
    ) -> State:
        """The record of a point. `index` overrides the spectrum's own reading of pinned modes."""
        system = self._system
        if spectrum is None:
            found = {"index": -1, "index_check": UNCHECKED, "zero_modes": 0, "unresolved": 0}
            values, vectors = np.empty(0), np.empty((0, 0))
        else:
            found = {
                "index": spectrum.index if index is None else index,
                "index_check": spectrum.check,
                "zero_modes": int(spectrum.symmetric.sum()),
                "unresolved": int(spectrum.unresolved.sum()),
            }
            values, vectors = spectrum.pairs.values[:modes], spectrum.pairs.vectors[:modes]
        return State(
            phi=system.function(point.x),
            energy=point.energy,
            residual=point.residual,
            tolerance=float(tolerance),
            converged=bool(converged),
            eigenvalues=values,
            modes=tuple(
                system.function(v, f"mode_{i}", variation=True) for i, v in enumerate(vectors)
            ),
            history=history,
            work=self.work,
            seconds=system.comm.bcast(time.perf_counter() - self._time),
            settings=self.settings,
            **found,  # type: ignore[arg-type]
        )
