"""Meshes, energies and reference values that several tests share."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from scipy.spatial import Delaunay
from ufl import div, dx, exp, grad, inner

import fem_imf as imf

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
GAMG = {"pc_type": "gamg"}
BOX = 16 * np.pi / np.sqrt(3), 8 * np.pi

# Continuum values, from closed forms and spectral calculations.
LAMELLAE, LB_SADDLE, CYLINDERS = -16.53207409, -16.32600548, -17.32410338
NEUMANN_NUCLEUS, PERIODIC_NUCLEUS = 0.1024504292, 0.1028495054
LANE_EMDEN_SQUARE = 37.7634036688
BRATU_SADDLE, BRATU_MINIMUM, BRATU_FOLD = 16.4400130909, -1.0465167048, 3.513830719
LAYER_ON_5 = 0.9329811244


def line(cells=100, degree=2, length=1.0, shape=(), comm=COMM):
    domain = mesh.create_interval(comm, cells, [0.0, length])
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def rectangle(cells=(12, 12), degree=2, sides=(1.0, 1.0), cell="triangle", shape=(), comm=COMM):
    domain = mesh.create_rectangle(comm, [[0, 0], sides], cells, mesh.CellType[cell])
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def cube(cells=6, degree=1, comm=COMM):
    return fem.functionspace(mesh.create_unit_cube(comm, cells, cells, cells), ("Lagrange", degree))


def walls(V, value=0.0, where=lambda x: np.ones(x.shape[1], bool)):
    """A Dirichlet condition on the boundary, or on a part of it."""
    dim = V.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))
    return [fem.dirichletbc(value, dofs, *([] if isinstance(value, fem.Function) else [V]))]


def mixed(domain, *fields):
    """A mixed space with a degree, or a degree and a shape, for each field."""
    fields = [(f, ()) if isinstance(f, int) else f for f in fields]
    elements = [basix.ufl.element("P", domain.basix_cell(), p, shape=s) for p, s in fields]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def held(W, number, value=None, where=lambda x: np.ones(x.shape[1], bool)):
    """A Dirichlet condition on one subspace: zero, or a callable's values."""
    V, dim = W.sub(number).collapse()[0], W.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(W.mesh, dim, where)
    values = fem.Function(V) if value is None else field(V, value)
    dofs = fem.locate_dofs_topological((W.sub(number), V), dim, facets)
    return [fem.dirichletbc(values, dofs, W.sub(number))]


def along_line(phi):
    """The values of a field on an interval, with a row for each node from left to right."""
    V = phi.function_space
    x = V.tabulate_dof_coordinates()[:, 0]
    parts = COMM.allgather(np.column_stack([x, phi.x.array.reshape(len(x), -1)]))
    rows = np.vstack(parts)
    return rows[np.unique(rows[:, 0].round(9), return_index=True)[1], 1:]


def field(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return function


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def largest(values):
    return COMM.allreduce(np.max(values, initial=-np.inf), MPI.MAX)


def stiff(u):
    """The usual gradient term."""
    return inner(grad(u), grad(u)) / 2


def double_well(u, kappa=1.0, tilt=0.0):
    return kappa**2 * stiff(u) + (u**2 - 1) ** 2 / 4 - tilt * u


def swift_hohenberg(u):
    return ((u + div(grad(u))) ** 2 / 2 + u**4 / 4 - 0.15 * u**2) * dx


def constants(V, *values):
    return [fem.Constant(V.mesh, float(value)) for value in values]


def triangulated(points, cells, degree=2, shape=()):
    """A space on the plane triangles that every rank describes."""
    keep = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(COMM, np.array(cells, np.int64)[keep], element, points[keep])
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def oval(stretch=1.0, rings=6, degree=2, shape=()):
    """The unit disk from rings of points, stretched along x."""
    angles = [np.linspace(0, 2 * np.pi, 7 * k, endpoint=False) + k for k in range(1, rings + 1)]
    z = np.concatenate([[0], *(k / rings * np.exp(1j * a) for k, a in enumerate(angles, 1))])
    points = np.column_stack([z.real, z.imag])
    return triangulated(points * [stretch, 1], Delaunay(points).simplices, degree, shape)


def lane_emden(u):
    return (inner(grad(u), grad(u)) / 2 - u**4 / 4) * dx


def bratu(V, value=1.0):
    """Bratu's problem, and its parameter."""
    parameter = fem.Constant(V.mesh, value)
    energy = lambda u: (inner(grad(u), grad(u)) / 2 - parameter * exp(u)) * dx  # noqa: E731
    return imf.Problem(V, energy, bcs=walls(V)), parameter


def allen_cahn(kappa=1.0, length=1.0, cells=100, degree=2, **settings):
    return imf.Problem(line(cells, degree, length), imf.models.GinzburgLandau(kappa), **settings)


def cahn_hilliard(cells=100, degree=2, **settings):
    return allen_cahn(0.04, 1.0, cells, degree, metric="H-1", mean=0.6, **settings)


def landau_brazovskii(V, **settings):
    periodic = [(BOX[0], 0), (0, BOX[1])]
    energy = imf.models.LandauBrazovskii(-0.15, 0.25, 1.0)
    return imf.Problem(V, energy, metric="H-1", mean=0.0, periodic=periodic, **settings)


def wall_dip(x):
    return -0.27 * np.exp(-((x[0] / 0.1) ** 2))


def central_dip(x):
    return -0.3 * np.exp(-(((x[0] - 0.5) / 0.1) ** 2))


def lamellae(x):
    return np.sqrt(1.2) * np.cos(x[1])


def cylinders(x):
    across = np.sqrt(3) * x[0] / 2
    return 0.6 * (np.cos(x[1]) + np.cos(across - x[1] / 2) + np.cos(across + x[1] / 2))


def lb_guess(problem):
    """The two minima, and the mixture of them that leads to the saddle."""
    a, b = (imf.find_minimum(problem, guess, verbose=False) for guess in (lamellae, cylinders))
    guess = fem.Function(problem.V)
    guess.x.array[:] = 0.6 * a.phi.x.array + 0.4 * b.phi.x.array
    return a, b, guess
