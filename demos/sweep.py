"""A parameter sweep on many ranks: the barrier of a spherical nucleus against its driving force.

A small problem gains nothing from a split mesh. So the ranks are split into groups, each with a
mesh and a problem of its own, and with its share of the values. Only numbers are gathered.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import SpatialCoordinate, dx

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
parser.add_argument("--values", type=int, default=24, help="the number of driving forces")
parser.add_argument("--group", type=int, default=1, help="the ranks that share one mesh")
args = parser.parse_args()

world = MPI.COMM_WORLD
number, groups = world.rank // args.group, -(-world.size // args.group)
group = world.Split(number)

radius = mesh.create_interval(group, 100, [0.0, 40.0])
area, drive = 4 * np.pi * SpatialCoordinate(radius)[0] ** 2, fem.Constant(radius, 0.0)


def energy(phi):
    return area * (phi.dx(0) ** 2 / 2 + (phi**2 - 1) ** 2 / 4 - drive * (phi - phi**3 / 3)) * dx


problem = imf.Problem(fem.functionspace(radius, ("Lagrange", 2)), energy, weight=area)

start, rows = time.perf_counter(), []
for value in np.geomspace(0.08, 0.8, args.values)[number::groups]:
    drive.value = value
    try:
        found = imf.escape(problem, -1.0, verbose=False)
        rows.append((value, found.barrier, found.saddle.eigenvalues[0]))
    except imf.ConvergenceError as error:  # the other groups must not be left waiting
        print(f"At the drive {value:g}: {error}")
        rows.append((value, np.nan, np.nan))
shares = world.gather(rows if group.rank == 0 else [])

if world.rank == 0:
    table = np.array(sorted(row for share in shares for row in share))
    classical = 16 * np.pi / 3 * (8**0.5 / 3) ** 3 / (4 / 3 * table[:, 0]) ** 2
    for (value, barrier, rate), theory in zip(table, classical, strict=True):
        print(f"drive {value:.4f}  barrier {barrier:<12.7g} classical {theory:<9.5g} λ {rate:.5g}")
    print(f"seconds {time.perf_counter() - start:.2f}")
    args.output.mkdir(parents=True, exist_ok=True)
    np.savetxt(args.output / "sweep.csv", table, delimiter=",", header="drive,barrier,eigenvalue")
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="driving force", ylabel="barrier")
    axes.loglog(table[:, 0], classical, color="0.6", label="classical theory")
    axes.loglog(table[:, 0], table[:, 1], "o", label="escape")
    axes.legend(frameon=False)
    figure.savefig(args.output / "sweep.png")
