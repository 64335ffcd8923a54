"""Multigrid for a field that is a displacement.

A slender body bends by turning its parts, which costs it next to nothing, and costs a Laplacian of
each component a great deal. So the model is linear elasticity, with the rigid motions as its soft
modes. Unlike the Hessian itself, that is positive definite past buckling too.
"""

from petsc4py import PETSc

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import MULTIGRID, Solver, is_stale, set_soft_modes
from fem_imf.parallel import Array, peak, total

_FREE = 0.1  # the cost of a rotation, beside that of a stretch, below which the field is a body's
_LEAST = 1e-6  # of that cost, and of the longest wave's, so that the model is definite


def turning_cost(operator: Operator) -> float:
    """The gradient terms of a rotation over those of a stretch; infinite unless that is small."""
    space, layout = operator.space, operator.space.layout
    if space.body is None or layout.fourth_order or np.any(operator.long_range):
        return np.inf
    response = layout.row_sums(operator.sparse)

    def costs(block: Array) -> Array:
        own = [x @ (layout.pattern.multiply(operator.sparse, x) - response * x) for x in block]
        return total(space.comm, np.array(own))

    turn, stretch = abs(costs(space.body.rotations)).max(), costs(space.body.stretches).min()
    return float(turn / stretch) if turn < _FREE * stretch else np.inf


class ElasticPreconditioner(Inverse):
    """A positive definite stand-in for (operator + shift · G)⁻¹ under L², before any constraint."""

    def __init__(self, operator: Operator, shift: float, metric: Metric) -> None:
        self._space = space = operator.space
        layout, body, moduli = space.layout, space.body, operator.gradient_coefficients
        assert body is not None
        moduli = np.maximum(moduli, _LEAST**2 * peak(space.comm, moduli))
        longest = _LEAST * layout.longest * moduli
        springs = (longest + abs(shift) * space.fields.spread(metric.weights)) * space.diagonal
        springs += operator.potential
        turning = max(turning_cost(operator), _LEAST**2)
        marks = np.concatenate([moduli, springs, [turning + _LEAST]])
        kept = space.idle.get("elastic")
        if kept is None or is_stale(space.comm, marks, kept[0]):
            values = body.stiffness(moduli, turning) + layout.pattern.diagonal(layout.free, springs)
            mat = space.assembled(values)
            mat.setOption(PETSc.Mat.Option.SPD, True)
            shifts = [space.fields.only(k, 1.0) for k in range(space.fields.count)]
            set_soft_modes(mat, np.array([*shifts, *map(layout.free.largest, body.rotations)]))
            solver = Solver(mat, space.options, "", {"ksp_type": "preonly"} | MULTIGRID)
            kept = space.idle["elastic"] = marks, solver
        self._cycle = kept[1]

    def __call__(self, b: Array) -> Array:
        self._space.work.solves += 1
        return self._cycle(b)
