"""A critical nucleus in a notch of a wall that the new phase wets.

The phase φ = -1 is metastable, and the wall prefers φ = +1. The groove lowers the barrier, so the
search is not told where to look.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from ufl import dx, grad, inner

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

data = imf.read_mesh(Path(__file__).parents[1] / "meshes/notch.msh", MPI.COMM_WORLD)
V = fem.functionspace(data.mesh, ("Lagrange", 1))
kappa, drive, cos_angle = 0.05, 0.2, 0.15


def energy(phi):
    step = phi - phi**3 / 3  # from -2/3 to 2/3, and flat at both phases
    bulk = kappa**2 / 2 * inner(grad(phi), grad(phi)) + (phi**2 - 1) ** 2 / 4 - drive * step
    return bulk * dx - kappa / 2**0.5 * cos_angle * step * data.ds("wall")


transition = imf.escape(imf.Problem(V, energy), -1.0)
if data.mesh.comm.rank == 0:
    print(transition)
imf.plot(transition, output / "wetting_notch.png")
imf.export(transition, output / "wetting_notch.pvd")
