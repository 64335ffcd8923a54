"""Iterative solves: algebraic multigrid, and block preconditioners built from it.

The auxiliary fields of a mixed system are eliminated, and each field's Schur complement is modelled
as c K M⁻¹ K + a K + b M + s M K⁺ M with numbers fitted to the operator. That is approximated by a
product of second-order factors S = (K + θM)⁻¹, each by multigrid:

    second order            S / a                θ = b / a
    second order and H⁻¹    S K S / a            θ = √(s / a), once s outweighs b
    fourth order            S M S / c            θ = √(b / c)

At second order, K is a graph Laplacian with the magnitudes of the operator's own entries, and θM is
at least the operator's response to a constant. So S follows stiff walls and subdomains.

An operator that forms patterns nearly vanishes at one wavelength, which no S can follow. There the
M between the two gains a filter for that band, which acts on a coarse grid over the mesh.
"""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from fem_imf.algebra.box import Cover
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import MULTIGRID, Solver, is_stale, reason_name
from fem_imf.algebra.space import Space
from fem_imf.algebra.sparse import Shell
from fem_imf.algebra.symbol import Symbol
from fem_imf.errors import ConvergenceError
from fem_imf.parallel import Array, dot

_LONGEST_WAVE = 10.0  # the lowest eigenvalue of -Δ that matters, in units of the domain's length
_NONLOCAL = 100.0  # how far s must outweigh b on that wave for the second cycle to pay
_SOFTEST = 1e-6  # the share of a typical gradient term below which a part counts as having none
_PER_WAVE = 8  # nodes of the grid that carries a pattern's wavelength
# At fourth order, a cycle's error counts by its Laplacian. So Chebyshev's iteration sharpens S, by
# one more cycle for so many decades between θ and the shortest wave.
_DECADES = 2.5
_CHEBYSHEV = {
    "ksp_type": "chebyshev",
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0.9,0,0,1.05",
    "esteig_ksp_type": "cg",
}


@dataclass
class _Cycle:
    theta: Array
    marks: Array
    solver: Solver


def _multigrid(operator: Operator, a: Array, theta: Array, fourth: Array, floor: float) -> _Cycle:
    """One V-cycle for K + θM. The last hierarchy is used again if it is close enough.

    The `floor` of θ stands for the longest wave, so it is as soft as the softest part is.
    """
    space, layout = operator.space, operator.space.layout
    pattern, spread = layout.pattern, layout.fields.spread
    on_diagonal = pattern.on_diagonal
    values = -abs(operator.sparse) / layout.by_entry(a)
    values[on_diagonal] = 0.0
    if layout.fields.count > 1:
        values[~layout.within_fields] = 0.0
    lumped = layout.row_sums(layout.mass * on_diagonal)
    lumped *= space.volume / layout.fields.sums(lumped)[0]
    response = abs(layout.row_sums(operator.sparse)) / spread(a)
    slopes, plain = -layout.row_sums(values), layout.row_sums(abs(layout.stiffness_apart))
    ratios = np.divide(slopes, plain, out=np.ones(len(plain)), where=slopes * plain > 0)
    softest = np.clip(1 / np.maximum(layout.fields.peaks(1 / ratios), 1.0), _SOFTEST, 1.0)
    diagonal = np.maximum(response, spread(theta - floor * (1 - softest)) * lumped) + slopes
    values[on_diagonal] = diagonal[pattern.rows[on_diagonal]]
    if fourth.any():
        plain = layout.stiffness + layout.by_entry(theta) * layout.mass
        values = np.where(layout.by_entry(fourth), plain, values)
    diagonal = layout.free.restrict(layout.row_sums(values * on_diagonal))
    kept = space.idle.get("multigrid")
    marks = np.append(theta, diagonal)
    if kept is None or is_stale(space.comm, marks, kept.marks):
        mat = space.assembled(values)
        mat.setOption(PETSc.Mat.Option.SPD, True)
        around: dict[str, Any] = {"ksp_type": "preonly"}
        if fourth.any():
            cycles = 2 + round(np.log10(max(space.finest_wave / theta[fourth].min(), 1)) / _DECADES)
            around = _CHEBYSHEV | {"ksp_max_it": cycles}
        solver = Solver(mat, space.options, "", around | MULTIGRID)
        kept = space.idle["multigrid"] = _Cycle(theta, marks, solver)
    return kept


