"""A precipitate nucleates on a grain boundary of a supersaturated alloy.

Two order parameters are the grains, a third is the precipitate, and the composition c is conserved.
The grains are fixed on three walls, and the bottom is a mirror. A nucleus on the boundary replaces
some of it, and grows into a lens. The search is not told where to look.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner, split

import fem_imf as imf

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
output = parser.parse_args().output

side, composition = 14.0, 0.125
box = mesh.create_rectangle(
    MPI.COMM_WORLD, [[-side, 0], [side, side]], [20, 10], mesh.CellType.quadrilateral
)
orders, scalar = (basix.ufl.element("P", "quadrilateral", 2, shape=s) for s in ((3,), ()))
W = fem.functionspace(box, basix.ufl.mixed_element([orders, scalar]))


def energy(q):
    eta, c = split(q)
    a, b, p = (part**2 for part in eta)
    wells = (a**2 + b**2 + p**2) / 4 - (a + b + p) / 2 + 1.5 * (a * b + a * p + b * p) + 1 / 4
    mixing = (c - p / (a + b + p)) ** 2
    return (inner(grad(eta), grad(eta)) / 2 + inner(grad(c), grad(c)) / 8 + wells + mixing) * dx


def grains(x):
    right = (1 + np.tanh(x[0] / 2**0.5)) / 2
    return np.array([1 - right, right, 0 * right])


pinned = fem.Function(W.sub(0).collapse()[0])
pinned.interpolate(grains)
spaces = W.sub(0), pinned.function_space
walls = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(abs(x[:2]).max(axis=0), side))
bcs = [fem.dirichletbc(pinned, walls, W.sub(0))]
problem = imf.Problem(W, energy, metric=("L2", "H-1"), mean=(None, composition), bcs=bcs)

transition = imf.escape(problem, [grains, composition])
if box.comm.rank == 0:
    print(transition)
imf.plot(transition, output / "grain_boundary.png")
imf.export(transition, output / "grain_boundary.pvd")
