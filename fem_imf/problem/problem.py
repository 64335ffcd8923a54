"""`Problem`: an energy, a space, a metric and constraints."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from threadpoolctl import ThreadpoolController

from fem_imf.algebra.metric import H_MINUS_1, L2
from fem_imf.algebra.options import Options
from fem_imf.errors import InputError
from fem_imf.interrupts import deferring
from fem_imf.meshfiles.saved import remember_tags
from fem_imf.problem.energy import Energy
from fem_imf.problem.forms import check_space
from fem_imf.problem.masses import checked_mean
from fem_imf.problem.symmetry import Symmetries
from fem_imf.problem.system import System


class Problem:
    """A free energy on a finite-element space. Creating and using one is collective.

    Constants, coefficients, Dirichlet values and the mesh's coordinates may change between calls.

    Args:
        V: A DOLFINx space of continuous Lagrange elements: scalar, vector or tensor.
        energy: Maps a field to a UFL functional. It may hold `div(grad(phi))` and
            `inverse_laplacian(phi)`.
        metric: "L2" (Allen–Cahn dynamics) or "H-1" (Cahn–Hilliard dynamics, mass conserved).
        mean: The average of the field, or of each component. Under H⁻¹ it defaults to the
            guess's; under L² it adds the constraint.
        bcs: DOLFINx Dirichlet conditions. Other boundaries are natural.
        periodic: Translation vectors, or the `periodic` that `read_mesh` found.
        symmetries: Continuous symmetries beyond the translations and rotations of the domain.
            Each maps the field to its infinitesimal change, in UFL.
        lumped: Use vertex quadrature, which makes degree 1 a finite-difference scheme.
        petsc_options_prefix: The prefix of this problem's PETSc options.
        petsc_options: PETSc options, without the prefix.
    """

    def __init__(
        self,
        V: Any,
        energy: Energy,
        *,
        metric: str = L2,
        mean: Any = None,
        bcs: Sequence[Any] = (),
        periodic: Sequence[Any] = (),
        symmetries: Sequence[Energy] = (),
        lumped: bool = False,
        petsc_options_prefix: str = "imf_",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_space(V, lumped)
        if metric not in (L2, H_MINUS_1):
            raise InputError(f"Unknown metric {metric!r}. Use '{L2}' or '{H_MINUS_1}'.")
        self.V, self.energy, self.metric, self.mean, self.lumped = V, energy, metric, mean, lumped
        self._named = symmetries
        self._discretize = partial(
            System,
            V,
            energy,
            metric=metric,
            mean=checked_mean(mean, V.dofmap.index_map_bs),
            bcs=() if bcs is None else bcs,
            periodic=() if periodic is None else periodic,
            lumped=lumped,
            options=Options(petsc_options_prefix, petsc_options),
        )
        self._lay_on_mesh()

    def _lay_on_mesh(self) -> None:
        """Make `system` and `symmetries`, which are internal: the other layers work on them."""
        with deferring(self.V.mesh.comm), _one_thread():
            system = self._discretize()
            self.system, self.symmetries = system, Symmetries(system, self._named)
        for tags in system.total.form.subdomain_data().get(self.V.mesh.ufl_domain(), {}).values():
            remember_tags(self.V.mesh, tags)
        self._vertices = self.V.mesh.geometry.x.copy()

    def refresh(self) -> None:
        """Take up changes to Constants, boundary values and the mesh. Every task does this."""
        if self.system.comm.allreduce(not np.array_equal(self._vertices, self.V.mesh.geometry.x)):
            self._lay_on_mesh()
        self.system.refresh()
        self.symmetries.refresh()
        PETSc.garbage_cleanup(self.system.comm)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _one_thread() -> Any:
    """Keep BLAS to one thread a rank, unless the user has chosen a number."""
    chosen = "OMP_NUM_THREADS" in os.environ or "OPENBLAS_NUM_THREADS" in os.environ
    return _thread_pools().limit(limits=None if chosen else 1)


@contextmanager
def working_on(problem: Problem) -> Iterator[System]:
    """The setting in which every task runs."""
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Problem, not {type(problem).__name__}.")
    with deferring(problem.system.comm), _one_thread():
        problem.refresh()
        yield problem.system
