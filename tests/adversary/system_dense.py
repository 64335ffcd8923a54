"""A system's Hessian on the tangent space of its constraints, with the slaved fields eliminated.

A nodal value that is not fixed is one of three things:

dynamic  it has a metric
slaved   its own equation determines it, up to a gauge: instant fields, maximised ones, and the
         multipliers of constraints on instant fields
tied     the multiplier of a constraint on dynamic fields; its equation is that constraint
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from adversary.spectrum import Spectrum
from adversary.system_forms import Forms

NULL = 1e-9  # a singular value below this, in a matrix of order 1, is zero


def _orthonormal(norm, chosen):
    """A basis of the chosen nodal values that is orthonormal in the norm."""
    basis = np.zeros((len(norm), chosen.sum()))
    if chosen.any():
        factor = np.linalg.cholesky(norm[chosen][:, chosen])
        basis[chosen] = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
    return basis


def _kernel(rows):
    """An orthonormal basis of the kernel of independent rows, whose columns may be of any size."""
    if not len(rows):
        return np.eye(rows.shape[1])
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    order = np.argsort(-abs(rows).max(axis=0))
    q = scipy.linalg.qr(rows.T[order], pivoting=True)[0]
    return q[np.argsort(order), len(rows) :]


class DenseSystem(Forms):
    """Answers the same questions as `Dense`."""

    reach, eigenvalues = 12, 3

    def __init__(self, case):
        super().__init__(case)
        self.free = np.isnan(case.fixed)
        self.component = np.repeat(range(case.components), [len(m) for m in self.mass])
        moving = np.isin(case.metric, ["L2", "H-1"])
        pure = case.rows("pressure", "tie")
        self.dynamic = self.free & moving[self.component]
        self.tied = np.isin(self.component, [i for i in pure if moving[i - 1]])
        self.slaved = self.free & ~self.dynamic & ~self.tied
        blocks = [m + (i not in pure) * self.laplace[i] for i, m in enumerate(self.mass)]
        self.norm = scipy.linalg.block_diag(*blocks)
        self.basis = _orthonormal(self.norm, self.dynamic)
        self.slaves = _orthonormal(self.norm, self.slaved)
        self.masses = np.concatenate([m.diagonal() for m in self.mass]) * self.dynamic
        self.averaged = np.flatnonzero(np.isfinite(case.mean))
        self.conserved = [i for i in self.averaged if moving[i]]  # any other mean fixes a gauge
        order = np.flatnonzero(np.isin(self.component, case.rows("order") * case.shape.unit))
        order = order.reshape(len(case.rows("order")), -1)
        self.arrows = order[:, self.free[order[0]]]  # the free unit vectors: (component, node)

    def _constraints(self, u, evaluated=None):
        """The residuals and Jacobian of integrals, unit lengths, means and ties, in that order."""
        integrals = self.integrals(u)[: len(self.case.values)]
        lengths = np.zeros((self.arrows.shape[1], self.size))
        lengths[np.arange(len(lengths)), self.arrows] = u[self.arrows]
        means = np.reshape([self.average(i) for i in self.conserved], (-1, self.size))
        residuals = [
            [one[0] - value for one, value in zip(integrals, self.case.values, strict=True)],
            (lengths @ u - 1) / 2,
            means @ u - self.case.mean[self.conserved],
        ]
        rows = [*(one[2] for one in integrals), lengths, means]
        if self.tied.any():
            _, _, g, h = evaluated or self.evaluate(u)
            residuals.append(g[self.tied])
            rows.append(h[self.tied])
        return np.concatenate(residuals), np.vstack(rows), [one[3] for one in integrals]

    def _scaled(self, rows):
        """The rows in `basis`, scaled to length one, and their scales."""
        rows = rows @ self.basis
        scales = 1 / np.maximum(np.linalg.norm(rows, axis=1), 1e-12)
        return rows * scales[:, None], scales

    def _lagrangian(self, u):
        """The gradient, the Lagrangian's Hessian, independent constraints and all multipliers."""
        _, _, g, h = evaluated = self.evaluate(u)
        _, rows, curvatures = self._constraints(u, evaluated)
        if not len(rows):
            return g, h, rows, np.zeros(0)
        scaled, scales = self._scaled(rows)
        r, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
        independent = order[: np.sum(abs(r.diagonal()) > NULL)]
        factors = scales * np.linalg.lstsq(scaled.T, g @ self.basis, rcond=NULL)[0]
        h = h - sum(f * curvature for f, curvature in zip(factors, curvatures, strict=False))
        h[self.arrows, self.arrows] -= factors[len(curvatures) :][: self.arrows.shape[1]]
        return g, h, rows[independent], factors

    def _response(self, h, forces):
        """How the slaved fields answer these forces, with no change of gauge."""
        if not self.slaved.any():
            return 0 * forces
        values, vectors = np.linalg.eigh(self.slaves.T @ h @ self.slaves)
        stiff = abs(values) > NULL
        vectors = self.slaves @ vectors[:, stiff]
        return -(vectors / values[stiff]) @ (vectors.T @ forces)

    def _normalised(self, u):
        u = u.copy()
        u[self.arrows] /= np.maximum(np.linalg.norm(u[self.arrows], axis=0), 1e-100)
        return u

    def feasible(self, u):
        """A nearby field that meets the constraints on the dynamic fields, or None."""
        for _ in range(40):
            u = self._normalised(u)
            residuals, rows, _ = self._constraints(u)
            if not len(rows):
                return u
            scaled, scales = self._scaled(rows)
            step = self.basis @ np.linalg.lstsq(scaled, scales * residuals, rcond=NULL)[0]
            size = abs(step).max()
            u = u - step / max(size, 1)
            if size < 1e-8:
                return u if abs(residuals).max() < 1e-6 else None
        return None

    def settled(self, u):
        """A nearby field that is feasible, and stationary in all without dynamics; or None."""
        if (u := self.feasible(u)) is None:
            return None
        for _ in range(30 * self.slaved.any()):
            _, _, g, h = self.evaluate(u)
            u = u + (step := self._response(h, g))
            if abs(step).max() < 1e-7:
                break
        if self.tied.any():
            u[self.tied] -= self._lagrangian(u)[3][-self.tied.sum() :]
        return u

    def constrained(self, u):
        """`settled`, from a field that may lack its Dirichlet values and means."""
        u = self.settled(self.shifted(u))
        return None if u is None else self.shifted(u)

    def shifted(self, u):
        """The field with its Dirichlet values, shifted to its means."""
        u = np.where(self.free, u, self.case.fixed)
        for i in self.averaged:
            row, own = self.average(i), self.free & (self.component == i)
            u = u + own * (self.case.mean[i] - row @ u) / (row @ own)
        return u

    @cached_property
    def _symmetries(self):
        """The mixtures of `affine_moves` that change no energy, constraint or Dirichlet value."""
        rng, tests = np.random.default_rng(0), []
        x = np.concatenate([view.points for view in self.case.views], axis=1)
        for _ in range(self.case.components + 6):
            waves = rng.normal(size=(self.case.components, self.case.dim + 2))[self.component].T
            u = 0.5 * np.cos(np.sum(waves[2:] * x, axis=0) + waves[0]) + 0.3 * waves[1]
            u = np.where(self.free, u, self.case.fixed)
            moves, evaluated = self.affine_moves(u), self.evaluate(u)
            rows = self._constraints(u, evaluated)[1]
            tests += [evaluated[2] @ moves, rows @ moves, moves[~self.free]]
        _, values, vectors = np.linalg.svd(np.vstack(tests), full_matrices=False)
        return vectors[values < NULL].T

    def spectrum(self, u):
        g, h, rows, _ = self._lagrangian(u)
        z = self.basis @ _kernel(rows @ self.basis)
        z = z + self._response(h, h @ z)
        slides = [derivative @ u for derivative in self.derivatives]
        turns = list((self.affine_moves(u) @ self._symmetries).T)
        return Spectrum.of(g, h, z, self.masses, self.volume, slides, turns)

    def pencil(self, u, shift):
        _, h, rows, _ = self._lagrangian(u)
        own = np.ix_(self.dynamic, self.dynamic)
        h, gram, norm = (h + h @ self._response(h, h))[own], self.metric()[own], self.norm[own]
        scales = (norm.diagonal() + abs(shift) * gram.diagonal()) ** -0.5
        return h, gram, norm, scales[:, None] * _kernel(rows[:, self.dynamic] * scales)

    def sizes(self, u):
        return np.array([max(abs(u[own]).max(), 1) for own in self.slices])[self.component]

    def violations(self, u):
        case = self.case
        integrals = zip(self.integrals(u), case.values, strict=True)
        errors = {
            "the mean": [self.average(i) @ u - case.mean[i] for i in self.averaged],
            "an integral": [(one[0] - value) / (one[1] + 1) for one, value in integrals],
            "a unit length": np.linalg.norm(u[self.arrows], axis=0) - 1,
        }
        return {name: np.abs(error).max(initial=0) for name, error in errors.items()}

    def multipliers(self, u):
        units = [self.case.energy_unit / unit for unit in self.case.integral_units]
        return list(zip(self._lagrangian(u)[3], units, strict=False))
