"""A slice of the random problems of `adversary`, and checks that its judge can say no."""

from dataclasses import replace

import numpy as np
import pytest
from adversary import Trial, trial

# All families and tasks, on six compiled energies. A change to the generator calls for new ones.
SEEDS = [
    *[2, 6, 8, 17, 27, 46, 54, 62, 71, 95, 109, 120, 172],
    *[207, 323, 348, 397, 403, 416, 418, 513, 1564, 4364, 6026, 100390, 100568],
]
SADDLE, MINIMUM_WITH_A_ZERO_MODE, CONSERVED = 71, 237, 403


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.every_variant
def test_a_random_problem_is_solved(seed):
    outcome = trial(seed)
    excused = not outcome.has_answer and outcome.verdict in ("warned", "failed")
    assert outcome.verdict == "right" or excused, str(outcome)


@pytest.fixture(scope="module", params=[SADDLE, MINIMUM_WITH_A_ZERO_MODE, CONSERVED])
def solved(request):
    attempt = Trial(request.param)
    state = attempt.solve()
    assert attempt.faults(state) == []
    return attempt, state


def complaint(solved, **changes):
    attempt, state = solved
    return "; ".join(attempt.faults(replace(state, **changes)))


def test_the_judge_rejects_a_wrong_index(solved):
    assert "the index is" in complaint(solved, index=solved[1].index + 1)


def test_the_judge_rejects_a_zero_mode_too_many(solved):
    assert "zero modes" in complaint(solved, zero_modes=solved[1].zero_modes + 1)


def test_the_judge_rejects_a_perturbed_field(solved):
    attempt, state = solved
    phi = state.phi.copy()
    phi.x.array[:] *= 1 + 1e-4
    assert "Newton moves" in complaint(solved, phi=phi)
    assert ("the mean is off" in complaint(solved, phi=phi)) == (attempt.case.mean is not None)


def test_the_judge_rejects_a_false_denial_of_convergence(solved):
    assert "converged is False" in complaint(solved, converged=False)


def test_the_judge_rejects_a_wrong_energy(solved):
    assert "the energy is" in complaint(solved, energy=solved[1].energy + 1e-5)


@pytest.mark.parametrize(("sign", "side"), [(1, "below"), (-1, "above")])
def test_the_judge_rejects_a_wrong_eigenvalue(solved, sign, side):
    values = solved[1].eigenvalues
    spoiled = values + sign * (3e-3 * np.abs(values) + 1e-5)
    assert f"eigenvalue is {side}" in complaint(solved, eigenvalues=spoiled)
