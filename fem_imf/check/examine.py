"""The check of one point: its lowest modes, its index, and whether it is stationary."""

from dataclasses import replace

import numpy as np

from fem_imf.algebra.eigen import Pairs, rayleigh_ritz
from fem_imf.algebra.inverse import Factors, Restricted
from fem_imf.algebra.shifted import factorize, invert
from fem_imf.algebra.solvers import EPSILON
from fem_imf.algebra.sparse import each
from fem_imf.check import kinks
from fem_imf.check.blocks import Blocks, reweighted_pairs
from fem_imf.check.coarseness import COARSE, coarseness
from fem_imf.check.modes import SOFT, Modes
from fem_imf.check.orbit import Orbit
from fem_imf.check.slicing import Slicing
from fem_imf.check.stationarity import (
    NEGLIGIBLE,
    SMALL,
    correction_across,
    own_sizes,
    relative_size,
)
from fem_imf.check.verdict import Doubt, Verdict
from fem_imf.errors import ConvergenceError, UndefinedHessian
from fem_imf.parallel import Array, dot
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.results import BY_BLOCK, BY_INERTIA, LOWER_BOUND

_MOST_MODES = 30  # beyond this many, unstable modes are counted and not computed
#: How much more force may remain along a mode that is left out, since the mesh makes it.
HELD = 100.0
_LINEAR = 0.1  # how much a correction may change the curvature along itself
_UNSETTLED = 3.0  # a correction of so many times what is allowed is sure to be taken
_NOTEWORTHY = 1e-5  # an error that round-off forces on a field, and that the user should know of
_KINK = Doubt(
    "the energy has a kink",
    "The energy has a kink at this field, which its Hessian does not see, so the index is not "
    "proven. Smooth it: for instance, write sqrt(u**2 + 1e-4) for abs(u).",
)
_SKIPPED = Doubt(
    "a mode was skipped",
    "The Hessian has an unstable direction that the eigensolver skipped, so the index is too low. "
    "Use factorisations: petsc_options={'pc_type': 'cholesky'}.",
)
_CROWDED = Doubt(
    "too many modes near zero",
    "Too many eigenvalues are near zero to tell them apart, so the index is not proven. Check that "
    "the energy depends on every component, in every part of the mesh.",
)


def examine(
    problem: Problem,
    point: Point,
    *,
    modes: int = 1,
    unstable: Array | None = None,
    before: Verdict | None = None,
) -> Verdict:
    """Check a point, with at least `modes` eigenpairs and all up to the first stable one.

    Args:
        problem: The problem.
        point: The point.
        modes: The least number of eigenpairs.
        unstable: Guesses of the unstable modes. They save time, and nothing rests on them.
        before: The verdict on a field that was close to this one, for the same use.
    """
    point.system.following.require_regular(point.hessian, ConvergenceError)
    unstable = unstable if before is None else before.physical.vectors[: before.index]
    with Factors() as factors:
        unstable = (
            np.empty((0, len(point.x))) if unstable is None else point.tangent.adopt(unstable)
        )
        return _Examination(problem, point, unstable, before, factors).run(modes)


def reported_pairs(point: Point, verdict: Verdict, count: int) -> Pairs:
    """The lowest eigenpairs in the problem's own metric, with signs that no partition changes."""
    system, pairs = point.system, verdict.pairs
    fields, count = system.space.fields, min(count, system.space.dimension)
    # Multipliers tie the fields to each other, which `reweighted_pairs` needs apart.
    factorizing = system.space.direct or system.following.constraining
    if verdict.metric is not system.metric and factorizing:
        unstable = pairs.vectors[(pairs.values < 0) & ~verdict.symmetric & ~verdict.unresolved]

        def major_part(mode: Array) -> Array:  # a trace of a heavy field would outweigh the rest
            shares = fields.sums(verdict.metric.diagonal * mode**2)
            return mode * fields.spread(shares > SOFT**2 * shares.max())

        with Factors() as factors:
            pairs = Slicing(point, system.metric, each(major_part, unstable), factors).lowest(count)
    elif verdict.metric is not system.metric:
        pairs = reweighted_pairs(point, system.metric, pairs.vectors, count)
    pairs = pairs[:count]
    tilt = np.exp(system.geometry.ramp)
    weights = verdict.metric.diagonal / verdict.metric.roots
    weights = weights * (system.variation(tilt) + 0.01 * system.noise(2))
    signs = np.where(dot(system.comm, pairs.vectors, weights) < 0, -1.0, 1.0)
    return Pairs(pairs.values, signs[:, None] * pairs.vectors)


