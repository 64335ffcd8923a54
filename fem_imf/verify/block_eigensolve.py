"""The lowest eigenpairs of a Hessian without a factorisation, by block generalised Davidson.

No inertia is available, so a skipped eigenvalue is unlikely but not excluded.
"""

import numpy as np

from fem_imf.errors import ConvergenceError
from fem_imf.linalg.eigen.davidson import davidson
from fem_imf.linalg.eigen.graded import graded_davidson
from fem_imf.linalg.eigen.pairs import Pairs, orthonormalize, rayleigh_ritz
from fem_imf.linalg.inverses import Inverse
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.shifted import approximate
from fem_imf.parallel import Array
from fem_imf.points.point import Point
from fem_imf.points.scale import typical_eigenvalue
from fem_imf.verify.slicing import FAILURE


class _Davidson:
    max_iterations, max_runs = 5000, 4  # each further run has a tighter tolerance
    # The eigenvalues may be this much smaller than assumed. The margin also matters in a cluster:
    # the chance of settling on a neighbour of an eigenvalue is the residual over their distance.
    margin = 10.0
    dependent = 0.01  # the squared sine of the angle below which a start vector is dropped


class BlockEigensolve:
    """The spectrum of a point's Hessian from the lowest eigenvalue up, from random vectors.

    Args:
        point: Where the Hessian is taken.
        metric: The metric.
        start: Approximations to the lowest modes, possibly none.
    """

    #: The residual of each pair, relative to the last eigenvalue.
    accuracy = 1e-4

    def __init__(self, point: Point, metric: Metric, start: Array) -> None:
        self._point, self._metric = point, metric
        self._start = orthonormalize(point.system.comm, metric, start, _Davidson.dependent)
        self._inverse = approximate(point.hessian, 0.0, metric)
        self._size = typical_eigenvalue(point.system, point.scale, metric)

    def preconditioner(self) -> Inverse:
        """A positive definite approximation to the inverse Hessian."""
        return self._inverse

    def lowest(self, count: int) -> Pairs:
        """The lowest `count` eigenpairs."""
        system, metric = self._point.system, self._metric
        count = max(count, len(self._start))
        # One extra vector per field, so that the block overlaps a mode of any single field.
        seeds = range(10 + len(self._start), 10 + count + metric.space.fields.count)
        start = np.vstack([self._start, system.probes.soft_noise(self._inverse, metric, seeds)])
        for _ in range(_Davidson.max_runs):
            assumed = self._size
            found = davidson(
                self._point.hessian,
                metric,
                self._inverse,
                start,
                start[:0],
                count=count,
                tolerance=self.accuracy * assumed / _Davidson.margin,
                iterations=_Davidson.max_iterations,
            )
            if found is None:
                raise ConvergenceError(FAILURE)
            # Run again if the computed eigenvalues are far smaller than the tolerance assumed.
            self._size = max(abs(found.values[-1]), 1e-3 * assumed)
            self._start, start = found.vectors, np.vstack([found.vectors, start[count:]])
            if self._size > assumed / _Davidson.margin:
                break
        assert found is not None
        return found


def reweighted_pairs(point: Point, start: Array, count: int) -> Pairs | None:
    """The lowest eigenpairs in the problem's own metric, however unevenly it weights the fields.

    None if they do not converge, or if one is above the Ritz value that the `start` gives. A mode
    is then missing, as it may be when a constraint couples the fields.
    """
    inverse = approximate(point.hessian, 0.0, point.metric)
    noise = point.system.probes.soft_noise(inverse, point.scale.metric, range(count + 1))
    found = graded_davidson(point.hessian, point.metric, inverse, np.vstack([start, noise]), count)
    if found is None:
        return None
    bounds = rayleigh_ritz(point.hessian, point.metric, start)[:count]
    slack = BlockEigensolve.accuracy * abs(bounds.values) + point.hessian.round_off(bounds.vectors)
    return found if np.all(found.values[: len(bounds)] <= bounds.values + slack) else None
