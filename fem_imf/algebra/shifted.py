"""One shifted solve serves time steps, eigenproblems, the index and the rate.

All inverses here act on the variations that conserve mass.
"""

from fem_imf.algebra.direct import DirectInverse
from fem_imf.algebra.inverse import Inverse, Restricted
from fem_imf.algebra.iterative import BlockPreconditioner, KrylovInverse
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import SingularError
from fem_imf.algebra.space import L2
from fem_imf.errors import ConvergenceError


def factorize(operator: Operator, shift: float, metric: str = L2) -> Inverse:
    """(operator + shift · G)⁻¹ with its inertia and determinant, whatever the size."""
    space = operator.space
    try:
        inverse = DirectInverse(operator, shift, metric)
    except SingularError:  # the shift hit an eigenvalue to the last bit
        inverse = DirectInverse(operator, shift * (1 + 1e-9), metric)
    return Restricted(space.comm, inverse, space.mass_rows)


def invert(operator: Operator, shift: float, metric: str = L2) -> Inverse:
    """(operator + shift · G)⁻¹, by the path that suits the problem's size."""
    if operator.space.direct:
        return factorize(operator, shift, metric)
    return KrylovInverse(operator, shift, metric, _approximate(operator, shift, metric))


def convexify(operator: Operator, shift: float) -> tuple[Inverse, float]:
    """A positive definite preconditioner for operator + s M, and that s, which is at least `shift`.

    With a factorisation, s grows until the inertia shows the sum to be positive definite.
    """
    if not operator.space.direct:
        return _approximate(operator, 0.0, L2), shift
    for attempt in range(30):
        inverse = factorize(operator, shift)
        if inverse.negatives == 0:
            return inverse, shift
        inverse.release()
        shift *= 4 if attempt < 4 else 16
    raise ConvergenceError(
        "No shift makes the Hessian positive definite. Check that the energy is twice "
        "differentiable at this field."
    )


def _approximate(operator: Operator, shift: float, metric: str) -> Inverse:
    space = operator.space
    return Restricted(space.comm, BlockPreconditioner(operator, shift, metric), space.mass_rows)
