"""The volume of the set of a state's distinct copies under the continuous symmetries.

It is that of its orbit under the symmetries of the components, times that of its moves in space
up to those.
"""

import numpy as np

from fem_imf.algebra.eigen import orthonormalize
from fem_imf.algebra.sparse import each
from fem_imf.check.groups import InternalOrbit, UnknownOrbit
from fem_imf.check.identity import Identity
from fem_imf.check.orbit import spans
from fem_imf.check.translates import Torus, strongest_waves, turns_within_box
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.invariance import untwisted
from fem_imf.problem.motions import finite_motion, unit_rotations
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.sampling import mapped

_WORST = 120  # nodes at which a move that failed is looked at again


def orbit_volume(problem: Problem, point: Point, zero_modes: Array) -> float:
    """The volume in the problem's metric. Along shifts, it is that for a shift by one unit.

    Raises:
        InputError: The zero modes are not those of a group whose volume is known.
    """
    try:
        return _Copies(problem, point).volume(zero_modes) if len(zero_modes) else 1.0
    except UnknownOrbit as reason:
        raise InputError(
            f"The prefactor cannot take in the zero modes of this state: {reason}. Remove that "
            "symmetry, for instance by meshing a sector of the domain or by a Dirichlet condition."
        ) from None


class _Copies:
    def __init__(self, problem: Problem, point: Point) -> None:
        self._symmetries, self._point, self._system = problem.symmetries, point, problem.system
        self._identity = Identity(problem, point)
        self._motions = self._symmetries.motions(point)
        self._internal = InternalOrbit(point, self._symmetries.affine(point))
        self._nodes = self._system.geometry.scaled_points

    def volume(self, zero_modes: Array) -> float:
        system, inner, count = self._system, self._internal.tangents, len(zero_modes)
        moves, factor = self._motions[:0], 1.0
        if count > len(inner) and len(self._motions):
            spherical = len(unit_rotations(self._motions)) > 1
            moves, factor = (self._on_sphere if spherical else self._on_torus)(count - len(inner))
        tangents = np.vstack([inner, self._tangents(moves)])
        if len(tangents) != count or not spans(self._point.scale.metric, tangents, zero_modes):
            raise UnknownOrbit(
                "they are not all translations, rotations or linear maps of the components"
            )
        cell = np.linalg.det(dot(system.comm, tangents, each(system.metric, tangents)))
        return float(np.sqrt(cell) * factor * self._internal.factor)

    def _tangents(self, moves: Array) -> Array:
        point, length = self._point, self._system.geometry.length
        rows = [length * self._symmetries.transport(point.x, move) for move in moves]
        return point.tangent.adopt(np.reshape(rows, (len(rows), len(point.x))))

    def _on_sphere(self, count: int) -> tuple[Array, float]:
        """Two rotations that tilt the axis of a state, and the area of its distinct directions."""
        if count != 2:
            raise UnknownOrbit("it has no axis, in a domain that can be turned about three")
        system, rotations = self._system, unit_rotations(self._motions)
        inner = orthonormalize(system.comm, system.metric, self._internal.tangents)
        tangents = self._tangents(rotations)
        tangents -= dot(system.comm, each(system.metric, tangents), inner) @ inner
        mix = np.linalg.eigh(dot(system.comm, tangents, each(system.metric, tangents)))[1]
        tilts = np.tensordot(mix[:, 1:].T, rotations, 1)
        return tilts, 4 * np.pi / (1 + self._repeats(np.pi * tilts[0]))

    def _on_torus(self, count: int) -> tuple[Array, float]:
        """Moves that each turn one wave's phase once round, and how many such cells differ."""
        system, symmetries, point = self._system, self._symmetries, self._point
        torus, signal = Torus(system, self._motions, turning=True), self._identity.signature(point)
        if not len(torus.cycles):
            return torus.cycles, 1.0
        twist, nodal = symmetries.twist(torus.cycles[-1]), self._identity.nodal(point.x)
        if twist is not None and not symmetries.has_internal(point):
            signal = system.nodal(untwisted(system, torus.cycles[-1], twist, point.local))
            signal = nodal = signal / point.extents(point.scale)
        slopes = [self._identity.nodal(row) for row in self._tangents(torus.cycles)]
        grid = torus.grid(nodal, np.array(slopes))
        waves = strongest_waves(torus.spectra(signal, grid), count)
        # The least moves that do so.
        lengths = np.linalg.pinv(torus.cycles.reshape(len(torus.cycles), -1))
        moves = np.linalg.pinv(waves @ lengths.T).T.reshape(len(waves), *torus.cycles.shape[1:])
        candidates = np.tensordot(turns_within_box(waves), moves, 1)
        if len(candidates) == 1 or all(self._failure(m, len(candidates)) is None for m in moves):
            return moves, 1.0
        return moves, len(candidates) / self._count_repeats(candidates)

    def _repeats(self, move: Array) -> bool:
        return self._failure(move, 1) is None

    def _failure(self, move: Array, order: int) -> tuple[Array, int] | None:
        """Where a multiple of a move fails to map the state to itself, and which, if one does.

        A slow modulation hardly shows in a short move, and does in its multiples.
        """
        point, identity = self._point, self._identity
        for multiple in 2 ** np.arange(order.bit_length()):
            moved = identity.turned(identity.moved(point.x, finite_motion(multiple * move)))
            if not identity.agrees(moved):
                misfit = self._system.nodal(self._system.constraints.free.expand(moved - point.x))
                misfit = abs(misfit / identity.bounds).max(axis=1)
                worst = np.flatnonzero(misfit > 0.9 * peak(self._system.comm, misfit))
                return worst[:_WORST], int(multiple)
        return None

    def _count_repeats(self, moves: Array) -> int:
        """How many of these moves map the state to itself. One that fails shows where to look."""
        system, symmetries, order = self._system, self._symmetries, len(moves)
        nodal, count = system.nodal(system.local(self._point.x)), 0
        plain = symmetries.twist(moves[0]) is None and not symmetries.has_internal(self._point)
        while len(moves):
            failure, moves = self._failure(moves[0], order), moves[1:]
            count += failure is None
            if failure is None or not plain or not len(moves):
                continue
            worst, multiple = failure
            places = np.vstack(
                [mapped(finite_motion(multiple * m), self._nodes[worst]) for m in moves]
            )
            values = self._identity.sampler(nodal, places).reshape(len(moves), *nodal[worst].shape)
            wrong = abs(values - nodal[worst]) > self._identity.bounds
            moves = moves[total(system.comm, wrong.sum(axis=(1, 2))) == 0]
        return count
