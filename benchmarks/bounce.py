"""A bounce of five fields, against CosmoTransitions. That is no dependency: install it yourself."""

import contextlib
import io
import time

import numpy as np
import problems
import ufl
from dolfinx import fem
from scipy.optimize import minimize

import fem_imf as imf

WEIGHTS, DEPTH = np.array([0.4747, 0.234808, 0.57023, 0.138912, 0.517238]), 0.658889
BARRIER = 16.26687


def potential(phi):
    return ((phi - 1) ** 2 @ WEIGHTS - DEPTH) * np.sum(phi**2, axis=-1)


def force(phi):
    square, wells = np.sum(phi**2, axis=-1), (phi - 1) ** 2 @ WEIGHTS - DEPTH
    return 2 * WEIGHTS * (phi - 1) * square[..., None] + 2 * wells[..., None] * phi


def problem():
    V = fem.functionspace(problems.line(20, length=15.0).mesh, ("Lagrange", 4, (5,)))
    area = 4 * np.pi * ufl.SpatialCoordinate(V.mesh)[0] ** 2

    def energy(phi):
        wells = sum(float(c) * (part - 1) ** 2 for c, part in zip(WEIGHTS, phi, strict=True))
        slopes = ufl.inner(phi.dx(0), phi.dx(0)) / 2
        return area * (slopes + (wells - DEPTH) * ufl.inner(phi, phi)) * ufl.dx

    return imf.Problem(V, energy, weight=area)


def run(quick):
    """find_transition between two vacua of five fields, over CosmoTransitions"""
    true = minimize(potential, np.ones(5), jac=force, tol=1e-12).x

    def ours():
        made = problem()
        start = time.process_time()
        barrier = imf.find_transition(made, (0.0,) * 5, tuple(true), verbose=False).barrier
        return time.process_time() - start, barrier

    def theirs():
        start = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            found = pathDeformation.fullTunneling([true, np.zeros(5)], potential, force)
        return time.process_time() - start, found.action

    runs = {"fem_imf": ours}
    with contextlib.suppress(ImportError):
        from cosmoTransitions import pathDeformation

        runs["CosmoTransitions"] = theirs
    best = {name: min(task() for _ in range(2 if quick else 4)) for name, task in runs.items()}
    for name, (seconds, barrier) in best.items():
        print(f"{name}: {seconds:.2f} s, {barrier:.7g}, off by {abs(barrier / BARRIER - 1):.0e}")
    if len(best) > 1:
        print(f"{best['fem_imf'][0] / best['CosmoTransitions'][0]:.1f} times the time")
    else:
        print("For the ratio: pip install cosmoTransitions")
