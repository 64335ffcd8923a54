"""The size of the terms that cancel in an eigenvalue: our own yardstick for calling it small."""

import numpy as np

from fem_imf.parallel import Array, dot
from fem_imf.points.point import Point

#: An eigenvalue below this fraction of its `cancelling_terms` may be an artefact of the mesh.
SOFT_MODE = 1e-4
_MAX_TERM = 3.0  # in typical terms; a larger one is a penalty, which a soft mode does not excite


def cancelling_terms(point: Point, modes: Array) -> Array:
    """For each mode, the magnitude of the zeroth-order terms in its eigenvalue."""
    scale, space = point.scale, point.system.space
    typical = space.fields.spread(scale.stiffnesses * scale.metric.weights) * space.row_sizes[0]
    coupled = space.layout.free.restrict(space.layout.tied_row_sums(point.hessian.local))
    terms = np.maximum(abs(point.hessian.reaction), abs(coupled))
    return dot(space.comm, modes**2, np.minimum(terms, _MAX_TERM * typical))
