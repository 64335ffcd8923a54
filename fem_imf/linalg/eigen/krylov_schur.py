"""The eigenpairs nearest to a shift, by SLEPc's Krylov–Schur method with shift-and-invert.

The pencil is scaled so that SLEPc's tolerances depend on neither units nor cell sizes.
"""

from typing import Any

from slepc4py import SLEPc

import numpy as np

from fem_imf.linalg.eigen.pairs import Pairs, whole_basis
from fem_imf.linalg.eigen.slepc import ACCURACY, Breakdown, as_vecs, converged_pairs, eigensolver
from fem_imf.linalg.inverses import Inverse
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.sparse import LinearMap, each
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import Array, dot

_MAX_SPREAD = 1e6  # eigenvalues this many times further than the nearest are lost in round-off


def shift_and_invert(
    gram: Metric,
    tangent: Tangent,
    inverse: Inverse,
    count: int,
    known: Array,
    start: Array,
    warm: bool,
) -> tuple[Pairs, Array]:
    """The eigenpairs of (A, G) nearest to zero, by shift-and-invert for a bounded time.

    Args:
        gram: G.
        tangent: The tangent space.
        inverse: A⁻¹.
        count: How many eigenpairs to try for.
        known: Eigenvectors to deflate.
        start: The initial vector.
        warm: Whether the initial vector is close to an eigenvector, so that a short basis will do.

    Returns:
        The pairs that converged, and estimates of the next nearest eigenvalues.
    """
    space, comm = gram.space, gram.space.comm
    rows = each(gram, known)

    def solve(b: Array) -> Array:
        if not len(known):
            return inverse(b)
        x = inverse(b - dot(comm, b, known) @ rows)
        return space.project(x - dot(comm, x, rows) @ known)

    if tangent.dimension - len(known) < 2 * count + 10:
        basis = whole_basis(gram, tangent, known)
        images = each(gram, basis)
        solutions = each(solve, images)
        inverted, mix = np.linalg.eigh(dot(comm, images, solutions))
        found, estimates = Pairs(inverted, mix.T @ solutions)[inverted != 0], np.empty(0)
        found = Pairs(1 / found.values, found.vectors / found.values[:, None])
    else:
        try:
            found, estimates = _krylov_schur(
                gram, solve, count, tangent.dimension - len(known), start, warm
            )
        except Breakdown:
            found, estimates = Pairs.none(space), np.empty(0)
    near = abs(found.values) <= _MAX_SPREAD * abs(found.values).min(initial=np.inf)
    return found[near], np.append(estimates, found.values[~near])


def _krylov_schur(
    gram: Metric, solve: LinearMap, count: int, dimension: int, start: Array, warm: bool
) -> tuple[Pairs, Array]:
    """The largest eigenvalues of solve ∘ G, inverted."""
    space, comm = gram.space, gram.space.comm
    image = gram(start)
    smoothed = solve(image)
    weight = dot(comm, smoothed, gram(smoothed))
    if not 0 < weight < np.inf:
        raise Breakdown
    unit = np.sqrt(dot(comm, start, image) / weight)  # of eigenvalues
    root = np.sqrt(gram.diagonal)  # SLEPc sees root · x, in which all fields and cells are alike
    square = dot(comm, root * smoothed, root * smoothed)
    weight /= square
    estimates: list[float] = []

    def monitor(_: Any, __: int, converged: int, values: Any, ___: Any) -> None:
        # A monitor gets the eigenvalues of the transformed operator.
        estimates[:] = [1 / value.real for value in values[converged:] if value.real]

    # G may be singular along the masses, where round-off would then grow unchecked.
    masses = space.mass_rows / root
    masses = masses / np.sqrt(dot(comm, masses, masses).diagonal())[:, None]

    def inner_product(y: Array) -> Array:
        image = space.project_dual(gram(space.project(y / root))) / (weight * root)
        return image + dot(comm, masses, y) @ masses if len(masses) else image

    def inverse(b: Array) -> Array:
        return unit * weight * root * solve(root * b)

    # With its shift at zero, the transformation never applies the first matrix.
    with eigensolver(space, inner_product, inner_product, inverse) as eps:
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count, min(2 * count + (2 if warm else 6), dimension - 1))
        eps.setPurify(False)
        eps.setMonitor(monitor)
        eps.setInitialSpace(as_vecs(space, root * smoothed[None] / np.sqrt(square)))
        with space.options.applied(eps, "spectrum_", {"eps_tol": ACCURACY, "eps_max_it": 6}):
            eps.solve()
        found = converged_pairs(space, eps)
    vectors = space.project(found.vectors / root) / np.sqrt(weight)
    return Pairs(unit * found.values, vectors), unit * np.array(estimates)
