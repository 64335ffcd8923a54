"""The equations ∂F/∂u = 0 of one group of fields without dynamics, and their Jacobian."""

from dataclasses import replace

import numpy as np

from fem_imf.discretization.dynamics import INSTANT, MULTIPLIER
from fem_imf.discretization.elimination.blocks import Coupling, FieldGroup
from fem_imf.discretization.elimination.null_space import NullSpace
from fem_imf.discretization.functional import Functional
from fem_imf.parallel import Array, peak

_FAR = 1e6  # a perturbation of all fields that reveals every term, whatever their units
#: The relative change of a matrix entry that counts as none.
SAME = 1e-13


def sample_hessians(energy: Functional, local: Array, noise: Array) -> tuple[Array, Array]:
    """The Hessian's values at a field, and at another far from it. Together they show all terms."""
    far = local + _FAR * (1 + energy.assembler.dofs.sizes(local)) * noise
    return energy.hessian_values(None, local), energy.hessian_values(None, far)


class GroupEquations:
    """The equations of one group. A Jacobian that is the same at every field is assembled once.

    Args:
        energy: F.
        group: The group.
        null_space: The null space of the group's block.
        samples: The group's blocks in the `sample_hessians`.

    Attributes:
        is_linear: Whether the Jacobian has been the same at every field so far.
        last: The blocks that were last assembled.
    """

    def __init__(
        self, energy: Functional, group: FieldGroup, null_space: NullSpace, samples: list[Coupling]
    ) -> None:
        self.energy, self.group, self.null_space = energy, group, null_space
        self._jacobian = "own" if peak(group.space.comm, samples[1].own) else "cross"
        self.is_linear = self._agree(*samples)
        self.last: Coupling | None = None

    def _agree(self, first: Coupling, second: Coupling) -> bool:
        """Whether two Jacobians agree entry by entry, since their fields may be in any units."""
        a, b = getattr(first, self._jacobian), getattr(second, self._jacobian)
        return not self.group.space.comm.allreduce(int(np.sum(~(abs(a - b) <= SAME * abs(a)))))

    def residual(self, x: Array, local: Array | None) -> Array:
        """The residual ∂F/∂u."""
        shares = self.energy.local_gradient(x, local)
        return self.null_space.project_dual(self.group.numbering.restrict(shares))

    def blocks(self, x: Array, local: Array | None, *, fresh: bool = False) -> Coupling:
        """The group's blocks at a field; assembled again in any case if `fresh`."""
        if fresh or not self.is_linear or self.last is None:
            return self.update(self.energy.hessian_values(x, local))
        return self.last

    def update(self, values: Array) -> Coupling:
        """The group's blocks of a Hessian. An unchanged Jacobian keeps its array and inverse."""
        new, old = self.group.coupling(values), self.last
        if old is not None and self._agree(old, new):
            new = replace(new, **{self._jacobian: getattr(old, self._jacobian)})
        elif old is not None:
            self.is_linear = False
        self.last = new
        return new

    def diagnosis(self, blocks: Coupling | None = None) -> str:
        """A message that names the field which lacks its declared extremum, with advice."""
        blocks = blocks or self.last
        assert blocks is not None
        group, components = self.group, self.null_space.components
        wrong = group.signs * group.fields.sums(np.sign(blocks.diagonal))
        wrong = (wrong < 0) | ((wrong == 0) & (group.signs > 0))
        if not wrong.any():
            wrong = np.array([not blocks.is_definite_in(k) for k in range(len(components))])
        if not wrong.any():
            wrong = np.ones(len(components), bool)
        sign = group.signs[wrong][0]
        name = self.energy.assembler.dofs.dynamics.name(components[wrong & (group.signs == sign)])
        kind, other, extremum, example = [
            (MULTIPLIER, INSTANT, "maximum", "a displacement"),
            (INSTANT, MULTIPLIER, "minimum", "a potential or a pressure"),
        ][int(sign > 0)]
        return (
            f"The metric of {name} is '{kind}', but the energy has no strict {extremum} in it "
            f"here. If it is {example}, use '{other}'. If it can go unstable, as an order "
            "parameter can, give it dynamics with 'L2'. A multiplier needs a lower degree than the "
            "field that it constrains. If a factor can vanish, as a phase's share h does, write "
            "1e-6 + (1 - 2e-6) * h."
        )
