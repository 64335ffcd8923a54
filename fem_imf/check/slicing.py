"""The lowest eigenpairs of a Hessian by shift-and-invert, with the inertia as a witness.

A Krylov method finds the eigenvalues nearest to its shift, and may skip copies of a repeated one.
The inertia says how many lie below the shift, so both faults show. A poor choice of shifts costs
time, and no more.
"""

from dataclasses import dataclass, field

import numpy as np

from fem_imf.algebra.eigen import ACCURACY, Pairs, lowest_pairs, nearest_pairs
from fem_imf.algebra.inverse import Factors, Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.shifted import approximate, factorize, factorizes
from fem_imf.algebra.sparse import each
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import curvature

FAILURE = (
    "The eigensolver did not converge. Check that the energy is twice differentiable at this "
    "field, and that it has a gradient term."
)
_MOST_SHIFTS, _MOST_ITERATIONS = 100, 60
_SURPLUS = 8  # with more unwanted eigenvalues than this below a shift, another shift is cheaper
_NEAR = 0.1  # a shift stays this fraction of a gap short of its eigenvalue
_FARTHEST = 100.0  # an eigenvalue this many times its own size from the shift keeps four digits


@dataclass
class _Slice:
    """What was learnt at one shift.

    Attributes:
        shift: The shift.
        negatives: The number of eigenvalues below it.
        searched_to: From the shift up to here, no distinct eigenvalue is unknown.
        estimates: Eigenvalues that were approached and not found.
    """

    shift: float
    negatives: int
    searched_to: float = -np.inf
    estimates: Array = field(default_factory=lambda: np.empty(0))


