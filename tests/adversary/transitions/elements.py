"""A model's Lagrange elements of any degree, on its flat cells or on the true geometry."""

import basix
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from adversary import jets
from adversary.jets import Jet


class Elements:
    """With `exact`, the cells are bent onto the true boundary, and integrated all but exactly."""

    def __init__(self, model, degree=None, exact=False):
        self.model, degree, cell = model, degree or model.degree, basix.CellType[model.cell]
        variant = basix.LagrangeVariant.gll_warped
        self.element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
        reference = self.element.points
        self.barycentric = np.column_stack([1 - reference.sum(axis=1), reference])
        places = self.barycentric @ model.points[model.cells]  # (cell, node, axis)
        flat = places.reshape(-1, places.shape[2])
        copies = [min(same) for same in KDTree(flat).query_ball_point(flat, 1e-8)]
        first, numbers = np.unique(copies, return_inverse=True)
        self.x, self.nodes = flat[first].T, numbers.reshape(places.shape[:2])
        self.sides = np.array(basix.topology(cell)[model.tdim - 1])
        self.fixed = self._dirichlet()
        self.free = np.isnan(self.fixed).ravel()
        rule = basix.make_quadrature(cell, 2 * degree + 8 if exact else 4 * degree)
        self._integrate_over(self._bent(places) if exact and model.project else places, *rule)
        alike = {((i, 0), (i, 0)): 1.0 for i in range(model.components)}
        self.mass = self._matrix(alike)

    def _walls(self):
        """The cell and the side of each facet on the boundary."""
        facets = np.sort(self.model.cells[:, self.sides], axis=2).reshape(-1, self.model.tdim)
        _, first, counts = np.unique(facets, axis=0, return_index=True, return_counts=True)
        return zip(*np.divmod(first[counts == 1], len(self.sides)), strict=True)

    def _dirichlet(self):
        fixed = np.full((self.model.components, self.x.shape[1]), np.nan)
        for cell, side in self._walls():
            nodes = self.nodes[cell, self.element.entity_closure_dofs[self.model.tdim - 1][side]]
            for component, value, name in self.model.held:
                if self.model.on(name, self.x[:, nodes]).all():
                    fixed[component, nodes] = value
        return fixed

    def _bent(self, places):
        model, places = self.model, places.copy()
        if model.tdim < places.shape[2]:
            return model.project(places.reshape(-1, 3).T).T.reshape(places.shape)
        for cell, side in self._walls():
            shares = self.barycentric[:, self.sides[side]] + 1e-30
            nearness = shares.sum(axis=1, keepdims=True)
            foot = shares / nearness @ model.points[model.cells[cell, self.sides[side]]]
            places[cell] += nearness**2 * (model.project(foot.T).T - foot)
        return places

    def _integrate_over(self, places, points, weights):
        values, *slopes = self.element.tabulate(1, points)[..., 0]
        tangents = np.einsum("tqa,cag->cqtg", slopes, places)
        gram = tangents @ tangents.mT
        gradients = np.einsum("cqtg,tqa->gcqa", np.linalg.solve(gram, tangents), slopes)
        self.tables = [np.broadcast_to(values, gradients[0].shape), *gradients]
        self.at = np.einsum("qa,cag->gcq", values, places)
        areas, self.numbers = np.sqrt(np.linalg.det(gram)), dict(self.model.numbers)
        self.weights = weights * areas * self.at[0] ** self.model.power
        if places.shape[2] == 3:
            self.numbers["normal"] = np.cross(tangents[:, :, 0], tangents[:, :, 1])[..., 2] / areas

    def _matrix(self, entries):
        """The matrix on the free values, from a coefficient for pairs of (component, table)."""
        size, blocks = self.x.shape[1], {}
        for ((i, k), (j, m)), entry in entries.items():
            local = (self.tables[k] * (self.weights * entry)[..., None]).mT @ self.tables[m]
            blocks[i, j] = blocks.get((i, j), 0) + local
        rows, columns = np.broadcast_arrays(self.nodes[:, :, None], self.nodes[:, None])
        where = [
            np.ravel([size * key[n] + at for key in blocks]) for n, at in enumerate((rows, columns))
        ]
        matrix = sparse.csr_array((np.ravel(list(blocks.values())), where), (self.free.size,) * 2)
        return matrix[self.free][:, self.free]

    def _density(self, u, variable):
        parts = [
            [
                variable(np.einsum("cqa,ca->cq", t, row[self.nodes]), (i, k))
                for k, t in enumerate(self.tables)
            ]
            for i, row in enumerate(u)
        ]
        values, slopes = [part[0] for part in parts], [part[1:] for part in parts]
        with np.errstate(all="ignore"):
            f = self.model.density(self.numbers, values, slopes, self.at, jets)
        return f + (np.nan if values[0].value.max() >= self.model.pole else 0.0)

    def metric(self, u):
        """The dense matrix of the flow's metric."""
        mass, model = self.mass.toarray(), self.model
        if model.mobility is None:
            return mass
        mobility = model.mobility(
            np.einsum("cqa,ca->cq", self.tables[0], u[0, self.nodes]), self.at
        )
        return mass @ np.linalg.solve(self._matrix({((0, 0), (0, 0)): mobility}).toarray(), mass)

    def energy(self, u):
        """NaN outside the energy's domain, and beyond a pole."""
        return np.sum(self.weights * self._density(u, lambda value, _: Jet(value)).value)

    def derivatives(self, u):
        """The gradient and the Hessian, on the free values."""
        f, g = self._density(u, lambda value, key: Jet(value, {key: 1.0})), np.zeros(u.shape)
        for (i, k), entry in f.first.items():
            local = np.einsum("cq,cqa->ca", self.weights * entry, self.tables[k])
            np.add.at(g[i], self.nodes, local)
        return g.ravel()[self.free], self._matrix(f.second)

    def field(self, values):
        """A function of x at the nodes, with the Dirichlet values."""
        return np.where(np.isnan(self.fixed), values(self.x), self.fixed)

    def variation(self, free):
        whole = np.zeros(self.free.size)
        whole[self.free] = free
        return whole.reshape(self.fixed.shape)

    def size(self, change):
        """The largest change of any component, relative to that component's size."""
        return np.max(abs(change).max(axis=1) / self.model.sizes)

    def interpolated(self, lower, u):
        """A field of elements of a lower degree."""
        table, v = (
            lower.element.tabulate(0, self.element.points)[0, ..., 0],
            np.empty_like(self.fixed),
        )
        v[:, self.nodes] = u[:, lower.nodes] @ table.T
        return v
