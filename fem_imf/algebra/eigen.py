"""SLEPc's eigensolvers on the pencil (H, G), scaled so that units do not matter."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import EPSILON
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import LinearMap, Shell, each
from fem_imf.algebra.tangent import Tangent
from fem_imf.parallel import Array, Comm, dot

_NO_MORE_VECTORS = {76, 77, 81, 82, 83, 91, 95}  # PETSc's codes for a basis that broke down
#: The error of a shift-and-invert eigenvalue, relative to its distance from the shift.
ACCURACY = 1e-6
_WIDEST = 1e6  # pairs this many times further off than the nearest drown in its round-off


@dataclass(frozen=True)
class Pairs:
    """Ascending eigenvalues, and their G-orthonormal eigenvectors as rows."""

    values: Array
    vectors: Array

    @classmethod
    def none(cls, space: Space) -> "Pairs":
        """No pairs."""
        return cls(np.empty(0), np.empty((0, space.size)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Pairs":
        return Pairs(self.values[which], self.vectors[which])

    def __add__(self, other: "Pairs") -> "Pairs":
        values = np.concatenate([self.values, other.values])
        vectors = np.vstack([self.vectors, other.vectors])
        return Pairs(values, vectors)[np.argsort(values, kind="stable")]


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
    basis = orthonormalize(comm, gram, operator.allowed.adopt(block))
    values, vectors = np.linalg.eigh(dot(comm, basis, each(operator, basis)))
    return Pairs(values, vectors.T @ basis)


def _whole_basis(gram: Metric, tangent: Tangent, excluded: Array) -> Array:
    """A G-orthonormal basis of all that is orthogonal to `excluded`, in a space of a few dozen."""
    space, comm = gram.space, gram.space.comm
    free, root = space.layout.free, np.sqrt(gram.diagonal)
    rows = np.vstack([tangent.rows, each(gram, excluded)]) / root
    units = np.eye(free.total, free.size, -free.offsets[comm.rank])
    rows = dot(comm, rows, units)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if tangent.sparse is not None:
        images = each(tangent.sparse.project_dual, units * root)
        normals = np.linalg.svd(np.eye(free.total) - dot(comm, images / root, units))[2]
        rows = np.vstack([normals[: free.total - space.dimension - len(tangent.rows)], rows])
    # Reflections keep the fields apart where the rows do, and the scaling survives them.
    allowed = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
    return orthonormalize(comm, gram, allowed.T @ units / root, cut=0.0)


def _lowest_within(operator: Operator, gram: Metric, basis: Array, count: int) -> Pairs:
    """Rayleigh–Ritz, again on the lower half for as long as the highest value's round-off shows."""
    pairs = rayleigh_ritz(operator, gram, basis)
    sizes = abs(pairs.values)
    if len(pairs) < 2 * count or EPSILON * sizes.max() <= ACCURACY * sizes[:count].max():
        return pairs[:count]
    return _lowest_within(operator, gram, pairs.vectors[: len(pairs) // 2], count)


class _Breakdown(Exception):
    """The eigensolver's basis broke down."""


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
    except (PETSc.Error, SystemError) as error:  # the second, if SLEPc fails beside a monitor
        for shell in shells:
            if shell.error is not None:
                raise shell.error from None
        cause = error if isinstance(error, PETSc.Error) else error.__cause__
        if getattr(cause, "ierr", None) in _NO_MORE_VECTORS:
            raise _Breakdown from None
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
        tangent: The variations that are allowed.
        inverse: A⁻¹.
        count: How many eigenpairs to try for.
        known: Eigenvectors to leave out.
        start: The first vector.
        warm: Whether that is close to the answer, so that a short basis will do.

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

    if space.dimension - len(known) < 2 * count + 10:
        basis = _whole_basis(gram, tangent, known)
        images = each(gram, basis)
        solutions = each(solve, images)
        inverted, mix = np.linalg.eigh(dot(comm, images, solutions))
        found, estimates = Pairs(inverted, mix.T @ solutions)[inverted != 0], np.empty(0)
        found = Pairs(1 / found.values, found.vectors / found.values[:, None])
    else:
        try:
            found, estimates = _krylov_schur(gram, solve, count, len(known), start, warm)
        except _Breakdown:
            found, estimates = Pairs.none(space), np.empty(0)
    near = abs(found.values) <= _WIDEST * abs(found.values).min(initial=np.inf)
    return found[near], np.append(estimates, found.values[~near])


def _krylov_schur(
    gram: Metric, solve: LinearMap, count: int, deflated: int, start: Array, warm: bool
) -> tuple[Pairs, Array]:
    """The largest eigenvalues of solve ∘ G, inverted."""
    space, comm = gram.space, gram.space.comm
    image = gram(start)
    smoothed = solve(image)
    weight = dot(comm, smoothed, gram(smoothed))
    if not 0 < weight < np.inf:
        raise _Breakdown
    unit = np.sqrt(dot(comm, start, image) / weight)  # of eigenvalues
    root = np.sqrt(gram.diagonal)  # SLEPc sees root · x, in which all fields and cells are alike
    square = dot(comm, root * smoothed, root * smoothed)
    weight /= square
    estimates: list[float] = []

    def watch(_: Any, __: int, converged: int, values: Any, ___: Any) -> None:
        # A monitor gets the eigenvalues of the transformed operator.
        estimates[:] = [1 / value.real for value in values[converged:] if value.real]

    # G may not see the masses, and round-off in an unseen direction would grow unchecked.
    masses = space.mass_rows / root
    masses = masses / np.sqrt(dot(comm, masses, masses).diagonal())[:, None]

    def inner_product(y: Array) -> Array:
        image = space.project_dual(gram(space.project(y / root))) / (weight * root)
        return image + dot(comm, masses, y) @ masses if len(masses) else image

    def inverse(b: Array) -> Array:
        return unit * weight * root * solve(root * b)

    # With its shift at zero, the transformation never applies the first matrix.
    with _solver(space, inner_product, inner_product, inverse) as eps:
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        room = space.dimension - deflated - 1
        eps.setDimensions(count, min(2 * count + (2 if warm else 6), room))
        eps.setPurify(False)
        eps.setMonitor(watch)
        eps.setInitialSpace(_wrapped(space, root * smoothed[None] / np.sqrt(square)))
        with space.options.applied(eps, "spectrum_", {"eps_tol": ACCURACY, "eps_max_it": 6}):
            eps.solve()
        found = _converged(space, eps)
    vectors = space.project(found.vectors / root) / np.sqrt(weight)
    return Pairs(unit * found.values, vectors), unit * np.array(estimates)


def lowest_pairs(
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
        preconditioner: Positive definite, and close to the inverse of H made so.
        start: At least `count` vectors; their number is the block size.
        excluded: G-orthonormal vectors to stay orthogonal to.
        count: How many pairs are wanted.
        tolerance: The residual to reach if round-off allows, in the unit of the eigenvalues.
        iterations: When to give up.

    Returns:
        The pairs, or None if they did not converge.
    """
    space, comm, tangent = operator.space, operator.space.comm, operator.allowed
    if space.dimension - len(excluded) < 10 * len(start) + 10:
        return _lowest_within(operator, gram, _whole_basis(gram, tangent, excluded), count)
    held = slice(0 if tangent.curved else None)  # a curved tangent sees to the masses itself
    rows = np.vstack([space.mass_rows[held], each(tangent.adopt_dual, each(gram, excluded))])
    directions = np.vstack([space.mass_directions[held], excluded])
    directions = np.linalg.solve(dot(comm, directions, rows), directions)
    restricted = Restricted(comm, preconditioner, rows[len(rows) - len(excluded) :])
    first = rayleigh_ritz(operator, gram, start - dot(comm, start, rows) @ directions)
    root = np.sqrt(gram.diagonal)
    weight = 1 / dot(comm, root * first.vectors[0], root * first.vectors[0])
    unit = np.abs(first.values).max() + tolerance
    rounded = EPSILON * operator.noise * first.vectors[:count] / root
    tolerance = max(tolerance, 10 * np.sqrt(dot(comm, rounded, rounded).max() / weight))
    inexact = not space.direct and bool(gram.conserved.any() or operator.eliminated)  # inner solves
    # The forbidden directions are kept in the pencil, as eigenvectors above all that are wanted.
    masses = weight * dot(comm, root * directions, root * directions).diagonal()

    def extended(apply: LinearMap, value: float, scale: float) -> LinearMap:
        def across_rows(x: Array) -> Array:
            if not len(rows):
                return apply(x)
            amounts = dot(comm, x, rows)
            image = apply(x - amounts @ directions)
            return image + (value * masses * amounts - dot(comm, image, directions)) @ rows

        def product(y: Array) -> Array:
            if not tangent.curved:
                return across_rows(y / root) / (scale * root)
            allowed = tangent.project(y / root)
            normal = value * weight * root * (y - root * allowed)
            return (normal + tangent.project_dual(across_rows(allowed) - normal)) / (scale * root)

        return product

    def precondition(r: Array) -> Array:
        r = unit * weight * root * r
        if not len(rows):
            return root * restricted(r)
        amounts = dot(comm, r, directions)
        return root * (restricted(r - amounts @ rows) + amounts / (10 * unit * masses) @ directions)

    pencil = extended(operator.unconfined, 10 * unit, unit * weight), extended(gram, 1.0, weight)
    found = start[:0]
    with suppress(_Breakdown), _solver(space, *pencil, precondition) as eps:
        eps.getST().setType(SLEPc.ST.Type.PRECOND)
        eps.getST().setPreconditionerMat(eps.getOperators()[0])
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setDimensions(count)
        eps.setInitialSpace(_wrapped(space, np.sqrt(weight) * root * first.vectors))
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
            "eps_gd_borth": not (gram.rough and gram.conserved.any()),
        }
        with space.options.applied(eps, "mode_", defaults):
            eps.solve()
        found = _converged(space, eps).vectors / root
    if len(found) < count:
        return None
    return rayleigh_ritz(operator, gram, found - dot(comm, found, rows) @ directions)[:count]
