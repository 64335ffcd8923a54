"""What is wrong with a State, by dense linear algebra."""

from itertools import combinations

import numpy as np
import scipy.linalg

from adversary.dense import EPS

STATIONARY, EIGENVALUE, ENERGY, CONSTRAINT = 1e-5, 1e-3, 1e-7, 1e-8


def faults(dense, state, u):
    """Each thing that is wrong, in words. `u` is the state's field, made dimensionless."""
    case = dense.case
    if not np.isfinite(u).all():
        return ["the field is not finite, or not periodic"]
    found = []
    if (error := abs(u - case.fixed)[~dense.free].max(initial=0)) > CONSTRAINT:
        found.append(f"Dirichlet values are off by {error:.1e}")
    if case.mean is not None and (error := abs(dense.means(u) - case.mean).max()) > CONSTRAINT:
        found.append(f"the mean is off by {error:.1e}")

    energy, magnitude, _, _ = dense.evaluate(u)
    claimed = state.energy / case.energy_unit
    if not abs(claimed - energy) <= ENERGY * (magnitude + 1):
        found.append(f"the energy is {energy:.9g}, not {claimed:.9g}")

    polished, spectrum, moved = newton(dense, u)
    if state.converged != (moved < STATIONARY):
        found.append(f"converged is {state.converged}, but Newton moves the field by {moved:.1e}")
    if moved >= STATIONARY:
        polished, spectrum = u, dense.spectrum(u)
    wanted = {"minimum": 0, "saddle": 1}.get(case.task, state.index)
    if state.index != wanted:
        found.append(f"index {wanted} was asked for, and {state.index} returned")
    found += _index_faults(state, spectrum)

    lowest = state.eigenvalues[0] if len(state.eigenvalues) else np.nan
    slack = 1e-7 if spectrum.symmetric.any() else 0
    if not np.isfinite(lowest):
        found.append("there is no lowest eigenvalue")
    elif all(verdicts := [_misplaced(dense, field, lowest, slack) for field in (u, polished)]):
        found.append(f"the lowest eigenvalue is {verdicts[0]} {lowest:.6g}")
    return found


def newton(dense, u):
    """Where Newton's method leads, the spectrum there, and the largest relative move on the way.

    Symmetry modes are held. An eigenvalue within round-off is held too, unless a force acts on it.
    """
    v, moved = u, 0.0
    sizes = np.maximum(abs(u).max(axis=1, keepdims=True), 1)
    for _ in range(6):
        s = dense.spectrum(v)
        held = s.symmetric | ((abs(s.values) < s.noise) & (abs(s.forces) < s.noise))
        amounts = np.where(held, 0, s.forces) / np.where(s.values == 0, EPS, s.values)
        step = (s.vectors @ amounts).reshape(u.shape)
        v = v - step
        moved = max(moved, abs((v - u) / sizes).max())
        if abs(step).max() < 1e-11 or moved > 0.1:
            break
    return v, s, moved


def _index_faults(state, s):
    symmetric = np.flatnonzero(s.symmetric)
    near = "(dimensionless eigenvalues " + " ".join(f"{value:.1e}" for value in s.values[:4]) + ")"
    if not 0 <= state.zero_modes <= len(symmetric):
        return [f"{state.zero_modes} zero modes, but symmetries give {len(symmetric)} {near}"]
    fitting = []
    for left_out in map(list, combinations(symmetric, state.zero_modes)):
        values, noise = np.delete(s.values, left_out), np.delete(s.noise, left_out)
        if np.sum(values < -noise) <= state.index <= np.sum(values < noise):
            fitting.append(left_out)
    if not fitting:
        count = np.sum(np.delete(s.values, symmetric[: state.zero_modes]) < 0)
        return [f"the index is {count}, not {state.index} {near}"]
    if not any(s.is_faint(left_out) for left_out in fitting):
        return [f"a zero mode is pinned as strongly as an ordinary one {near}"]
    return []


def _misplaced(dense, u, claimed, slack):
    """Where the lowest eigenvalue lies, if not at the claimed one.

    H − σG is definite exactly when σ is below it. Scaled by its own diagonal, that matrix is well
    conditioned in any units. `slack`, in the dimensionless norm, is the error of a zero mode.
    """
    h, gram = dense.evaluate(u)[3], dense.metric()
    z = dense.allowed(dense.norm.diagonal() + abs(claimed) * gram.diagonal())
    for side, word in (-1, "below"), (1, "above"):
        shift = claimed + side * EIGENVALUE * abs(claimed)
        values = scipy.linalg.eigvalsh(z.T @ (h - shift * gram - side * slack * dense.norm) @ z)
        if side * values[0] > 20 * EPS * abs(values).max():
            return word
    return None
