"""A model as a user would give it to fem_imf: in DOLFINx, in its units, on all ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import fem_imf as imf

COMM = MPI.COMM_WORLD


class _Functions:
    log, exp = staticmethod(ufl.ln), staticmethod(ufl.exp)

    @staticmethod
    def reciprocal(value):
        return 1 / value

    @staticmethod
    def table(function, value):
        knots = np.linspace(-3, 3, 6001)
        return imf.tabulated(knots, function(knots))(value)


class PosedModel:
    def __init__(self, elements):
        model = self.model = elements.model
        (self.length, self.energy_unit, self.unit), self.shape = model.units, elements.fixed.shape
        gdim, keep = model.points.shape[1], slice(None if COMM.rank == 0 else 0)
        element = basix.ufl.element("Lagrange", model.cell, 1, shape=(gdim,))
        cells, points = model.cells.astype(np.int64)[keep], self.length * model.points[keep]
        self.mesh = mesh.create_mesh(COMM, cells, element, points)
        shape = (model.components,) * (model.components > 1)
        self.V = fem.functionspace(self.mesh, ("Lagrange", model.degree, shape))
        places = self.V.tabulate_dof_coordinates()[:, :gdim] / self.length
        self.nodes = KDTree(elements.x.T).query(places)[1]
        self.bcs = list(self._dirichlet(elements.fixed[:, self.nodes]))
        self.x = ufl.SpatialCoordinate(self.mesh) / self._constant(self.length)
        self.weight = self.x[0] ** model.power if model.power else None

    def _constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def _dirichlet(self, fixed):
        count = self.model.components
        for i, value in dict.fromkeys((i, value) for i, value, _ in self.model.held):
            dofs = (count * np.flatnonzero(fixed[i] == value) + i).astype(np.int32)
            space = self.V.sub(i) if count > 1 else self.V
            yield fem.dirichletbc(self._constant(self.unit * value), dofs, space)

    def energy(self, phi):
        model, unit, length = self.model, self._constant(self.unit), self._constant(self.length)
        c = {name: self._constant(value) for name, value in model.numbers.items()}
        if len(self.x) == 3:
            c["normal"] = ufl.CellNormal(self.mesh)[2]
        parts = list(phi) if phi.ufl_shape else [phi]
        du = [[part.dx(k) * (length / unit) for k in range(len(self.x))] for part in parts]
        f = model.density(c, [part / unit for part in parts], du, self.x, _Functions)
        f *= self._constant(self.energy_unit / self.length**model.tdim)
        return (f * self.weight if model.power else f) * ufl.dx(degree=4 * model.degree)

    def problem(self):
        model, more = self.model, {}
        if model.bounds:
            bounds = imf.Bounds(*(self.unit * np.array(model.bounds)))
            more["constraints"] = [imf.Simplex() if model.simplex else bounds]
        if model.mobility:
            more["mobility"] = lambda phi: model.mobility(phi / self._constant(self.unit), self.x)
        return imf.Problem(self.V, self.energy, weight=self.weight, bcs=self.bcs, **more)

    @property
    def boundary(self):
        project, gdim = self.model.project, len(self.x)
        return project and (lambda x: self.length * project(x[:gdim] / self.length))

    @property
    def eigenvalue_unit(self):
        return self.energy_unit / self.unit**2 / self.length**self.model.tdim

    def function(self, u):
        """A dimensionless field as a Function."""
        phi = fem.Function(self.V)
        phi.x.array[:] = self.unit * u[:, self.nodes].T.ravel()
        return phi

    def field(self, phi):
        """A Function as a dimensionless field, on every rank."""
        u = np.empty(self.shape)
        for nodes, values in COMM.allgather((self.nodes, phi.x.array)):
            u[:, nodes] = values.reshape(-1, len(u)).T / self.unit
        return u
