"""Multi-phase fields on the Gibbs simplex, with an obstacle potential between each pair."""

import numpy as np
import pytest
from cases import GAMG, along_line, held, line, stiff, walls
from pytest import approx
from scipy.optimize import minimize
from ufl import dx

import fem_imf as imf
from fem_imf.points.user_input import as_point


def three_phases(V, tensions=(2, 0.5, 2), gains=(1, 0.25), **settings):
    def energy(p):
        pairs = zip(tensions, [p[0] * p[1], p[0] * p[2], p[1] * p[2]], strict=True)
        bulk = sum(w * pair for w, pair in pairs) - gains[0] * p[1] - gains[1] * p[2]
        return (2 * stiff(p) + bulk) * dx

    return imf.Problem(V, energy, constraints=[imf.Simplex()], **settings)


def test_a_guess_is_moved_to_the_nearest_fractions():
    problem = three_phases(line(3, 1, shape=(3,)))
    for guess in np.random.default_rng(0).normal(0.3, 0.7, size=(8, 3)):
        nearest = minimize(
            lambda p, guess=guess: np.sum((p - guess) ** 2),
            np.ones(3) / 3,
            bounds=[(0, None)] * 3,
            constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
            tol=1e-14,
        ).x
        problem.system.refresh()
        point = as_point(problem.system, tuple(guess))
        assert along_line(point.function())[0] == approx(nearest, abs=1e-6)


@pytest.mark.ranks3
@pytest.mark.parametrize("options", [None, GAMG], ids=["direct", "iterative"])
@pytest.mark.parametrize("method", [None, imf.Accelerated()], ids=["default", "newton"])
def test_a_nucleus_of_one_phase_leaves_the_third_out(method, options):
    def guess(x):
        bump = 0.5 * np.exp(-(x[0] ** 2) / 12)
        return np.array([1 - bump, 0 * bump, bump])

    problem = three_phases(line(120, 1, 9.0, (3,)), petsc_options=options)
    saddle = imf.find_saddle(problem, guess, method=method)
    fractions = along_line(saddle.phi)
    assert saddle.energy == approx(np.pi / 16, rel=1e-3)
    assert saddle.eigenvalues[0] == approx(-3 / 8, rel=0.02)
    assert fractions.sum(axis=1) == approx(1, abs=1e-14)
    assert not fractions[:, 1].any()


def steinbach(cells, drive):
    """No gradient is squared, so the Hessian's diagonal blocks are zero."""

    def energy(p):
        interface = 4 * (p[0] * p[1] - p[0].dx(0) * p[1].dx(0) / np.pi**2)
        return (interface - drive * p[1]) * dx

    return imf.Problem(line(cells, 1, 3.0, (2,)), energy, constraints=[imf.Simplex()])


def test_gradient_terms_that_only_couple_the_phases():
    def guess(x):
        bump = 0.3 * (1 + np.cos(np.pi * np.minimum(x[0], 1)))
        return np.array([1 - bump, bump])

    assert imf.find_saddle(steinbach(90, 2.0), guess).energy == approx(1 / 4, rel=1e-3)


@pytest.mark.slow
def test_a_pinned_interface_between_equal_phases_is_carried_across():
    with pytest.warns(imf.ResultWarning, match="pins an interface"):
        found = imf.find_transition(steinbach(50, 0.0), (1, 0), (0, 1))
    assert (len(found.chain), found.barrier) == (3, approx(1.0, rel=3e-3))


@pytest.mark.slow
def test_the_phase_with_the_cheaper_interface_comes_first():
    found = imf.escape(three_phases(line(60, 1, 9.0, (3,))), (1, 0, 0))
    assert found.barrier == approx(np.pi / 16, rel=3e-3)
    assert found.minima[1].energy == approx(-0.25 * 9)


@pytest.mark.ranks3
def test_three_conserved_phases_form_layers():
    def layers(x):
        return np.array([x[0] < 6, (x[0] >= 6) & (x[0] < 14), x[0] >= 14], float)

    V, means = line(200, 1, 20.0, (3,)), (0.3, 0.4, 0.3)
    problem = three_phases(V, (2, 8, 2), (0, 0), metric="H-1", mean=means)
    state = imf.find_minimum(problem, layers)
    assert state.energy == approx(2 * np.pi / 2, rel=1e-3)
    assert np.trapezoid(along_line(state.phi), axis=0) / 200 == approx(means)


def test_a_wall_that_fixes_one_fraction_at_one_fixes_the_others():
    V = line(40, 1, 4.0, (3,))
    problem = three_phases(V, gains=(0, 0), bcs=held(V, 0, lambda x: 1 + 0 * x[0]))
    assert imf.find_minimum(problem, (0.9, 0.05, 0.05)).energy == approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("shape", "settings", "cause"),
    [
        ((3,), {"mean": (0.5, 0.5, 0.5)}, "no room for the means"),
        ((3,), {"bcs": lambda V: walls(V, np.ones(3))}, "outside the Simplex"),
        ((), {}, "two or more components"),
    ],
)
def test_a_simplex_that_makes_no_sense_is_refused(shape, settings, cause):
    V = line(9, 1, shape=shape)
    settings = {name: value(V) if callable(value) else value for name, value in settings.items()}
    with pytest.raises(imf.InputError, match=cause):
        imf.Problem(V, lambda p: stiff(p) * dx, constraints=[imf.Simplex()], **settings)
