"""The discrete problem: its degrees of freedom, energy, constraints and metric."""

from dataclasses import dataclass

import numpy as np

from fem_imf.constraints.manifold import Manifold
from fem_imf.constraints.multiplier import MultiplierConstraint
from fem_imf.discretization.dofs import Dofs
from fem_imf.discretization.elimination.fields import EliminatedFields
from fem_imf.discretization.forms.assembly import Assembler
from fem_imf.discretization.functional import Functional
from fem_imf.discretization.masses import Masses
from fem_imf.discretization.probes import Probes
from fem_imf.errors import InputError
from fem_imf.linalg.metric import Metric, MetricField
from fem_imf.linalg.space import Space
from fem_imf.parallel import Array, Comm


@dataclass(eq=False)
class System:
    """The parts of a discrete problem, none of which refers back to it. Every method is collective.

    Its vectors hold the free coefficients of the fields that have dynamics, and a *field* is one
    scalar component of those.

    Attributes:
        dofs: The degrees of freedom, with the components and the geometry.
        space: The space of vectors.
        masses: The conserved masses.
        energy: F.
        eliminated: The eliminated fields, which have no dynamics.
        manifold: The constraints.
        metric: The metric of the dynamics, with one for any mobility that varies.
        probes: Test vectors.
        varying_metric: The metric with that mobility, if there is one; see `Point.metric`.
        prepared: Whether the present task has called `prepare`.
    """

    dofs: Dofs
    space: Space
    masses: Masses
    energy: Functional
    eliminated: EliminatedFields
    manifold: Manifold
    metric: Metric
    probes: Probes
    varying_metric: MetricField | None
    prepared: bool = False

    @property
    def comm(self) -> Comm:
        """The communicator."""
        return self.space.comm

    @property
    def assembler(self) -> Assembler:
        """The assembler of all its forms."""
        return self.energy.assembler

    @property
    def functionals(self) -> list[Functional]:
        """F, and the integrals in the constraints."""
        return [self.energy, *(constraint.functional for constraint in self.manifold.integrals)]

    def refresh(self) -> None:
        """Take up changes that the user has made to Constants and Dirichlet values."""
        self.assembler.revision += 1
        self.dofs.refresh()
        self.eliminated.refresh()
        for constraint in self.manifold.nodal:
            constraint.refresh()

    def prepare(self, x: Array, local: Array) -> Array | None:
        """Classify the eliminated fields and set up the constraints, at a task's first field.

        Returns:
            The initial guess for the eliminated fields, if there are any.
        """
        eliminated, manifold, space = self.eliminated, self.manifold, self.space
        others = self.dofs.averaged(local) if len(eliminated.components) else local
        if not self.prepared:
            eliminated.classify(self.dofs.local(x, others))
            weights, extra = np.ones(space.fields.count), []
            if (manifold.curved or eliminated.constraining) and len(weights) > 1:
                values = np.nan_to_num(self.energy.hessian_values(x, others), posinf=0, neginf=0)
                weights = self.energy.operator(values).field_weights
            if eliminated.constraining:
                extra = [MultiplierConstraint(eliminated, weights, self.probes.local_noise(7))]
            manifold.prepare(extra, weights)
            space.dimension, self.prepared = manifold.dimension, True
            if space.dimension < 1:
                raise InputError("The constraints leave no unknowns. Use a finer mesh.")
        return eliminated.first_guess(others)

    def with_means(self, x: Array, means: Array | None = None) -> Array:
        """The nearest field with these means over the groups of `masses`, or with the problem's."""
        if not len(self.space.mass_rows):
            return x
        missing = self.masses.missing(
            self.dofs.local(x), self.masses.targets if means is None else means
        )
        return x + missing @ self.space.mass_directions if missing.any() else x
