"""Beams, which bend far more easily than any one of their fields can move."""

import numpy as np
import pytest
from cases import held, line, mixed
from pytest import approx
from ufl import dx

import fem_imf as imf
from fem_imf.points.user_input import as_point
from fem_imf.problem.problem import working_on


def pinned_beam(slenderness, length=1.0):
    """Timoshenko's beam at six times Euler's load, a buckled guess, and its barrier."""
    h, W = length / slenderness, mixed(line(16, length=length).mesh, 3, 2, 3)
    bending, shear, stretching = h**3 / 12, h / 3, h
    loads = 1 / (length**2 / (np.pi * np.array([1, 2])) ** 2 / bending + 1 / shear)
    strain = 6 * loads[0] / stretching

    def energy(q):
        w, turn, u = q.split()
        axial, slip = u.dx(0) - strain + w.dx(0) ** 2 / 2, w.dx(0) - turn
        return (bending * turn.dx(0) ** 2 + shear * slip**2 + stretching * axial**2) / 2 * dx

    problem, k = imf.Problem(W, energy, bcs=held(W, 0) + held(W, 2)), np.pi / length
    guess = [lambda x: h * np.sin(k * x[0]), lambda x: h * k * np.cos(k * x[0]), 0.0]
    first, second = length * loads * (strain - loads / (2 * stretching))
    return problem, guess, second - first


@pytest.mark.ranks3
@pytest.mark.parametrize(("slenderness", "length"), [(300, 1e-4), (15, 1.0), (2000, 30.0)])
def test_a_buckled_beam_snaps_through_its_second_mode(slenderness, length):
    problem, guess, barrier = pinned_beam(slenderness, length)
    transition = imf.escape(problem, guess)
    assert transition.barrier == approx(barrier, rel=1e-3)
    assert transition.path.energies.max() == approx(transition.saddle.energy, rel=1e-9)


def test_the_amplitude_of_a_deflection_is_about_the_thickness():
    problem, _, _ = pinned_beam(300)
    with working_on(problem) as system:
        assert 0.1 < 300 * as_point(system, 0.0).scale.amplitudes[0] < 3
