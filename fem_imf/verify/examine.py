"""The verification of one point: its lowest eigenpairs, its Morse index and its stationarity.

Eigenpairs of H v = λ G v are computed up to the first that is clearly stable. The index counts the
negative ones, without symmetry modes and unresolved modes. Newton's correction is assembled from
its components along those modes and a deflated conjugate gradient solve for the rest.
"""

from dataclasses import replace

import numpy as np

from fem_imf.errors import ConvergenceError, UndefinedHessian
from fem_imf.linalg.eigen.pairs import Pairs, rayleigh_ritz
from fem_imf.linalg.inverses import Bordered, Factors
from fem_imf.linalg.ksp import EPSILON
from fem_imf.linalg.shifted import factorize, invert
from fem_imf.linalg.sparse import each
from fem_imf.parallel import Array, dot
from fem_imf.points.cancellation import SOFT_MODE
from fem_imf.points.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.results import BY_BLOCK, BY_INERTIA, LOWER_BOUND
from fem_imf.verify import kinks
from fem_imf.verify.block_eigensolve import BlockEigensolve, reweighted_pairs
from fem_imf.verify.bounds import at_vertex, complementarity
from fem_imf.verify.coarseness import is_coarse
from fem_imf.verify.modes import Modes
from fem_imf.verify.slicing import SpectrumSlicing
from fem_imf.verify.stationarity import (
    NEGLIGIBLE_CORRECTION,
    SMALL_CORRECTION,
    deflated_correction,
    reference_sizes,
    relative_size,
)
from fem_imf.verify.symmetry_modes import SymmetryModes
from fem_imf.verify.verdict import Doubt, Verdict

#: The factor on the tolerance for the force along a mode that is left out, which the mesh causes.
PINNING_ALLOWANCE = 100.0


