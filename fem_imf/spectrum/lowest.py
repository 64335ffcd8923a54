"""The lowest eigenpairs of a Hessian in the problem's metric, with none left out."""

from collections.abc import Callable

import numpy as np

from fem_imf.algebra.eigen import Pairs, all_pairs, lowest_pairs, nearest_pairs, rayleigh_ritz
from fem_imf.algebra.shifted import convexify, factorize
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.spectrum.tracker import soft_noise

#: Given the lowest pairs, how many more are wanted.
type Demand = Callable[[Pairs], int]

_FAILURE = (
    "The eigensolver did not converge. Check that the energy is twice differentiable at this "
    "field, and that it has a gradient term."
)


def lowest(point: Point, more: Demand, unstable: Array) -> Pairs:
    """Eigenpairs from the lowest up, until `more` asks for none.

    Args:
        point: Where the Hessian is taken.
        more: The demand.
        unstable: Approximations to the unstable modes, if a search has left any.
    """
    solve = _by_slicing if point.system.space.direct else _by_blocks
    pairs = solve(point, more, unstable)
    enough = next((n for n in range(1, len(pairs)) if not more(pairs[:n])), len(pairs))
    return pairs[:enough]


def _nothing(point: Point) -> Pairs:
    return Pairs(np.empty(0), np.empty((0, point.system.space.size)))


def _by_slicing(point: Point, more: Demand, unstable: Array) -> Pairs:
    """Shift-and-invert at a few shifts, each checked against the inertia.

    A Krylov method finds the eigenvalues nearest to its shift, and may skip copies of a repeated
    one. The inertia says how many lie below the shift, so both faults show.
    """
    system, hessian, typical = point.system, point.hessian, point.scale.curvature
    known, settled = _nothing(point), -np.inf  # everything below `settled` is known
    searched: list[tuple[float, float]] = []  # intervals in which no distinct value is unknown
    close = max(1e-7, 1e3 * point.scale.precision) * typical
    shift, first_count, seed = -0.5 * typical, 0, 0
    if len(unstable):
        estimate = rayleigh_ritz(hessian, system.gram, unstable).values[0]
        shift, first_count = min(1.1 * estimate, 0.0) - 0.01 * typical, len(unstable)

    def proven() -> Pairs:
        above = known.values[known.values > shift][:1]
        # A positive value needs the shift to be positive too: the inertia proves the index.
        reached = len(above) and any(low <= shift and above[0] <= high for low, high in searched)
        if reached and (above[0] < 0 or shift > 0):
            return known[known.values <= above[0] + close]
        return known[known.values < shift]

    for _ in range(100):
        if system.space.dimension < 2 * (len(known) + more(known)) + 30:
            return all_pairs(hessian, system.gram, _nothing(point).vectors)
        estimates = np.empty(0)
        with factorize(hessian, -shift, system.metric) as inverse:
            assert inverse.negatives is not None
            missing = inverse.negatives - int(np.sum(known.values < shift))
            while 0 <= missing <= more(known) + 8 and (missing or more(proven())):
                count = first_count or max(missing + 1, more(known))
                if system.space.dimension < 2 * (len(known) + count) + 10:
                    return all_pairs(hessian, system.gram, _nothing(point).vectors)
                seed += 1
                start = system.noise(10 + seed)
                if first_count:
                    start = unstable.sum(axis=0) + 1e-3 * start / np.sqrt(
                        dot(system.comm, start, system.space.mass(start))
                    )
                found, estimates = nearest_pairs(
                    hessian,
                    system.gram,
                    inverse,
                    shift,
                    count,
                    known.vectors,
                    start,
                    first_count > 0,
                )
                known += found
                searched.append((shift, found.values.max(initial=shift)))
                before, missing = missing, inverse.negatives - int(np.sum(known.values < shift))
                if missing in (0, before):
                    break
        if missing < 0:  # the shift is within round-off of an eigenvalue
            shift += 10 * close
        elif missing and np.isfinite(settled):
            shift = (settled + shift) / 2
        elif missing:
            shift -= 3 * max(abs(shift), typical)
        elif not more(proven()):
            return proven()
        elif first_count:
            settled, shift = shift, 0.01 * typical
        else:
            settled, shift = shift, _next_shift(known, more, shift, estimates, close, typical)
        first_count = 0
    raise ConvergenceError(_FAILURE)


def _next_shift(
    known: Pairs, more: Demand, shift: float, estimates: Array, close: float, typical: float
) -> float:
    """Just below the last eigenvalue that is wanted, or else the next one to be found."""
    enough = next((n for n in range(1, len(known) + 1) if not more(known[:n])), None)
    ahead = estimates[estimates > shift + close]
    if enough is not None and known.values[enough - 1] > shift:
        goal = known.values[enough - 1]
    elif len(ahead):
        goal = ahead.min()
    else:
        return max(shift, known.values.max(initial=shift)) + 0.1 * max(abs(shift), typical)
    behind = known.values[known.values < goal - close].max(initial=shift)
    return goal - 0.1 * (goal - (max(behind, 0.0) if goal > close else behind))


def _by_blocks(point: Point, more: Demand, unstable: Array) -> Pairs:
    """A preconditioned block solver, whose block grows until it passes the last one wanted."""
    system, scale = point.system, point.scale
    preconditioner, _ = convexify(point.hessian, 0.0)
    pairs = _nothing(point)
    start, count = unstable, max(more(pairs), len(unstable) + 1)
    while True:
        count = min(count, system.space.dimension)
        noise = soft_noise(system, preconditioner, range(10 + len(start), 11 + count))
        found = lowest_pairs(
            point.hessian,
            system.gram,
            preconditioner,
            np.vstack([start, noise]),
            _nothing(point).vectors,
            count=count,
            tolerance=max(1e-4, 100 * scale.precision) * scale.curvature,
            iterations=5000,
        )
        if found is None:
            raise ConvergenceError(_FAILURE)
        if not more(found):
            return found
        start, count = found.vectors, count + max(more(found), count // 2)
