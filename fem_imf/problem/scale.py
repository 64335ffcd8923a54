"""Each field's own units near a state, for searches to steer by.

These are estimates. A poor one makes a search slow or makes it fail, but decides no result: that is
left to `fem_imf.check`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fem_imf.algebra.metric import Metric
from fem_imf.algebra.operator import Operator
from fem_imf.algebra.solvers import EPSILON
from fem_imf.parallel import Array, dot
from fem_imf.problem.system import System

if TYPE_CHECKING:
    from fem_imf.problem.point import Point

type Pull = Callable[[Array | None], Array]

_TURN = 0.6  # the amplitude of a unit vector, in radians
_NONLINEAR = 0.7  # the share of the linear response that the rest has at the amplitude
_CLOSE_ENOUGH = 2.5  # an amplitude need only meet that share to within this factor
_LEAP = 1e5  # how a probe grows while it meets nothing but round-off, and then ever faster
_RANGE = 1e-30, 1e30  # of the amplitudes that are looked for
_MOST_PROBES = 20
_CONTRAST = 3.0  # the most that a field counts as stiffer than its interfaces
_LEAST_SHARE = 0.01  # of its range, that its amplitude is taken to be
_TRACE = 1e-12  # a field with less than this share of another's energy may be its round-off
_MINOR = 0.1  # a field with less than this share of a direction's length plays a minor part


@dataclass(frozen=True)
class Scale:
    """How the energy responds to a smooth variation of each field.

    Attributes:
        metric: L², with weights that make the fields comparable. Searches work in it.
        amplitudes: For each field, the change at which the response stops being linear.
        stiffnesses: For each field, a typical eigenvalue in `metric`.
        round_off: For each coefficient, the gradient that rounding the field can make.
        precision: The error that rounding makes in an eigenvalue, relative to a typical one.
    """

    metric: Metric
    amplitudes: Array
    stiffnesses: Array
    round_off: Array
    precision: float

    @property
    def stiffness(self) -> float:
        """A typical eigenvalue of the softest field."""
        return float(self.stiffnesses.min())

    @property
    def units(self) -> Array:
        """The amplitudes, in a shape that multiplies a vector."""
        return self.metric.space.fields.spread(self.amplitudes)

    def size(self, step: Array) -> float:
        """The largest change that a step makes, in amplitudes."""
        return self.metric.space.fields.relative(step, self.amplitudes)

    def force(self, g: Array) -> float:
        """The size of a gradient, as the change in amplitudes that would typically make it."""
        space = self.metric.space
        units = self.stiffnesses * self.metric.weights * self.amplitudes * np.sqrt(space.volume)
        return float(np.nan_to_num(space.rough_norms(g) / units, nan=np.inf, posinf=np.inf).max())

    def error(self, g: Array) -> float:
        """The `force` of what round-off does not explain in a gradient."""
        return self.force(np.maximum(abs(g) - self.round_off, 0.0))

    def trimmed(self, direction: Array) -> Array:
        """A direction without the fields that have a minor part in it, yet would move furthest.

        An inexact mode holds a trace of every field, and a trace of a very soft one is large.
        """
        fields = self.metric.space.fields
        if fields.count == 1:
            return direction
        shares = fields.sums(self.metric.diagonal * direction**2)
        sizes, major = fields.peaks(direction) / self.amplitudes, shares >= _MINOR * shares.max()
        return direction * fields.spread(sizes <= sizes[major].max())


def curvature(system: System, scale: Scale, metric: Metric) -> float:
    """A typical eigenvalue of the softest field, in any metric."""
    factors = np.where(metric.conserved, system.longest_waves, 1.0) if metric.conserved.any() else 1
    return float(np.min(scale.stiffnesses * scale.metric.weights * factors / metric.weights))


def measure(point: "Point") -> Scale:
    """Probe the energy at a point."""
    system, x, gradient, hessian = point.system, point.x, point.gradient, point.hessian
    space, fields, metric = system.space, system.space.fields, Metric.balanced(hessian)
    own = point.sizes
    stiffnesses, flat = _stiffnesses(system, hessian, metric.weights, point.steps)
    response = _Response(system, point.pulled, hessian, stiffnesses, own)
    # The change that the gradient asks for, were the energy quadratic.
    pulls = fields.sums(abs(gradient) / response.local_stiffness) / space.volume
    unit = np.bincount(space.layout.ties)[space.layout.ties] > 1
    amplitudes = _TURN * unit
    faint = (own > 0) & (stiffnesses * own**2 * space.volume < EPSILON * abs(point.energy))
    for field in np.argsort(-stiffnesses * own**2, kind="stable"):
        if unit[field]:
            continue
        lent = _shared_energy(amplitudes, stiffnesses)[field]
        start = max(own[field], lent / _LEAP) if own[field] else lent or 1.0
        for _ in range(2 * faint[field]):
            if not response.is_linear(field, _LEAP * start):
                break
            start *= _LEAP  # the field may be no more than round-off, which passes for nonlinear
        amplitudes[field] = response.amplitude(field, start, smoothest=not flat[field])
    # A field that enters quadratically has no amplitude, so it gets the energy of the others'.
    if (linear := amplitudes == 0).any():
        amplitudes[linear] = np.maximum(own, pulls)[linear]
        energies = stiffnesses * amplitudes**2
        lenders = amplitudes * (energies > _TRACE * energies.max() if linear.all() else ~linear)
        amplitudes[linear] = np.maximum(amplitudes, _shared_energy(lenders, stiffnesses))[linear]
        amplitudes = amplitudes if amplitudes.any() else metric.weights**-0.5
    if system.manifold.functionals:
        amplitudes = np.where(unit, amplitudes, _within_integrals(system, x, hessian, amplitudes))
    amplitudes = np.maximum(amplitudes, _LEAST_SHARE * system.ranges(x))
    stiffnesses = stiffnesses / metric.weights
    round_off = EPSILON * hessian.noise * fields.spread(np.maximum(own, amplitudes))
    precision = max(hessian.resolution / (16 * stiffnesses.min()), EPSILON)
    return Scale(metric, amplitudes, stiffnesses, round_off, precision)


def _within_integrals(system: System, x: Array, hessian: Operator, amplitudes: Array) -> Array:
    """The amplitudes, cut down to where the integrals that are held stop being linear."""
    space, shorter = system.space, amplitudes.copy()
    rows = hessian.allowed.rows[len(space.mass_rows) :]
    squares = space.fields.spread(amplitudes**2) / space.diagonal
    for field in range(space.fields.count):
        step = amplitudes[field] * space.fields.only(field, system.probe)
        with np.errstate(over="ignore", invalid="ignore"):
            changes = system.manifold.rows(x + step, system.following.last)[-len(rows) :] - rows
            bend = np.max(
                dot(system.comm, changes**2, squares) / dot(system.comm, rows**2, squares)
            )
        shorter[field] /= np.sqrt(bend) if 1 < bend < np.inf else 1.0
    return np.maximum(shorter, np.minimum(amplitudes, system.sizes(x)))


def _shared_energy(sizes: Array, stiffnesses: Array) -> Array:
    """The size at which each field has the least energy that these sizes give any."""
    energies = (stiffnesses * sizes**2)[sizes > 0]
    return np.sqrt((energies.min() if len(energies) else 0.0) / stiffnesses)


def _stiffnesses(
    system: System, hessian: Operator, weights: Array, steps: Array
) -> tuple[Array, Array]:
    """Each field's typical L² eigenvalue, and whether its smoothest variation costs nothing."""
    space, fields = system.space, system.space.fields

    def typical(probe: Array) -> Array:
        parts = (
            fields.only(k, hessian.unconfined(fields.only(k, probe))) for k in range(fields.count)
        )
        image = abs(space.mass(probe))
        ratios = np.divide(sum(parts), image, out=np.zeros_like(image), where=image > 0)
        values = fields.medians(ratios, image * abs(probe))
        # What happens in an interface matters, however stiff the phases around it are.
        inside = fields.medians(ratios, image * abs(probe) * steps**2)
        values = np.where((inside > 0) & (inside < values / _CONTRAST), _CONTRAST * inside, values)
        return np.where(values > 10 * hessian.resolution * weights, values, 0.0)

    values = typical(system.probe)
    flat = values == 0  # as at a spinodal, or with gradient terms alone
    if flat.any() or fields.count > 1:
        # A field that a symmetry all but frees is as stiff as its longest wave, or as the others.
        waves, others = typical(system.wave), np.max(values / weights) * weights
        values = np.where(flat, waves, np.maximum(values, np.minimum(waves, others)))
    values = np.where(values > 0, values, (np.max(values / weights) or 1.0) * weights)
    return space.layout.tied(values, np.median), flat


