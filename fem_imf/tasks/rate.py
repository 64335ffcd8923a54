"""`kramers_prefactor`: how fast a barrier is crossed."""

from typing import Any

import numpy as np

from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.shifted import factorize
from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError, require_number, warn
from fem_imf.problem.invariants import orbit_volume
from fem_imf.problem.problem import Problem, working_on
from fem_imf.tasks.given import given_state, require_same_mass
from fem_imf.tasks.search import Found


def kramers_prefactor(
    problem: Problem, minimum: Any, saddle: Any, *, temperature: float | None = None
) -> float:
    """Γ₀ in rate = Γ₀ exp(-barrier/ε), for the gradient flow with noise of strength √(2ε).

    In the problem's metric, and with primes leaving out the z translation modes,

        Γ₀ = |λ₁|/(2π) · √(det′ H_minimum / |det′ H_saddle|) · V_saddle/V_minimum · (2πε)^(-Δz/2),

    where V is the volume of a state's distinct translates and Δz = z_saddle - z_minimum. It counts
    this one saddle and its translates, not its mirror images. In 2D and 3D it depends on the mesh.

    Args:
        problem: The problem.
        minimum: The minimum that is left.
        saddle: The transition state.
        temperature: ε. It matters only if Δz ≠ 0; left out, it is then taken as 1 with a warning.

    Raises:
        InputError: A state has the wrong index, an unresolved mode, or a zero mode that is not a
            translation; or the factorisations would not fit in memory.
    """
    epsilon = (
        1.0 if temperature is None else require_number("temperature", temperature, positive=True)
    )
    with working_on(problem):
        require_same_mass(problem, minimum, saddle)
        low = given_state(problem, minimum, "The minimum", 0)
        high = given_state(problem, saddle, "The saddle", 1)
        if high.state.energy <= low.state.energy:
            raise InputError("The saddle is below the minimum. Use descend() to find its minima.")
        ratio = _log_weight(problem, high, "saddle") - _log_weight(problem, low, "minimum")
    extra = high.state.zero_modes - low.state.zero_modes
    if extra and temperature is None:
        warn(
            f"This prefactor is proportional to ε^({-extra}/2), and is given for ε = 1. Pass the "
            "noise's strength as temperature=."
        )
    growth = abs(high.spectrum.physical.values[0])
    return float(growth / (2 * np.pi) * np.exp(ratio - extra / 2 * np.log(2 * np.pi * epsilon)))


def _log_weight(problem: Problem, found: Found, name: str) -> float:
    """log(V / √|det′ H|), up to a constant that all states of the problem share."""
    system, point, spectrum = problem.system, found.point, found.spectrum
    if spectrum.unresolved.any():
        raise InputError(
            f"The {name} has an unresolved eigenvalue, and the prefactor depends on its size. The "
            "formula does not hold for so flat a barrier; widen the interface."
        )
    volume = orbit_volume(problem, point, found.state.zero_modes)
    rows = each(system.gram, spectrum.pairs.vectors[spectrum.symmetric])
    with factorize(point.hessian, 1e-11 * point.scale.stiffness if len(rows) else 0.0) as inverse:
        return np.log(volume) - Restricted(system.comm, inverse, rows).log_determinant / 2
