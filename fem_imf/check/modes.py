"""Sorts the lowest modes. Each counts by its sign, unless there is evidence against that."""

import numpy as np

from fem_imf.algebra.eigen import Pairs, rayleigh_ritz
from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.sparse import each
from fem_imf.check.orbit import Orbit
from fem_imf.check.resolution import cancelling_terms, is_resolved, moves_an_interface
from fem_imf.check.verdict import Doubt
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point

#: An eigenvalue below this fraction of the terms that cancel in it may be made by the mesh.
SOFT = 1e-4
# The mesh's pinning of a symmetry is overlooked up to these fractions of the first stable
# eigenvalue. A positive one may be larger, since it would not add to the index if it were counted.
_PINNED_HILL, _PINNED_HOLLOW = 0.01, 0.1
_PAST_GENERATORS = 4  # stable modes after which a generator that has not appeared is given up
_SAFETY = 2.0  # on an eigenvalue's uncertainty


class Modes:
    """The lowest eigenpairs at a point, and the evidence on each.

    Args:
        point: The point.
        metric: The metric of the pairs.
        orbit: The point's symmetries.
        vectors: A basis of the lowest modes.
        accuracy: Their error, relative to their length.

    Attributes:
        pairs: The eigenpairs.
        round_off: What rounding may do to each eigenvalue.
        uncertainty: What that, the eigensolver and the field's remaining error may do to it.
        proposed: Which modes look like generators.
        soft: Which move an interface at next to no cost, or cost less than a rigid motion.
        mesh_made: Which of those have a force that turns round within a cell, or do cost less.
        symmetric: Which are left out as symmetry modes.
        weak: Which of those are left out on weak evidence.
        reasons: For each that is left out, why.
    """

    def __init__(
        self, point: Point, metric: Metric, orbit: Orbit, vectors: Array, accuracy: float
    ) -> None:
        self._point, self._metric, self._orbit = point, metric, orbit
        pairs = rayleigh_ritz(point.hessian, metric, vectors)
        floor = accuracy**2 * abs(pairs.values[-1])
        self._measure(pairs, floor)
        # A pinned motion's generator may overlap an exact symmetry's mode, which must stay whole.
        small, sizes = self._cancels(10 * SOFT), abs(pairs.values)
        exact = orbit.holds(pairs) & (sizes < _PINNED_HILL * sizes[small].max(initial=0.0))
        self._measure(orbit.separate(pairs, small & ~exact, named=False), floor)
        self._measure(orbit.separate(self.pairs, self.flat, named=True), floor)
        self.proposed = orbit.proposes(self.pairs)
        self.soft = self._cancels(SOFT) | self.flat
        if self.soft.any():
            self.soft &= moves_an_interface(point, metric, self.pairs.vectors)
        # A rigid motion's eigenvalue shows how much the mesh alone gives to a mode that is soft.
        sizes = abs(self.pairs.values)
        self._drowned = sizes < sizes[self.proposed & self.soft].max(initial=0.0)
        self._drowned &= ~self.proposed & self._cancels(SOFT)
        self.soft |= self._drowned
        self.mesh_made, self.symmetric, self.weak = np.zeros((3, len(pairs)), bool)
        self.reasons = np.full(len(pairs), "", object)

    def _measure(self, pairs: Pairs, floor: float) -> None:
        hessian, self.pairs = self._point.hessian, pairs
        self._terms = cancelling_terms(self._point, pairs.vectors)
        self.round_off = hessian.round_off(pairs.vectors)
        self.uncertainty = _SAFETY * (self.round_off + floor)

    def _cancels(self, fraction: float) -> Array:
        return abs(self.pairs.values) <= fraction * self._terms

    @property
    def flat(self) -> Array:
        """Which eigenvalues cannot be told from zero."""
        return abs(self.pairs.values) <= self.uncertainty

    @property
    def suspect(self) -> Array:
        """Which modes may come to be left out."""
        return self.flat | self.soft | self.proposed

    @property
    def unresolved(self) -> Array:
        """Which modes have no known sign, and no symmetry to explain that."""
        return (self.flat | self.mesh_made) & ~self.symmetric

    @property
    def _stable(self) -> Array:
        return (self.pairs.values > 0) & ~self.suspect

    def enough(self, least: int) -> int | None:
        """How many modes hold all that matter and a stable one; None if these do not."""
        passed = np.cumsum(self._stable)
        for count in range(least, len(self.pairs) + 1):
            if passed[count - 1] >= _PAST_GENERATORS or (
                passed[count - 1] and self._orbit.is_within(self.pairs[:count])
            ):
                return count
        return None

    @property
    def _gap(self) -> float:
        stable = self.pairs.values[self._stable]
        return float(stable[0]) if len(stable) else float(abs(self.pairs.values).max())

    def correction(self, which: Array) -> Array:
        """Newton's correction along some of the modes."""
        pairs = self.pairs[which]
        forces = dot(self._point.system.comm, pairs.vectors, self._point.gradient)
        return -forces / pairs.values @ pairs.vectors

    def drift(self, which: Array) -> Array:
        """The correction along some modes, were they as stiff as an ordinary one."""
        vectors, stiffness = self.pairs.vectors[which], np.maximum(self._gap, self._terms[which])
        forces = dot(self._point.system.comm, vectors, self._point.gradient)
        return -forces / np.maximum(stiffness, np.finfo(float).tiny ** 0.5) @ vectors

    def probe(self, which: Array) -> None:
        """Test whether the mesh has made these eigenvalues."""
        held = self.suspect | (self.pairs.values < 0)
        for i in np.flatnonzero(which & ~self.flat):
            position = int(held[:i].sum())
            self.mesh_made[i] = self._drowned[i] or not is_resolved(
                self._point, self._metric, self.pairs[held], position
            )

    def allow_for(self, hessian: Operator) -> None:
        """Widen the uncertainties by the change to the Hessian of the corrected field."""
        vectors, comm = self.pairs.vectors, self._point.system.comm
        changes = each(hessian, vectors) - each(self._point.hessian, vectors)
        self.uncertainty = self.uncertainty + _SAFETY * abs(dot(comm, vectors, changes).diagonal())

    def find_symmetric(self, *, stationary: bool, probing: bool) -> None:
        """Weigh the evidence on the proposed modes; `probing` those of inexact named symmetries."""
        if not self.proposed.any():
            return
        values, orbit = self.pairs.values, self._orbit
        pinning = abs(values) / np.maximum(self._gap, 10 * SOFT * self._terms)
        flat = self.proposed & self.flat
        proven = self.proposed & ~flat & orbit.proves(self.pairs, self.pairs.vectors[flat])
        slight = self.proposed & ~flat & ~proven & (pinning <= _PINNED_HILL)
        likely = slight & orbit.suggests(self.pairs, self.pairs.vectors[flat])
        if probing and (slight & ~likely).any():
            self.probe(
                slight & ~likely & moves_an_interface(self._point, self._metric, self.pairs.vectors)
            )
            likely |= slight & self.mesh_made
        self.symmetric = flat | proven | likely
        self.weak = proven & (pinning > np.where(values < 0, _PINNED_HILL, _PINNED_HOLLOW))
        self.weak |= likely & (values < 0)
        if not stationary:  # there a symmetry does not make the eigenvalue vanish
            self.symmetric, self.weak = self.symmetric & ~self.weak, self.weak & False
        else:  # pinning that rivals an unstable eigenvalue may have given it its sign
            softest = abs(values[(values < 0) & ~self.suspect]).min(initial=np.inf)
            self.weak |= proven & (
                _SAFETY * abs(values) > np.maximum(softest, 10 * SOFT * self._terms)
            )
        self.reasons[flat] = "a symmetry, flat to round-off"
        self.reasons[proven] = "a rigid motion that only the mesh pins"
        self.reasons[likely] = "a symmetry that holds to within the mesh's error"

    def in_problem_metric(self, which: Array) -> Array:
        """The Rayleigh quotients of some modes, in the user's own units."""
        system, pairs = self._point.system, self.pairs[which]
        if self._metric is system.metric:
            return pairs.values
        return pairs.values / [system.metric.length(mode) ** 2 for mode in pairs.vectors]

    def doubts(self) -> list[Doubt]:
        """What the evidence leaves open."""

        def listed(which: Array) -> str:
            return ", ".join(f"{value:.2g}" for value in self.in_problem_metric(which))

        found = []
        if self.unresolved.any():
            cause = (
                "An interface feels the mesh, or round-off, more than the far walls and other "
                "interfaces."
                if (self.unresolved & self.soft).any()
                else "The state is degenerate; if a symmetry is the cause, name it in "
                "Problem(symmetries=)."
            )
            message = f"The eigenvalues {listed(self.unresolved)} are unresolved, so the index is "
            found.append(Doubt("unresolved eigenvalues", f"{message}not proven. {cause}"))
        if self.weak.any():
            message = (
                f"The eigenvalues {listed(self.weak)} are left out as a symmetry's, but are not "
                "small enough to prove it, so the index is not proven. Either the mesh pins the "
                "state, and a finer one will help, or the symmetry is slightly broken."
            )
            found.append(Doubt("a symmetry is pinned or broken", message))
        return found
