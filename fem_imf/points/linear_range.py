"""The size of a perturbation at which a response stops being linear.

It is found by a bracketing secant search in log–log, on the Taylor remainder of the response.
"""

from collections.abc import Callable

import numpy as np


class Bracketing:
    """The parameters of the search."""

    nonlinearity, slack = 0.7, 2.5  # remainder over linear response, and to within what factor
    negligible = 0.01  # a nonlinearity below this that fades again was round-off
    growth = 1e5  # of a probe that meets only round-off; it is raised to ever higher powers
    min_size, max_size, max_probes = 1e-30, 1e30, 20


def linear_range(
    remainder: Callable[[float], float], start: float, size: float, *, expand: bool
) -> float:
    """The least |t| at which a remainder is of order one; 0 if it never is.

    Args:
        remainder: The nonlinear part of the response to a perturbation t, over the linear part.
        start: The first t to try.
        size: The size of the field, or of its next step. It is the answer at a kink.
        expand: Whether to go on to a far larger t, if the remainder is lost in round-off.
    """
    t, expansions, below, above = max(start, Bracketing.min_size), 0, (0.0, 0.0), (np.inf, np.inf)
    for _ in range(Bracketing.max_probes):
        ratio = remainder(t) / Bracketing.nonlinearity
        if ratio or not expansions:
            ratio = max(ratio, remainder(-t) / Bracketing.nonlinearity)
        if 1 / Bracketing.slack < ratio < Bracketing.slack:
            return t / ratio ** (2 / 3)
        if ratio < 1 and above[0] == np.inf:
            if ratio < 1.2 * below[1]:  # it has stopped growing
                faded = 10 * ratio < below[1] < Bracketing.negligible
                if below[1] > 1e-3 and not faded:  # the nonlinearity has saturated
                    return below[0]
                ratio, below = 0.0, (0.0, 0.0)  # that was round-off, or a solver's error
            expansions += not ratio
            if t > Bracketing.max_size or (expansions and not expand):
                return 0.0
        below, above = ((t, ratio), above) if ratio < 1 else (below, (t, ratio))
        if above[0] < 1.5 * below[0]:
            break
        t = _next_size(below, above, Bracketing.growth**expansions)
        if t < 1e-12 * size:  # a kink: the response is linear on no scale
            return size
    return below[0] if above[0] < np.inf else 0.0


def _next_size(below: tuple[float, float], above: tuple[float, float], growth: float) -> float:
    """Where a power law through the (size, ratio) on either side would give a ratio of one."""
    (low, small), (high, large) = below, above
    if high == np.inf:
        return low * (min(small ** (-2 / 3), Bracketing.growth) if small else growth)
    if not small:
        lower = high * (max(large**-0.5, 1 / Bracketing.growth**2) if large < np.inf else 1e-2)
        return lower if lower > low and (large < np.inf or not low) else float(np.sqrt(low * high))
    place = np.log(small) / np.log(small / large) if large < np.inf else 0.5
    return float(low * (high / low) ** np.clip(place, 0.1, 0.9))
