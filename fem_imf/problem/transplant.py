"""Lays a problem on a refinement of its mesh, or on a higher degree."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Coefficient, Constant, GeometricQuantity
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from fem_imf.meshfiles.groups import Groups
from fem_imf.meshfiles.saved import Labels, labels_of, remember
from fem_imf.parallel import Array, comm_of
from fem_imf.problem.boundary import carried_conditions
from fem_imf.problem.components import Components
from fem_imf.problem.energy import Energy, SplitEnergy
from fem_imf.problem.forms import Unknown
from fem_imf.problem.locating import ancestors
from fem_imf.problem.manifold import Integral, checked_constraints
from fem_imf.problem.problem import Problem
from fem_imf.problem.subdomains import interior_lists
from fem_imf.problem.transfer import (
    carried_coefficient,
    carried_sides,
    carried_tags,
    entities_of_cells,
)


class Transplant:
    """A problem's data on its own mesh or on a refinement. Every method is collective.

    Constants stay the user's own. On another mesh, Functions and tags are copies.

    Attributes:
        mesh: The mesh.
        parents: The problem's cell that holds each of its cells.
    """

    def __init__(self, problem: Problem, mesh: Any) -> None:
        self._problem, self._system, self.mesh = problem, problem.system, mesh
        self._same = mesh is problem.V.mesh
        self.parents = ancestors(problem.V.mesh, mesh)
        self._copies: dict[Any, tuple[Any, Any]] = {}  # by the id of the original, which is kept

    def space(self, raised: int) -> Any:
        """The problem's space, with every degree higher by this much."""
        elements = [
            _raised(part.element, part.shape, raised) for part in self._system.components.parts
        ]
        mixed = self._system.components.mixed
        return fem.functionspace(
            self.mesh, basix.ufl.mixed_element(elements) if mixed else elements[0]
        )

    def problem(self, raised: int, V: Any = None, **options: Any) -> Problem:
        """The problem on that `space`, with these further PETSc options."""
        definition, V = self._problem.definition, V or self.space(raised)
        degree = self._system.components.degree

        def carry(functional: Energy) -> Energy:
            return lambda phi: self._carried(functional(self._system.phi), phi, 1 + raised / degree)

        energy = carry(definition.pinned(definition.energy))
        if isinstance(definition.energy, SplitEnergy):
            splittings = [
                splitting.mapped(lambda part: carry(definition.pinned(part)))
                for splitting in definition.energy.splittings
            ]
            energy = SplitEnergy(energy, splittings)
            energy.verified = definition.energy.verified
        integrals, lengths = checked_constraints(definition.constraints)
        held = [Integral(carry(definition.pinned(i.functional)), i.value) for i in integrals]
        weight = self._system.assembler.weight
        return Problem(
            V,
            energy,
            metric=definition.metric,
            mean=definition.mean,
            mobility=definition.mobility,
            weight=self._carried(weight, None, 1) if self._system.weighted else weight,
            constraints=[*held, *lengths],
            bcs=carried_conditions(self._system, V, Components(V), self.parents),
            periodic=self._system.constraints.periodic.maps,
            symmetries=[carry(f) for f in definition.generators],
            lumped=definition.lumped and not (raised and _has_corners_only(self.mesh)),
            petsc_options_prefix=definition.options.prefix,
            petsc_options=options | definition.options.given,
        )

    def _carried(self, given: Any, phi: Unknown | None, finer: float) -> Any:
        """A form or an expression of the problem's field, for another field."""
        old, rewrite = self._system.phi, _Rewrite()
        fields = {} if phi is None else {id(old): phi, id(old.potential): phi.potential}
        rewrite.carry = lambda term: (
            fields[id(term)] if id(term) in fields else self._terminal(term)
        )
        if not isinstance(given, ufl.Form):
            return map_expr_dag(rewrite, ufl.as_ufl(given))
        return ufl.Form(
            [
                integral.reconstruct(
                    integrand=map_expr_dag(rewrite, integral.integrand()),
                    domain=self.mesh.ufl_domain(),
                    metadata=_finer_rule(integral, finer),
                    subdomain_data=self._subdomains(
                        integral.integral_type(), integral.subdomain_data()
                    ),
                )
                for integral in given.integrals()
                if not self._is_void(integral)
            ]
        )

    def _is_void(self, integral: Any) -> bool:
        """Whether it is a `dS` whose tagged facets all lie on the boundary."""
        kind, tag = integral.integral_type(), integral.subdomain_id()
        if self._same or kind != "interior_facet" or tag == "everywhere":
            return False
        lists = self._subdomains(kind, integral.subdomain_data())
        return lists is not None and not comm_of(self.mesh).allreduce(
            sum(np.isin(number, tag) for number, _ in lists)
        )

    def _terminal(self, term: Any) -> Any:
        if self._same or not isinstance(term, Coefficient | Constant | GeometricQuantity):
            return term
        if isinstance(term, GeometricQuantity):
            return type(term)(self.mesh.ufl_domain())
        if id(term) not in self._copies:
            if isinstance(term, Constant):
                copy = fem.Constant(self.mesh, term.value)
                copy._cpp_object = term._cpp_object  # the same value, on this mesh
            else:
                copy = carried_coefficient(term, self.mesh, self.parents)
            self._copies[id(term)] = term, copy
        return self._copies[id(term)][1]

    def _subdomains(self, kind: str, data: Any) -> Any:
        if self._same or data is None:
            return data
        if (key := (id(data), kind)) not in self._copies:
            if hasattr(data, "indices") and kind != "interior_facet":
                copy = self._tags(data)
            else:
                lists = (
                    interior_lists(self._problem.V.mesh, data) if hasattr(data, "indices") else data
                )
                copy = [(tag, self._listed(kind, np.ravel(rows))) for tag, rows in lists]
            self._copies[key] = data, copy
        return self._copies[key][1]

    def _tags(self, tags: Any) -> Any:
        return carried_tags(tags.dim, tags.indices, tags.values, self.mesh, self.parents)

    def _listed(self, kind: str, listed: Array) -> Array:
        """One of DOLFINx's lists of cells, or of cells and their sides. Each keeps its side."""
        mesh, topology = self.mesh, self.mesh.topology
        owned, listed = topology.index_map(topology.dim).size_local, listed.astype(np.int32)
        if kind == "cell":
            cells = carried_tags(topology.dim, listed, 0 * listed, mesh, self.parents).indices
            return cells[cells < owned]
        first = listed.reshape(-1, 2 if kind == "exterior_facet" else 4)[:, :2]
        marked = carried_sides(first, mesh, self.parents)
        if kind == "exterior_facet":
            return np.argwhere(marked[:owned]).astype(np.int32).ravel()
        facets = np.unique(entities_of_cells(mesh, topology.dim - 1)[marked])
        rows = fem.compute_integration_domains(fem.IntegralType[kind], topology, facets)
        rows = rows.reshape(-1, 4)
        return np.where(marked[rows[:, :1], rows[:, 1:2]], rows, np.roll(rows, 2, axis=1)).ravel()

    def keep_labels(self) -> None:
        """Give the mesh the groups of cells and facets that a saved result is to have."""
        labels, tdim = labels_of(self._problem.V.mesh), self.mesh.topology.dim
        if self._same:
            return
        groups = {
            dim: group.on(self._tags(group.regions))
            if isinstance(group, Groups)
            else self._tags(group)
            for dim, group in labels.groups.items()
            if dim >= tdim - 1
        }
        remember(
            self.mesh, Labels(groups, [n for n in labels.names if n.dim in groups], labels.periodic)
        )


