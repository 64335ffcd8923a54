"""The verification of a KKT point: strict complementarity, and a state with no free node.

The index is that of the Hessian on the nodes that are off their bounds. It is the whole story only
if every bound that is touched pushes back.
"""

import numpy as np

from fem_imf.linalg.eigen.pairs import Pairs
from fem_imf.parallel import dot, peak, total
from fem_imf.points.point import Point
from fem_imf.results import BY_INERTIA
from fem_imf.verify.coarseness import is_coarse
from fem_imf.verify.stationarity import NEGLIGIBLE_CORRECTION
from fem_imf.verify.verdict import Doubt, Verdict


def complementarity(point: Point) -> list[Doubt]:
    """A doubt, if some coefficient is at its bound with a multiplier of zero."""
    if not point.system.manifold.inequalities:
        return []
    system, scale, tangent, g = point.system, point.scale, point.tangent, point.full_gradient
    negligible, count = NEGLIGIBLE_CORRECTION * scale.units, 0
    stiffnesses = system.space.fields.spread(scale.stiffnesses) * scale.metric.diagonal
    force = g - dot(system.comm, g, tangent.directions) @ tangent.rows
    # Beside a contact on a fine mesh, free nodes are always that near.
    slack = 0.0 if peak(system.comm, system.manifold.sides(point.x)) else negligible
    for inequality in system.manifold.inequalities:
        weak = abs(inequality.reduced(point.x, force)) <= stiffnesses * negligible
        weak &= (inequality.sides(point.x, slack) != 0) & (inequality.lower < inequality.upper)
        count += int(total(system.comm, weak.sum()))
    message = (
        f"At {count} nodes the field touches a bound whose multiplier is zero, so the index is not "
        "proven: it depends on whether they move. On triangles and tetrahedra use degree 1, since "
        "above it some nodes have no weight. Otherwise shift the bound or a parameter a little."
    )
    return [Doubt("a multiplier is zero", message)] if count else []


def touches_bounds(point: Point) -> bool:
    """Whether some coefficient is at a bound, to within the accuracy of a stationary state."""
    negligible, system = NEGLIGIBLE_CORRECTION * point.scale.units, point.system
    return any(
        peak(system.comm, c.sides(point.x, negligible)) for c in system.manifold.inequalities
    )


def at_vertex(point: Point, doubts: list[Doubt]) -> Verdict:
    """The verdict on a field whose every coefficient is held: a minimum, with no eigenvalue."""
    none = np.empty(0, bool)
    return Verdict(
        metric=point.metric,
        pairs=Pairs.none(point.system.space),
        symmetric=none,
        unresolved=none,
        pinned=none,
        at_pinning_maximum=none,
        left_out=(),
        zero_modes=0,
        uncomputed=0,
        method=BY_INERTIA,
        doubts=tuple(doubts),
        correction=np.zeros(len(point.x)),
        error=0.0,
        allowed=NEGLIGIBLE_CORRECTION,
        improvable=False,
        coarse=is_coarse(point),
    )
