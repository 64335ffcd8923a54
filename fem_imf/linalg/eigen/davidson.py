"""The lowest eigenpairs, by SLEPc's preconditioned generalised Davidson method.

It needs no factorisation and gains from a warm start, but does not prove that none was missed.
Constraints and deflated vectors are imposed by shifting their directions up the spectrum.
"""

from contextlib import suppress

from slepc4py import SLEPc

import numpy as np

from fem_imf.linalg.eigen.pairs import Pairs, rayleigh_ritz, whole_basis
from fem_imf.linalg.eigen.slepc import ACCURACY, Breakdown, as_vecs, converged_pairs, eigensolver
from fem_imf.linalg.inverses import Bordered, Inverse
from fem_imf.linalg.ksp import EPSILON
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.sparse import LinearMap, each
from fem_imf.parallel import Array, dot


def davidson(
    operator: Operator,
    gram: Metric,
    preconditioner: Inverse,
    start: Array,
    excluded: Array,
    *,
    count: int,
    tolerance: float,
    iterations: int,
) -> Pairs | None:
    """The lowest eigenpairs by a preconditioned block solver, from a warm start.

    Args:
        operator: H.
        gram: G.
        preconditioner: A positive definite approximation to the inverse of H, shifted if need be.
        start: At least `count` vectors; their number is the block size.
        excluded: G-orthonormal vectors to deflate.
        count: How many pairs are wanted.
        tolerance: The residual to reach if round-off allows, in the unit of the eigenvalues.
        iterations: The limit on iterations.

    Returns:
        The pairs, or None if they did not converge.
    """
    space, comm, tangent = operator.space, operator.space.comm, operator.allowed
    if tangent.dimension - len(excluded) < 10 * len(start) + 10:
        return _lowest_within(operator, gram, whole_basis(gram, tangent, excluded), count)
    held = slice(0 if tangent.curved else None)  # a curved tangent's projection keeps the masses
    rows = np.vstack([space.mass_rows[held], each(tangent.transport_dual, each(gram, excluded))])
    directions = np.vstack([space.mass_directions[held], excluded])
    directions = np.linalg.solve(dot(comm, directions, rows), directions)
    restricted = Bordered(comm, preconditioner, rows[len(rows) - len(excluded) :])
    first = rayleigh_ritz(operator, gram, start - dot(comm, start, rows) @ directions)
    root = np.sqrt(gram.diagonal)
    weight = 1 / dot(comm, root * first.vectors[0], root * first.vectors[0])
    unit = np.abs(first.values).max() + tolerance
    rounded = EPSILON * operator.noise * first.vectors[:count] / root
    tolerance = max(tolerance, 10 * np.sqrt(dot(comm, rounded, rounded).max() / weight))
    inexact = not space.direct and bool(not gram.is_local or operator.solve_noise.any())
    # The constrained directions stay in the pencil, as eigenvectors above all that are wanted.
    masses = weight * dot(comm, root * directions, root * directions).diagonal()

    def extended(apply: LinearMap, value: float, scale: float) -> LinearMap:
        def deflated(x: Array) -> Array:
            if not len(rows):
                return apply(x)
            amounts = dot(comm, x, rows)
            image = apply(x - amounts @ directions)
            return image + (value * masses * amounts - dot(comm, image, directions)) @ rows

        def product(y: Array) -> Array:
            if not tangent.curved:
                return deflated(y / root) / (scale * root)
            allowed = tangent.project(y / root)
            normal = value * weight * root * (y - root * allowed)
            return (normal + tangent.project_dual(deflated(allowed) - normal)) / (scale * root)

        return product

    def precondition(r: Array) -> Array:
        r = unit * weight * root * r
        if not len(rows):
            return root * restricted(r)
        amounts = dot(comm, r, directions)
        return root * (restricted(r - amounts @ rows) + amounts / (10 * unit * masses) @ directions)

    pencil = extended(operator.unprojected, 10 * unit, unit * weight), extended(gram, 1.0, weight)
    found = start[:0]
    with suppress(Breakdown), eigensolver(space, *pencil, precondition) as eps:
        eps.getST().setType(SLEPc.ST.Type.PRECOND)
        eps.getST().setPreconditionerMat(eps.getOperators()[0])
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setDimensions(count)
        eps.setInitialSpace(as_vecs(space, np.sqrt(weight) * root * first.vectors))
        defaults = {
            "eps_type": "gd",  # generalised Davidson, with a LOBPCG-like restart
            "eps_tol": max(tolerance / unit, ACCURACY * inexact),
            "eps_max_it": iterations,
            "eps_ncv": 4 * len(first) + 10,
            "eps_gd_blocksize": count,
            "eps_gd_initial_size": len(first),
            "eps_gd_minv": len(first) + 2,
            "eps_gd_plusk": count,
            # A basis that is G-orthonormal is safer, at twice the solves for (-Δ)⁻¹.
            "eps_gd_borth": not gram.is_approximate,
        }
        with space.options.applied(eps, "mode_", defaults):
            eps.solve()
        found = converged_pairs(space, eps).vectors / root
    if len(found) < count:
        return None
    return rayleigh_ritz(operator, gram, found - dot(comm, found, rows) @ directions)[:count]


def _lowest_within(operator: Operator, gram: Metric, basis: Array, count: int) -> Pairs:
    """Rayleigh–Ritz, repeated on the lower half while the top value's round-off is too large."""
    pairs = rayleigh_ritz(operator, gram, basis)
    sizes = abs(pairs.values)
    if len(pairs) < 2 * count or EPSILON * sizes.max() <= ACCURACY * sizes[:count].max():
        return pairs[:count]
    return _lowest_within(operator, gram, pairs.vectors[: len(pairs) // 2], count)