class _Rewrite(MultiFunction):
    """Replaces each terminal by what `carry` gives."""

    carry: Any
    expr = MultiFunction.reuse_if_untouched

    def terminal(self, term: Any) -> Any:
        return self.carry(term)


def _has_corners_only(mesh: Any) -> bool:
    """Whether the cells have a lumped rule at degree 1 alone."""
    return mesh.topology.cell_name() in ("triangle", "tetrahedron")


def _raised(element: Any, shape: tuple[int, ...], more: int) -> Any:
    if not more:
        return element
    symmetric = element.is_symmetric and len(shape) == 2
    return basix.ufl.element(
        "P",
        element.cell_type,
        element.degree + more,
        shape=shape or None,
        symmetry=symmetric or None,
    )


def _finer_rule(integral: Any, factor: float) -> dict[str, Any]:
    """The user's own rule, with its degree grown like that of the fields."""
    rule = dict(integral.metadata())
    coefficients = ufl.algorithms.extract_coefficients(integral.integrand())
    if factor > 1 and not any(c.ufl_element().is_quadrature for c in coefficients):
        if rule.get("quadrature_rule", "default") != "default":
            return {key: value for key, value in rule.items() if not key.startswith("quadrature")}
        if "quadrature_degree" in rule:
            rule["quadrature_degree"] = int(np.ceil(factor * rule["quadrature_degree"]))
    return rule
