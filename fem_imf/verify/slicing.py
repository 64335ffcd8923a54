"""The lowest eigenpairs of H v = λ G v by spectrum slicing: shift-and-invert with inertia counts.

A Krylov method finds the eigenvalues nearest to its shift σ, which need not be the lowest, and may
skip copies of a repeated one. By Sylvester's law of inertia, an LDLᵀ factorisation of H − σG
counts the eigenvalues below σ, which exposes both faults. The choice of shifts affects only cost.

Source: Bai et al. (editors), Templates for the Solution of Algebraic Eigenvalue Problems,
"Spectral Transformation" and "Storage and Work".
"""

from dataclasses import dataclass, field

import numpy as np

from fem_imf.errors import ConvergenceError
from fem_imf.linalg.eigen.davidson import davidson
from fem_imf.linalg.eigen.krylov_schur import shift_and_invert
from fem_imf.linalg.eigen.pairs import Pairs
from fem_imf.linalg.eigen.slepc import ACCURACY
from fem_imf.linalg.inverses import Factors, Inverse
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.shifted import approximate, factorize, factorizes
from fem_imf.linalg.sparse import LinearMap, each
from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point
from fem_imf.points.scale import typical_eigenvalue

FAILURE = (
    "The eigensolver did not converge. Check that the energy is twice differentiable at this "
    "field, and that it has a gradient term."
)


class _Slicing:
    max_shifts, max_davidson_iterations = 100, 60
    max_unwanted = 8  # with more unwanted eigenvalues below a shift, another shift is cheaper
    offset = 0.1  # of the spectral gap: the distance of a shift from its target eigenvalue
    max_distance = 100.0  # from the shift, in its own size: an eigenvalue then keeps four digits


@dataclass
class _Slice:
    """The results at one shift.

    Attributes:
        shift: The shift.
        negatives: The number of eigenvalues below it.
        searched_to: From the shift up to here, no distinct eigenvalue is unknown.
        estimates: Ritz values that have not converged.
    """

    shift: float
    negatives: int
    searched_to: float = -np.inf
    estimates: Array = field(default_factory=lambda: np.empty(0))


