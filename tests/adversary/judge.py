"""What is wrong with a State, by dense linear algebra."""

from itertools import combinations

import numpy as np
import scipy.linalg

from adversary.spectrum import EPS

STATIONARY, EIGENVALUE, ENERGY, CONSTRAINT, MULTIPLIER = 1e-5, 1e-3, 1e-7, 1e-8, 1e-4


def faults(dense, state, u):
    """Each thing that is wrong, in words. `u` is the state's field, made dimensionless."""
    case = dense.case
    if not np.isfinite(u).all():
        return ["the field is not finite, or not periodic"]
    found = []
    if (error := abs(u - case.fixed)[~dense.free].max(initial=0)) > CONSTRAINT:
        found.append(f"Dirichlet values are off by {error:.1e}")
    for name, error in dense.violations(u).items():
        if error > CONSTRAINT:
            found.append(f"{name} is off by {error:.1e}")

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

    multipliers = dense.multipliers(polished)
    if len(state.multipliers) != len(multipliers):
        found.append(f"{len(state.multipliers)} multipliers for {len(multipliers)} integrals")
    for claimed, (true, unit) in zip(state.multipliers, multipliers, strict=False):
        if not abs(claimed / unit - true) <= MULTIPLIER * (abs(true) + 0.1):
            found.append(f"a multiplier is {true:.6g}, not {claimed / unit:.6g}")

    lowest = state.eigenvalues[: dense.eigenvalues]
    slack = 1e-7 if spectrum.symmetric.any() else 0
    if not len(lowest) or not np.isfinite(lowest).all():
        return [*found, "there is no lowest eigenvalue"]
    for k, claimed in enumerate(lowest):
        side = _misplaced(dense, u, k, claimed, slack)
        if side and _misplaced(dense, polished, k, claimed, slack):
            which = ["lowest", "second", "third"][k]
            return [*found, f"the {which} eigenvalue is {side} {claimed:.6g}"]
    return found


def newton(dense, u):
    """Where Newton's method leads, the spectrum there, and the largest relative move on the way.

    Symmetry modes are held. An eigenvalue within round-off is held too, unless a force acts on it.
    """
    v, moved, sizes = dense.settled(u), 0.0, dense.sizes(u)
    if v is None:
        return u, None, np.inf
    for _ in range(6):
        s = dense.spectrum(v)
        held = s.symmetric | ((abs(s.values) < s.noise) & (abs(s.forces) < s.noise))
        amounts = np.where(held, 0, s.forces) / np.where(s.values == 0, EPS, s.values)
        step = (s.vectors @ amounts).reshape(u.shape)
        if (v := dense.settled(v - step)) is None:
            return u, None, np.inf
        moved = max(moved, abs((v - u) / sizes).max())
        if abs(step).max() < 1e-11 or moved > 0.1:
            break
    return v, s, moved


def _index_faults(state, s):
    symmetric = np.flatnonzero(s.symmetric)
    near = "(dimensionless eigenvalues " + " ".join(f"{value:.1e}" for value in s.values[:4]) + ")"
    if not 0 <= state.zero_modes <= len(symmetric):
        return [f"{state.zero_modes} zero modes, but symmetries give {len(symmetric)} {near}"]
    if state.zero_modes < s.exact:
        return [f"{state.zero_modes} zero modes, but exact symmetries give {s.exact} {near}"]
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


def _misplaced(dense, u, k, claimed, slack):
    """Where eigenvalue k, counted from 0, lies if not at the claimed one.

    H − σG has as many negative eigenvalues as the pencil has below σ. Scaled by its own diagonal,
    it is well conditioned in any units. `slack`, in the dimensionless norm, is a zero mode's error.
    """
    h, gram, norm, z = dense.pencil(u, claimed)
    for side, word in (-1, "below"), (1, "above"):
        shift = claimed + side * EIGENVALUE * abs(claimed)
        values = scipy.linalg.eigvalsh(z.T @ (h - shift * gram - side * slack * norm) @ z)
        if side * values[k] > 20 * EPS * abs(values).max():
            return word
    return None
