"""The constraint manifold of a problem: its tangent spaces, projection and Lagrange multipliers.

The Riemannian Hessian is the Hessian of the Lagrangian, projected onto the tangent space. Each
method takes free coefficients `x`, and `local` coefficients for the eliminated fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import and_

import numpy as np

from fem_imf.constraints.base import GlobalConstraint, Infeasible, NodalConstraint
from fem_imf.constraints.inequality import Inequality, active_face, on_face
from fem_imf.discretization.forms.unknown import contains_field
from fem_imf.linalg.metric import Metric
from fem_imf.linalg.operators import Operator
from fem_imf.linalg.shifted import invert
from fem_imf.linalg.space import Space
from fem_imf.linalg.sparse import LinearMap, each
from fem_imf.linalg.tangent import Tangent
from fem_imf.parallel import Array, dot, peak

_DEPENDENT = 1e-12  # the squared sine of the angle at which two constraints count as one


@dataclass(frozen=True)
class Multipliers:
    """The Lagrange multipliers at a field.

    Attributes:
        integrals: dF/d(target) of each global constraint.
        curvature: The sum of the nodal constraints' `curvature`.
        local: The local coefficients of all fields, with those of multiplier fields in place.
    """

    integrals: Array
    curvature: Array | float
    local: Array | None


class Manifold:
    """The fields that satisfy the constraints, at fixed values of the conserved masses.

    Attributes:
        integrals: The global constraints.
        nodal: The nodal constraints.
        inequalities: Those of them that have bounds.
        flat: The tangent space of the masses alone.
    """

    def __init__(
        self, space: Space, constraints: Sequence[GlobalConstraint | NodalConstraint]
    ) -> None:
        self.space, self.flat = space, Tangent.of_masses(space)
        self.integrals = [c for c in constraints if isinstance(c, GlobalConstraint)]
        self._given = self.nodal = [c for c in constraints if isinstance(c, NodalConstraint)]
        self.inequalities = [c for c in constraints if isinstance(c, Inequality)]
        self._balance = np.ones(space.fields.count)

    def prepare(self, more: Sequence[NodalConstraint], balance: Array) -> None:
        """Set a task's further constraints, and the weights that make the fields comparable."""
        self.nodal, self._balance = [*self._given, *more], balance

    @property
    def curved(self) -> bool:
        """Whether there are any constraints but the masses."""
        return bool(self.integrals or self.nodal)

    @property
    def is_explicit(self) -> bool:
        """Whether `project` meets all the nodal constraints."""
        return all(constraint.is_explicit for constraint in self.nodal)

    @property
    def dimension(self) -> int:
        """The dimension of a tangent space."""
        equations = len(self.flat.rows) + len(self.integrals) + sum(c.count for c in self.nodal)
        return self.space.layout.free.total - equations

    @property
    def half_widths(self) -> Array:
        """For each field, half of the room between its bounds; infinite unless it has both."""
        unbounded = np.full(self.space.fields.count, np.inf)
        return np.min([unbounded, *(c.half_widths for c in self.inequalities)], axis=0)

    def sides(self, x: Array) -> Array:
        """-1 where a coefficient is at its lower bound, 1 where it is at its upper, and else 0."""
        return np.sum([np.zeros(len(x)), *(c.sides(x) for c in self.inequalities)], axis=0)

    def onto_bounds(self, x: Array, sides: Array) -> Array:
        """A field with its coefficients put on the bounds that these `sides` name."""
        for inequality in self.inequalities:
            x = inequality.onto_bounds(x, sides * inequality.is_bounded)
        return x

    def rows(self, x: Array, local: Array | None) -> Array:
        """The gradient of each mass, and then of each global constraint."""
        return np.vstack([self.flat.rows, *(c.gradient(x, local) for c in self.integrals)])

    def tangent(self, x: Array, local: Array | None, g: Array | None = None) -> Tangent:
        """The tangent space at a field; under bounds, the `active_face` for the gradient `g`.

        Raises:
            Infeasible: The constraints are not independent there.
        """
        if not self.curved:
            return self.flat
        if not self.inequalities:
            return self._of_equations(x, local)
        if self.integrals and not any(c.count for c in self.inequalities):
            self._of_equations(x, local)  # they may depend on each other only on a face
        return active_face(self.faces(x, local), self.inequalities, x, g)

    def _of_equations(self, x: Array, local: Array | None) -> Tangent:
        space, rows = self.space, self.rows(x, local)
        sparse = reduce(and_, (c.tangent(x, local) for c in self.nodal)) if self.nodal else None
        if not len(rows):
            return Tangent(space, rows, rows, sparse)
        if peak(space.comm, rows) == np.inf:
            raise Infeasible("the derivative of an Integral is NaN there")
        projected = each(sparse.project_dual, rows) if sparse else rows
        directions = each(self._riesz_map, projected) / space.fields.spread(self._balance)
        directions = each(sparse.project, directions) if sparse else directions
        gram = dot(space.comm, directions, rows)
        sizes = np.sqrt(abs(gram.diagonal()))
        scaling = np.outer(sizes, sizes)
        whole, left = (dot(space.comm, a**2, 1 / space.diagonal) for a in (rows, projected))
        if np.any(left <= _DEPENDENT * whole) or not sizes.all():
            raise Infeasible(
                "an Integral, or a mean, has no slope there that the other constraints allow, as a "
                "norm has none at zero. Start from another field, or leave that constraint out"
            )
        if np.linalg.svd(gram / scaling)[1].min() < _DEPENDENT:
            raise Infeasible(
                "the constraints depend on each other, or on a conserved mass. Leave one out"
            )
        return Tangent(space, rows, (np.linalg.inv(gram / scaling) / scaling) @ directions, sparse)

    def faces(self, x: Array, local: Array | None) -> Callable[[Array], Tangent]:
        """The map from the coefficients that are held to the tangent space at a field."""
        rows = self.rows(x, local)
        if peak(self.space.comm, rows) == np.inf:
            raise Infeasible("the derivative of an Integral is NaN there")
        others = [c.tangent(x, local) for c in self.nodal if not isinstance(c, Inequality)]

        def face(held: Array) -> Tangent:
            parts = [*others, *(c.face(held & c.is_bounded) for c in self.inequalities)]
            return on_face(self.space, rows, reduce(and_, parts), self._balance)

        return face

    @cached_property
    def _riesz_map(self) -> LinearMap:
        """The Riesz map of L², or of H¹ if a constraint has a gradient or a boundary integral."""
        space, functionals = self.space, [c.functional for c in self.integrals]
        if not any(
            i.integral_type() == "exterior_facet" or contains_field(i.integrand(), f.phi, 1)
            for f in functionals
            for i in f.form.integrals()
        ):
            return space.solve_mass
        # The geometric mean of the lowest and highest eigenvalues of -Δ.
        wave = np.sqrt(space.largest_eigenvalue) * np.pi / space.layout.length
        operator = Operator(space, space.layout.stiffness).projected(Tangent.whole(space))
        return partial(space.fields.equilibrated, invert(operator, wave, Metric.balanced(operator)))

    def project(self, x: Array) -> Array:
        """The nearest field that meets the explicit nodal constraints; see `NodalConstraint`."""
        return reduce(lambda y, constraint: constraint.project(y), self.nodal, x)

    def violations(self, x: Array, local: Array | None) -> Array:
        """By how much a field exceeds the target of each global constraint."""
        return np.array([c.value(x, local) - c.target for c in self.integrals])

    def multipliers(self, x: Array, local: Array | None, tangent: Tangent, g: Array) -> Multipliers:
        """The least-squares Lagrange multipliers for the energy's gradient `g`."""
        dense = dot(self.space.comm, g, tangent.directions)
        rest = g - dense @ tangent.rows
        for constraint in self.nodal:
            local = constraint.with_multipliers(local, rest, tangent.sparse)
        curvature = sum(constraint.curvature(x, rest) for constraint in self.nodal)
        return Multipliers(dense[len(self.flat.rows) :], curvature, local)

    def reaction(self, x: Array, multipliers: Multipliers) -> Array:
        """The Lagrangian's gradient less the energy's, at any field and fixed multipliers.

        The nodal constraints count as quadratic, and the masses are left out.
        """
        rows = self.rows(x, multipliers.local)[len(self.flat.rows) :]
        return -multipliers.integrals @ rows - multipliers.curvature * x

    def lagrangian_hessian(self, hessian: Operator, x: Array, multipliers: Multipliers) -> Operator:
        """The energy's Hessian, less the constraints' times their multipliers."""
        for multiplier, constraint in zip(multipliers.integrals, self.integrals, strict=True):
            hessian += -float(multiplier) * constraint.hessian(x, multipliers.local)
        if isinstance(multipliers.curvature, np.ndarray):
            layout = self.space.layout
            diagonal = layout.pattern.diagonal(layout.free, -multipliers.curvature)
            hessian += Operator(self.space, diagonal)
        return hessian

    def irregularity(self, tangent: Tangent) -> str:
        """Why the nodal constraints are not independent at a point, if they are not."""
        return "".join(constraint.irregularity(tangent.sparse) for constraint in self.nodal)
