"""One shifted solve serves time steps, eigenproblems, the index and the rate.

All inverses here act on the variations that the operator allows.
"""

from collections.abc import Callable

import numpy as np

from fem_imf.algebra.direct import DirectInverse
from fem_imf.algebra.elastic import ElasticPreconditioner, turning_cost
from fem_imf.algebra.fast import FastInverse, suits_box
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.iterative import BlockPreconditioner, KrylovInverse
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import SingularError
from fem_imf.algebra.space import Space
from fem_imf.errors import ConvergenceError

_MOST_SHIFTS = 30


def factorize(operator: Operator, shift: float, metric: Metric) -> Inverse:
    """(operator + shift · G)⁻¹ with its inertia and determinant, whatever the size."""
    try:
        inverse = DirectInverse(metric.added_to(operator, shift))
    except SingularError:  # the shift hit an eigenvalue to the last bit
        level = Metric.balanced(operator)
        nudged = level.added_to(operator, operator.resolution)
        inverse = DirectInverse(metric.added_to(nudged, shift * (1 + 1e-9)))
    return operator.allowed.restrict(inverse)


def approximate(operator: Operator, shift: float, metric: Metric) -> Inverse:
    """A positive definite stand-in for (operator + shift · G)⁻¹, with no factorisation."""
    kind: Callable[[Operator, float, Metric], Inverse] = BlockPreconditioner
    if turning_cost(operator) < np.inf and not metric.conserved.any():
        kind = ElasticPreconditioner
    elif suits_box(operator):
        kind = FastInverse
    return operator.allowed.restrict_roughly(kind(operator, shift, metric))


def factorizes(operator: Operator) -> bool:
    """Whether a search should precondition by factorisations of an operator.

    The fast solve is blind to the coupling between fields, which may be as stiff as a penalty.
    """
    space = operator.space
    coupled = space.fields.count > 1 or bool(space.layout.followers)
    return space.direct and (coupled or space.needs_factors or not suits_box(operator))


def smoother(space: Space, wave: float) -> Inverse:
    """About (K + wave · M)⁻¹, on the variations that conserve mass."""
    operator = Operator(space, space.layout.stiffness)
    return (approximate if space.box else invert)(operator, wave, Metric.balanced(operator))


def invert(operator: Operator, shift: float, metric: Metric) -> Inverse:
    """(operator + shift · G)⁻¹, by the path that suits the problem's size."""
    if suits_box(operator) and (fast := FastInverse(operator, shift, metric)).exact:
        return operator.allowed.restrict(fast)
    if operator.space.direct:
        return factorize(operator, shift, metric)
    inverse = KrylovInverse(metric.added_to(operator, shift), approximate(operator, shift, metric))
    return operator.allowed.adopt_inverse(inverse)


def convexify(operator: Operator, shift: float, metric: Metric) -> tuple[Inverse, float]:
    """A positive definite preconditioner for operator + s G, and that s, which is at least `shift`.

    With a factorisation, s grows until the inertia shows the sum to be positive definite.
    """
    if not factorizes(operator):
        return approximate(operator, shift * metric.conserved.any(), metric), shift
    for attempt in range(_MOST_SHIFTS):
        inverse = factorize(operator, shift, metric)
        if inverse.negatives == 0:
            return inverse, shift
        inverse.release()
        shift *= 4 if attempt < 4 else 16
    raise ConvergenceError(
        "No shift makes the Hessian positive definite. Check that the energy is twice "
        "differentiable at this field."
    )
