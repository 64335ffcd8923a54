"""The stationary states of Ginzburg–Landau on a periodic square, downward from φ = 0."""

import argparse
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

square = mesh.create_unit_square(MPI.COMM_WORLD, 5, 5, mesh.CellType.quadrilateral)
V = fem.functionspace(square, ("Lagrange", 4))
problem = imf.Problem(V, imf.models.GinzburgLandau(kappa=0.02**0.5), periodic=[(1, 0), (0, 1)])

landscape = imf.explore(problem, 0.0)
if square.comm.rank == 0:
    print(landscape, landscape.work, sep="\n")
imf.plot(landscape, output / "landscape.png")
