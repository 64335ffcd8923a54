"""Transitions with no minimum beyond their saddle."""

import numpy as np
import pytest
import ufl
from cases import BRATU_MINIMUM, BRATU_SADDLE, bratu, largest, line, stiff, walls
from pytest import approx
from scipy.optimize import brentq
from ufl import dx

import fem_imf as imf
from fem_imf.guesses.directions import maximum_along_line
from fem_imf.points.user_input import as_point
from fem_imf.problem.problem import working_on


def falls_from_its_saddle(transition):
    energies = transition.path.energies
    top = int(np.argmax(energies))
    assert energies[top] == approx(transition.saddle.energy, rel=1e-12)
    return np.all(np.diff(energies[: top + 1]) > 0) and np.all(np.diff(energies[top:]) < 0)


@pytest.mark.ranks3
def test_every_task_takes_an_energy_that_is_unbounded_below(folder):
    problem, parameter = bratu(line(40))
    beyond = lambda x: 8 * np.sin(np.pi * x[0])  # noqa: E731
    for transition in (
        imf.descend(problem, imf.find_saddle(problem, 0)),
        imf.escape(problem, 0.0),
        imf.find_transition(problem, 0.0, beyond),
    ):
        assert transition.open_ended and falls_from_its_saddle(transition)
        assert [state.energy for state in transition.minima] == [approx(BRATU_MINIMUM)]
        assert transition.barrier == approx(BRATU_SADDLE - BRATU_MINIMUM, rel=1e-5)
    assert "open-ended" in str(transition)
    refined = imf.refine(problem, transition, rtol=1e-8).result
    assert refined.open_ended and refined.barrier == approx(BRATU_SADDLE - BRATU_MINIMUM, rel=2e-8)
    imf.save(transition, folder / "open.h5")
    again = imf.load(problem, folder / "open.h5")
    assert again.open_ended and again.barrier == transition.barrier
    imf.plot(again, folder / "open.png")
    assert imf.follow(problem, transition, parameter, 1.2).barriers[0] == approx(transition.barrier)


def test_a_line_along_which_the_energy_overflows_still_has_its_maximum():
    problem = imf.Problem(line(4), lambda u: (stiff(u) + 50 * u**2 - ufl.exp(u)) * dx)
    with working_on(problem) as system:
        start = as_point(system, 0.01)
        top = maximum_along_line(start, system.probes.uniform, start.scale)
        assert largest(top.point.x) == approx(brentq(lambda u: 100 * u - np.exp(u), 2, 9), rel=0.1)
        assert top.beyond is None


def actuator(pull):
    """A stiff plate on a spring, so that its states are uniform."""
    return imf.Problem(line(6), lambda w: (100 * stiff(w) + w**2 / 2 + pull(w)) * dx)


@pytest.mark.parametrize("load", [0.14, 0.01, 1e-4])
def test_a_path_ends_before_a_pole(load):
    low, top = (
        brentq(lambda w: w * (1 - w) ** 2 - load, *ends) for ends in ((0, 1 / 3), (1 / 3, 1))
    )
    transition = imf.descend(actuator(lambda w: -load / (1 - w)), top)
    assert transition.open_ended and falls_from_its_saddle(transition)
    assert transition.barrier == approx((top**2 - low**2) / 2 - load / (1 - top) + load / (1 - low))
    assert max(largest(field.x.array) for field in transition.path.fields) < 1


def test_a_path_ends_before_a_logarithm_is_undefined():
    transition = imf.descend(actuator(lambda w: 0.16 * ufl.ln(1 - w)), 0.8)
    assert transition.open_ended and transition.barrier == approx(0.3 + 0.16 * np.log(0.25))


def test_a_repulsion_just_before_the_pole_gives_a_minimum():
    problem = actuator(lambda w: -0.1 / (1 - w) + 1e-7 / 3 / (1 - w) ** 3)
    transition = imf.descend(problem, imf.find_saddle(problem, 0.6))
    assert not transition.open_ended
    assert 1 - largest(transition.minima[1].phi.x.array) == approx(1e-3, rel=1e-4)


@pytest.mark.parametrize("quartic", [1e-2, 1e-4])
def test_a_distant_minimum_is_no_open_end(quartic):
    problem = actuator(lambda w: -(w**3) / 3 + quartic * w**4 / 4)
    top, far = np.sort(np.roots([quartic, -1, 1]))
    assert largest(imf.descend(problem, top).minima[1].phi.x.array) == approx(far)


def test_a_minimum_on_the_way_down_is_not_passed():
    """F' = -w (w - 1)(w - 2)(w - 2.2): past a shallow minimum at 2, F falls for ever."""
    energy = -np.polynomial.Polynomial.fromroots([0, 1, 2, 2.2]).integ()
    problem = imf.Problem(
        line(6),
        lambda w: (100 * stiff(w) + sum(c * w**k for k, c in enumerate(energy.coef) if k)) * dx,
    )
    transition = imf.descend(problem, 1.0)
    assert sorted(m.energy for m in transition.minima) == approx(sorted(energy([0.0, 2.0])))


@pytest.mark.slow
def test_a_soap_film_between_rings_collapses():
    """The two catenoids r = a cosh(z/a) have the area π a (1 + a sinh(1/a))."""
    V = line(20)
    problem = imf.Problem(
        V, lambda r: 2 * np.pi * r * ufl.sqrt(1 + r.dx(0) ** 2) * dx, bcs=walls(V, 0.9)
    )
    necks = (
        brentq(lambda a: a * np.cosh(0.5 / a) - 0.9, *ends) for ends in ((0.1, 0.42), (0.42, 1))
    )
    narrow, wide = (np.pi * a * (1 + a * np.sinh(1 / a)) for a in necks)
    transition = imf.escape(problem, 0.9)
    assert transition.open_ended and transition.barrier == approx(narrow - wide, rel=1e-4)
