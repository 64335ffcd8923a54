"""The problem's own units near a field, so that no threshold is absolute."""

from dataclasses import dataclass

import numpy as np

from fem_imf.algebra.operator import Operator
from fem_imf.parallel import Array, dot, peak
from fem_imf.problem.system import System

RELATIVE_TOLERANCE = 3e-9


@dataclass(frozen=True)
class Scale:
    """How the energy responds to a smooth variation.

    Attributes:
        amplitude: The change of the field at which the response stops being linear.
        stiffness: A typical eigenvalue in L².
        curvature: A typical eigenvalue in the problem's metric.
        force: The residual that a change by `amplitude` makes.
        round_off: The residual that rounding the field makes.
        precision: The error that rounding makes in an eigenvalue, relative to a typical one.
    """

    amplitude: float
    stiffness: float
    curvature: float
    force: float
    round_off: float
    precision: float

    @property
    def floor(self) -> float:
        """The smallest residual that can be counted on."""
        return 4 * max(self.round_off, self.precision * self.force)

    @property
    def tolerance(self) -> float:
        """The default bound on the residual."""
        return max(RELATIVE_TOLERANCE * self.force, self.floor)


def measure(system: System, x: Array, gradient: Array, hessian: Operator) -> Scale:
    """Probe the energy at `x`."""
    space, comm, eps = system.space, system.comm, np.finfo(float).eps
    noise = system.noise(1)

    def size(variation: Array) -> float:
        return float(np.sqrt(dot(comm, variation, space.diagonal * variation)))

    highest = space.rough_norm(hessian(noise)) / size(noise)
    probe = system.probe
    response = space.project_dual(hessian(probe))
    if space.rough_norm(response) <= 100 * eps * highest * size(probe):  # flat, or at a spinodal
        probe = system.wave
        response = space.project_dual(hessian(probe))
    if space.rough_norm(response) == 0:
        return Scale(peak(comm, x) or 1.0, 1.0, 1.0, 0.0, 0.0, eps)
    amplitude = _linear_range(system, x, gradient, probe, response)
    stiffness = space.rough_norm(response) / size(probe)
    force = system.norm(response)
    return Scale(
        amplitude,
        stiffness,
        force / system.length(probe),
        force * amplitude,
        eps * peak(comm, x) * system.norm(hessian(noise)),
        eps * max(highest / stiffness, 1.0),
    )


def _linear_range(
    system: System, x: Array, gradient: Array, probe: Array, response: Array
) -> float:
    """The multiple of `probe` at which the nonlinear response is 0.7 of the linear one."""
    norm = system.space.rough_norm
    linear = norm(response)
    fallback = t = peak(system.comm, x) or 1.0
    low, high, before = 0.0, np.inf, 0.0
    for _ in range(16):
        errors = [norm(system.gradient(x + s * probe) - gradient - s * response) for s in (t, -t)]
        ratio = np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf) / (0.7 * t * linear)
        if 0.4 < ratio < 2.5:
            return t / ratio ** (2 / 3)
        if ratio < 1 and high == np.inf and before > 1e-3 and ratio < 1.2 * before:
            return low  # the nonlinearity is bounded, and has been seen in full
        low, high, before = (t, high, ratio) if ratio < 1 else (low, t, before)
        if high < 1.5 * low:
            return low
        t *= np.clip(ratio, 1e-5, 1e3) ** (-2 / 3)
        if t < 1e-12 * fallback and low == 0 and peak(system.comm, x):
            break  # a kink: the response is linear on no scale
        if not low < t < high:
            t = np.sqrt(low * high)
    return fallback if high == np.inf or low == 0 else low
