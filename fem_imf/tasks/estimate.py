"""`estimate_error`: how far the mesh has moved an energy or a barrier.

A state is carried into the next degree and converged there. The difference of the energies is the
estimate, and the force that moved it says where the mesh is too coarse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fem_imf.algebra.inverse import Factors, Inverse, Restricted
from fem_imf.algebra.shifted import invert
from fem_imf.algebra.sparse import each
from fem_imf.errors import ConvergenceError, InputError, warn
from fem_imf.methods.base import Method
from fem_imf.methods.newton import RADIUS, damped
from fem_imf.output.provenance import has_energy
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.boundary import bends_at_walls
from fem_imf.problem.guesses import as_point, from_local
from fem_imf.problem.locating import Cells
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem, working_on
from fem_imf.problem.system import System
from fem_imf.problem.transfer import carried
from fem_imf.problem.transplant import Transplant
from fem_imf.results import State, Transition
from fem_imf.tasks.given import given_state
from fem_imf.tasks.search import CriticalPoint, Search, Settings

_ENOUGH = 0.01  # the share of the difference that Newton's method may leave
_MOST_STEPS = 12
_KEPT = 0.05  # a step shorter than this, in extents, leaves the Hessian as it was
_SINGULAR = 0.3  # the share of the error around one node that suggests a corner's singularity
_MOST_RAISED = 3
#: By dimension: the highest degree and the most unknowns of a second opinion, for its cost.
_AFFORDABLE = {1: (np.inf, np.inf), 2: (12, 200_000), 3: (5, 30_000)}
#: Solves in the higher degree need few digits.
_ROUGH = {"krylov_ksp_rtol": 1e-3}


def estimate_error(problem: Problem, result: Any) -> float:
    """The signed error, computed less true, of a `State`'s energy or a `Transition`'s barrier.

    It is within about a quarter of itself once the error is below 2%. It cannot see that a polygon
    stands for a curved boundary, or that data were interpolated on this mesh.

    Raises:
        ConvergenceError: The state does not exist in the next degree, as if the mesh had made it.
    """
    with working_on(problem):
        states = deciding(problem, result)
        estimate = Estimator(problem, Transplant(problem, problem.V.mesh), 0)(states, careful=True)
    if estimate.rough:
        warn(
            "The state changes greatly in the next degree, so this estimate is rough, and "
            "the mesh may have made the state. refine() follows it to a finer mesh."
        )
    return estimate.error


def deciding(problem: Problem, result: Any) -> list[CriticalPoint]:
    """The states that a result's figure rests on: itself, or the start and every saddle."""
    if isinstance(result, Transition):
        states: Sequence[Any] = [result.chain[0], *result.chain[1::2]]
    elif isinstance(result, State):
        states = [result]
    else:
        raise InputError(f"result must be a State or a Transition, not {type(result).__name__}.")
    found = [_unchanged(problem, state) for state in states]
    if bends_at_walls(problem.system, found[-1].point.local):
        warn(
            "The Laplacian should not be zero on the Dirichlet boundary, and the discrete one is. "
            "The energy then converges at first order, and its error may be three times the "
            "estimate. Ask for that much less."
        )
    return found


def _unchanged(problem: Problem, state: State) -> CriticalPoint:
    """A state of this very problem. One of a nearby problem would get that one's error bar."""
    found = given_state(problem, state, "The result", state.index if state.converged else None)
    if not (
        has_energy(found.point, state.energy)
        or has_energy(as_point(problem.system, state), state.energy)
    ):
        raise InputError(
            f"The result has a state of energy {state.energy:.12g}, which is "
            f"{found.state.energy:.12g} in this problem. Find it again, with the present "
            "parameters and mesh."
        )
    return found


def kept_means(point: Point, system: System, parents: Cells | None = None) -> Array | None:
    """A point's means, for the masses of a finer system, whose rule may measure them otherwise."""
    if not len(system.space.mass_rows):
        return None
    levels = point.system.function(point.local - point.system.masses.centred(point.local))
    return system.masses.means(carried(levels, system.components, parents))


def figure(energies: Sequence[float]) -> float:
    """The energy, or the barrier, from the energies of the `deciding` states."""
    return energies[0] if len(energies) == 1 else max(energies[1:]) - energies[0]


@dataclass(frozen=True)
class Estimate:
    """What the higher degree says of some states.

    Attributes:
        error: That of their `figure`.
        parts: The sum of the magnitudes of their own errors.
        indicators: Each owned cell's part in those.
        fields: Each state in the higher degree, as a `Function`.
        rough: Whether one of them moved too far for its error to be trusted.
    """

    error: float
    parts: float
    indicators: Array
    fields: list[Any]
    rough: bool


