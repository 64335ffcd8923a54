"""A case's discrete problem in dense NumPy, in dimensionless variables."""

from dataclasses import dataclass

import basix
import numpy as np
import scipy.linalg

from adversary import densities
from adversary.jets import Jet
from adversary.spectrum import Spectrum


@dataclass
class Cells:
    """Cells or facets, with what it takes to integrate over them."""

    nodes: np.ndarray  # (cell, basis function)
    weights: np.ndarray  # (cell, point)
    tables: list  # values, then each derivative: (cell, point, basis function)
    coefficients: dict


def reference(cell, degree, quadrature=None):
    """The nodes, quadrature points, weights and basis tables of a reference cell."""
    cell = basix.CellType[cell]
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    element = basix.create_element(family, cell, degree, variant)
    points, weights = basix.make_quadrature(cell, quadrature or 4 * degree)
    return element.points, points, weights, element.tabulate(1, points)[..., 0]


def interior(case, quadrature=None):
    """One `Cells` for each way in which a reference cell lies in a box of the grid."""
    nodes, points, weights, tables = reference(case.cell, case.degree, quadrature)
    boxes = np.array(list(np.ndindex(case.boxes)))
    corner = np.transpose([e[:-1][i] for e, i in zip(case.edges, boxes.T, strict=True)])
    size = np.transpose([np.diff(e)[i] for e, i in zip(case.edges, boxes.T, strict=True)])
    halves = [[[1, 0], [1, 1]], [[0, 1], [1, 1]]]
    for sides in np.array(halves if case.cell == "triangle" else [np.eye(case.dim)]):
        slopes = np.tensordot(np.linalg.inv(sides), tables[1:], 1)
        slopes = [slopes[i] / size[:, i, None, None] for i in range(case.dim)]
        c = {name: values.reshape(-1, 1) for name, values in case.cellwise.items()}
        x = corner[:, None] + size[:, None] * (points @ sides)
        c["height"] = x[..., -1] / case.lengths[-1]
        if case.defect:
            c["defect"] = densities.defect(*case.defect, np.moveaxis(x, -1, 0), np.exp)
        yield Cells(
            case.node(boxes[:, None] + nodes @ sides),
            np.outer(size.prod(axis=1), weights),
            [np.broadcast_to(tables[0], slopes[0].shape), *slopes],
            case.numbers | c,
        )


def _walls(case):
    """One `Cells` for each side that is not periodic."""
    for axis in np.flatnonzero(np.logical_not(case.periodic)):
        for end in 0, 1:
            if case.dim == 1:
                position, weights, values = np.zeros((1, 1, 1)), np.ones((1, 1)), np.ones((1, 1))
            else:
                nodes, _, weights, (values, _) = reference("interval", case.degree)
                along = np.arange(case.boxes[1 - axis])[:, None, None] + nodes
                position = np.repeat(along, 2, axis=2)
                weights = np.outer(np.diff(case.edges[1 - axis]), weights)
            position[..., axis] = end * case.boxes[axis]
            coated = np.take(case.cellwise["coated"], -end, axis).reshape(-1, 1)
            table = np.broadcast_to(values, (len(weights), *values.shape))
            yield Cells(case.node(position), weights, [table], case.numbers | {"coated": coated})


def inverse_laplacian(mass, laplace):
    """M K⁺ M on fields of zero mean, for which grounding any one node gives K⁺."""
    keep = np.arange(len(mass)) != np.argmax(laplace.diagonal())
    return mass[keep].T @ np.linalg.solve(laplace[keep][:, keep], mass[keep])


