"""When a search hands its field to the check, and what becomes of the check's correction."""

from collections.abc import Callable

from fem_imf.check.examine import examine
from fem_imf.check.stationarity import SMALL, corrected
from fem_imf.check.verdict import Verdict
from fem_imf.errors import warn
from fem_imf.methods.base import Diverged, SearchContext
from fem_imf.parallel import Array
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem

#: The `Scale.error` at which a search calls the check. That usually agrees at once.
TOLERANCE = 3e-9
_TIGHTENING = 0.01  # of that, each time that the check does not
_MOST_REFUSALS = 6
_NEARLY, _PATIENCE = 1e-5, 3  # an error that is worth a check, after so many cycles of little gain
_REMEASURE = 1.5, 10  # the units are measured again after so many amplitudes, or cycles
_TRUSTED = 0.05  # the longest correction to take unguarded, in extents
_MOST_CORRECTIONS = 40  # Newton's method is only linear at a degenerate state


def settle(
    problem: Problem, point: Point, *, unstable: Array | None = None, tol: float | None = None
) -> tuple[Point, Verdict]:
    """Check a point, and take Newton's corrections for as long as they matter and shrink."""
    verdict, scale = examine(problem, point, unstable=unstable), point.scale
    for _ in range(_MOST_CORRECTIONS):
        size = point.fraction(verdict.correction, scale)
        wanted = verdict.improvable or (tol is not None and point.residual > tol)
        # A field that enters quadratically may be corrected by all that it has.
        short = size < _TRUSTED or scale.error(point.gradient) > SMALL
        if not (wanted and size and short):
            break
        better = corrected(point, verdict.correction)
        if not better.finite:
            break
        again = examine(problem, better, before=verdict)
        if not point.fraction(again.correction, scale) < 0.9 * size:
            break
        point, verdict = better, again
    return point, verdict


class Stopping:
    """Keeps a search's units and tolerance current.

    Attributes:
        tol: The user's bound on the residual; None once it has proved too loose to mean anything.
    """

    def __init__(
        self, context: SearchContext, tol: float | None, start: Point, *, quadratic: bool
    ) -> None:
        self._context, self._given, self.tol, self._quadratic = context, tol, tol, quadratic
        self._measured_at, self._cycles = start.x, 0
        # Newton's method finishes what has become slow, unless a plain scheme is to reach a `tol`.
        self._patience, self._hands_over = _PATIENCE, quadratic or tol is None
        self._default, self._last, self._refusals = TOLERANCE, float("inf"), 0
        self.begin_run()

    def begin_run(self) -> None:
        """Call at each start: its gains are measured against its own errors."""
        self._idle, self._best = 0, float("inf")

    def is_due(self, point: Point, measure: Callable[[Point], float]) -> bool:
        """Whether the field is worth a check, by a `measure` of its error. Call once a cycle."""
        context, self._cycles = self._context, self._cycles + 1
        distance, cycles = _REMEASURE
        if context.scale.size(point.x - self._measured_at) > distance or self._cycles % cycles == 0:
            context.scale, self._measured_at = point.scale, point.x
        context.tolerance = self._default
        error = measure(point)
        self._idle = 0 if error < self._best / 2 else self._idle + 1
        self._last, self._best = error, min(error, self._best)
        if self.tol is not None and point.residual > self.tol:
            force = context.scale.force(point.gradient)
            context.tolerance = min(self._default, force * self.tol / point.residual)
        elif self.tol is not None and error > SMALL:
            self.tol = None
        elif self.tol is not None and not (self._quadratic or self._refusals):
            return True  # a scheme that converges slowly stops where it was told to
        slow = self._hands_over and self._idle >= self._patience and error < _NEARLY
        return error <= context.tolerance or slow

    def accepts(self, point: Point, verdict: Verdict) -> bool:
        """Whether a checked field is stationary, and within the user's bound."""
        self._idle = 0
        if verdict.stationary and (self._given is None or point.residual <= self._given):
            return True
        if self._last > self._context.tolerance and self._hands_over:  # it was only slow
            self._patience *= 2
            return False
        self._refusals += 1
        if self._refusals == _MOST_REFUSALS and verdict.stationary:
            raise Diverged(f"round-off is reached. Use a tol above {2 * point.residual:.0e}")
        if self._refusals >= _MOST_REFUSALS:
            raise Diverged(
                f"the residual is tiny, yet Newton's correction is {verdict.error:.0e} of the "
                "field. The energy is all but flat along some mode; if a symmetry is the cause, "
                "name it in Problem(symmetries=)"
            )
        self._context.scale, self._measured_at = point.scale, point.x
        self._default *= _TIGHTENING
        self._context.tolerance = min(self._context.tolerance, self._default)
        return False

    def warn(self) -> None:
        """Say so if the user's bound was met by a field far from stationary."""
        if self.tol != self._given:
            warn(
                f"tol={self._given:g} is loose in this problem's units: a field far from "
                "stationary met it. The search went on until Newton's correction was negligible."
            )