class Estimator:
    """Estimates errors in a problem, which is a `Transplant`'s with its degrees `raised`."""

    def __init__(
        self, problem: Problem, transplant: Transplant, raised: int, method: Method | None = None
    ) -> None:
        self._problem, self._transplant, self._raised = problem, transplant, raised
        self._method = method

    def __call__(self, states: Sequence[CriticalPoint], *, careful: bool) -> Estimate:
        """With `careful`, the estimate is `reconsidered`."""
        estimate = self._in_degree(states, 1)
        return self.reconsidered(states, estimate) if careful else estimate

    def reconsidered(self, states: Sequence[CriticalPoint], estimate: Estimate) -> Estimate:
        """The estimate from a degree that is higher still, where that may matter.

        One degree gains nothing in a cell about whose middle the field is odd or even. At a
        singular corner, only twice the degree removes most of the error.
        """
        system = self._problem.system
        degree, tdim = system.components.degree, system.geometry.tdim
        highest, most = _AFFORDABLE[tdim]
        unknowns = system.constraints.count * (1 + 2 / degree) ** tdim
        more = 2 if degree + 2 <= highest and unknowns <= most else 1
        if self._is_singular(estimate):
            more = max(more, min(degree, _MOST_RAISED))
        return estimate if more == 1 else self._in_degree(states, more)

    def _is_singular(self, estimate: Estimate) -> bool:
        system = self._problem.system
        around = np.zeros(len(system.geometry.points))
        np.add.at(around, system.geometry.cells, estimate.indicators[:, None])
        share = peak(
            system.comm,
            system.constraints.summed(
                system.components.local(
                    np.outer(around, np.ones(system.components.count)), dual=True
                )
            )[system.components.families[0].table[:, 0]],
        )
        return bool(share > _SINGULAR * total(system.comm, estimate.indicators.sum()))

    def _in_degree(self, states: Sequence[CriticalPoint], more: int) -> Estimate:
        higher = self._transplant.problem(self._raised + more, **_ROUGH)
        fields, energies, rough = [], [], False
        indicators = np.zeros(len(self._problem.system.geometry.cells))
        with working_on(higher) as system:
            for found in states:
                higher.refresh()
                local = carried(found.state.phi, system.components)
                start = from_local(system, local, kept_means(found.point, system))
                end = _converged(higher, start, found, self._method)
                fields.append(end.function())
                energies.append(end.energy)
                indicators += self._indicators(start, local, end)
                rough |= start.fraction(end.x - start.x, start.scale) > RADIUS
        own = [found.state.energy for found in states]
        parts = float(np.sum(abs(np.subtract(own, energies))))
        return Estimate(figure(own) - figure(energies), parts, indicators, fields, rough)

    def _indicators(self, start: Point, local: Array, end: Point) -> Array:
        """The force times the part of the change that the lower degree lacks, cell by cell."""
        system, lower = start.system, self._problem.system
        change = system.function(end.local - local)
        held = lower.function(carried(change, lower.components))
        surplus = change.x.array - carried(held, system.components)
        forces = system.constraints.shared_out(start.gradient)
        if start.start is not None:
            raw = system.local_gradient(None, local=local) * ~system.constraints.fixed
            forces += raw * (system.space.layout.fields.labels < 0)
        work = system.constraints.summed(forces) * surplus
        indicators = np.zeros(len(system.geometry.cells))
        for family in system.components.families:
            cells, table = family.geometry.cells, family.table
            copies = np.zeros(len(work))
            copies[table] = np.bincount(cells.ravel(), minlength=len(table))[:, None]
            nodes = table[cells]
            shares = work[nodes] / system.constraints.summed(copies)[nodes]
            indicators += abs(shares.sum(axis=1)).sum(axis=1)
        return indicators


def _converged(
    problem: Problem, start: Point, found: CriticalPoint, method: Method | None
) -> Point:
    """A state in another space, to a small share of the change of its energy."""
    if (end := _by_newton(problem, start, found.state.energy)) is not None:
        return end
    try:
        return Search(problem, Settings.within_task(found.state.index, method, 30)).run(start).point
    except ConvergenceError as error:
        raise ConvergenceError(
            "The state was lost in the next degree, so the mesh may have made it. Search again on "
            f"a finer mesh. {error}",
            found.state,
        ) from None


def _by_newton(problem: Problem, point: Point, before: float) -> Point | None:
    comm, scale, size = point.system.comm, point.scale, np.inf
    rows = each(scale.metric, problem.symmetries.generators(point, scale))
    with Factors() as factors:
        for _ in range(_MOST_STEPS):
            try:
                if size > _KEPT:
                    hessian = point.hessian
                    whole = factors.renew(
                        "newton", partial(invert, hessian, hessian.resolution, scale.metric)
                    )
                inverse: Inverse = Restricted(comm, point.tangent.adopt_inverse(whole), rows)
                step = -inverse(point.gradient)
                # The terms of a saddle's gain have both signs, and must not pass by cancelling.
                gain = dot(comm, abs(step), abs(point.gradient)) / 2
                size, last = point.fraction(step, scale), size
                if gain <= _ENOUGH * abs(before - point.energy) or not scale.error(point.gradient):
                    return point.moved(step) if size < _KEPT else point
                size = np.inf if size > last / 2 and size < _KEPT else size
                if (trial := damped(point, step, inverse, scale, _KEPT)) is None:
                    return None
                point = trial
            except ConvergenceError:
                return None
    return None
