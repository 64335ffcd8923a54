"""The paper's problems and their guesses."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_imf as imf

COMM = MPI.COMM_WORLD
BOX = 16 * np.pi / np.sqrt(3), 8 * np.pi


class Example(NamedTuple):
    """A problem, with the guess, the constant C and the tolerance that its tables use."""

    problem: imf.Problem
    guess: Any
    constant: float
    tol: float

    def splitting(self, dt, steps, **settings):
        """The convex-splitting scheme, with the paper's C."""
        return imf.ConvexSplitting(dt, steps, stabilization=self.constant, **settings)

    def search(self, method=None, **settings):
        """The saddle that a method reaches from the guess."""
        return imf.find_saddle(
            self.problem, self.guess, method=method, tol=self.tol, verbose=False, **settings
        )


def ginzburg_landau(kappa, guess, periodic, **settings):
    """The paper's finite differences on 200 cells."""
    V = fem.functionspace(mesh.create_unit_interval(COMM, 200), ("Lagrange", 1))
    energy, ends = imf.models.GinzburgLandau(kappa), [(1.0,)] if periodic else []
    return Example(imf.Problem(V, energy, periodic=ends, lumped=True, **settings), guess, 1.0, 1e-8)


def allen_cahn(periodic):
    """The L² problem, with the paper's guess."""

    def guess(x):
        return np.sin(2 * np.pi * x[0]) if periodic else np.cos(np.pi * x[0])

    return ginzburg_landau(0.01, guess, periodic)


def wide_layers(periodic):
    """An L² problem with wide layers and a guess that is not odd, so that the v⊗v terms act."""

    def guess(x):
        return 0.8 * (np.sin(2 * np.pi * x[0]) if periodic else np.cos(np.pi * x[0])) + 0.04

    return ginzburg_landau(0.1 if periodic else 0.2, guess, periodic)


def cahn_hilliard(periodic, depth=None):
    """The H⁻¹ problem. The paper gives no formula for its guess; ours is a Gaussian dip."""
    depth, centre = (depth or 0.3, 0.5) if periodic else (depth or 0.27, 0.0)

    def guess(x):
        return -depth * np.exp(-(((x[0] - centre) / 0.1) ** 2))

    return ginzburg_landau(0.04, guess, periodic, metric="H-1", mean=0.6)


def lamellae(x):
    """Stripes of wavenumber one."""
    return np.sqrt(1.2) * np.cos(x[1])


def cylinders(x):
    """Three waves of wavenumber one, at 120° to each other."""
    across = np.sqrt(3) * x[0] / 2
    return 0.6 * (np.cos(x[1]) + np.cos(across - x[1] / 2) + np.cos(across + x[1] / 2))


def landau_brazovskii(cells, degree):
    """The 2D problem and its two minima. Degree 1 is lumped, which makes it finite differences.

    The paper gives no formula for its guess; ours is a mixture of the minima.
    """
    domain = mesh.create_rectangle(COMM, [(0, 0), BOX], cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", degree))
    problem = imf.Problem(
        V,
        imf.models.LandauBrazovskii(tau=-0.15, gamma=0.25, xi=1.0),
        metric="H-1",
        mean=0.0,
        periodic=[(BOX[0], 0), (0, BOX[1])],
        lumped=degree == 1,
    )
    minima = [imf.find_minimum(problem, start, verbose=False) for start in (lamellae, cylinders)]
    guess = fem.Function(V)
    guess.x.array[:] = 0.6 * minima[0].phi.x.array + 0.4 * minima[1].phi.x.array
    return Example(problem, guess, 22.75, 1e-6), minima


def describe(cells, degree):
    """A 2D discretisation in words."""
    kind = "finite differences" if degree == 1 else f"cells of degree {degree}"
    return f"{cells[0]} × {cells[1]} {kind}"
