"""Iterative solves: algebraic multigrid, and block preconditioners built from it.

The auxiliary fields of a mixed system are eliminated, and its Schur complement is modelled as
c K M⁻¹ K + a K + b M + s M K⁺ M with numbers fitted to the operator. That is approximated by a
product of second-order factors S = (K + θM)⁻¹, each one V-cycle:

    second order            S / a                θ = b / a
    second order and H⁻¹    S K S / a            θ = √(s / a), once s outweighs b
    fourth order            S M S / c            θ = √(b / c)
"""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import MULTIGRID, Solver, reason_name
from fem_imf.algebra.space import L2, Space
from fem_imf.algebra.sparse import LinearMap, Shell
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot, total


@dataclass
class _Cycle:
    theta: float
    solver: Solver


def _multigrid(space: Space, theta: float) -> Solver:
    """One V-cycle for K + θM. The last hierarchy is used again if its θ is close enough."""
    layout = space.layout
    lowest = 10 / layout.length**2
    theta = max(theta, lowest)
    kept = space.idle.get("multigrid")
    if kept is None or not 0.2 < theta / kept.theta < 5:
        mat = space.matrix(layout.stiffness + theta * layout.mass).mat
        mat.setOption(PETSc.Mat.Option.SPD, True)
        solver = Solver(mat, space.options, "", {"ksp_type": "preonly", **MULTIGRID})
        kept = space.idle["multigrid"] = _Cycle(theta, solver)
    return kept.solver


class BlockPreconditioner(Inverse):
    """A positive definite stand-in for (operator + shift · G)⁻¹, before the mass constraint."""

    def __init__(self, operator: Operator, shift: float, metric: str) -> None:
        self._space = space = operator.space
        comm, layout = space.comm, space.layout
        ones = np.ones(len(layout.free.index))

        def mean_size(values: Array) -> float:  # of the coefficient in a mass-like term
            sums = [abs(layout.pattern.multiply(v, ones)).sum() for v in (values, layout.mass)]
            weighted, volume = total(comm, np.array(sums))
            return weighted / volume

        b = mean_size(operator.sparse) + (abs(shift) if metric == L2 else 0.0)
        s = abs(operator.long_range + (0.0 if metric == L2 else shift))
        c = mean_size(operator.values(operator.bending)) if layout.fourth_order else 0.0
        basis = [layout.stiffness, layout.mass]
        gram = total(comm, np.array([[u @ v for v in [*basis, operator.sparse]] for u in basis]))
        a = abs(np.linalg.solve(gram[:, :2], gram[:, 2])[0])
        a = max(a, 1e-6 * b * np.sqrt(gram[1, 1] / gram[0, 0]))
        self._middle: LinearMap | None = None
        if c:
            theta, self._scale, self._middle = (
                np.sqrt((b + s ** (2 / 3) * c ** (1 / 3)) / c),
                c,
                space.mass,
            )
        elif s * layout.length**2 > 1000 * (b + 10 * a / layout.length**2):
            theta, self._scale, self._middle = np.sqrt(s / a), a, self._regular_stiffness
        else:
            theta, self._scale = b / a, a
        self._cycle = _multigrid(space, theta)

    def _regular_stiffness(self, x: Array) -> Array:
        return self._space.stiffness(x) + self._space.mass(x) / self._space.layout.length**2

    def __call__(self, b: Array) -> Array:
        self._space.work.solves += 1
        x = self._cycle(b)
        if self._middle is not None:
            x = self._cycle(self._middle(x))
        return x / self._scale


class KrylovInverse(Inverse):
    """(operator + shift · G)⁻¹ on the variations that conserve mass, by MINRES."""

    def __init__(
        self, operator: Operator, shift: float, metric: str, preconditioner: Inverse
    ) -> None:
        self._space = space = operator.space
        gram = space.metric(metric)
        self._shells = (
            Shell(lambda x: space.project_dual(operator(x) + shift * gram(x))),
            Shell(preconditioner),
        )
        self._mat = self._shells[0].matrix(space.comm, space.size)
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._mat)
        self._shells[1].precondition(self._ksp)
        defaults = {"ksp_type": "minres", "ksp_rtol": 1e-10, "ksp_max_it": 5000}
        with space.options.applied(self._ksp, "krylov_", defaults):
            self._x, self._b = self._mat.createVecs()

    def __call__(self, b: Array) -> Array:
        b = self._space.project_dual(b)
        size = np.sqrt(dot(self._space.comm, b, b))
        if not 0 < size < np.inf:
            return b * size
        self._b.array_w[:] = b / size
        self._ksp.solve(self._b, self._x)
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                f"An iterative solve stopped with {reason_name(self._ksp)}. Use the default "
                "method, or factorisations: petsc_options={'pc_type': 'cholesky'}."
            )
        return size * self._x.array_r

    def release(self) -> None:
        self._ksp.destroy()
        self._mat.destroy()
