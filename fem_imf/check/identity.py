"""Whether two states are one: they are if a symmetry moves one onto the other.

Heuristics propose the motion. The test itself compares the whole fields, node by node, against the
error that the mesh makes in moving a field at all.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from fem_imf.algebra.solvers import EPSILON
from fem_imf.check.stationarity import NEGLIGIBLE
from fem_imf.check.translates import Torus
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.motions import finite_motion, generating_motion, unit_rotations
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.sampling import Sampler, mapped

_SAME = 1e3 * NEGLIGIBLE  # of a field's size: what two searches for one state may differ by
_ALIGNED = 2e-3  # of a field's extent: what aligning it on a sample of its nodes may leave
_MESH = 4.0  # copies differ by up to this many times what a move there and back does
_COARSEST = 0.3  # of a field's extent: more than this is a difference on any mesh
_CLOSER = 0.98  # a move that gains less is not worth its interpolation error
_STRIDE = 3.0  # the longest step of Gauss–Newton, in cells
_SAMPLES, _SPHERE_TURNS, _TRIES = 120, 400, 8
_MOST_STEPS, _MOST_KICKS = 25, 2  # of Gauss–Newton


class Identity:
    """Compares other fields with one stationary state. Every method is collective."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self._symmetries, self._point, self._system = problem.symmetries, point, problem.system
        self._fields, self._extents = self._system.space.fields, point.extents(point.scale)
        self._motions = self._symmetries.motions(point)
        self._nodes = self._system.geometry.scaled_points

    def matches(self, other: Point) -> bool:
        """Whether another stationary state is this one, or a copy of it."""
        point, scale = self._point, self._point.scale
        sizes = np.maximum(np.minimum(point.sizes, self._extents), _ALIGNED * scale.amplitudes)
        if self._fields.relative(other.x - point.x, sizes) < _SAME:
            return True
        if not len(self._symmetries.generators(point, scale, least=_SAME)):
            return False
        if abs(other.energy - point.energy) > self._mesh_error[1]:
            return False
        return any(self.agrees(self.turned(moved)) for moved in self._alignments(other))

    def resembles(self, other: Point) -> bool:
        """A cheap guess at `matches`, for a search's own fields that are only roughly relaxed."""
        point, scale = self._point, self._point.scale
        typical = scale.stiffness * scale.metric.length(point.x - other.x) ** 2
        if abs(other.energy - point.energy) > _ALIGNED * typical:
            return False
        return point.fraction(self.closest(other).x - point.x, scale) < _COARSEST / 2

    def closest(self, other: Point) -> Point:
        """Another state, moved by the symmetries to where it is most like this one."""
        point, best = self._point, other
        if len(self._symmetries.generators(other, other.scale)) and len(
            self._symmetries.generators(point, point.scale)
        ):
            x = self.turned(next(self._alignments(other, loosely=True)))
            moved = other.moved(x - other.x)
            distances = [point.scale.metric.length(p.x - point.x) for p in (moved, other)]
            best = moved if moved.finite and distances[0] < _CLOSER * distances[1] else other
        return best

    @property
    def bounds(self) -> Array:
        """How much each field may differ between copies."""
        return self._mesh_error[0]

    def agrees(self, x: Array) -> bool:
        """Whether a field is this one to within those."""
        return self._fields.relative(x - self._point.x, self.bounds) <= 1

    @cached_property
    def sampler(self) -> Sampler:
        """Values at any places."""
        return Sampler(self._system)

    def moved(self, x: Array, matrix: Array) -> Array:
        """The field whose value at each place is that of `x` at the place's image."""
        system = self._system
        values = self.sampler(system.nodal(system.local(x)), mapped(matrix, self._nodes))
        return system.from_nodal(values @ self._untwist(matrix).T)

    def _untwist(self, matrix: Array) -> Array:
        """What a value must be multiplied by, when it is fetched from the image of a place."""
        moving = self._system.dynamics.moving
        if self._symmetries.twist(self._motions[0]) is None:
            return np.eye(len(moving))
        twist = self._symmetries.twist(generating_motion(matrix, self._motions))
        assert twist is not None
        return scipy.linalg.expm(-twist)[np.ix_(moving, moving)]

    @cached_property
    def _mesh_error(self) -> tuple[Array, float]:
        """How much each field, and the energy, may differ between copies."""
        system, point, scale = self._system, self._point, self._point.scale
        errors = _ALIGNED * self._extents
        change = 1e3 * EPSILON * abs(point.energy) + dot(system.comm, scale.round_off, abs(point.x))
        change += _SAME**2 * scale.stiffness * scale.metric.length(point.steps) ** 2
        if len(self._motions):
            mix = 0.7 ** np.arange(len(self._motions))
            motion = np.tensordot(mix, self._motions, 1)
            speed = np.linalg.norm(motion[:, -1]) + np.linalg.norm(motion[:, :-1], 2) / 2
            there = finite_motion(0.37 * self.sampler.cell_size / speed * motion)
            back = self.moved(self.moved(point.x, there), np.linalg.inv(there))
            errors = np.clip(
                _MESH * self._fields.peaks(back - point.x), errors, _COARSEST * self._extents
            )
            change += _MESH * abs(point.moved_within(back - point.x).energy - point.energy)
        return errors, change

    def nodal(self, variation: Array) -> Array:
        """A variation at the nodes, in extents."""
        return self._system.nodal(self._system.constraints.free.expand(variation)) / self._extents

    def _slopes(self, x: Array, directions: Array) -> Array:
        """The derivative along each direction, in scaled coordinates."""
        motions = (np.column_stack([np.zeros((len(d), len(d))), d]) for d in directions)
        length = self._system.geometry.length
        slopes = [length * self._symmetries.transport(x, motion) for motion in motions]
        return np.reshape(slopes, (len(slopes), len(x)))

    def signature(self, point: Point) -> Array:
        """Nodal values to align by, which the internal symmetries leave alone."""
        system, fields = self._system, self._fields
        values = system.nodal(system.local(point.x)) / self._extents
        if not self._symmetries.has_internal(self._point):
            return values
        weights = self._point.scale.metric.weights * self._extents**2
        changes, invariant = self._symmetries.internal(point), 0.0
        for block in (changes, self._slopes(point.x, np.eye(system.geometry.gdim))):
            squares = np.sum([self.nodal(row) ** 2 @ weights for row in block], axis=0)
            invariant = invariant + squares / (peak(system.comm, squares) or 1.0)
        changed = fields.peaks(abs(changes).sum(axis=0)) > 0
        return np.where(changed, np.reshape(invariant, (-1, 1)), values)

    @cached_property
    def _sample(self) -> Array:
        """Some local nodes, most of them where the field is steep, whatever the partition."""
        system, steepness = self._system, abs(self.nodal(self._point.steps)).max(axis=1)
        steepness[system.components.families[0].space.dofmap.index_map.size_local :] = 0.0
        chance = _SAMPLES * steepness / (total(system.comm, steepness.sum()) or 1.0)
        luck = (1e4 * np.sin(self._nodes @ (777.7 * 0.7 ** np.arange(self._nodes.shape[1])))) % 1
        return np.flatnonzero(luck < chance)

    @cached_property
    def _torus(self) -> tuple[Torus, tuple[int, ...]]:
        translations = Torus(self._system, self._motions)
        slopes = [self.nodal(row) for row in self._slopes(self._point.x, translations.periods)]
        return translations, translations.grid(self.nodal(self._point.x), np.array(slopes))

    def _proposals(self, own: Array, theirs: Array) -> list[Array]:
        """Rigid motions to start from: peaks of the correlation, times a net of rotations."""
        (translations, grid), gdim = self._torus, self._system.geometry.gdim
        shifts = np.zeros((1, gdim))
        if grid:
            shifts = translations.shifts(*(translations.spectra(s, grid) for s in (own, theirs)))
        rotations = unit_rotations(self._motions)
        if len(rotations) == 1:
            angles = np.arange(0, 2 * np.pi, 2 * self.sampler.cell_size)[:, None]
        else:  # uniform on the sphere's rotations, from unit quaternions
            q = np.random.default_rng(0).normal(size=(_SPHERE_TURNS if len(rotations) else 1, 4))
            size = np.linalg.norm(q[:, 1:], axis=1, keepdims=True)
            angles = (2 * np.arctan2(size, q[:, :1]) * q[:, 1:] / size)[:, : len(rotations)]
        turns = [finite_motion(np.tensordot(a, rotations, 1)) for a in angles]
        return [_shift(shift) @ turn for shift in shifts for turn in turns]

    def _alignments(self, other: Point, *, loosely: bool = False) -> Iterator[Array]:
        """The other field after each of the rigid motions that bring it closest to this one."""
        if not len(self._motions):
            yield other.x
            return
        comm, own, theirs = self._system.comm, self.signature(self._point), self.signature(other)
        places, wanted = self._nodes[self._sample], own[self._sample].ravel()

        def misfits(matrices: list[Array]) -> Array:
            images = np.vstack([mapped(matrix, places) for matrix in matrices])
            values = self.sampler(theirs, images).reshape(len(matrices), len(places), own.shape[1])
            if not self._symmetries.has_internal(self._point):  # or else the values do not turn
                back = np.array([self._untwist(matrix) for matrix in matrices])
                values = values @ (back / self._extents[:, None] * self._extents).mT
            return values.reshape(len(matrices), len(wanted)) - wanted

        proposals = self._proposals(own, theirs)
        scores = total(comm, np.sum(misfits(proposals) ** 2, axis=1))
        nudge = 0.1 * self.sampler.cell_size
        nudges = [finite_motion(s * nudge * motion) for s in (1, -1) for motion in self._motions]
        # A proposal that fits no better than a constant does has nothing to refine.
        sample = own[self._sample]
        mean = total(comm, sample.sum(axis=0)) / max(total(comm, float(len(sample))), 1.0)
        hopeless = total(comm, np.sum((sample - mean) ** 2))
        for rank, best in enumerate(np.argsort(scores, kind="stable")[:_TRIES]):
            if rank and scores[best] > hopeless:
                break
            matrix, before = proposals[best], np.inf
            for _ in range(_MOST_STEPS):
                rest, *beside = misfits([matrix, *(matrix @ n for n in nudges)])
                size = dot(comm, rest, rest)
                if size > 0.7 * before or peak(comm, rest) < _ALIGNED / 4:
                    break
                slopes = np.subtract(*np.split(np.array(beside), 2)) / (2 * nudge)
                amounts = np.linalg.pinv(dot(comm, slopes, slopes), 1e-4) @ dot(comm, slopes, rest)
                amounts /= max(1.0, abs(amounts).max() / (_STRIDE * self.sampler.cell_size))
                matrix = matrix @ finite_motion(-np.tensordot(amounts, self._motions, 1))
                before = size
            close = 2 * (self.bounds / self._extents).max()
            if loosely or self._symmetries.has_internal(self._point) or peak(comm, rest) < close:
                yield self.moved(other.x, matrix)

    def turned(self, x: Array) -> Array:
        """A field after the flow of the internal symmetries that brings it closest to this one."""
        system, symmetries = self._system, self._symmetries
        if not symmetries.has_internal(self._point):
            return x

        def flow(x: Array, amounts: Array) -> Array:  # four steps of Runge and Kutta's method
            for _ in range(4):
                stages = [amounts @ symmetries.internal(Point(system, x)) / 4]
                for fraction in (0.5, 0.5, 1.0):
                    ahead = Point(system, x + fraction * stages[-1], self._point.start)
                    stages.append(amounts @ symmetries.internal(ahead) / 4)
                x = x + np.array([1, 2, 2, 1]) / 6 @ np.array(stages)
            return x

        weights, rng, kicks = self._point.scale.metric.diagonal, np.random.default_rng(0), 0
        for _ in range(_MOST_STEPS):
            changes = symmetries.internal(Point(system, x))
            if self.agrees(x) or not np.isfinite(peak(system.comm, changes)):
                break
            lengths = np.sqrt(dot(system.comm, changes**2, weights))
            lengths[lengths == 0] = 1.0
            rows = weights * changes / lengths[:, None]
            inverse = np.linalg.pinv(dot(system.comm, rows, changes) / lengths, 1e-10)
            amounts = inverse @ dot(system.comm, rows, self._point.x - x) / lengths
            if self._fields.relative(amounts @ changes, self._extents) < _ALIGNED / 4:
                # The field may be opposite this one, where the distance has no slope either.
                if (kicks := kicks + 1) > _MOST_KICKS:
                    break
                amounts = rng.uniform(0.5, 1, len(changes)) / lengths
                sizes = np.maximum(self._extents, self._point.sizes)
                amounts /= self._fields.relative(amounts @ changes, sizes) or 1.0
            x = flow(x, amounts)
        return x


def _shift(vector: Array) -> Array:
    matrix = np.eye(len(vector) + 1)
    matrix[:-1, -1] = vector
    return matrix
