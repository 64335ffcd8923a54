"""What the families are made of: meshes, coefficients and nuclei."""

from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.path import Path
from scipy.spatial import Delaunay, KDTree

import fem_imf as imf

COMM = MPI.COMM_WORLD


@dataclass
class Case:
    """A problem, fields that relax to its two minima, and named guesses for its saddles."""

    variant: str
    problem: imf.Problem
    start: object
    end: object
    guesses: dict
    units: tuple = (1.0,)  # the typical size of each component
    family: str = ""
    task: str = ""


def space(domain, degree=1, components=None):
    return fem.functionspace(domain, ("Lagrange", degree, (components,) if components else ()))


def constants(domain, *values):
    return [fem.Constant(domain, float(value)) for value in values]


def coefficient(domain, base, spots=()):
    """A constant plus Gaussian spots, each given as (centre, width, height)."""
    f = fem.Function(space(domain))
    f.interpolate(lambda x: base + 0 * x[0] + sum(h * bump(x, c, w) for c, w, h in spots))
    return f


def distance(x, centre):
    centre = np.atleast_1d(centre)
    return np.linalg.norm(x[: len(centre)].T - centre, axis=1)


def bump(x, centre, width):
    return np.exp(-((distance(x, centre) / width) ** 2))


def nucleus(centre, radius, width=2**0.5):
    """+1 within a ball and −1 outside it."""
    return lambda x: np.tanh((radius - distance(x, centre)) / width)


def interval(length, cells):
    return mesh.create_interval(COMM, cells, [0.0, length])


def rectangle(*sides):
    return np.array(list(product(*[(0.0, side) for side in sides])))


def mapped(corners, cells):
    """Quadrilaterals or hexahedra between corners, which are ordered as by `rectangle`."""
    d = len(cells)
    if d == 2:
        domain = mesh.create_unit_square(COMM, *cells, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(COMM, *cells, mesh.CellType.hexahedron)
    x = domain.geometry.x[:, :d]
    x[:] = np.transpose([np.prod(1 - abs(x - c), axis=1) for c in rectangle(*[1] * d)]) @ corners
    return domain


def skewed(rng, sides, skew):
    """The corners of a box, each moved by up to `skew` times a side."""
    corners = rectangle(*sides)
    return corners + rng.uniform(-skew, skew, corners.shape) * sides


def triangulated(corners, h):
    """A Delaunay mesh of the polygon with these corners, with edges of about h."""
    edges = list(zip(corners, np.roll(corners, -1, axis=0), strict=True))

    def rim(step):
        return np.vstack(
            [np.linspace(a, b, round(np.linalg.norm(b - a) / step), False) for a, b in edges]
        )

    n, inside = int(2 * abs(corners).max() / h), Path(corners).contains_points
    i, j = np.mgrid[-n:n, -n:n].reshape(2, -1)
    grid = h * np.column_stack([i + j % 2 / 2, j * 3**0.5 / 2])
    grid = grid[inside(grid)]
    points = np.vstack([rim(h), grid[KDTree(rim(h / 8)).query(grid)[0] > 0.6 * h]])
    cells = Delaunay(points).simplices.astype(np.int64)
    areas = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    cells = cells[inside(points[cells].mean(axis=1)) & (areas > 1e-6 * h**2)]
    if COMM.rank:
        cells, points = cells[:0], points[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(COMM, cells, element, points)


def held_ends(V):
    """Zero at both ends of an interval."""
    V.mesh.topology.create_connectivity(0, 1)
    nodes = fem.locate_dofs_topological(V, 0, mesh.exterior_facet_indices(V.mesh.topology))
    return [fem.dirichletbc(fem.Function(V), nodes)]
