"""Whether a mesh is plainly too coarse for a field. It takes two products, and no solve.

Kφ is zero where a field is linear, and at a step it is as large as the step allows. So
(Kφ)ᵀ diag(K)⁻¹ Kφ over φᵀKφ tells how much of the field's slope is on the scale of the nodes.
Times the dimension, it is about (kh)²/2 for a wave.
"""

import numpy as np

from fem_imf.problem.point import Point

#: Above this, an interface has under three nodes across it, and its energy is off by some percent.
COARSE = 1 / 3
_FLAT = 0.05  # a field that varies by less, in amplitudes, has nothing to resolve
_STIFF = 20.0  # nodes that are this much stiffer than the typical one hold a true kink


def coarseness(point: Point) -> float:
    """That share, in the field where it is largest. Walls and stiff inclusions are left out."""
    system, scale = point.system, point.scale
    space, layout, constraints = system.space, system.space.layout, system.constraints
    local = system.local(point.x)
    shares = layout.pattern.multiply(layout.stiffness, local)
    bends, slopes = layout.free.restrict(shares), layout.fields.sums(shares * local)
    on_wall = np.zeros(len(local))
    for family in system.components.families:
        on_wall[family.table[family.geometry.boundary.nodes[~constraints.periodic.on_facet]]] = 1.0
    stiffness = point.hessian.magnitude / space.row_sizes[1]
    ordinary = stiffness <= _STIFF * space.fields.spread(
        space.fields.medians(stiffness, point.steps**2)
    )
    diagonal = layout.diagonal(layout.stiffness)
    squares = space.fields.sums(
        bends**2 / diagonal * (ordinary & (layout.free.largest(on_wall) == 0))
    )
    varying = (point.variations > _FLAT * scale.amplitudes) & (slopes > 0)
    return layout.dimension * float(np.max(squares[varying] / slopes[varying], initial=0.0))
