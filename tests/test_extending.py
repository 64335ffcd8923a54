"""A term, a constraint, a method and a metric come in from outside, with no change to the package.

The first three are the examples of docs/architecture.md.
"""

import re
import sys
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytest
from cases import COMM, GAMG, LAYER_ON_5, ROOT, allen_cahn, double_well, line, stiff
from ufl import dx

import fem_imf as imf
from fem_imf.linalg.metric import Metric

pytestmark = pytest.mark.ranks3
examples = sys.modules["examples"] = ModuleType("examples")
for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S):
    exec(block, vars(examples))


def screened_well(u):
    return (double_well(u) + 0.1 * u * examples.screened(u)) * dx


def test_a_term_with_two_values_of_its_parameter_is_two_terms():
    def energy(u):
        return screened_well(u) + 0.2 * u * examples.screened(u, 2.0) * dx

    squares = (np.arange(4) / 2) ** 2
    values = squares - 1 + 0.2 / (1 + squares) + 0.4 / (1 + 4 * squares)
    state = imf.analyze(imf.Problem(line(60, 2, 2 * np.pi), energy), 0.0, modes=4)
    assert state.eigenvalues == pytest.approx(np.sort(values), rel=1e-4)


@pytest.mark.parametrize("options", [None, GAMG])
@pytest.mark.parametrize("metric", ["L2", "H-1"])
def test_a_new_term_has_its_symbol_for_a_spectrum(metric, options):
    problem = imf.Problem(
        line(60, 2, 2 * np.pi), screened_well, metric=metric, petsc_options=options
    )
    squares = (np.arange(metric == "H-1", 9) / 2) ** 2
    values = np.sort((squares - 1 + 0.2 / (1 + squares)) * (squares if metric == "H-1" else 1))
    state = imf.analyze(problem, 0.0, modes=4)
    assert state.eigenvalues == pytest.approx(values[:4], rel=1e-4)
    assert state.index == np.sum(values < 0)


def test_a_new_term_serves_transitions_rates_and_refinement():
    """The line is so short that the saddle is φ = 0. At the minima, φ² = 0.8."""
    problem = imf.Problem(line(100, 2), screened_well)
    transition = imf.find_transition(problem, -1.0, 1.0)
    assert transition.barrier == pytest.approx(0.8**2 / 4)
    squares = (np.pi * np.arange(200_000)) ** 2
    top = squares - 1 + 0.2 / (1 + squares)
    expected = 0.8 / (2 * np.pi) * np.sqrt(np.prod((top + 2.4) / abs(top)))
    rate = imf.kramers_prefactor(problem, transition.minima[0], transition.saddle)
    assert rate == pytest.approx(expected, rel=1e-3)
    assert imf.estimate_error(problem, transition) == pytest.approx(0, abs=1e-10)


def test_a_new_constraint_gives_the_reduced_problem():
    """On a + b = 1 this is the double well in a - b, and the metric is half of that field's."""

    def energy(q):
        return (stiff(q[0]) * 2 + stiff(q[1]) * 2 + (1 - (q[0] - q[1]) ** 2) ** 2 / 4) * dx

    problem = imf.Problem(line(50, 2, 5.0, (2,)), energy, constraints=[examples.SumToOne()])
    transition = imf.find_transition(problem, (1.0, 0.0), (0.0, 1.0))
    assert transition.barrier == pytest.approx(LAYER_ON_5, abs=1e-6)
    reduced = imf.find_saddle(allen_cahn(1.0, 5.0, 50), lambda x: x[0] - 2.5)
    assert transition.saddle.eigenvalues[0] == pytest.approx(2 * reduced.eigenvalues[0], rel=1e-5)
    refined = imf.refine(problem, transition.saddle, rtol=1e-8)
    assert refined.result.energy == pytest.approx(LAYER_ON_5, abs=2e-8)


def test_a_new_method_gets_the_outer_loop():
    method = examples.ModeFollowing()
    saddle = imf.find_saddle(allen_cahn(1.0, 5.0, 50), lambda x: np.tanh(x[0] - 2.3), method=method)
    assert (saddle.energy, saddle.index) == (pytest.approx(LAYER_ON_5, abs=1e-6), 1)
    assert saddle.settings["method"] == "ModeFollowing(damping=0.5)"


@dataclass(frozen=True, eq=False)
class Degenerate(Metric):
    """L² with the mobility 3 - 2 max φ²: 3 at the saddle, and 1 at the minima."""

    def at(self, x, local):
        square = max(COMM.allgather(np.max(x**2, initial=0.0)))
        return Metric(self.space, self.weights / max(3 - 2 * square, 0.5))


def test_the_metric_may_depend_on_the_point():
    plain, problem = allen_cahn(cells=10), allen_cahn(cells=10)
    problem.system.varying_metric = Degenerate(problem.system.space, np.ones(1))
    for state, mobility in ((0.0, 3.0), (1.0, 1.0)):
        expected = mobility * imf.analyze(plain, state).eigenvalues
        assert imf.analyze(problem, state).eigenvalues == pytest.approx(expected)
    assert imf.find_transition(problem, -1.0, 1.0).barrier == pytest.approx(0.25)
    rates = [imf.kramers_prefactor(each, 1.0, 0.0) for each in (problem, plain)]
    assert rates[0] == pytest.approx(3 * rates[1])  # only the mobility at the saddle counts