class Dense:
    dynamic = ...  # which nodal values have dynamics: all
    reach = 4  # no stationary state has a larger value
    eigenvalues = 1  # how many of the lowest are judged

    def __init__(self, case):
        self.case, self.size = case, int(np.prod(case.lattice))
        self.cells = list(interior(case))
        self.walls = list(_walls(case)) if case.kind == "walled" else []
        self.free = np.isnan(case.fixed)
        self.mass, self.laplace = self._matrix(self.cells, 0, 0), self._stiffness()
        self.volumes = self.mass.sum(axis=0)
        self.derivatives = [
            np.linalg.solve(self.mass, self._matrix(self.cells, 0, 1 + axis))
            for axis in case.translations
        ]
        if case.kind == "rolls":  # the weak Laplacian, which vanishes on Dirichlet sides
            free, self.laplacian = self.free[0], np.zeros_like(self.mass)
            self.laplacian[free] = -np.linalg.solve(self.mass[free][:, free], self.laplace[free])
        self.norm = self._norm()
        z = self.allowed(self.norm.diagonal())
        factor = np.linalg.cholesky(z.T @ self.norm @ z)
        self.basis = scipy.linalg.solve_triangular(factor, z.T, lower=True).T  # orthonormal
        self.masses = np.tile(self.mass.diagonal(), case.components)

    def _scatter(self, cells, i, j, factor):
        local = (cells.tables[i] * (cells.weights * factor)[..., None]).mT @ cells.tables[j]
        where = cells.nodes[:, :, None] * self.size + cells.nodes[:, None, :]
        return np.bincount(where.ravel(), local.ravel(), self.size**2).reshape(self.size, -1)

    def _matrix(self, parts, i, j, name=None, default=1):
        return sum(self._scatter(p, i, j, p.coefficients.get(name, default)) for p in parts)

    def _stiffness(self, name=None):
        return sum(self._matrix(self.cells, i, i, name) for i in range(1, 1 + self.case.dim))

    def _norm(self):
        """An H¹ norm that is stiff wherever the energy is, so the Hessian is of order 1 in it."""
        c, blocks = self.case.numbers, []
        plain = self._stiffness("stiffness") + self._matrix(self.cells, 0, 0, "depth")
        if self.case.kind == "rolls":
            plain = self.mass + self.laplacian.T @ self.mass @ self.laplacian
        pin, wall = (
            self._matrix(self.cells, 0, 0, "pin", 0),
            self._matrix(self.walls, 0, 0, "coated"),
        )
        for i in range(self.case.components):
            pinned = i <= c["planar"]
            blocks.append(c[f"weight{i}"] * plain + c[f"anchor{i}"] * wall + pinned * pin)
        return scipy.linalg.block_diag(*blocks)

    def allowed(self, diagonal):
        """A basis of the changes that keep the constraints, orthonormal in a diagonal norm."""
        blocks = []
        for free, scale in zip(self.free, diagonal.reshape(self.free.shape) ** -0.5, strict=True):
            block = np.diag(scale)[:, free]
            if self.case.mean is not None:
                block = block @ scipy.linalg.qr((self.volumes @ block)[:, None])[0][:, 1:]
            blocks.append(block)
        return scipy.linalg.block_diag(*blocks)

    def means(self, u):
        return u @ self.volumes / self.volumes.sum()

    def constrained(self, u):
        """The field with its Dirichlet values, shifted to its mean."""
        u = np.where(self.free, u, self.case.fixed)
        if self.case.mean is not None:
            u = u + self.free * ((self.case.mean - self.means(u)) / self.means(self.free))[:, None]
        return u

    def metric(self):
        """G, such that H v = λ G v gives the eigenvalues in the case's metric and units."""
        case, gram = self.case, self.mass
        factor = case.length_unit**case.dim / case.energy_unit
        if case.metric == "H-1":
            gram = inverse_laplacian(self.mass, self.laplace)
            factor *= case.length_unit**2
        return np.kron(np.diag(factor * case.units**2), gram)

    def _densities(self, u):
        """Each `Cells` with its density, as a jet in the variables (row of u, table)."""
        for cells in self.cells + self.walls:
            jets = [
                [
                    Jet((table @ row[cells.nodes][..., None])[..., 0], {(i, k): 1.0})
                    for k, table in enumerate(cells.tables)
                ]
                for i, row in enumerate(u)
            ]
            c, values, slopes = cells.coefficients, [j[0] for j in jets], [j[1:] for j in jets]
            if len(cells.tables) == 1:
                yield cells, densities.wall(c, values)
            elif self.case.kind == "rolls":
                yield cells, densities.rolls(c, values, slopes, values[1])
            else:
                yield cells, densities.bulk(c, values, slopes)

    def evaluate(self, u):
        """The energy, the integral of its density's magnitude, the gradient and the Hessian."""
        if self.case.kind == "rolls":
            u = np.array([u[0], self.laplacian @ u[0]])
        energy, magnitude, g, h = 0.0, 0.0, np.zeros(u.shape), np.zeros(u.shape * 2)
        for cells, f in self._densities(u):
            energy += np.sum(cells.weights * f.value)
            magnitude += np.sum(cells.weights * abs(f.value))
            for (i, k), entry in f.first.items():
                local = np.einsum("cq,cqa->ca", cells.weights * entry, cells.tables[k])
                np.add.at(g[i], cells.nodes, local)
            for ((i, k), (j, m)), entry in f.second.items():
                h[i, :, j] += self._scatter(cells, k, m, entry)
        g, h = g.ravel(), h.reshape(u.size, u.size)
        if self.case.kind == "rolls":
            chain = np.vstack([np.eye(self.size), self.laplacian])
            g, h = g @ chain, chain.T @ h @ chain
        return energy, magnitude, g, h

    def spectrum(self, u):
        _, _, g, h = self.evaluate(u)
        slides = [u @ derivative.T for derivative in self.derivatives]
        turns = [np.array([-u[1], u[0], *(0 * u[2:])])] if self.case.rotation else []
        weights = [self.case.numbers[f"weight{i}"] for i in range(len(u))]
        coupled = self.free * np.equal(weights, 1)[:, None]  # a decoupled field never moves
        slides, turns = ([move * coupled for move in moves] for moves in (slides, turns))
        return Spectrum.of(g, h, self.basis, self.masses, self.volumes.sum(), slides, turns)

    def pencil(self, u, shift):
        """H, G, the norm, and a basis of the allowed changes in which H − shift·G is of order 1."""
        gram = self.metric()
        z = self.allowed(self.norm.diagonal() + abs(shift) * gram.diagonal())
        return self.evaluate(u)[3], gram, self.norm, z

    def settled(self, u):
        """The field after a step along `spectrum`'s modes. Linear constraints still hold."""
        return u

    def sizes(self, u):
        """What a change of each nodal value is measured against."""
        return np.maximum(abs(u).max(axis=1, keepdims=True), 1)

    def violations(self, u):
        """The error in each constraint other than the Dirichlet values."""
        mean = self.case.mean
        return {} if mean is None else {"the mean": abs(self.means(u) - mean).max()}

    def multipliers(self, u):
        """dF/d(value) for each integral constraint, and its unit."""
        return []
