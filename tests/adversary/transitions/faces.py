"""Bounds and the simplex for the judge, by SciPy's bounded least squares."""

import numpy as np
import scipy.linalg
from scipy.optimize import lsq_linear

TOUCHING, STIFF = 1e-11, 1e7


def _sums(model, u):
    """Rows that give the sum of the components at each node, if that is fixed."""
    return np.tile(np.eye(u.shape[1]), len(u)) if model.simplex else None


def step_within(elements, u, matrix, g):
    """The allowed minimum of gᵀs + sᵀAs/2. A LinAlgError if A is not positive definite."""
    model, root = elements.model, scipy.linalg.cholesky(matrix, check_finite=False)
    wanted = -scipy.linalg.solve_triangular(root, g, trans="T")
    if model.bounds is None:
        return scipy.linalg.solve_triangular(root, wanted)
    if model.simplex:
        root = np.vstack([root, STIFF * _sums(model, u)])
        wanted = np.append(wanted, STIFF * (1 - u.sum(axis=0)))
    room = [bound - u.ravel()[elements.free] for bound in model.bounds]
    return lsq_linear(root, wanted, room, "bvls", tol=1e-15).x


def face(elements, u):
    """An orthonormal basis of the variations of the values that are off their bounds."""
    model, values = elements.model, u.ravel()[elements.free]
    basis = np.eye(len(values))
    if model.bounds is not None:
        basis = basis[:, abs(values[:, None] - model.bounds).min(axis=1) > TOUCHING]
    return basis @ scipy.linalg.null_space(_sums(model, u) @ basis) if model.simplex else basis