class _Examination:
    """The steps of one check."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        unstable: Array,
        before: Verdict | None,
        factors: Factors,
    ) -> None:
        self._problem, self._point, self._before, self._factors = problem, point, before, factors
        self._system = system = point.system
        # The index is the same in any metric, so it is found in one in which fields compare.
        self._metric = system.metric.comparable(point.hessian)
        self._orbit = Orbit(problem, point, self._metric)
        self._expected = len(unstable) + len(self._orbit.clear) + 1
        start = (
            np.vstack([unstable, self._orbit.clear])
            if before is None
            else point.tangent.adopt(before.pairs.vectors)
        )
        self._solver: Slicing | Blocks = (
            Slicing(point, self._metric, unstable, factors)
            if system.space.direct
            else Blocks(point, self._metric, start)
        )
        self._doubts: list[Doubt] = []

    def run(self, least: int) -> Verdict:
        """Take more and more modes, until the last is stable whatever the field's error."""
        dimension, solver = self._system.space.dimension, self._solver
        most = min(max(least, _MOST_MODES, 2 * self._expected), dimension)
        least, count = min(least, dimension), min(max(least, self._expected), dimension)
        while True:
            vectors = solver.lowest(count).vectors
            modes = Modes(self._point, self._metric, self._orbit, vectors, solver.accuracy)
            last = len(vectors) >= most
            if modes.enough(least) or (last and len(vectors) == dimension):
                verdict = self._weigh(modes, least)
                if modes.enough(least) or last:
                    return verdict
            elif last:
                return self._count_the_rest(modes)
            count = min(len(vectors) + 1 + len(vectors) // 3, most)

    def _weigh(self, modes: Modes, least: int) -> Verdict:
        """Find the correction, and with it the evidence on each mode."""
        point, symmetries = self._point, self._problem.symmetries
        step, positive = correction_across(
            point, self._metric, modes.pairs.vectors, self._solver.preconditioner()
        )
        self._factors.discard()
        self._doubts = [] if positive else [_SKIPPED]
        counted = ~modes.suspect
        step = step + modes.correction(counted)
        near, lost = relative_size(point, step) <= SMALL, modes.flat
        linear, waiting = True, False
        if near:
            soft = modes.soft & ~modes.proposed
            if not (waiting := self._probe_can_wait(modes, soft & ~modes.flat)):
                modes.probe(soft)
            step = step + modes.correction(more := ~counted & ~modes.proposed & ~modes.unresolved)
            counted |= more
            linear = relative_size(point, step) > SMALL or self._allow_for(modes, step)
        modes.find_symmetric(
            stationary=near, probing=near and symmetries.has_internal(point, inexact=True)
        )
        if near:
            modes.probe(modes.soft & modes.proposed & ~modes.symmetric & ~modes.mesh_made)
        held = (lost | modes.mesh_made | modes.symmetric) & ~counted
        step = step + modes.correction(~counted & ~held)
        fields, sizes = self._system.space.fields, own_sizes(point, step)
        error = max(fields.relative(part, sizes) for part in (step, modes.drift(held) / HELD))
        blur = (modes.round_off / np.where(held, np.inf, abs(modes.pairs.values))).max()
        verdict = self._verdict(modes, modes.enough(least) or len(modes.pairs), step, error, blur)
        if waiting or not linear:
            return replace(verdict, allowed=error / 2, improvable=True)
        blurred = bool((modes.unresolved & ~held).any())  # by the correction, and not by round-off
        return replace(verdict, improvable=verdict.improvable or blurred)

    def _probe_can_wait(self, modes: Modes, which: Array) -> bool:
        """Whether modes that passed their last probe still need a correction, and a new check."""
        before = self._before
        if before is None or before.unresolved.any() or not which.any():
            return False
        return relative_size(self._point, modes.correction(which)) > _UNSETTLED * before.allowed

    def _allow_for(self, modes: Modes, step: Array) -> bool:
        """Let the modes allow for a correction, and say whether its own model holds that far."""
        point, comm = self._point, self._system.comm
        if not dot(comm, step, step):
            return True
        try:
            corrected = point.moved(step).hessian
        except UndefinedHessian:
            return False
        # A correction can be small beside the field, and large beside a feature of the energy.
        vectors = modes.pairs.vectors
        parts = dot(comm, step, each(self._metric, vectors))[:, None] * vectors
        parts = np.vstack([parts, step - parts.sum(axis=0)])
        before, after = (
            dot(comm, parts, each(hessian, parts)).diagonal()
            for hessian in (point.hessian, corrected)
        )
        rounded = relative_size(point, step) < 1e3 * EPSILON
        if not rounded and abs(after - before).sum() > _LINEAR * abs(before).sum():
            return False
        modes.allow_for(corrected)
        return True

    def _count_the_rest(self, modes: Modes) -> Verdict:
        """With many unstable modes, take the inertia across the symmetries for the index."""
        point, system, metric = self._point, self._system, self._metric
        self._factors.discard()
        generators = rayleigh_ritz(point.hessian, metric, self._orbit.proven)
        rows, level = each(metric, generators.vectors), point.scale.metric
        with invert(point.hessian, point.hessian.resolution, level) as whole:
            inverse = Restricted(system.comm, whole, rows)
            step, negatives = -inverse(point.gradient), inverse.negatives
        self._doubts = []
        if negatives is not None:
            with factorize(point.hessian, -point.hessian.resolution, level) as whole:
                if Restricted(system.comm, whole, rows).negatives != negatives:
                    self._doubts.append(_CROWDED)
        elif modes.pairs.values[-1] >= -modes.uncertainty[-1]:
            self._doubts.append(_CROWDED)
        verdict = self._verdict(modes, len(modes.pairs), step, relative_size(point, step), 0.0)
        if negatives is None:
            return replace(verdict, method=LOWER_BOUND)
        left_out = tuple(
            (float(value / system.metric.length(mode) ** 2), "a rigid motion, held for the count")
            for value, mode in zip(generators.values, generators.vectors, strict=True)
        )
        return replace(
            verdict,
            left_out=verdict.left_out + left_out,
            zero_modes=len(left_out),
            uncomputed=max(negatives - verdict.index, 0),
        )

    def _verdict(self, modes: Modes, count: int, step: Array, error: float, blur: float) -> Verdict:
        """The record of the first `count` modes. `blur` is the error that round-off may make."""
        point, system = self._point, self._system
        allowed, doubts = float(np.clip(blur, NEGLIGIBLE, SMALL)), self._doubts + modes.doubts()
        if _NOTEWORTHY < error <= allowed:
            message = (
                f"Round-off leaves the field uncertain by {error:.0e} of its size, since its "
                "stiffest and softest terms are so far apart. Soften the penalties."
            )
            doubts.append(Doubt("round-off limits the field", message))
        left_out = modes.symmetric | modes.unresolved
        if error <= allowed and kinks.may_have_kinks(system):
            counted = modes.pairs[:count][~left_out[:count]]
            if kinks.gradient_jumps(point) or kinks.curvature_flips(point, counted):
                doubts.append(_KINK)
        reasons = np.where(modes.symmetric, modes.reasons, "unresolved")[left_out]
        count = max(count, int(np.flatnonzero(left_out).max(initial=-1)) + 1)
        return Verdict(
            metric=self._metric,
            pairs=modes.pairs[:count],
            symmetric=modes.symmetric[:count],
            unresolved=modes.unresolved[:count],
            pinned=(modes.unresolved & modes.soft)[:count],
            on_hill=(modes.weak & (modes.pairs.values < 0))[:count],
            left_out=tuple(zip(modes.in_problem_metric(left_out).tolist(), reasons, strict=True)),
            zero_modes=int(modes.symmetric.sum()),
            uncomputed=0,
            method=BY_INERTIA if system.space.direct else BY_BLOCK,
            doubts=tuple(doubts),
            correction=step,
            error=float(error),
            allowed=allowed,
            improvable=bool(error > NEGLIGIBLE),
            coarse=bool(error <= allowed) and coarseness(point) > COARSE,
        )
