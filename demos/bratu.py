"""Barrier against parameter in Bratu's problem, up to the fold where the barrier vanishes."""

import argparse
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import dx, exp

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

interval = mesh.create_unit_interval(MPI.COMM_WORLD, 200)
V = fem.functionspace(interval, ("Lagrange", 2))
ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] * (1 - x[0])) < 1e-12)
source = fem.Constant(interval, 1.0)
problem = imf.Problem(
    V, lambda u: (u.dx(0) ** 2 / 2 - source * exp(u)) * dx, bcs=[fem.dirichletbc(0.0, ends, V)]
)

minimum = imf.find_minimum(problem, 0.0)
saddle = imf.find_saddle(problem, minimum)
branch = imf.follow(problem, saddle, source, 5.0, minimum=minimum)
if interval.comm.rank == 0:
    print(branch)
imf.plot(branch, output / "bratu.png")
