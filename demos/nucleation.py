"""Nucleation out of a uniform Cahn–Hilliard state in 2D: the nucleus, its barrier and its rate."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

square = mesh.create_unit_square(MPI.COMM_WORLD, 14, 14, mesh.CellType.quadrilateral)
V = fem.functionspace(square, ("Lagrange", 3))
energy = imf.models.GinzburgLandau(kappa=0.04)
problem = imf.Problem(V, energy, metric="H-1", mean=0.68, periodic=[(1, 0), (0, 1)])

transition = imf.escape(problem, 0.68, tries=3)
noise = 1e-4
prefactor = imf.kramers_prefactor(
    problem, transition.minima[0], transition.saddle, temperature=noise
)
if square.comm.rank == 0:
    print(transition)
    print(f"rate at ε = {noise}: {prefactor * np.exp(-transition.barrier / noise):.3g}")
imf.plot(transition, output / "nucleation.png")
imf.export(transition, output / "nucleation.pvd")