class SpectrumSlicing:
    """The spectrum of a point's Hessian, from the lowest eigenvalue up.

    Args:
        point: Where the Hessian is taken.
        metric: The metric.
        unstable: Approximations to the unstable modes, possibly none.
        factors: Holds the factorisation.
        rough: How many eigenvalues near zero may be counted without being resolved.
    """

    accuracy = ACCURACY

    def __init__(
        self, point: Point, metric: Metric, unstable: Array, factors: Factors, rough: float = np.inf
    ) -> None:
        self._system, self._hessian, self._metric = point.system, point.hessian, metric
        self._unstable, self._factors, self._rough = unstable, factors, rough
        self._typical = typical_eigenvalue(point.system, point.scale, metric)
        self._known, self._errors = Pairs.none(metric.space), np.empty(0)
        self._slices: list[_Slice] = []
        self._factorized_at, self._runs, self._bisections = np.nan, 0, 0
        if len(unstable) and not factorizes(self._hessian):
            self._start_without_factors()

    def _start_without_factors(self) -> None:
        """Converge the unstable modes by Davidson's method, which saves one factorisation."""
        hessian, metric, start = self._hessian, self._metric, self._unstable
        size = -self._quotients(start).max()
        if not size > _Slicing.offset * self._typical:
            return
        found = davidson(
            hessian,
            metric,
            approximate(hessian, size, metric),
            start,
            start[:0],
            count=len(start),
            tolerance=ACCURACY * size,
            iterations=_Slicing.max_davidson_iterations,
        )
        if found is not None and found.values[-1] < 0:
            self._known, self._unstable = found, start[:0]
            self._errors = ACCURACY * abs(found.values) + self._round_off(found)

    def lowest(self, count: int) -> Pairs:
        """At least `count` eigenpairs, with none left out below the last."""
        self._bisections = 0
        for _ in range(_Slicing.max_shifts):
            if self._proven() >= count:
                return self._known[: self._proven()]
            self._slice_at(self._next_shift(count), count)
        raise ConvergenceError(FAILURE)

    def preconditioner(self) -> Inverse:
        """An inverse that is positive definite on the orthogonal complement of the lowest pairs."""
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
        """How many of the known pairs are proven to be the lowest."""
        values, settled = self._known.values, self._settled()
        below = int(np.sum(values < settled))
        # Only the inertia at a non-negative shift proves that the next eigenvalue is positive.
        if below == len(values) or settled < 0 < values[below]:
            return below
        if not any(s.shift <= settled and values[below] <= s.searched_to for s in self._slices):
            return below
        return int(np.sum(values - self._errors <= values[below] + self._errors[below]))

    def _next_shift(self, count: int) -> float:
        values, settled, just_positive = self._known.values, self._settled(), 0.01 * self._typical
        if not self._slices:
            lowest = self._quotients(self._unstable).min(initial=0.0)
            clearly_negative = -lowest > _Slicing.offset * just_positive
            return (1 + _Slicing.offset) * lowest if clearly_negative else just_positive
        upper = min((s.shift for s in self._slices if s.shift > settled), default=np.inf)
        estimates = np.array([e for s in self._slices if s.shift == settled for e in s.estimates])
        if len(values) >= count and values[count - 1] > settled:
            goal, margin = values[count - 1], self._errors[count - 1]
        elif upper == np.inf and settled < 0:
            return just_positive
        else:
            goal, margin = estimates[estimates > settled].min(initial=np.inf), 0.0
        if np.isfinite([settled, goal]).all():
            previous = values[values + self._errors < goal - margin].max(initial=settled)
            previous = max(previous, settled, 0.0 if goal > margin else -np.inf)
            if settled < (shift := goal - _Slicing.offset * (goal - previous)) < upper:
                return shift
        self._bisections += 1
        return self._between(values.max(initial=settled) if upper == np.inf else settled, upper)

    def _between(self, low: float, high: float) -> float:
        """A shift between two bounds. Steps grow geometrically, as their scale is unknown."""
        growth = 4.0**self._bisections
        if high == np.inf:
            return low + growth / 40 * max(abs(low), self._typical)
        if low == -np.inf:
            return min(high, 0.0) - growth / 4 * max(-high, self._typical)
        if low < 0 < high:
            return 0.0
        near, far = sorted((abs(low), abs(high)))
        if near > far / 4:
            return (low + high) / 2
        return float(np.sign(low + high) * max(np.sqrt(near * far), far / growth))

    def _quotients(self, vectors: Array) -> Array:
        """The Rayleigh quotient of each vector."""
        return self._squares(self._hessian, vectors) / self._squares(self._metric, vectors)

    def _squares(self, operator: LinearMap, vectors: Array) -> Array:
        return dot(self._system.comm, vectors, each(operator, vectors)).diagonal()

    def _slice_at(self, shift: float, count: int) -> None:
        """Count the eigenvalues below a shift, and find those that are missing and wanted."""
        # Only this factorisation can tell on which side of the shift these lie.
        self._discard(abs(self._known.values - shift) <= self._errors)
        inverse = self._inverse(shift)
        assert inverse.negatives is not None
        piece = _Slice(shift, inverse.negatives)
        warm = not self._slices and shift < 0
        self._slices.append(piece)
        while (missing := self._missing(piece)) or self._proven() < count:
            lacking = count - len(self._known)
            if not 0 <= missing <= max(lacking, 0) + _Slicing.max_unwanted:
                break
            wanted = len(self._unstable) if warm else max(missing + 1, lacking)
            self._search(piece, inverse, wanted, warm)
            warm = False
            if self._missing(piece) in (0, missing):
                break
        # A distant shift cannot resolve a cluster near zero, unless the inertia confirms it.
        values, missing = self._known.values, self._missing(piece)
        bound = _Slicing.max_distance * ACCURACY * abs(values) + self._round_off(self._known)
        inaccurate = self._errors > bound
        if not missing and inaccurate.sum() <= self._rough:
            inaccurate &= values > self._settled()
        piece.estimates = np.append(piece.estimates, values[inaccurate])
        self._discard(inaccurate)
        if missing < 0:  # the shift is within round-off of an eigenvalue, or a pair is spurious
            self._discard(self._known.values < shift)

    def _search(self, piece: _Slice, inverse: Inverse, wanted: int, warm: bool) -> None:
        """One run of Krylov–Schur at a shift, with the known pairs deflated."""
        system, metric, shift = self._system, self._metric, piece.shift
        self._runs += 1
        start = system.probes.noise(10 + self._runs) / metric.roots
        if warm:
            start = 1e-3 * start / metric.length(start)
            start += sum(mode / metric.length(mode) for mode in self._unstable)
        if len(self._known) == self._hessian.allowed.dimension:
            return
        near, estimates = shift_and_invert(
            metric, self._hessian.allowed, inverse, wanted, self._known.vectors, start, warm
        )
        found = Pairs(shift + near.values, near.vectors)
        # Confirm each pair by its Rayleigh quotient: a spurious one could mask a skipped one.
        squares = self._squares(metric, found.vectors)
        slack = _Slicing.max_distance * ACCURACY**2 * abs(self._known.values).max(initial=0.0)
        slack += self._round_off(found)
        valid = abs(self._quotients(found.vectors) - found.values) < 0.01 * abs(near.values) + slack
        valid &= abs(squares - 1) < 100 * ACCURACY
        unbroken = found.values < found.values[~valid & (near.values > 0)].min(initial=np.inf)
        piece.searched_to = found.values[valid & unbroken].max(initial=piece.searched_to)
        piece.estimates = shift + estimates
        found, errors = found[valid], (ACCURACY * abs(near.values) + self._round_off(found))[valid]
        # Earlier counts at shifts this close to an eigenvalue may have put it on either side.
        self._slices = [
            s for s in self._slices if s is piece or np.all(abs(found.values - s.shift) > errors)
        ]
        order = np.argsort(np.append(self._known.values, found.values), kind="stable")
        self._known, self._errors = self._known + found, np.append(self._errors, errors)[order]

    def _round_off(self, pairs: Pairs) -> Array:
        return self._hessian.round_off(pairs.vectors)

    def _discard(self, which: Array) -> None:
        for value, error in zip(self._known.values[which], self._errors[which], strict=True):
            for piece in self._slices:
                if piece.shift <= value + error:
                    piece.searched_to = min(piece.searched_to, value - error)
        self._known, self._errors = self._known[~which], self._errors[~which]
