"""Smoothed-aggregation multigrid on linear elasticity, as a preconditioner for a displacement.

A slender body bends by local rotations, which cost almost no elastic energy but a large Dirichlet
energy. So the model operator is linear elasticity, with the rigid motions as its near-null space.
Unlike the Hessian itself, that stays positive definite past buckling.
Source: PETSc's manual pages PCGAMGAGG and MatNullSpaceCreateRigidBody.
"""

import numpy as np

from fem_imf.linalg.inverses import Inverse
from fem_imf.linalg.ksp import is_stale, multigrid_cycle, set_near_null_space
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.operators import Operator
from fem_imf.parallel import Array, peak, total


class _Elasticity:
    """Parameters of the model operator."""

    max_rotation_cost = 0.1  # relative to a stretch; below it, the field is taken for elastic
    floor = 1e-6  # relative lower bound on the model's coefficients, which keeps it definite


def rotation_cost(operator: Operator) -> float:
    """The gradient energy of a rotation relative to a stretch; infinite unless it is small."""
    space, layout = operator.space, operator.space.layout
    if space.displacement is None or layout.order > 2 or operator.symbol_of_terms.s.any():
        return np.inf
    response = layout.row_sums(operator.sparse)

    def costs(block: Array) -> Array:
        own = [x @ (layout.pattern.multiply(operator.sparse, x) - response * x) for x in block]
        return total(space.comm, np.array(own))

    rotation = abs(costs(space.displacement.rotations)).max()
    stretch = costs(space.displacement.stretches).min()
    elastic = rotation < _Elasticity.max_rotation_cost * stretch
    return float(rotation / stretch) if elastic else np.inf


class ElasticPreconditioner(Inverse):
    """A positive definite approximation to (operator + shift · G)⁻¹ in L², unconstrained."""

    def __init__(self, operator: Operator, shift: float, metric: Metric) -> None:
        self._space = space = operator.space
        layout, body, moduli = space.layout, space.displacement, operator.diffusion
        assert body is not None
        moduli = np.maximum(moduli, _Elasticity.floor**2 * peak(space.comm, moduli))
        longest = _Elasticity.floor * layout.lowest_eigenvalue * moduli
        reaction = (longest + abs(shift) * space.fields.spread(metric.weights)) * space.diagonal
        reaction += abs(operator.reaction)
        rotation = max(rotation_cost(operator), _Elasticity.floor**2)
        signature = np.concatenate([moduli, reaction, [rotation + _Elasticity.floor]])
        kept = space.solver_cache.get("elastic")
        if kept is None or is_stale(space.comm, signature, kept[0]):
            values = body.stiffness(moduli, rotation)
            values = values + layout.pattern.diagonal(layout.free, reaction)
            mat = space.assembled(values)
            shifts = [space.fields.only(k, 1.0) for k in range(space.fields.count)]
            set_near_null_space(mat, np.array([*shifts, *map(layout.free.largest, body.rotations)]))
            kept = space.solver_cache["elastic"] = (
                signature,
                multigrid_cycle(mat, space.options, ""),
            )
        self._cycle = kept[1]

    def __call__(self, b: Array) -> Array:
        self._space.work.solves += 1
        return self._cycle(b)
