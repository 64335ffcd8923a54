"""A vector field taken for the displacement of an elastic body, for its preconditioner."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_imf.algebra.sparse import Numbering
from fem_imf.parallel import Array
from fem_imf.problem.assembly import Assembler
from fem_imf.problem.components import Components


class Body:
    """See `algebra.space.Displacement`."""

    def __init__(self, assembler: Assembler, components: Components, free: Numbering) -> None:
        self._assembler, self._family, self._free = assembler, components.families[0], free
        self._axes = range(components.count)

    @classmethod
    def of(cls, assembler: Assembler, components: Components, free: Numbering) -> "Body | None":
        """One, if the whole field is a vector in the space that the cells fill."""
        geometry = components.families[0].geometry
        fits = assembler.test.ufl_shape == (geometry.gdim,) and 1 < geometry.tdim == geometry.gdim
        plain = not (components.mixed or assembler.nodal) and isinstance(assembler.dynamic, slice)
        return cls(assembler, components, free) if fits and plain else None

    def _linear(self, component: int, axis: int) -> Array:
        local, geometry = np.zeros(self._assembler.size), self._family.geometry
        local[self._family.table[:, component]] = geometry.points[:, axis] - geometry.centre[axis]
        return local

    @property
    def rotations(self) -> Array:
        """Their local coefficients, as rows."""
        pairs = itertools.combinations(self._axes, 2)
        return np.array([self._linear(i, j) - self._linear(j, i) for i, j in pairs])

    @property
    def stretches(self) -> Array:
        """Likewise, one along each axis."""
        return np.array([self._linear(i, i) for i in self._axes])

    @cached_property
    def _model(self) -> tuple[Any, Any, Any]:
        assembler, mesh = self._assembler, self._assembler.V.mesh
        modulus, turning = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 0.0)
        a, b = ufl.grad(assembler.trial), ufl.grad(assembler.test)
        density = ufl.inner(ufl.sym(a), ufl.sym(b)) + turning * ufl.inner(a, b)
        return modulus, turning, assembler.compile(assembler.weight * modulus * density * ufl.dx)

    def stiffness(self, moduli: Array, turning: float) -> Array:
        """The local values of linear elasticity. Each cell is as soft as its softest node."""
        modulus, constant, form = self._model
        local = np.where(self._free.index < 0, np.inf, self._free.expand(moduli))
        softest = local[self._family.table].min(axis=1)[self._family.geometry.cells].min(axis=1)
        modulus.x.array[modulus.function_space.dofmap.list[: len(softest), 0]] = np.where(
            softest < np.inf, softest, 0.0
        )
        constant.value = turning
        return self._assembler.values(form)
