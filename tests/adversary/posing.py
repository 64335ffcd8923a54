"""A case as a user would give it to fem_imf: in DOLFINx, in its units, on all ranks."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fem_imf as imf
from adversary import densities

COMM = MPI.COMM_WORLD


class Posed:
    def __init__(self, case):
        self.case, n, dim = case, case.components, case.dim
        if dim == 1:
            self.mesh = mesh.create_interval(COMM, case.boxes[0], [0, case.boxes[0]])
        else:
            corners, cell = [(0, 0), case.boxes], mesh.CellType[case.cell]
            self.mesh = mesh.create_rectangle(COMM, corners, case.boxes, cell)
        self.V = fem.functionspace(self.mesh, ("Lagrange", case.degree, (n,) if n > 1 else ()))
        self.nodes = case.node(self.V.tabulate_dof_coordinates()[:, :dim])
        self.coefficients = {name: self._constant(value) for name, value in case.numbers.items()}
        if case.cellwise:
            cells = fem.functionspace(self.mesh, ("DG", 0))
            boxes = tuple(cells.tabulate_dof_coordinates()[:, :dim].astype(int).T)
            for name, values in case.cellwise.items():
                self.coefficients[name] = fem.Function(cells)
                self.coefficients[name].x.array[:] = values[boxes]
        x = self.mesh.geometry.x  # so far in boxes
        for axis, edges in enumerate(case.edges):
            x[:, axis] = case.length_unit * edges[np.rint(x[:, axis]).astype(int)]
        self.length = self._constant(case.length_unit)
        self.density = self._constant(case.energy_unit / case.length_unit**dim)
        self.units = [self._constant(unit) for unit in case.units]
        if case.defect:
            x = [x / self.length for x in ufl.SpatialCoordinate(self.mesh)]
            self.coefficients["defect"] = densities.defect(
                *map(self._constant, case.defect), x, ufl.exp
            )

    def _constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, float))

    def energy(self, phi):
        case, c = self.case, self.coefficients
        parts = [phi[i] for i in range(case.components)] if phi.ufl_shape else [phi]
        u = [part / unit for part, unit in zip(parts, self.units, strict=True)]
        du = [
            [part.dx(axis) * (self.length / unit) for axis in range(case.dim)]
            for part, unit in zip(parts, self.units, strict=True)
        ]
        dx, ds = (measure(degree=4 * case.degree) for measure in (ufl.dx, ufl.ds))
        if case.kind == "rolls":
            laplacian = ufl.div(ufl.grad(phi)) * (self.length**2 / self.units[0])
            return self.density * densities.rolls(c, u, du, laplacian) * dx
        form = self.density * densities.bulk(c, u, du) * dx
        if case.kind == "walled":
            form += self.density * self.length * densities.wall(c, u) * ds
        return form

    def _rotation(self, phi):
        ratio = self.units[0] / self.units[1]
        return ufl.as_vector([-phi[1] * ratio, phi[0] / ratio, 0][: self.case.components])

    def _dirichlet(self):
        for i, fixed in enumerate(self.case.fixed):
            for value in np.unique(fixed[~np.isnan(fixed)]):
                dofs = np.flatnonzero(fixed[self.nodes] == value) * self.case.components + i
                space = self.V.sub(i) if self.case.components > 1 else self.V
                constant = self._constant(value * self.case.units[i])
                yield fem.dirichletbc(constant, dofs.astype(np.int32), space)

    def problem(self):
        case, options = self.case, {}
        if case.mean is not None and case.mean_given:
            mean = (case.mean * case.units).tolist()
            options["mean"] = mean if case.components > 1 else mean[0]
        if any(case.periodic):
            vectors = np.diag(case.lengths * case.length_unit)[list(case.periodic)]
            options["periodic"] = [tuple(vector) for vector in vectors]
        if case.rotation_named:
            options["symmetries"] = [self._rotation]
        if case.iterative:
            options["petsc_options"] = {"pc_type": "gamg"}
        bcs = list(self._dirichlet())
        return imf.Problem(self.V, self.energy, metric=case.metric, bcs=bcs, **options)

    def function(self, u):
        """A dimensionless field as a Function."""
        phi = fem.Function(self.V)
        phi.x.array[:] = (u.T[self.nodes] * self.case.units).ravel()
        return phi

    def field(self, phi):
        """A Function as a dimensionless field on every rank; NaN where copies of a node differ."""
        nodes = np.concatenate(COMM.allgather(self.nodes))
        values = np.concatenate(COMM.allgather(phi.x.array.reshape(len(self.nodes), -1)))
        values = values / self.case.units
        u = np.full(self.case.fixed.T.shape, np.nan)
        u[nodes] = values
        u[nodes[(abs(u[nodes] - values) > 1e-10).any(axis=1)]] = np.nan
        return u.T
