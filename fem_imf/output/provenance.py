"""Whether a saved result is from this problem."""

from collections.abc import Sequence

import numpy as np

from fem_imf.errors import UndefinedHessian
from fem_imf.points import fingerprint
from fem_imf.points.point import Point
from fem_imf.points.user_input import as_saved
from fem_imf.problem.problem import Problem
from fem_imf.results import State

#: Two energies agree if they differ by less than this fraction of a typical one.
AGREEMENT = 1e-8
_MOVED = 1e-5  # in extents: more than a saved file's nodes can account for by having moved


def differences(problem: Problem, states: Sequence[State], *, varying: bool) -> list[str]:
    """How a problem differs from that of some states, in words. Collective.

    If they are from a `varying` parameter, only the settings are compared.
    """
    system, settings, found = problem.system, states[0].settings, []
    own = system.dofs.dynamics.settings
    mobility = "variable" if system.varying_metric else own["mobility"]
    for name, was, now in [
        ("the metric", settings.get("metric"), own["metric"]),
        ("the mean", own["mean"] and settings.get("mean"), own["mean"]),
        ("the mobility", settings.get("mobility", 1.0), mobility),
        ("lumped", settings.get("lumped"), bool(problem.lumped)),
    ]:
        if was is not None and was != now:
            found.append(f"{name} was {was} and is {now}")
    for state in () if varying else states:
        point = as_saved(system, state.phi)
        if not has_energy(point, state.energy):
            return [*found, f"the energy was {state.energy:.12g} and is {point.energy:.12g}"]
        if not found and point.finite and (change := _other_hessian(point, state)):
            return [change]
        if not found and point.finite and not _is_allowed(point):
            return ["the saved field has another mean, or another value of a constraint"]
    return found


def _is_allowed(point: Point) -> bool:
    """Whether the problem's means and constraints would leave a field as it is."""
    system = point.system
    if not (system.manifold.curved or len(system.space.mass_rows)):
        return True
    nearest = Point.nearest(system, system.with_means(point.x), point.warm_start)
    return nearest.finite and point.step_size(nearest.x - point.x, point.scale) <= _MOVED


def has_energy(point: Point, saved: float) -> bool:
    """Whether a point has this energy, but for round-off."""
    if not np.isfinite(saved) or not np.isfinite(point.energy):
        return not np.isfinite(saved) and not np.isfinite(point.energy)
    gap = abs(point.energy - saved)
    if gap <= AGREEMENT * abs(saved):
        return True
    # An energy near zero is the difference of larger terms, and has their round-off.
    if not point.finite:
        return False
    scale = point.scale
    typical = np.max(scale.stiffnesses * scale.metric.weights * scale.amplitudes**2)
    return bool(gap <= AGREEMENT * typical * point.system.space.volume)


def _other_hessian(point: Point, state: State) -> str:
    """What the fingerprint shows, or in format 1, which has none, the saved modes."""
    system, saved = point.system, state.settings.get("signature")
    other = "the energy has the same value at the saved field, but another Hessian"
    if saved is None:
        modes = np.array([system.dofs.free_values(mode.x.array) for mode in state.modes])
        try:
            same = not len(modes) or fingerprint.fits(point, state.eigenvalues[: len(modes)], modes)
        except UndefinedHessian:
            same = False
        return "" if same else other
    if not fingerprint.agree(saved["field"], fingerprint.of_values(system, state.phi.x.array)):
        return ""  # the user has put another field in the state
    here = fingerprint.of_state(point)
    if saved["unknowns"] != here["unknowns"]:
        return f"the constraints left {saved['unknowns']} unknowns and leave {here['unknowns']}"
    return "" if fingerprint.agree(saved["curvatures"], here["curvatures"]) else other
