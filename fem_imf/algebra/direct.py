"""Direct solves with an operator, as one sparse mixed system.

With A the sparse part, c K M⁻¹ K the Laplacian's and s M K⁺ M the nonlocal one, the matrix is

    [ A    K     M   ]      or, where the Laplacian's      [ A   Bᵀ  K    M   ]
    [ K  -M/c        ]      terms are not uniform,         [ B   C   M        ]
    [ M        -K/s  ]                                     [ K   M   0        ]
                                                           [ M          -K/s  ]

less the rows that are not needed. Fields without dynamics add rows of their own.
"""

import math

import numpy as np

from fem_imf.algebra.followers import Kernel
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.mixed import Blocks, factorized
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.space import Layout
from fem_imf.algebra.sparse import Numbering
from fem_imf.algebra.tangent import Spheres
from fem_imf.parallel import Array, peak


def _auxiliary(
    blocks: Blocks,
    layout: Layout,
    group: tuple[Numbering, Array],
    coupling: Array,
    diagonal: Array,
    weights: Array,
) -> None:
    """Add unknowns whose elimination gives weights · coupling diagonal⁻¹ coupling.

    `group` is their numbering and how many each field has. `weights` has an entry for each field.
    """
    k, by_entry, (numbering, sizes) = len(blocks.groups), layout.by_entry, group
    blocks.groups.append(numbering)
    # Scaled so that both ends of the coupling have the magnitude of the term that it makes.
    ratio = peak(numbering.comm, coupling) / peak(numbering.comm, diagonal)
    pivots = np.where(weights != 0, weights, 1.0) * ratio**2
    blocks.values[0, k] = layout.pattern, by_entry(abs(weights) * ratio) * coupling
    blocks.values[k, k] = layout.pattern, -by_entry(pivots) * diagonal
    blocks.negatives += int(sizes @ (pivots > 0))
    blocks.log_determinant += float(sizes @ np.log(abs(pivots)))


def _blocks(operator: Operator, units: Array) -> Blocks:
    """The mixed system, with each field counted in a unit of its own so that pivots compare."""
    space, layout = operator.space, operator.space.layout
    free, mass, stiffness, pattern = layout.free, layout.mass, layout.stiffness, layout.pattern
    factors = layout.by_entry(units) * layout.by_entry(units, "columns")
    local = factors * operator.sparse
    blocks = Blocks([free], {(0, 0): (pattern, local)})
    if not operator.uniform:
        cross, bending = (factors * operator.values(b) for b in (operator.cross, operator.bending))
        ratio = peak(free.comm, stiffness) / peak(free.comm, mass)
        size = max(peak(free.comm, b) for b in (local, ratio * cross, ratio**2 * bending))
        scale = size / peak(free.comm, stiffness)
        blocks.groups += [free, free]
        blocks.values |= {
            (1, 0): (pattern, ratio * cross),
            (1, 1): (pattern, ratio**2 * bending),
            (0, 2): (pattern, scale * stiffness),
            (1, 2): (pattern, scale * ratio * mass),
        }
        blocks.negatives = free.total
        blocks.log_determinant = 2 * free.total * math.log(scale * ratio)
    elif operator.bending:
        group = free, space.fields.sizes
        _auxiliary(blocks, layout, group, stiffness, mass, units**2 * operator.bending)
    if np.any(operator.long_range):
        assert layout.potential is not None
        group = layout.potential, space.potential_fields.sizes
        _auxiliary(blocks, layout, group, mass, layout.laplace, units**2 * operator.long_ranges)
    blocks.log_determinant += 2 * float(space.fields.sizes @ np.log(units))
    return blocks


class DirectInverse(Inverse):
    """An operator's inverse by LDLᵀ, under its sparse constraints and before the dense ones.

    Raises:
        SingularError: The matrix has a zero pivot.
    """

    def __init__(self, operator: Operator) -> None:
        space, layout, sparse = operator.space, operator.space.layout, operator.allowed.sparse
        units, eliminated = operator.field_weights**-0.5, operator.eliminated
        followed = [part for part in (eliminated, sparse) if part and not isinstance(part, Spheres)]
        if followed:  # their pivots are about one
            sizes = operator.magnitude * space.fields.spread(units**2)
            units = units / np.sqrt(space.fields.medians(sizes, sizes > 0).max() or 1.0)
        self._units, self._blocks = space.fields.spread(units), _blocks(operator, units)
        local = layout.fields.spread(units) * np.ones(len(layout.fields.labels))
        if isinstance(sparse, Spheres):
            self._blocks.spheres = sparse
            lost = space.fields.sums(np.bincount(sparse.table[:, 0], minlength=space.size))
            self._blocks.log_determinant -= 2 * float(lost @ np.log(units))
        elif isinstance(sparse, Kernel):
            sparse.coupling.join(self._blocks, local)
        if eliminated is not None:
            eliminated.coupling.join(self._blocks, local)
        self._inverse = factorized(space, self._blocks)
        self._blocks.values.clear()
        self.negatives, self.log_determinant = (
            self._inverse.negatives,
            self._inverse.log_determinant,
        )

    def __call__(self, b: Array) -> Array:
        return self._units * self._inverse(self._blocks.padded(0, self._units * b))[: len(b)]

    def release(self) -> None:
        self._inverse.release()
