"""The description of a problem with fields of their own degrees and dynamics, or constraints."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from adversary.case import Case


class Block(NamedTuple):
    """Components with one role in the energy; see `system_densities`."""

    role: str
    degree: int
    size: int = 1


class Shape(NamedTuple):
    """All that a compiled form depends on."""

    cell: str
    blocks: tuple
    mixed: bool = False  # each block is a subspace; or else all are components of one space
    weighted: bool = False
    unit: bool = False  # whether the order parameter has length one
    integrals: tuple = ()  # "linear" or "nonlinear"

    def has(self, *roles):
        return any(block.role in roles for block in self.blocks)


@dataclass
class System(Case):
    """A field is flat: all nodal values of component 0, then those of component 1, and so on.

    `degree` is that of the order parameter. `metric`, `mean` (NaN for none), `mobility` and `units`
    have an entry for each component.
    """

    shape: Shape = None
    mobility: np.ndarray = None
    weight_unit: float = 1.0
    values: list = field(default_factory=list)  # of the integrals
    integral_units: list = field(default_factory=list)

    @property
    def degrees(self):
        return [block.degree for block in self.shape.blocks for _ in range(block.size)]

    @property
    def quadrature(self):
        return 4 * max(self.degrees)

    @property
    def views(self):
        """For each component, a case with its nodes."""
        return [replace(self, degree=degree) for degree in self.degrees]

    @property
    def slices(self):
        """Where a field holds each component."""
        sizes = [int(np.prod(view.lattice)) for view in self.views]
        return [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]

    @property
    def unknowns(self):
        return self.slices[-1].stop

    @property
    def leading(self):
        return self.slices[self.rows("order")[-1]]

    def rows(self, *roles):
        """The components with these roles."""
        each = [block.role for block in self.shape.blocks for _ in range(block.size)]
        return [i for i, role in enumerate(each) if role in roles]

    @property
    def fields(self):
        """The components of each of what fem_imf calls a field."""
        if not self.shape.mixed:
            return [[i] for i in range(self.components)]
        ends = np.cumsum([block.size for block in self.shape.blocks])
        return [part.tolist() for part in np.split(np.arange(self.components), ends[:-1])]

    def _space(self):
        names = [f"{b.role} P{b.degree}" + f"^{b.size}" * (b.size > 1) for b in self.shape.blocks]
        return "mixed " * self.shape.mixed + "unit " * self.shape.unit + " + ".join(names)

    def _dynamics(self):
        return " / ".join(
            self.metric[i]
            + f" mean {self.mean[i]:.2f}" * bool(np.isfinite(self.mean[i]))
            + f" mobility {self.mobility[i]:.0e}" * bool(self.mobility[i] != 1)
            for i, *_ in self.fields
        )
