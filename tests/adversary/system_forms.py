"""A system's integrals and matrices in dense NumPy, in dimensionless variables."""

from functools import partial

import numpy as np
import scipy.linalg

from adversary import system_densities as densities
from adversary.dense import interior, inverse_laplacian
from adversary.jets import Jet


class Forms:
    def __init__(self, case):
        self.case, self.slices, self.size = case, case.slices, case.unknowns
        # For each way in which a cell lies in a box, one `Cells` for each component.
        self.parts = list(zip(*(interior(v, case.quadrature) for v in case.views), strict=True))
        self.weights = [p[0].weights * densities.weight(p[0].coefficients) for p in self.parts]
        rows, axes = range(case.components), range(1, 1 + case.dim)
        self.mass = [self._matrix(i, 0, 0) for i in rows]
        self.laplace = [sum(self._matrix(i, k, k) for k in axes) for i in rows]
        self.volume = self.mass[0].sum()
        self.derivatives = [
            scipy.linalg.block_diag(
                *(np.linalg.solve(self.mass[i], self._matrix(i, 0, 1 + axis)) for i in rows)
            )
            for axis in case.translations
        ]

    def _scatter(self, part, factor, i, k, j, m):
        """The matrix between table k of component i and table m of component j."""
        a, b = part[i], part[j]
        height, width = (self.slices[n].stop - self.slices[n].start for n in (i, j))
        local = (a.tables[k] * factor[..., None]).mT @ b.tables[m]
        where = a.nodes[:, :, None] * width + b.nodes[:, None, :]
        return np.bincount(where.ravel(), local.ravel(), height * width).reshape(height, width)

    def _matrix(self, i, k, m):
        pairs = zip(self.parts, self.weights, strict=True)
        return sum(self._scatter(part, weights, i, k, i, m) for part, weights in pairs)

    def _integrate(self, density, u):
        """The integral, that of the density's magnitude, the gradient and the Hessian."""
        total, magnitude, g, h = 0.0, 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for part, weights in zip(self.parts, self.weights, strict=True):
            jets = [
                [
                    Jet((table @ u[own][cells.nodes][..., None])[..., 0], {(i, k): 1.0})
                    for k, table in enumerate(cells.tables)
                ]
                for i, (cells, own) in enumerate(zip(part, self.slices, strict=True))
            ]
            values, slopes = [j[0] for j in jets], [j[1:] for j in jets]
            f = density(self.case, part[0].coefficients, values, slopes)
            total += np.sum(weights * f.value)
            magnitude += np.sum(weights * abs(f.value))
            for (i, k), entry in f.first.items():
                local = np.einsum("cq,cqa->ca", weights * entry, part[i].tables[k])
                np.add.at(g[self.slices[i]], part[i].nodes, local)
            for ((i, k), (j, m)), entry in f.second.items():
                block = self._scatter(part, weights * entry, i, k, j, m)
                h[self.slices[i], self.slices[j]] += block
        return total, magnitude, g, h

    def evaluate(self, u):
        return self._integrate(densities.energy, u)

    def integrals(self, u):
        """What `evaluate` gives, for the functional of each integral constraint."""
        kinds = self.case.shape.integrals
        return [self._integrate(partial(densities.integrand, kind), u) for kind in kinds]

    def average(self, i):
        """The row that takes a field to the mean of component i."""
        row = np.zeros(self.size)
        row[self.slices[i]] = self.mass[i].sum(axis=0) / self.volume
        return row

    def metric(self):
        """G, in the case's units. Its blocks for fields without dynamics mean nothing."""
        case, blocks = self.case, []
        factor = case.weight_unit * case.length_unit**case.dim / case.energy_unit
        for i, gram in enumerate(self.mass):
            if case.metric[i] == "H-1":
                gram = case.length_unit**2 * inverse_laplacian(gram, self.laplace[i])
            blocks.append(factor * case.units[i] ** 2 / case.mobility[i] * gram)
        return scipy.linalg.block_diag(*blocks)

    def affine_moves(self, u):
        """The field's changes under every shift, turn of the order and rigid rotation."""
        case, own, order = self.case, self.slices, self.case.rows("order")
        moves = [{i: 1.0} for i, name in enumerate(case.metric) if name in ("L2", "H-1")]
        moves += [{i: -u[own[j]], j: u[own[i]]} for j in order for i in range(j)]
        rows = case.rows("displacement")
        if len(rows) == 2 and case.metric[rows[0]] == "L2" and not any(case.periodic):
            x, y = case.views[rows[0]].points / case.lengths.max()
            moves.append({rows[0]: -y, rows[1]: x})
        columns = np.zeros((self.size, len(moves)))
        for column, move in zip(columns.T, moves, strict=True):
            for i, change in move.items():
                column[own[i]] = change
        return columns