class Slicing:
    """The spectrum of a point's Hessian, from the lowest eigenvalue up.

    Args:
        point: Where the Hessian is taken.
        metric: The metric.
        unstable: Approximations to the unstable modes, if there are any at hand.
        factors: Holds the factorisation.
    """

    accuracy = ACCURACY

    def __init__(self, point: Point, metric: Metric, unstable: Array, factors: Factors) -> None:
        self._system, self._hessian, self._metric = point.system, point.hessian, metric
        self._unstable, self._factors = unstable, factors
        self._typical = curvature(point.system, point.scale, metric)
        self._known, self._errors = Pairs.none(metric.space), np.empty(0)
        self._slices: list[_Slice] = []
        self._factorized_at, self._runs, self._bisections = np.nan, 0, 0
        if len(unstable) and not factorizes(self._hessian):
            self._start_without_factors()

    def _start_without_factors(self) -> None:
        """Converge the unstable modes by fast solves, which saves the shift below them."""
        hessian, metric, start = self._hessian, self._metric, self._unstable
        size = -self._quotients(start).max()
        if not size > _NEAR * self._typical:
            return
        found = lowest_pairs(
            hessian,
            metric,
            approximate(hessian, size, metric),
            start,
            start[:0],
            count=len(start),
            tolerance=ACCURACY * size,
            iterations=_MOST_ITERATIONS,
        )
        if found is not None and found.values[-1] < 0:
            self._known, self._unstable = found, start[:0]
            self._errors = ACCURACY * abs(found.values) + self._round_off(found)

    def lowest(self, count: int) -> Pairs:
        """At least `count` eigenpairs, with none left out below the last."""
        self._bisections = 0
        for _ in range(_MOST_SHIFTS):
            if self._proven() >= count:
                return self._known[: self._proven()]
            self._visit(self._next_shift(count), count)
        raise ConvergenceError(FAILURE)

    def preconditioner(self) -> Inverse:
        """An inverse that is positive definite on what is orthogonal to the lowest pairs."""
        return self._inverse(self._settled())

    def _inverse(self, shift: float) -> Inverse:
        kept = self._factors.get("slice") if shift == self._factorized_at else None
        self._factorized_at = shift
        return kept or self._factors.renew(
            "slice", lambda: factorize(self._hessian, -shift, self._metric)
        )

    def _missing(self, piece: _Slice) -> int:
        return piece.negatives - int(np.sum(self._known.values < piece.shift))

    def _settled(self) -> float:
        """The highest shift below which every eigenvalue is known."""
        return max((s.shift for s in self._slices if not self._missing(s)), default=-np.inf)

    def _proven(self) -> int:
        """How many of the known pairs are surely the lowest."""
        values, settled = self._known.values, self._settled()
        below = int(np.sum(values < settled))
        # That the next is positive must follow from the inertia, so the shift must be too.
        if below == len(values) or settled < 0 < values[below]:
            return below
        if not any(s.shift <= settled and values[below] <= s.searched_to for s in self._slices):
            return below
        return int(np.sum(values - self._errors <= values[below] + self._errors[below]))

    def _next_shift(self, count: int) -> float:
        values, settled, just_positive = self._known.values, self._settled(), 0.01 * self._typical
        if not self._slices:
            lowest = self._quotients(self._unstable).min(initial=0.0)
            return (1 + _NEAR) * lowest if -lowest > _NEAR * just_positive else just_positive
        crowded = min((s.shift for s in self._slices if s.shift > settled), default=np.inf)
        estimates = np.concatenate(
            [s.estimates for s in self._slices if s.shift == settled] or [np.empty(0)]
        )
        if len(values) >= count and values[count - 1] > settled:
            goal, margin = values[count - 1], self._errors[count - 1]
        elif crowded == np.inf and settled < 0:
            return just_positive
        else:
            goal, margin = estimates[estimates > settled].min(initial=np.inf), 0.0
        if np.isfinite([settled, goal]).all():
            behind = values[values + self._errors < goal - margin].max(initial=settled)
            behind = max(behind, settled, 0.0 if goal > margin else -np.inf)
            if settled < (shift := goal - _NEAR * (goal - behind)) < crowded:
                return shift
        self._bisections += 1
        return self._between(values.max(initial=settled) if crowded == np.inf else settled, crowded)

    def _between(self, low: float, high: float) -> float:
        """A shift between two, found by ever longer strides since no unit is known."""
        stride = 4.0**self._bisections
        if high == np.inf:
            return low + stride / 40 * max(abs(low), self._typical)
        if low == -np.inf:
            return min(high, 0.0) - stride / 4 * max(-high, self._typical)
        if low < 0 < high:
            return 0.0
        near, far = sorted((abs(low), abs(high)))
        if near > far / 4:
            return (low + high) / 2
        return float(np.sign(low + high) * max(np.sqrt(near * far), far / stride))

    def _quotients(self, vectors: Array) -> Array:
        comm = self._system.comm
        products, squares = (
            dot(comm, vectors, each(a, vectors)) for a in (self._hessian, self._metric)
        )
        return products.diagonal() / squares.diagonal()

    def _visit(self, shift: float, count: int) -> None:
        """Count the eigenvalues below a shift, and find those that are missing and wanted."""
        # Only this factorisation can tell on which side of the shift these lie.
        self._forget(abs(self._known.values - shift) <= self._errors)
        inverse = self._inverse(shift)
        assert inverse.negatives is not None
        piece = _Slice(shift, inverse.negatives)
        warm = not self._slices and shift < 0
        self._slices.append(piece)
        while (missing := self._missing(piece)) or self._proven() < count:
            lacking = count - len(self._known)
            if not 0 <= missing <= max(lacking, 0) + _SURPLUS:
                break
            wanted = len(self._unstable) if warm else max(missing + 1, lacking)
            self._search(piece, inverse, wanted, warm)
            warm = False
            if self._missing(piece) in (0, missing):
                break
        # Seen from afar, a cluster near zero passes for one eigenvalue, unless it is counted out.
        values, missing = self._known.values, self._missing(piece)
        vague = self._errors > _FARTHEST * ACCURACY * abs(values) + self._round_off(self._known)
        vague &= values > (-np.inf if missing else self._settled())
        piece.estimates = np.append(piece.estimates, values[vague])
        self._forget(vague)
        if missing < 0:  # the shift is within round-off of an eigenvalue, or a pair is false
            self._forget(self._known.values < shift)

    def _search(self, piece: _Slice, inverse: Inverse, wanted: int, warm: bool) -> None:
        """One run of the eigensolver."""
        system, metric, shift = self._system, self._metric, piece.shift
        self._runs += 1
        start = system.noise(10 + self._runs) / metric.roots
        if warm:
            start = 1e-3 * start / metric.length(start)
            start += sum(mode / metric.length(mode) for mode in self._unstable)
        if len(self._known) == metric.space.dimension:
            return
        near, estimates = nearest_pairs(
            metric, self._hessian.allowed, inverse, wanted, self._known.vectors, start, warm
        )
        found = Pairs(shift + near.values, near.vectors)
        # Keep only what H and G themselves confirm: a false pair could make up for a skipped one.
        squares = dot(system.comm, found.vectors, each(metric, found.vectors)).diagonal()
        slack = _FARTHEST * ACCURACY**2 * abs(self._known.values).max(initial=0.0)
        slack += self._round_off(found)
        true = abs(self._quotients(found.vectors) - found.values) < 0.01 * abs(near.values) + slack
        true &= abs(squares - 1) < 100 * ACCURACY
        unbroken = found.values < found.values[~true & (near.values > 0)].min(initial=np.inf)
        piece.searched_to = found.values[true & unbroken].max(initial=piece.searched_to)
        piece.estimates = shift + estimates
        found, errors = found[true], (ACCURACY * abs(near.values) + self._round_off(found))[true]
        # Earlier counts at shifts this close to an eigenvalue may have put it on either side.
        self._slices = [
            s for s in self._slices if s is piece or np.all(abs(found.values - s.shift) > errors)
        ]
        order = np.argsort(np.append(self._known.values, found.values), kind="stable")
        self._known, self._errors = self._known + found, np.append(self._errors, errors)[order]

    def _round_off(self, pairs: Pairs) -> Array:
        return self._hessian.round_off(pairs.vectors)

    def _forget(self, which: Array) -> None:
        for value, error in zip(self._known.values[which], self._errors[which], strict=True):
            for piece in self._slices:
                if piece.shift <= value + error:
                    piece.searched_to = min(piece.searched_to, value - error)
        self._known, self._errors = self._known[~which], self._errors[~which]
