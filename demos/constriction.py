"""Switching through a constriction in 3D.

A domain wall has to cross two blocks and the neck between them. It is cheapest in the neck, where
it is trapped, so the way from φ = -1 to φ = +1 leads through a third minimum.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

data = imf.read_mesh(Path(__file__).parents[1] / "meshes/constriction.msh", MPI.COMM_WORLD)
V = fem.functionspace(data.mesh, ("Lagrange", 1))
problem = imf.Problem(V, imf.models.GinzburgLandau(kappa=0.2))

transition = imf.find_transition(problem, -1.0, 1.0)
if data.mesh.comm.rank == 0:
    print(transition)
imf.plot(transition, output / "constriction.png")
imf.export(transition, output / "constriction.pvd")
