"""`kramers_prefactor`: how fast a barrier is crossed."""

from typing import Any

import numpy as np

from fem_imf.algebra.eigen import orthonormalize
from fem_imf.algebra.inverse import Restricted
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import factorize
from fem_imf.algebra.sparse import each
from fem_imf.algebra.tangent import Tangent
from fem_imf.check.orbit import spans
from fem_imf.check.volume import orbit_volume
from fem_imf.errors import InputError, require_number, warn
from fem_imf.problem.problem import Problem, working_on
from fem_imf.tasks.given import given_state, require_same_mass
from fem_imf.tasks.search import CriticalPoint

_SHIFT = 1e-11  # of a typical eigenvalue: it keeps a zero mode from making a zero pivot


def kramers_prefactor(
    problem: Problem, minimum: Any, saddle: Any, *, temperature: float | None = None
) -> float:
    """Γ₀ in rate = Γ₀ exp(-barrier/ε), for the gradient flow with noise of strength √(2ε).

    In the problem's metric, and with primes leaving out the z zero modes,

        Γ₀ = |λ₁|/(2π) · √(det′ H_minimum / |det′ H_saddle|) · V_saddle/V_minimum · (2πε)^(-Δz/2),

    where V is the volume of a state's distinct copies under the continuous symmetries, and
    Δz = z_saddle - z_minimum. It counts this one saddle and those copies, not its mirror images.
    H is the Hessian on the constraints, with the fields without dynamics eliminated. In 2D and 3D
    Γ₀ depends on the mesh.

    Args:
        problem: The problem.
        minimum: The minimum that is left.
        saddle: The transition state.
        temperature: ε. It matters only if Δz ≠ 0; left out, it is then taken as 1 with a warning.

    Raises:
        InputError: A state has the wrong index, an unresolved mode, or zero modes of a symmetry
            whose volume is not known; or the factorisations would not fit in memory.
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
        for found, name in ((low, "minimum"), (high, "saddle")):
            _require_harmonic(problem, found, name)
        hessians = low.point.hessian, high.point.hessian
        # A determinant's constant depends on the shape of the mixed system, so both get one shape.
        if len({(h.uniform, h.uniform and bool(h.bending)) for h in hessians}) > 1:
            hessians = hessians[0].general(), hessians[1].general()
        ratio = _log_weight(problem, high, hessians[1]) - _log_weight(problem, low, hessians[0])
        growth = _growth_rate(problem, high)
    extra = high.state.zero_modes - low.state.zero_modes
    if extra and temperature is None:
        warn(
            f"This prefactor is proportional to ε^({-extra}/2), and is given for ε = 1. Pass the "
            "noise's strength as temperature=."
        )
    return float(growth / (2 * np.pi) * np.exp(ratio - extra / 2 * np.log(2 * np.pi * epsilon)))


def _require_harmonic(problem: Problem, found: CriticalPoint, name: str) -> None:
    """Refuse a state whose eigenvalues are not all known, and pass on the check's other doubts."""
    if found.verdict.unresolved.any():
        raise InputError(
            f"The {name} has an unresolved eigenvalue, and the prefactor depends on its size. The "
            "formula does not hold for so flat a barrier; widen the interface."
        )
    found.verdict.warn()
    if len(problem.symmetries.generators(found.point, found.point.scale)) > found.state.zero_modes:
        warn(
            f"A symmetry of the {name} is pinned or broken, so the prefactor counts this one place "
            "of it and not the others. If the mesh is the cause, refine it."
        )


def _growth_rate(problem: Problem, saddle: CriticalPoint) -> float:
    """|λ₁|, passing over a symmetry mode that the problem's metric puts below it."""
    verdict, free_values = saddle.verdict, problem.system.constraints.free_values
    symmetric = verdict.pairs.vectors[verdict.symmetric]
    return next(
        abs(value)
        for value, mode in zip(saddle.state.eigenvalues, saddle.state.modes, strict=True)
        if not spans(verdict.metric, symmetric, free_values(mode.x.array)[None])
    )


def _log_weight(problem: Problem, found: CriticalPoint, hessian: Operator) -> float:
    """log(V / √|det′ H|), up to a constant that all states of the problem share."""
    system, scale, verdict = problem.system, found.point.scale, found.verdict
    zero_modes = verdict.pairs.vectors[verdict.symmetric]
    volume = orbit_volume(problem, found.point, zero_modes)
    rows = each(system.metric, orthonormalize(system.comm, system.metric, zero_modes))
    with factorize(hessian, _SHIFT * scale.stiffness * bool(len(rows)), scale.metric) as inverse:
        logarithm = Restricted(system.comm, inverse, rows).log_determinant
    if hessian.eliminated is not None:
        with hessian.eliminated.factorized() as inverse:
            logarithm -= inverse.log_determinant
    if hessian.tangent is not None:  # the metric's own determinant then differs between states
        logarithm -= _log_of_metric(system.metric, hessian.tangent)
    return np.log(volume) - logarithm / 2


def _log_of_metric(metric: Metric, tangent: Tangent) -> float:
    nothing = Operator(metric.space, 0 * metric.space.layout.mass, tangent=tangent)
    with factorize(nothing, 1.0, metric) as inverse:
        return inverse.log_determinant