def _band(
    space: Space, symbol: Symbol, field: int, theta: float
) -> tuple[Array, Cover, Array] | None:
    """What S M S / c lacks of a symbol's inverse, on a grid that resolves the wavelength."""
    entries, longest = (
        np.flatnonzero(space.fields.labels == field),
        space.layout.longest,
    )
    square = -symbol.a[field] / (2 * symbol.c[field])
    cover = space.grids.cover(field, entries, 2 * np.pi / np.sqrt(square) / _PER_WAVE)
    if cover is None:
        return None
    waves, lowest = cover.grid.waves, symbol(field, square * np.linspace(0.5, 2, 30), longest).min()
    values = symbol(field, waves, longest) + symbol.lift(field, lowest, longest)
    boost = symbol.c[field] * (waves + theta) ** 2 / values
    return entries, cover, np.maximum(boost - 1, 0.0) * (waves < square * (_PER_WAVE / 2.5) ** 2)


class BlockPreconditioner(Inverse):
    """A positive definite stand-in for (operator + shift · G)⁻¹, before any constraint."""

    def __init__(self, operator: Operator, shift: float, metric: Metric) -> None:
        self._space = space = operator.space
        fields, longest = space.fields, _LONGEST_WAVE / space.layout.length**2
        sizes = space.row_sizes[0]
        b = fields.medians(operator.potential / sizes, sizes)
        b += abs(shift) * metric.weights * ~metric.conserved
        s = abs(operator.long_ranges + shift * metric.weights * metric.conserved)
        bending = operator.coefficient(operator.bending)
        c = fields.medians(bending, sizes)
        a = np.maximum(
            fields.medians(operator.gradient_coefficients, space.diagonal),
            1e-6 * b / space.finest_wave,
        )
        a = np.where(a > 0, a, np.maximum(s / longest**2, operator.field_weights))
        self._fourth = c > 0
        self._nonlocal = ~self._fourth & (s / longest > _NONLOCAL * (b + a * longest))
        varying = fields.spread(self._fourth) & (bending > 0)
        self._softness = np.sqrt(
            np.divide(fields.spread(c), bending, out=np.ones(len(sizes)), where=varying)
        )
        self._root = fields.spread(np.sqrt(np.where(self._fourth, c, a)))
        theta = np.where(self._nonlocal, np.sqrt(s / a), b / a)
        bending = (b + s ** (2 / 3) * c ** (1 / 3)) / np.where(self._fourth, c, 1.0)
        theta = np.maximum(np.where(self._fourth, np.sqrt(bending), theta), longest)
        patterns = (
            np.flatnonzero(self._fourth & (operator.symbol.a < 0)).tolist()
            if self._fourth.any()
            else []
        )
        if len(patterns):
            symbol = operator.symbol.shifted(shift * metric.weights, metric.conserved)
            theta[patterns] = np.maximum(
                theta, -symbol.a / np.where(self._fourth, 2 * symbol.c, 1.0)
            )[patterns]
        cycle = _multigrid(operator, a, theta, self._fourth, longest)
        self._cycle = cycle.solver
        self._bands = [band for k in patterns if (band := _band(space, symbol, k, cycle.theta[k]))]

    def __call__(self, b: Array) -> Array:
        space, spread = self._space, self._space.fields.spread
        space.work.solves += 1
        x = self._cycle(b / self._root)
        if (twice := self._fourth | self._nonlocal).any():
            x = x * self._softness
            middle = space.mass(x)
            if self._bands:
                boost = np.zeros(len(x))
                for entries, cover, factors in self._bands:
                    boost[entries] = cover.apply(middle[entries], factors)
                middle = middle + space.mass(boost)
            if self._nonlocal.any():
                regular = space.stiffness(x) + middle / space.layout.length**2
                middle = np.where(spread(self._nonlocal), regular, middle)
            x = np.where(spread(twice), self._cycle(middle * self._softness), x)
        return x / self._root


class KrylovInverse(Inverse):
    """An operator's inverse on the variations that it allows, by MINRES."""

    def __init__(self, operator: Operator, preconditioner: Inverse) -> None:
        self._space = space = operator.space
        self._preconditioner = preconditioner
        self._shells: tuple[Shell, ...] = (
            Shell(lambda x: space.project_dual(operator(x))),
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
        # MINRES has absolute thresholds, so it gets a system whose natural norm is one.
        size = np.sqrt(abs(dot(self._space.comm, b, self._preconditioner(b))))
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
        for shell in self._shells:
            shell.close()
        self._shells = ()
