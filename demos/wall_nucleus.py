"""A critical drop on a wall in 3D, on a mesh that refines itself until the barrier is right to 1%.

The drop sits in a corner of the box, whose sides are planes of symmetry, so a quarter of it is
meshed. Classical theory gives a spherical cap at Young's angle.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import Measure, dx, grad, inner

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

radius, angle, tension = 8.0, np.radians(70), 8**0.5 / 3
drive = 2 * tension / radius
box = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [20, 20, 16]], [6, 6, 5])
floor = mesh.locate_entities_boundary(box, 2, lambda x: np.isclose(x[2], 0))
wall = Measure("ds", box, subdomain_data=mesh.meshtags(box, 2, floor, 1))(1)


def energy(phi):
    liquid = (2 + 3 * phi - phi**3) / 4  # from 0 to 1, so that the vapour has no energy
    bulk = inner(grad(phi), grad(phi)) / 2 + (phi**2 - 1) ** 2 / 4 - drive * liquid
    return bulk * dx - tension * np.cos(angle) * liquid * wall


def cap(x):
    distance = np.sqrt(x[0] ** 2 + x[1] ** 2 + (x[2] + radius * np.cos(angle)) ** 2)
    return np.tanh((radius - distance) / 2**0.5)


problem = imf.Problem(fem.functionspace(box, ("Lagrange", 2)), energy)
with warnings.catch_warnings(action="ignore"):  # that the first mesh is too coarse
    saddle = imf.find_saddle(problem, cap)
refined = imf.refine(problem, saddle, rtol=0.01)
if box.comm.rank == 0:
    share = (2 + np.cos(angle)) * (1 - np.cos(angle)) ** 2 / 4
    print(
        f"barrier {4 * refined.result.energy:.2f} ± {4 * abs(refined.error):.2f} for the whole drop"
    )
    print(f"by classical theory {16 * np.pi * tension**3 / (3 * drive**2) * share:.2f}")
imf.plot(refined, output / "wall_nucleus.png")
imf.export(refined, output / "wall_nucleus.pvd")
