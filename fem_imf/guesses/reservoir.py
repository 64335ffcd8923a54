"""The uniform phases that could occupy part of a domain under mass or integral constraints.

They are minima of the grand potential F - Σ μᵢ Cᵢ, with the multipliers μᵢ of the constraints Cᵢ
fixed at those of the given minimum. Each is found by a relaxed scan over one field's uniform shift.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from mpi4py import MPI

import numpy as np
from scipy.optimize import minimize

from fem_imf.constraints.base import Infeasible
from fem_imf.guesses.blend import prefers_wavelength
from fem_imf.guesses.directions import maximum_along_curve
from fem_imf.guesses.sites import argmin_node
from fem_imf.linalg.shifted import smoother
from fem_imf.parallel import Array, dot, total
from fem_imf.points.point import Point

_BFGS = {"maxiter": 6, "gtol": 1e-2}  # for relaxing the other fields, as one is scanned
_DISTINCT = 0.3  # in extents: phases that are closer count as one


def local_phases(start: Point) -> Iterator[Array]:
    """The other minima of the grand potential, at the chemical potentials of `start`."""
    system, found = start.system, [start.x]
    if not len(start.tangent.rows) or not system.manifold.is_explicit:
        return
    for base, uniform in [(start.x, system.probes.uniform), *_one_bulk_phase(start)]:
        potential = _GrandPotential(start, base, uniform)
        for field in np.flatnonzero(system.space.fields.peaks(uniform)):
            for sign in (1, -1):
                x = potential.next_minimum(int(field), sign)
                if x is not None and all(
                    start.step_size(x - y, start.scale) > _DISTINCT for y in found
                ):
                    found.append(x)
                    yield x


def _one_bulk_phase(start: Point) -> Iterator[tuple[Array, Array]]:
    """For a state of several domains: the values where it is flattest, spread over the mesh.

    With them comes a uniform shift that falls to zero at Dirichlet walls within an interface.
    """
    system, dofs, scale = start.system, start.system.dofs, start.scale
    space, extents = system.space, start.extents(scale)
    if prefers_wavelength(system) or np.all(start.half_ranges < _DISTINCT * extents):
        return
    uniform = system.probes.uniform
    if dofs.any_fixed:
        curvatures = scale.stiffnesses * scale.metric.weights
        squared_widths = space.fields.peaks(start.hessian.diffusion) / curvatures
        wave = 1 / max(squared_widths.max(), 1 / space.largest_eigenvalue)
        with smoother(space, wave) as inverse:
            tapered = wave * inverse(space.mass(np.ones(space.size)))
        uniform = np.where(space.fields.spread(dofs.dynamics.conserved_fields), uniform, tapered)
    values, jumps, inner = (
        dofs.nodal(dofs.free.expand(a)) for a in (start.x, start.jumps, uniform)
    )
    roughness = np.sum(jumps / extents - inner, axis=1) + 1e-6 * dofs.geometry.ramp
    flattest = values[roughness == argmin_node(dofs, roughness)[1]].max(axis=0, initial=-np.inf)
    bulk = space.fields.spread(total(system.comm, flattest, MPI.MAX))
    yield start.x + (bulk - start.x) * uniform, uniform


class _GrandPotential:
    """The grand potential as a function of a uniform shift of each field from a `base`."""

    def __init__(self, start: Point, base: Array, uniform: Array) -> None:
        self._base = base
        self._start, self._system, self._fields = start, start.system, start.system.space.fields
        self._potential = start.lagrangian_gradient() - start.gradient
        peaks = self._fields.peaks(uniform)
        sizes = start.extents(start.scale) / np.where(peaks > 0, peaks, 1.0)
        self._steps = self._fields.spread(sizes) * uniform
        self._unit = start.scale.stiffness * start.scale.metric.length(self._steps) ** 2

    def _at(self, amounts: Array) -> Point:
        """A field that need not keep the masses and integrals, with its grand potential."""
        system, start, manifold = self._system, self._start, self._system.manifold
        x = self._base + self._fields.spread(amounts) * self._steps
        with suppress(Infeasible):
            x = manifold.project(x)
        point, multipliers = Point(system, x, start.warm_start), start.multipliers
        point.energy -= dot(system.comm, self._potential, x - start.x)
        point.energy -= multipliers.integrals @ manifold.violations(x, multipliers.local)
        return point

    def next_minimum(self, field: int, sign: int) -> Array | None:
        """The first minimum past a maximum, as one field is shifted and the others relax."""
        amounts, others = np.zeros(self._fields.count), np.arange(self._fields.count) != field

        def cost(free: Array) -> tuple[float, Array]:
            amounts[others] = free
            if not np.isfinite((point := self._at(amounts)).energy):
                return np.inf, 0 * free
            force = self._start.lagrangian_gradient(point.x - self._start.x) - self._potential
            slopes = self._fields.sums(force * self._steps)[others]
            return (point.energy - self._start.energy) / self._unit, slopes / self._unit

        @lru_cache(1)
        def curve(size: float) -> Point:
            amounts[field] = sign * size
            if others.any():
                found = minimize(cost, amounts[others], jac=True, method="BFGS", options=_BFGS)
                amounts[others] = found.x
            return self._at(amounts)

        top = maximum_along_curve(curve, self._at(0 * amounts).energy)
        return top.beyond.x if top and top.beyond else None
