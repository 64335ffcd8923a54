"""Dense searches: whether a case has an answer, and stationary states to analyze."""

import numpy as np

from adversary.generator import Dice
from adversary.seeds import guess


def walk(dense, u, index=None, steps=50):
    """A stationary state and its spectrum, or None.

    This is eigenvector following with `index` modes uphill, or without one Newton's method. Soft
    modes lie along curved valleys, so they move only when the others have settled.
    """
    u = dense.constrained(u)
    for _ in range(steps):
        if u is None or abs(u[dense.dynamic]).max() > dense.reach:
            break
        s = dense.spectrum(u)
        signs = np.where(s.values < 0, -1.0, 1.0)
        if index is not None:
            signs[~s.symmetric] = np.where(np.arange(np.sum(~s.symmetric)) < index, -1, 1)
        amounts = -signs * s.forces / np.maximum(abs(s.values), s.noise)
        amounts[abs(s.values) < 1e-11 + s.noise] = 0
        if index is not None:
            amounts[s.symmetric] = 0
        soft = abs(s.values) < 1e-3
        if abs(s.vectors @ (amounts * ~soft)).max() > 1e-4:
            amounts[soft] = 0
        step = (s.vectors @ amounts).reshape(u.shape)
        size = abs(step).max()
        u = dense.settled(u + step * 0.3 / max(size, 0.3))
        if size < 1e-8 and u is not None:
            return u, s
    return None


def _starts(case, count):
    dice = Dice(case.seed, 1)
    return [case.guess, *(guess(case, dice) for _ in range(count))]


def _uniform(case, value):
    u = np.zeros_like(case.guess)
    u[case.leading] = value
    return u


def stationary_state(dense):
    """A nondegenerate state, of index 2 to 12 if one turns up, or None."""
    case, best = dense.case, None
    starts = [_uniform(case, 0), *(0.5 * u for u in _starts(case, 2))]
    if Dice(case.seed, 2).chance(0.5):
        starts.reverse()
    for start in starts:
        u, s = walk(dense, start, steps=25) or (None, None)
        if u is not None and s.nondegenerate and s.index <= 12:
            if s.index >= 2:
                return u
            if best is None or s.index > best[0]:
                best = s.index, u
    return best and best[1]


def _distinct(dense, a, b):
    """Whether two minima certainly lie on different orbits."""
    if a[1].symmetric.any() and b[1].symmetric.any():
        return abs(dense.evaluate(a[0])[0] - dense.evaluate(b[0])[0]) > 1e-2
    return abs(a[0] - b[0])[dense.dynamic].max() > 1e-2


def has_answer(dense):
    """Whether a nondegenerate state of the index that the task asks for exists.

    Every energy is coercive, so it has a minimum, and a saddle between any two. That settles it,
    unless the search finds such states and all are degenerate.
    """
    case = dense.case
    if case.task == "analyze":
        return True
    starts = _starts(case, 3)
    minima, degenerate = [], False
    for start in [_uniform(case, 1), _uniform(case, -1), *starts, -case.guess]:
        found = walk(dense, start, 0)
        if found and found[1].index == 0:
            if not found[1].nondegenerate:
                degenerate = True
            elif case.task == "minimum":
                return True
            elif all(_distinct(dense, found, other) for other in minima):
                minima.append(found)
    if case.task == "minimum":
        return not degenerate
    degenerate = False
    between = [(minima[0][0] + u) / 2 for u, _ in minima[1:3]]
    for start in [*between, *starts, _uniform(case, -1), _uniform(case, 0)]:
        found = walk(dense, start, 1)
        if found and found[1].index == 1:
            if found[1].nondegenerate:
                return True
            degenerate = True
    return len(minima) > 1 and not degenerate
