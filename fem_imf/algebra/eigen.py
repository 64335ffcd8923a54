"""SLEPc's eigensolvers on the pencil (H, G), scaled so that units do not matter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import LinearMap, Shell, each
from fem_imf.parallel import Array, Comm, dot

_NO_MORE_VECTORS = {76, 77, 81, 82, 83, 91, 95}  # PETSc's codes for a basis that broke down


@dataclass(frozen=True)
class Pairs:
    """Ascending eigenvalues, and their G-orthonormal eigenvectors as rows."""

    values: Array
    vectors: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Pairs":
        return Pairs(self.values[which], self.vectors[which])

    def __add__(self, other: "Pairs") -> "Pairs":
        values = np.concatenate([self.values, other.values])
        return Pairs(values, np.vstack([self.vectors, other.vectors]))[np.argsort(values)]


def orthonormalize(comm: Comm, gram: LinearMap, block: Array, cut: float = 1e-12) -> Array:
    """A G-orthonormal basis of the rows' span, without the directions that `cut` finds lost."""
    products = dot(comm, block, each(gram, block))
    size = np.sqrt(np.abs(products.diagonal()))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    kept = values > cut
    return (vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]).T @ block


def rayleigh_ritz(operator: Operator, gram: LinearMap, block: Array) -> Pairs:
    """The best approximations to eigenpairs within the span of the rows."""
    comm = operator.space.comm
    basis = orthonormalize(comm, gram, block)
    values, vectors = np.linalg.eigh(dot(comm, basis, each(operator, basis)))
    return Pairs(values, vectors.T @ basis)


def all_pairs(operator: Operator, gram: LinearMap, excluded: Array) -> Pairs:
    """Every eigenpair G-orthogonal to `excluded`, in a space hardly larger than is wanted."""
    space = operator.space
    free = space.layout.free
    units = np.eye(free.total, free.size, -free.offsets[space.comm.rank])
    units = space.project(units / np.sqrt(space.diagonal))
    units = units - dot(space.comm, units, each(gram, excluded)) @ excluded
    values, vectors = np.linalg.eigh(dot(space.comm, units, each(space.mass, units)))
    kept = vectors[:, len(values) - space.dimension + len(excluded) :]
    return rayleigh_ritz(operator, gram, kept.T @ units)


@contextmanager
def _solver(space: Space, a: LinearMap, b: LinearMap, solve: LinearMap) -> Iterator[Any]:
    """An EPS for a x = λ b x whose spectral transformation applies `solve`."""
    shells = Shell(a), Shell(b), Shell(solve)
    mats = [shell.matrix(space.comm, space.size) for shell in shells[:2]]
    eps = SLEPc.EPS().create(space.comm)
    eps.setOperators(*mats)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    transform = eps.getST()
    transform.setMatMode(SLEPc.ST.MatMode.SHELL)
    transform.getKSP().setType(PETSc.KSP.Type.PREONLY)
    shells[2].precondition(transform.getKSP())
    try:
        yield eps
    except PETSc.Error:
        for shell in shells:
            if shell.error is not None:
                raise shell.error from None
        raise
    finally:
        for made in (eps, *mats):
            made.destroy()
        for shell in shells:
            shell.close()


def _wrapped(space: Space, block: Array) -> list[Any]:
    sizes = space.size, space.layout.free.total
    return [PETSc.Vec().createWithArray(row.copy(), sizes, comm=space.comm) for row in block]


def _converged(space: Space, eps: Any) -> Pairs:
    (vector,) = _wrapped(space, np.zeros((1, space.size)))
    values, vectors = np.empty(eps.getConverged()), np.empty((eps.getConverged(), space.size))
    for i in range(len(values)):
        values[i] = eps.getEigenpair(i, vector).real
        vectors[i] = vector.array_r
    vector.destroy()
    return Pairs(values, vectors)[np.argsort(values)]


