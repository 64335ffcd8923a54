"""The lowest eigenpairs of a Hessian without a factorisation, by preconditioned block solvers."""

import itertools

import numpy as np
import scipy.linalg

from fem_imf.algebra.eigen import ACCURACY, Pairs, lowest_pairs, orthonormalize
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import approximate
from fem_imf.algebra.sparse import each
from fem_imf.check.slicing import FAILURE
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.scale import curvature

_MOST_ITERATIONS = 5000
_MOST_TIGHTENINGS = 4
_SETTLED = 1e-7  # the relative fall in an iteration at which an eigenvalue has converged
_GUARD = 1e-5  # the same, for the first that is not wanted
_DISTINCT = 0.01  # the squared sine of the angle at which two starts count as one
_RESTART = 8  # basis vectors for each pair and field


class Blocks:
    """The spectrum of a point's Hessian from the lowest eigenvalue up, from random vectors.

    Args:
        point: Where the Hessian is taken.
        metric: The metric.
        start: Approximations to the lowest modes, if there are any at hand.
    """

    #: The residual of each pair, relative to the last eigenvalue.
    accuracy = 1e-4

    def __init__(self, point: Point, metric: Metric, start: Array) -> None:
        self._point, self._metric = point, metric
        self._start = orthonormalize(point.system.comm, metric, start, _DISTINCT)
        self._inverse = approximate(point.hessian, 0.0, metric)
        self._size = curvature(point.system, point.scale, metric)

    def preconditioner(self) -> Inverse:
        """A positive definite stand-in for the Hessian's inverse."""
        return self._inverse

    def lowest(self, count: int) -> Pairs:
        """The lowest `count` eigenpairs."""
        system, metric = self._point.system, self._metric
        count = max(count, len(self._start))
        # A spare vector for each field, so that a mode of any one of them has a start.
        seeds = range(10 + len(self._start), 10 + count + metric.space.fields.count)
        start = np.vstack([self._start, system.soft_noise(self._inverse, metric, seeds)])
        for _ in range(_MOST_TIGHTENINGS):
            assumed = self._size
            found = lowest_pairs(
                self._point.hessian,
                metric,
                self._inverse,
                start,
                start[:0],
                count=count,
                tolerance=self.accuracy * assumed,
                iterations=_MOST_ITERATIONS,
            )
            if found is None:
                raise ConvergenceError(FAILURE)
            # The residual is judged against the eigenvalues that came out, not the expected ones.
            self._size = max(abs(found.values[-1]), 1e-3 * assumed)
            self._start, start = found.vectors, np.vstack([found.vectors, start[count:]])
            if self._size > assumed / 10:
                break
        assert found is not None
        return found


def _graded_eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenpairs of a matrix D C D, each to its own digits for any diagonal D, by Jacobi's SVD."""
    sizes, left, right, scaling, *_ = scipy.linalg.lapack.dgejsv(
        (matrix + matrix.T) / 2, joba=2, jobr=0, jobp=0
    )
    return np.copysign(sizes * scaling[0] / scaling[1], np.sum(left * right, axis=0)), right


def reweighted_pairs(point: Point, metric: Metric, start: Array, count: int) -> Pairs:
    """The lowest eigenpairs in a metric that weighs the fields many decades apart.

    SLEPc's block solvers mix the fields in their bases, and lose the small eigenvalues in the
    round-off of the large. This is Davidson's method with each basis vector in one field, so that
    the projected matrix is graded.
    """
    system, hessian = point.system, point.hessian
    inverse, basis = approximate(hessian, 0.0, metric), _BasisByField(hessian, metric)
    block = np.vstack([start, system.soft_noise(inverse, point.scale.metric, range(count + 1))])
    before = np.full(count + 1, np.inf)
    for _ in range(_MOST_ITERATIONS // 10):
        basis.extend(block)
        values, mix = _graded_eigh(dot(system.comm, basis.vectors, basis.images))
        lowest = np.argsort(values)[: count + 1]
        values, mix = values[lowest], mix[:, lowest].T
        pairs = Pairs(values, mix @ basis.vectors)
        allowed = _SETTLED * abs(values) + hessian.round_off(pairs.vectors)
        # One more pair has to settle too, or it might yet sink below the last that is wanted.
        allowed[count:] += _GUARD * abs(values[count:])
        if np.all(before[: len(values)] - values <= allowed):
            return pairs[:count]
        residuals = mix @ basis.images - values[:, None] * (mix @ basis.rows)
        before[: len(values)], block = values, each(inverse, residuals)
        if len(basis.vectors) > _RESTART * len(values) * metric.space.fields.count:
            basis, block = _BasisByField(hessian, metric), np.vstack([pairs.vectors, block])
    raise ConvergenceError(FAILURE)


class _BasisByField:
    """G-orthonormal vectors that each lie in one field, with H and G applied to them."""

    def __init__(self, hessian: Operator, metric: Metric) -> None:
        self._hessian, self._metric = hessian, metric
        self.vectors = self.images = self.rows = np.empty((0, metric.space.size))

    def extend(self, block: Array) -> None:
        """Add what is new in each field of each vector."""
        space, diagonal = self._metric.space, self._metric.diagonal
        for vector, field in itertools.product(block, range(space.fields.count)):
            part = space.fields.only(field, vector)
            size = dot(space.comm, part**2, diagonal)
            for _ in range(2):
                part = self._hessian.allowed.project(
                    part - dot(space.comm, self.rows, part) @ self.vectors
                )
            if dot(space.comm, part**2, diagonal) > ACCURACY**2 * size > 0:
                row = self._metric(part)
                length = np.sqrt(dot(space.comm, part, row))
                self.vectors = np.vstack([self.vectors, part / length])
                self.rows = np.vstack([self.rows, row / length])
                self.images = np.vstack([self.images, self._hessian(part / length)])
