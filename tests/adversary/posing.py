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
        self.case, dim = case, case.dim
        if dim == 1:
            self.mesh = mesh.create_interval(COMM, case.boxes[0], [0, case.boxes[0]])
        else:
            corners, cell = [(0, 0), case.boxes], mesh.CellType[case.cell]
            self.mesh = mesh.create_rectangle(COMM, corners, case.boxes, cell)
        self.V = self._space()
        self._number()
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

    def _space(self):
        n = self.case.components
        return fem.functionspace(self.mesh, ("Lagrange", self.case.degree, (n,) if n > 1 else ()))

    def _subspaces(self):
        """The scalar subspace of each component, and a case on that component's nodes."""
        n = self.case.components
        return [(self.V.sub(i) if n > 1 else self.V, self.case) for i in range(n)]

    def _number(self):
        """For each local unknown, its component and its place in a flattened field."""
        size = len(fem.Function(self.V).x.array)
        self.component, self.place, start = np.zeros(size, int), np.zeros(size, int), 0
        for i, (space, view) in enumerate(self._subspaces()):
            alone, dofs = space.collapse() if space.component() else (space, np.arange(size))
            nodes = view.node(alone.tabulate_dof_coordinates()[:, : view.dim])
            self.component[np.ravel(dofs)], self.place[np.ravel(dofs)] = i, start + nodes
            start += np.prod(view.lattice)

    def _constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, float))

    def _parts(self, phi):
        return [phi[i] for i in range(self.case.components)] if phi.ufl_shape else [phi]

    def _dimensionless(self, phi):
        """Each component, and its derivatives."""
        case, parts = self.case, self._parts(phi)
        u = [part / unit for part, unit in zip(parts, self.units, strict=True)]
        du = [
            [part.dx(axis) * (self.length / unit) for axis in range(case.dim)]
            for part, unit in zip(parts, self.units, strict=True)
        ]
        return u, du

    def energy(self, phi):
        case, c, (u, du) = self.case, self.coefficients, self._dimensionless(phi)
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
        fixed, owners = self.case.fixed.ravel(), self._subspaces()
        ends = np.cumsum([np.prod(view.lattice) for _, view in owners])
        for i, own in enumerate(np.split(fixed, ends[:-1])):
            for value in np.unique(own[~np.isnan(own)]):
                dofs = np.flatnonzero((fixed[self.place] == value) & (self.component == i))
                constant = self._constant(value * self.case.units[i])
                yield fem.dirichletbc(constant, dofs.astype(np.int32), owners[i][0])

    def _physics(self):
        """The options that describe the dynamics, constraints and symmetries."""
        case, options = self.case, {"metric": self.case.metric}
        if case.mean is not None and case.mean_given:
            mean = (case.mean * case.units).tolist()
            options["mean"] = mean if case.components > 1 else mean[0]
        if case.rotation_named:
            options["symmetries"] = [self._rotation]
        return options

    def problem(self):
        case, options = self.case, self._physics()
        if any(case.periodic):
            vectors = np.diag(case.lengths * case.length_unit)[list(case.periodic)]
            options["periodic"] = [tuple(vector) for vector in vectors]
        if case.iterative:
            options["petsc_options"] = {"pc_type": "gamg"}
        return imf.Problem(self.V, self.energy, bcs=list(self._dirichlet()), **options)

    def function(self, u):
        """A dimensionless field as a Function."""
        phi = fem.Function(self.V)
        phi.x.array[:] = u.ravel()[self.place] * self.case.units[self.component]
        return phi

    def field(self, phi):
        """A Function as a dimensionless field on every rank; NaN where copies of a node differ."""
        place = np.concatenate(COMM.allgather(self.place))
        values = np.concatenate(COMM.allgather(phi.x.array / self.case.units[self.component]))
        u = np.full(self.case.fixed.size, np.nan)
        u[place] = values
        u[place[abs(u[place] - values) > 1e-10]] = np.nan
        return u.reshape(self.case.fixed.shape)