class _Response:
    """How far the gradient departs from its linear part, node by node against the stiffness there.

    So a stiff wall or subdomain weighs no more than its volume.
    """

    def __init__(
        self,
        system: System,
        pulled: Pull,
        hessian: Operator,
        stiffnesses: Array,
        own: Array,
    ) -> None:
        # A mass constraint is left out, as it would spread a stiff part's response everywhere.
        self._system, self._pulled, self._gradient, self._hessian = (
            system,
            pulled,
            pulled(None),
            hessian,
        )
        self._stiffnesses, self._own = stiffnesses, own
        space = system.space
        self._masses = space.row_sizes[0]
        self.local_stiffness = np.maximum(
            hessian.potential / self._masses, space.fields.spread(stiffnesses)
        )

    def _share(self, field: int, probe: Array, response: Array, t: float) -> float:
        """The nonlinear part of the response to t · probe, over the linear one."""
        system, spread = self._system, self._system.space.fields.spread
        alike = np.sqrt(self._stiffnesses[field] / self._stiffnesses)  # sizes of equal energy
        noise = self._hessian.noise * spread(self._own + abs(t) * alike) + abs(self._gradient)
        with np.errstate(over="ignore", invalid="ignore"):
            rest = abs(self._pulled(t * probe) - self._gradient - t * response)
            rest = np.maximum(rest - 100 * EPSILON * (noise + abs(t * response)), 0.0)
            linear = np.maximum(self._masses * self.local_stiffness * spread(alike), abs(response))
            shifts = rest / (linear * t)
            squares = dot(system.comm, np.array([shifts, probe]) ** 2, self._masses)
        return float(np.sqrt(squares[0] / squares[1])) if np.isfinite(squares[0]) else np.inf

    def is_linear(self, field: int, size: float) -> bool:
        """Whether the response to a smooth change of this size is plainly linear."""
        probe = self._system.space.fields.only(field, self._system.wave)
        return self._share(field, probe, self._hessian.unconfined(probe), size) < _LEAST_SHARE

    def amplitude(self, field: int, start: float, *, smoothest: bool) -> float:
        """Where a field's response stops being linear; 0 if it never does."""
        system, only = self._system, self._system.space.fields.only
        if not smoothest or system.conserved[field]:
            return self._linear_range(field, only(field, system.wave), start, leaping=True)
        # An even change is blind to terms in the gradient, and meets only their round-off.
        even = only(field, system.probe)
        if found := self._linear_range(field, even, start, leaping=False):
            return found
        found = self._linear_range(
            field, (even + only(field, system.wave)) / 2, start, leaping=True
        )
        return found and (self._linear_range(field, even, found, leaping=False) or found)

    def _linear_range(self, field: int, probe: Array, start: float, *, leaping: bool) -> float:
        """The multiple of a probe at which the response stops being linear; 0 if it never does."""
        if not dot(self._system.comm, probe, probe):
            return 0.0
        response = self._hessian.unconfined(probe)
        t, leaps, below, above = max(start, _RANGE[0]), 0, (0.0, 0.0), (np.inf, np.inf)
        for _ in range(_MOST_PROBES):
            ratio = self._share(field, probe, response, t) / _NONLINEAR
            if ratio or not leaps:
                ratio = max(ratio, self._share(field, probe, response, -t) / _NONLINEAR)
            if 1 / _CLOSE_ENOUGH < ratio < _CLOSE_ENOUGH:
                return t / ratio ** (2 / 3)
            if ratio < 1 and above[0] == np.inf:
                if 100 * ratio < below[1] < 1e-3:  # that was round-off
                    ratio, below = 0.0, (0.0, 0.0)
                if below[1] > 0 and ratio < 1.2 * below[1]:  # bounded, and seen in full
                    return below[0] if below[1] > 1e-3 else 0.0
                leaps += not ratio
                if t > _RANGE[1] or (leaps and not leaping):
                    return 0.0
            below, above = ((t, ratio), above) if ratio < 1 else (below, (t, ratio))
            if above[0] < 1.5 * below[0]:
                break
            t = _next_size(below, above, _LEAP**leaps)
            if t < 1e-12 * self._own[field]:  # a kink: the response is linear on no scale
                return start
        return below[0] if above[0] < np.inf else 0.0


def _next_size(below: tuple[float, float], above: tuple[float, float], leap: float) -> float:
    """Where a power law through the (size, ratio) on either side would give a ratio of one."""
    (low, small), (high, large) = below, above
    if high == np.inf:
        return low * (min(small ** (-2 / 3), _LEAP) if small else leap)
    if not small:
        lower = high * (max(large**-0.5, 1 / _LEAP**2) if large < np.inf else 1e-2)
        return lower if lower > low and (large < np.inf or not low) else float(np.sqrt(low * high))
    place = np.log(small) / np.log(small / large) if large < np.inf else 0.5
    return float(low * (high / low) ** np.clip(place, 0.1, 0.9))