class _Verification:
    max_modes = 30  # further unstable modes are counted and not computed
    nonlinearity = 0.1  # the relative change of the curvature along a correction that is trusted
    unconverged = 3.0  # times the allowed error: so large a correction is sure to be applied
    reported_error = 1e-5  # a larger relative error from round-off gives a warning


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
_CLUSTERED = Doubt(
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
    """Verify a point, with at least `modes` eigenpairs and all up to the first stable one.

    Args:
        problem: The problem.
        point: The point.
        modes: The least number of eigenpairs.
        unstable: Guesses of the unstable modes. They only save time.
        before: The verdict on a nearby field, whose modes serve as such guesses.
    """
    point.require_regular(ConvergenceError)
    if not point.tangent.dimension:
        return at_vertex(point, _doubts_of_energy(point, Pairs.none(point.system.space)))
    guess = unstable if before is None else before.physical.vectors[: before.index]
    unstable = np.empty((0, len(point.x))) if guess is None else point.tangent.transport(guess)
    with Factors() as factors:
        return _Examination(problem, point, unstable, before, factors).run(modes)


def reported_pairs(point: Point, verdict: Verdict, count: int) -> Pairs:
    """The lowest eigenpairs in the problem's metric, with signs independent of the partition."""
    system, pairs = point.system, verdict.pairs
    if verdict.metric is not point.metric:
        pairs = _in_problem_metric(point, verdict, min(count, point.tangent.dimension))
    pairs = pairs[:count]
    tilt = np.exp(system.dofs.geometry.ramp)
    weights = verdict.metric.diagonal / verdict.metric.roots
    weights = weights * (system.probes.generic(tilt) + 0.01 * system.probes.noise(2))
    signs = np.where(dot(system.comm, pairs.vectors, weights) < 0, -1.0, 1.0)
    return Pairs(pairs.values, signs[:, None] * pairs.vectors)


def _in_problem_metric(point: Point, verdict: Verdict, count: int) -> Pairs:
    """The lowest pairs in a metric that weights the fields far more unevenly than the verdict's."""
    system, pairs, left_out = point.system, verdict.pairs, verdict.symmetric | verdict.unresolved
    fields = system.space.fields
    # Multipliers couple the fields, which `reweighted_pairs` must treat separately.
    iterating = not system.space.direct and system.manifold.is_explicit
    if iterating and (found := reweighted_pairs(point, pairs.vectors, count)) is not None:
        return found

    def major_part(mode: Array) -> Array:  # traces of a heavily weighted field would dominate
        shares = fields.sums(verdict.metric.diagonal * mode**2)
        return mode * fields.spread(shares > SOFT_MODE**2 * shares.max())

    start = each(major_part, pairs.vectors[(pairs.values < 0) & ~left_out])
    with Factors() as factors:
        slicing = SpectrumSlicing(point, point.metric, start, factors, len(verdict.left_out))
        return slicing.lowest(count)


def _doubts_of_energy(point: Point, counted: Pairs) -> list[Doubt]:
    """Kinks, bounds that do not push, and tables that are left, at a stationary point."""
    point.metric.require_valid(f"the stationary state of energy {point.energy:.8g}")
    kinked = kinks.may_have_kinks(point.system) and (
        kinks.gradient_jumps(point) or kinks.curvature_flips(point, counted)
    )
    doubts = [_KINK] * kinked + complementarity(point)
    for functional in point.system.functionals:
        texts = functional.reservations(point.x, point.warm_start)
        doubts += [Doubt("the energy is extrapolated", text) for text in texts]
    return doubts


class _Examination:
    """The steps of one verification."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        unstable: Array,
        before: Verdict | None,
        factors: Factors,
    ) -> None:
        self._problem, self._point, self._before, self._factors = problem, point, before, factors
        self._system = point.system
        # The index does not depend on the metric, so use one that balances the fields.
        self._metric = point.metric.comparable(point.hessian)
        self._generators = SymmetryModes(problem, point, self._metric)
        self._expected = len(unstable) + len(self._generators.clear) + 1
        if before is None:
            start = np.vstack([unstable, self._generators.clear])
        else:
            start = point.tangent.transport(before.pairs.vectors)
        self._solver: SpectrumSlicing | BlockEigensolve = (
            SpectrumSlicing(point, self._metric, unstable, factors)
            if point.system.space.direct
            else BlockEigensolve(point, self._metric, start)
        )
        self._doubts: list[Doubt] = []

    def run(self, least: int) -> Verdict:
        """Compute more modes until the last is stable, allowing for the field's remaining error."""
        dimension, solver = self._point.tangent.dimension, self._solver
        limit = min(max(least, _Verification.max_modes, 2 * self._expected), dimension)
        least, count = min(least, dimension), min(max(least, self._expected), dimension)
        while True:
            vectors = solver.lowest(count).vectors
            modes = Modes(self._point, self._metric, self._generators, vectors, solver.accuracy)
            last = len(vectors) >= limit
            if modes.enough(least) or (last and len(vectors) == dimension):
                verdict = self._classify(modes, least)
                if modes.enough(least) or last:
                    return verdict
            elif last:
                return self._count_by_inertia(modes)
            count = min(len(vectors) + 1 + len(vectors) // 3, limit)

    def _classify(self, modes: Modes, least: int) -> Verdict:
        """Compute Newton's correction, and classify the modes in the light of its size."""
        point, symmetries = self._point, self._problem.symmetries
        inverse = self._solver.preconditioner()
        step, positive = deflated_correction(point, self._metric, modes.pairs.vectors, inverse)
        self._factors.discard()
        self._doubts = [] if positive else [_SKIPPED]
        counted = ~modes.suspect
        step = step + modes.correction(counted)
        near, flat = relative_size(point, step) <= SMALL_CORRECTION, modes.flat
        linear, deferred = True, False
        if near:
            soft = modes.soft & ~modes.proposed
            if not (deferred := self._probe_can_wait(modes, soft & ~modes.flat)):
                modes.probe(soft)
            step = step + modes.correction(more := ~counted & ~modes.proposed & ~modes.unresolved)
            counted |= more
            linear = relative_size(point, step) > SMALL_CORRECTION or self._allow_for(modes, step)
        probing = near and symmetries.has_internal(point, inexact=True)
        modes.find_symmetric(stationary=near, probing=probing)
        if near:
            modes.probe(modes.soft & modes.proposed & ~modes.symmetric & ~modes.mesh_induced)
        held = (flat | modes.mesh_induced | modes.symmetric) & ~counted
        step = step + modes.correction(~counted & ~held)
        fields, sizes = self._system.space.fields, reference_sizes(point, step)
        parts = step, modes.drift(held) / PINNING_ALLOWANCE
        error = max(fields.relative(part, sizes) for part in parts)
        noise = (modes.round_off / np.where(held, np.inf, abs(modes.pairs.values))).max()
        verdict = self._verdict(modes, modes.enough(least) or len(modes.pairs), step, error, noise)
        if deferred or not linear:
            return replace(verdict, allowed=error / 2, improvable=True)
        # These modes are unresolved because of the correction, not because of round-off.
        resolvable = bool((modes.unresolved & ~held).any())
        return replace(verdict, improvable=verdict.improvable or resolvable)

    def _probe_can_wait(self, modes: Modes, which: Array) -> bool:
        """Whether to defer the pinning test: the modes passed it before, and need a correction."""
        before = self._before
        if before is None or before.unresolved.any() or not which.any():
            return False
        size = relative_size(self._point, modes.correction(which))
        return size > _Verification.unconverged * before.allowed

    def _allow_for(self, modes: Modes, step: Array) -> bool:
        """Widen the eigenvalues' uncertainty for a correction; False if it is too nonlinear."""
        point, comm = self._point, self._system.comm
        if not dot(comm, step, step):
            return True
        try:
            corrected = point.retract(step).hessian
        except UndefinedHessian:
            return False
        # A correction may be small relative to the field, yet cross a feature of the energy.
        vectors = modes.pairs.vectors
        parts = dot(comm, step, each(self._metric, vectors))[:, None] * vectors
        parts = np.vstack([parts, step - parts.sum(axis=0)])
        before = dot(comm, parts, each(point.hessian, parts)).diagonal()
        after = dot(comm, parts, each(corrected, parts)).diagonal()
        rounded = relative_size(point, step) < 1e3 * EPSILON
        nonlinear = abs(after - before).sum() > _Verification.nonlinearity * abs(before).sum()
        if nonlinear and not rounded:
            return False
        modes.allow_for(corrected)
        return True

    def _count_by_inertia(self, modes: Modes) -> Verdict:
        """The index of a very unstable point, from the inertia orthogonal to the rigid motions."""
        point, system, metric = self._point, self._system, self._metric
        self._factors.discard()
        generators = rayleigh_ritz(point.hessian, metric, self._generators.proven)
        rows, balanced = each(metric, generators.vectors), point.scale.metric
        with invert(point.hessian, point.hessian.resolution, balanced) as whole:
            inverse = Bordered(system.comm, whole, rows)
            step, negatives = -inverse(point.gradient), inverse.negatives
        self._doubts = []
        if negatives is not None:
            with factorize(point.hessian, -point.hessian.resolution, balanced) as whole:
                if Bordered(system.comm, whole, rows).negatives != negatives:
                    self._doubts.append(_CLUSTERED)
        elif modes.pairs.values[-1] >= -modes.uncertainty[-1]:
            self._doubts.append(_CLUSTERED)
        verdict = self._verdict(modes, len(modes.pairs), step, relative_size(point, step), 0.0)
        if negatives is None:
            return replace(verdict, method=LOWER_BOUND)
        left_out = tuple(
            (float(value / point.metric.length(mode) ** 2), "a rigid motion, held for the count")
            for value, mode in zip(generators.values, generators.vectors, strict=True)
        )
        return replace(
            verdict,
            left_out=verdict.left_out + left_out,
            zero_modes=len(left_out),
            uncomputed=max(negatives - verdict.index, 0),
        )

    def _verdict(self, modes: Modes, count: int, step: Array, error: float, tol: float) -> Verdict:
        """The verdict with the first `count` modes. `tol` is the error that round-off may cause."""
        point, system = self._point, self._system
        allowed = float(np.clip(tol, NEGLIGIBLE_CORRECTION, SMALL_CORRECTION))
        doubts = self._doubts + modes.doubts()
        if _Verification.reported_error < error <= allowed:
            message = (
                f"Round-off leaves the field uncertain by {error:.0e} of its size, since its "
                "stiffest and softest terms are so far apart. Soften the penalties."
            )
            doubts.append(Doubt("round-off limits the field", message))
        left_out = modes.symmetric | modes.unresolved
        if error <= allowed:
            doubts += _doubts_of_energy(point, modes.pairs[:count][~left_out[:count]])
        reasons = np.where(modes.symmetric, modes.reasons, "unresolved")[left_out]
        count = max(count, int(np.flatnonzero(left_out).max(initial=-1)) + 1)
        return Verdict(
            metric=self._metric,
            pairs=modes.pairs[:count],
            symmetric=modes.symmetric[:count],
            unresolved=modes.unresolved[:count],
            pinned=(modes.unresolved & modes.soft)[:count],
            at_pinning_maximum=(modes.weak & (modes.pairs.values < 0))[:count],
            left_out=tuple(zip(modes.in_problem_metric(left_out).tolist(), reasons, strict=True)),
            zero_modes=int(modes.symmetric.sum()),
            uncomputed=0,
            method=BY_INERTIA if system.space.direct else BY_BLOCK,
            doubts=tuple(doubts),
            correction=step,
            error=float(error),
            allowed=allowed,
            improvable=bool(error > NEGLIGIBLE_CORRECTION),
            coarse=bool(error <= allowed) and is_coarse(point),
        )
