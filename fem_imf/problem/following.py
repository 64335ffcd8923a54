"""Fields without dynamics: what each kind is at a given problem, and solving for them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_imf.algebra.fields import Fields
from fem_imf.algebra.followers import Coupling, Elimination, Followers, Kernel
from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import EPSILON, SingularError
from fem_imf.errors import InputError
from fem_imf.parallel import Array, Comm, dot, peak, total
from fem_imf.problem.dynamics import INSTANT, MULTIPLIER
from fem_imf.problem.gauge import Gauge

if TYPE_CHECKING:
    from fem_imf.problem.system import System

_SOLVED, _STALLED = 30 * EPSILON, 1e-10  # residuals, beside the terms that they are made of
_NEARLY = 1e-7  # and one at which the last block will do for another step
_MOST_STEPS, _MOST_HALVINGS = 50, 12
_FAR = 1e6  # a change of all fields that shows any term, whatever their units
_SAME = 1e-13  # the relative change of an entry that counts as none
_SHIFTS = 10.0 ** np.arange(-8, 3)  # of the pivots, to make Newton's step lead to the extremum


@dataclass
class _Group:
    """Followers, their gauge, and their last blocks, which may be the same at every field."""

    followers: Followers
    gauge: Gauge
    constant: bool
    last: Coupling | None = None
    unstable: Array | None = None  # the last block that had the wrong inertia


def _same(comm: Comm, a: Array, b: Array) -> bool:
    """Whether two blocks agree entry by entry, since their fields may be in any units."""
    return not comm.allreduce(int(np.sum(~(abs(a - b) <= _SAME * abs(a)))))


class Following:
    """The instant and multiplier fields of a problem. `local` is as in `System.load`.

    Attributes:
        components: Their numbers.
        last: The local coefficients that were last solved for; None if there are no such fields.
        trouble: Why the last solve that failed did so.
    """

    def __init__(self, system: "System") -> None:
        self._system, dynamics = system, system.dynamics
        self.components = np.flatnonzero(np.isin(dynamics.metrics, [INSTANT, MULTIPLIER]))
        self._made: dict[bytes, Followers] = {}
        self._eliminated: _Group | None = None
        self._constraining: _Group | None = None
        self.last: Array | None = None
        self.trouble = ""

    @property
    def eliminated(self) -> Followers | None:
        """Those that have an extremum for any other fields."""
        return self._eliminated.followers if self._eliminated else None

    @property
    def constraining(self) -> Followers | None:
        """The multipliers that enforce constraints on the fields with dynamics alone."""
        return self._constraining.followers if self._constraining else None

    @property
    def kinds(self) -> list[tuple[list[int], int]]:
        """What the last survey found: each group's components, and how many motions are free."""
        return [
            (group.gauge.components.tolist(), len(group.followers.pins)) if group else ([], 0)
            for group in (self._eliminated, self._constraining)
        ]

    def refresh(self) -> None:
        """Forget blocks that a Constant may have changed."""
        for group in filter(None, (self._eliminated, self._constraining)):
            group.last = None

    def survey(self, x: Array, local: Array) -> None:
        """Sort the fields, by the Hessian at a field and at another far from it.

        Raises:
            InputError: A field has no equation of its own.
        """
        system = self._system
        labels, count = system.components.labels, system.components.count
        sizes, noise = system.local_sizes(local), system.local_noise(6)
        here, far = (
            system.curvatures(None, local + nudge * noise) for nudge in (0, _FAR * (1 + sizes))
        )
        pattern = system.assembler.pattern
        pairs = count * labels[pattern.rows] + labels[pattern.columns]
        coupled = total(system.comm, np.bincount(pairs, (here != 0) | (far != 0), count**2))
        coupled = coupled.reshape(count, count)[self.components] > 0
        alone = ~coupled[:, self.components].any(axis=1)
        idle = alone & (system.dynamics.metrics[self.components] == INSTANT) | ~coupled.any(axis=1)
        if idle.any():
            raise InputError(
                f"The energy is linear in {system.dynamics.name(self.components[idle])}, or does "
                f"not depend on it, so it has no minimum in it. If it enforces a constraint, as a "
                f"pressure does, give it the metric '{MULTIPLIER}'."
            )
        if alone.any() and system.manifold.vectors:
            raise InputError(
                f"UnitLength cannot be combined with {system.dynamics.name(self.components[alone])}"
                ", a multiplier that constrains fields with dynamics. Use a penalty for one."
            )
        self._eliminated, self._constraining = (
            self._group(self.components[which], x, local, here, far) if which.any() else None
            for which in (~alone, alone)
        )
        self.last = local

    def _group(self, components: Array, x: Array, local: Array, here: Array, far: Array) -> _Group:
        system = self._system
        if (key := components.tobytes()) not in self._made:
            numbers = np.full(system.components.count, -1)
            numbers[components] = np.arange(len(components))
            labels = numbers[system.components.labels]
            self._made[key] = Followers(
                system.space,
                system.assembler.pattern,
                system.constraints.numbering(system.constraints.fixed | (labels < 0)),
                Fields(system.comm, labels, len(components)),
                np.where(system.dynamics.metrics[components] == INSTANT, 1.0, -1.0),
            )
        followers = self._made[key]
        followers.forget()
        first, second = followers.coupling(here), followers.coupling(far)
        gauge = Gauge(system, components, first, x, local)
        a, b = (c.own if peak(system.comm, second.own) else c.cross for c in (first, second))
        return _Group(followers, gauge, _same(system.comm, a, b))

    def _coupling(self, group: _Group, x: Array, local: Array, *, fresh: bool = False) -> Coupling:
        if fresh or not group.constant or group.last is None:
            self._remember(group, self._system.curvatures(x, local))
        assert group.last is not None
        return group.last

    def _remember(self, group: _Group, values: Array) -> Coupling:
        """The group's blocks. One that is unchanged stays the same array, and keeps its inverse."""
        new, old, comm = group.followers.coupling(values), group.last, self._system.comm
        name = "own" if group is self._eliminated else "cross"
        if old is not None:
            block = getattr(old, name)
            if _same(comm, block, getattr(new, name)):
                new = replace(new, **{name: block})
            else:
                group.constant = False
        group.last = new
        return new

    def elimination(self, values: Array) -> Elimination | None:
        """Their part of the Hessian, from its values on the whole pattern."""
        if self._constraining is not None:  # to notice if a constraint is not linear after all
            self._remember(self._constraining, values)
        return Elimination(self._remember(self._eliminated, values)) if self._eliminated else None

    def kernel(self, x: Array, local: Array | None) -> Kernel:
        """The variations that the constraining multipliers allow."""
        assert self._constraining is not None and local is not None
        return Kernel(self._coupling(self._constraining, x, local))

    def misfit(self, x: Array, local: Array | None) -> Array:
        """By how much a field misses their constraints."""
        if self._constraining is None:
            return np.empty(0)
        return self._residual(self._constraining, x, local)

    def _residual(self, group: _Group, x: Array, local: Array | None) -> Array:
        forces = self._system.local_gradient(x, local=local)
        return group.gauge.unbalanced(group.followers.numbering.restrict(forces))

    @property
    def dependence(self) -> str:
        """Why the constraining multipliers have a singular system."""
        assert self._constraining is not None
        return (
            f"the constraints of {self._constraining.gauge.name} depend on each other. Give the "
            "multiplier a lower degree than the field that it constrains, as Taylor and Hood do"
        )

    def stacked(self, forces: Array) -> list[Array]:
        """The rows of these fields, from local shares."""
        groups = filter(None, (self._eliminated, self._constraining))
        return [group.followers.numbering.restrict(forces) for group in groups]

    def terms(self, x: Array, local: Array) -> list[Array]:
        """The size of what these fields add to the free rows, and of the terms in their own."""
        sizes = self._system.local_sizes(local)
        found = [np.zeros(len(x))]
        for group in filter(None, (self._eliminated, self._constraining)):
            coupling = self._coupling(group, x, local)
            found[0] += coupling.reaction(sizes)
            found.append(coupling.magnitude(sizes))
        return found

    def prepared(self, local: Array) -> Array:
        """A user's guess of these fields, with the means that they are to have."""
        for group in filter(None, (self._eliminated, self._constraining)):
            local = group.gauge.with_means(local)
        return local

    def presentable(self, local: Array) -> Array:
        """The same state, with each field that is free to shift centred on zero."""
        for group in filter(None, (self._eliminated, self._constraining)):
            local = group.gauge.centred(local)
        return local

    def solved(self, x: Array, start: Array) -> Array | None:
        """The local coefficients with the eliminated fields at an extremum, if one is near."""
        group, system, self.trouble = self._eliminated, self._system, ""
        local = np.where(system.constraints.fixed, system.lift, system.local(x, start))
        if group is not None:
            try:
                return self._newton(group, x, self._stretched(group, x, local, start))
            except SingularError:
                self.trouble = self.misdeclared(group.last)
                return None
        return local

    def _stretched(self, group: _Group, x: Array, local: Array, start: Array) -> Array:
        """Carry new Dirichlet values inwards, if a jump to them leaves the energy undefined."""
        system, followers = self._system, group.followers
        jump = (local - start) * (followers.local.labels >= 0)
        if not peak(system.comm, jump) or np.isfinite(system.energy(x, local=local)):
            return local
        values = system.curvatures(x, local - jump)
        force = followers.numbering.restrict(system.assembler.pattern.multiply(values, jump))
        inverse = Elimination(self._remember(group, values)).inverse
        return local - followers.numbering.expand(inverse(force))

    def _newton(self, group: _Group, x: Array, local: Array) -> Array | None:
        system, before = self._system, np.inf
        residual, coupling, sizes = self._residual(group, x, local), None, 0.0
        for steps in range(_MOST_STEPS):
            if peak(system.comm, residual) == np.inf:
                return None
            coupling = coupling or self._coupling(group, x, local)
            # A field whose true value is zero is judged by the size that it had.
            sizes = np.maximum(system.local_sizes(local), EPSILON**0.5 * sizes)
            terms = coupling.magnitude(sizes)
            if np.ptp(group.followers.signs):  # such a solve mixes the round-off of its fields
                units = group.followers.fields.spread(coupling.units(None))
                terms = np.maximum(terms, peak(system.comm, units * terms) / units)
            error = peak(system.comm, residual / np.maximum(terms, 1e-300))
            if error <= _SOLVED or before / 4 < error < _STALLED:
                return local if not steps or self._is_extremum(Elimination(coupling)) else None
            if steps and group.constant and error > max(before / 100, _NEARLY):
                coupling = self._coupling(group, x, local, fresh=True)
            elif steps and error > _NEARLY:
                coupling = self._coupling(group, x, local)
            if peak(system.comm, coupling.own) == np.inf:
                return None
            local, residual = self._damped(group, Elimination(coupling), x, local, residual, error)
            before = error
        # Where a uniform stress holds a field at zero, the forces that cancel show in no block.
        assert coupling is not None
        block = Elimination(coupling)
        gain = abs(dot(system.comm, block.inverse(residual), residual))
        if gain <= _SAME**2 * abs(system.energy(x, local=local)) and self._is_extremum(block):
            return local
        self.trouble = (
            f"Newton's method found no extremum of the energy in {group.gauge.name}. Give a closer "
            "guess of it, and check that it has an extremum."
        )
        return None

    def _is_extremum(self, elimination: Elimination) -> bool:
        if elimination.inverse.negatives:
            self.trouble = self.misdeclared(elimination.coupling)
        return not elimination.inverse.negatives

    def _damped(
        self,
        group: _Group,
        block: Elimination,
        x: Array,
        local: Array,
        residual: Array,
        error: float,
    ) -> tuple[Array, Array]:
        """A Newton step that improves the energy, or where it has no one sense, the residual."""
        system, followers = self._system, group.followers
        sense = followers.signs[0] * (np.ptp(followers.signs) == 0)
        try:
            if block.inverse.negatives:
                raise SingularError("A block has the wrong inertia.")
            step = -block.inverse(residual)
        except SingularError:
            if block.coupling.own is group.unstable:  # no step has changed it, so none will
                raise
            group.unstable = block.coupling.own
            step = self._cautious(block, residual)
        slope, units = (
            dot(system.comm, step, residual),
            followers.fields.spread(block.coupling.units(None)),
        )
        for halvings in range(_MOST_HALVINGS):
            trial = group.gauge.with_means(local + followers.numbering.expand(step / 2**halvings))
            after = self._residual(group, x, trial)
            if error < _STALLED or peak(system.comm, units * after) < peak(
                system.comm, units * residual
            ):
                break
            if (
                peak(system.comm, after) < np.inf
                and sense * dot(system.comm, step, after) < -0.5 * sense * slope
            ):
                break
        return trial, after

    def _cautious(self, block: Elimination, residual: Array) -> Array:
        """A step towards the extremum from a field at which the block has the wrong inertia."""
        for shift in _SHIFTS:
            try:
                inverse: Inverse = block.shifted(shift)
                with inverse:
                    if not inverse.negatives:
                        return -inverse(residual)
            except SingularError:
                continue
        raise SingularError("A block has the wrong inertia.")

    def require_regular(self, hessian: Operator, error: type[Exception] = InputError) -> None:
        """Refuse fields that have not the strict extremum that their metrics declare."""
        if self.last is None:
            return
        noise, sparse = self._system.local_noise(7), hessian.allowed.sparse
        for part in (hessian.eliminated, sparse if isinstance(sparse, Kernel) else None):
            if part and not part.is_regular(part.coupling.group.numbering.largest(noise)):
                cause = f"{self.dependence}." if part is sparse else self.misdeclared(part.coupling)
                raise error(cause[0].upper() + cause[1:])

    def misdeclared(self, coupling: Coupling | None) -> str:
        """Which field has not the extremum that its metric says, and the cure."""
        assert self._eliminated is not None and coupling is not None
        followers, components = coupling.group, self._eliminated.gauge.components
        wrong = followers.signs * followers.fields.sums(np.sign(coupling.diagonal))
        wrong = (wrong < 0) | ((wrong == 0) & (followers.signs > 0))
        if not wrong.any():
            wrong = np.array([not coupling.is_definite_in(k) for k in range(len(components))])
        if not wrong.any():
            wrong = np.ones(len(components), bool)
        sign = followers.signs[wrong][0]
        name = self._system.dynamics.name(components[wrong & (followers.signs == sign)])
        kind, other, extremum, example = [
            (MULTIPLIER, INSTANT, "maximum", "a displacement"),
            (INSTANT, MULTIPLIER, "minimum", "a potential or a pressure"),
        ][int(sign > 0)]
        return (
            f"The metric of {name} is '{kind}', but the energy has no strict {extremum} in it "
            f"here. If it is {example}, use '{other}'. If it can go unstable, as an order "
            "parameter can, give it dynamics with 'L2'. A multiplier needs a lower degree than the "
            "field that it constrains."
        )