def nearest_pairs(
    operator: Operator,
    gram: LinearMap,
    inverse: Inverse,
    shift: float,
    count: int,
    known: Array,
    start: Array,
    warm: bool,
) -> tuple[Pairs, Array]:
    """Shift-and-invert Krylov–Schur, for a bounded time.

    Args:
        operator: H.
        gram: G.
        inverse: (H - shift · G)⁻¹.
        shift: Where to look.
        count: How many eigenpairs to try for.
        known: Eigenvectors to leave out.
        start: The first vector.
        warm: Whether that is close to the answer, so that a short basis will do.

    Returns:
        The pairs that converged, and estimates of the next nearest eigenvalues.
    """
    space, comm = operator.space, operator.space.comm
    rows = each(gram, known)

    def deflated(x: Array) -> Array:
        return x - dot(comm, x, rows) @ known if len(known) else x

    def solve(b: Array) -> Array:
        return deflated(inverse(b - dot(comm, b, known) @ rows if len(known) else b))

    start = deflated(start)
    image = gram(start)
    smoothed = solve(image)
    image_smoothed = gram(smoothed)
    weight = dot(comm, smoothed, image_smoothed)
    unit = np.sqrt(dot(comm, start, image) / weight)  # of eigenvalues
    weight /= dot(comm, smoothed, smoothed)
    estimates: list[float] = []

    def watch(_: Any, __: int, converged: int, values: Any, ___: Any) -> None:
        estimates[:] = [value.real for value in values[converged:]]

    # G may not see the masses, and round-off in an unseen direction would grow unchecked.
    masses = (
        space.mass_rows / np.sqrt(dot(comm, space.mass_rows, space.mass_rows).diagonal())[:, None]
    )

    def inner_product(x: Array) -> Array:
        if not len(masses):
            return gram(x) / weight
        return space.project_dual(gram(space.project(x))) / weight + dot(comm, masses, x) @ masses

    with _solver(
        space,
        lambda x: (operator(x) - shift * gram(x)) / (unit * weight),
        inner_product,
        lambda b: unit * weight * solve(b),
    ) as eps:
        room = space.dimension - len(known)
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count, min(2 * count + (2 if warm else 6), room - 1))
        eps.setPurify(False)
        eps.setMonitor(watch)
        eps.setInitialSpace(
            _wrapped(space, smoothed[None] / np.sqrt(dot(comm, smoothed, smoothed)))
        )
        with space.options.applied(eps, "spectrum_", {"eps_tol": 1e-6, "eps_max_it": 6}):
            eps.solve()
        found = _converged(space, eps)
    # Keep only what H and G themselves confirm: a false pair could make up for a skipped one.
    vectors = deflated(space.project(found.vectors)) / np.sqrt(weight)
    squares, products = (dot(comm, vectors, each(a, vectors)).diagonal() for a in (gram, operator))
    claimed = unit * found.values
    true = (abs(squares - 1) < 1e-4) & (abs(products - shift - claimed) < 1e-2 * abs(claimed))
    return Pairs(shift + claimed, vectors)[true], shift + unit * np.array(estimates)


def lowest_pairs(
    operator: Operator,
    gram: LinearMap,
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
        preconditioner: Positive definite, and close to the inverse of H made so.
        start: At least `count` vectors; their number is the block size.
        excluded: G-orthonormal vectors to stay orthogonal to.
        count: How many pairs are wanted.
        tolerance: The residual to reach, in the unit of the eigenvalues.
        iterations: When to give up.

    Returns:
        The pairs, or None if they did not converge.
    """
    space, comm = operator.space, operator.space.comm
    if space.dimension - len(excluded) < 10 * len(start) + 10:
        return all_pairs(operator, gram, excluded)[:count]
    rows = np.vstack([space.mass_rows, each(gram, excluded)])
    directions = np.vstack([space.mass_directions, excluded])
    directions = np.linalg.solve(dot(comm, directions, rows), directions)
    restricted = Restricted(comm, preconditioner, rows[len(space.mass_rows) :])
    first = rayleigh_ritz(operator, gram, start - dot(comm, start, rows) @ directions)
    root = np.sqrt(space.diagonal)
    weight = 1 / dot(comm, root * first.vectors[0], root * first.vectors[0])
    unit = np.abs(first.values).max() + tolerance
    # The forbidden directions are kept in the pencil, as eigenvectors above all that are wanted.
    masses = weight * dot(comm, root * directions, root * directions).diagonal()

    def extended(apply: LinearMap, value: float, scale: float) -> LinearMap:
        def product(y: Array) -> Array:
            x = y / root
            if not len(rows):
                return apply(x) / (scale * root)
            amounts = dot(comm, x, rows)
            image = apply(x - amounts @ directions)
            image += (value * masses * amounts - dot(comm, image, directions)) @ rows
            return image / (scale * root)

        return product

    def precondition(r: Array) -> Array:
        r = unit * weight * root * r
        if not len(rows):
            return root * restricted(r)
        amounts = dot(comm, r, directions)
        return root * (restricted(r - amounts @ rows) + amounts / (10 * unit * masses) @ directions)

    pencil = extended(operator, 10 * unit, unit * weight), extended(gram, 1.0, weight)
    with _solver(space, *pencil, precondition) as eps:
        eps.getST().setType(SLEPc.ST.Type.PRECOND)
        eps.getST().setPreconditionerMat(eps.getOperators()[0])
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setDimensions(count)
        eps.setInitialSpace(_wrapped(space, np.sqrt(weight) * root * first.vectors))
        defaults = {
            "eps_type": "gd",  # generalised Davidson, with a LOBPCG-like restart
            "eps_tol": max(tolerance / unit, 0.0 if space.direct else 1e-6),  # G is inexact
            "eps_max_it": iterations,
            "eps_ncv": 4 * len(first) + 10,
            "eps_gd_blocksize": count,
            "eps_gd_initial_size": len(first),
            "eps_gd_minv": len(first) + 2,
            "eps_gd_plusk": count,
        }
        try:
            with space.options.applied(eps, "mode_", defaults):
                eps.solve()
        except PETSc.Error as error:
            if error.ierr not in _NO_MORE_VECTORS:
                raise
            return None
        found = _converged(space, eps).vectors / root
    if len(found) < count:
        return None
    return rayleigh_ritz(operator, gram, found - dot(comm, found, rows) @ directions)[:count]
