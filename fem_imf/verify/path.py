"""The verification of a path down one side of a saddle: it must fall, with no gap or tear.

It sees only the fields and their energies. That no step between them has crossed a singularity is
the integrator's own test: each must lower the energy by as much as its two slopes predict.
"""

import itertools

import numpy as np

from fem_imf.errors import ConvergenceError
from fem_imf.points.point import Point
from fem_imf.verify.coarseness import is_torn
from fem_imf.verify.stationarity import NEGLIGIBLE_CORRECTION
from fem_imf.verify.verdict import Doubt

_MAX_GAP = 0.5  # between successive fields, relative to the extent of the whole path


def examine_side(saddle: Point, points: list[Point], *, pinned: bool) -> list[Doubt]:
    """The doubts about the fields that lead down from a saddle.

    Args:
        saddle: The saddle.
        points: The fields, from the first after the saddle to the end.
        pinned: Whether the path crosses the ripples that the mesh gives to the energy.

    Raises:
        ConvergenceError: The end is above the saddle.
    """
    energies = np.array([point.energy for point in (saddle, *points)])
    slack = saddle.energy_noise + NEGLIGIBLE_CORRECTION * np.ptp(energies)
    if not energies[-1] <= saddle.energy + slack:
        raise ConvergenceError(
            f"The descent from the saddle at {saddle.energy:.8g} ended above it, at "
            f"{energies[-1]:.8g}. The energy may jump or have a pole there; smooth it."
        )
    doubts = []
    if (rise := np.max(energies - np.minimum.accumulate(energies))) > slack and not pinned:
        message = (
            f"The energy rises by {rise:.2g} on the path down from the saddle at "
            f"{saddle.energy:.8g}, so the saddle may not lead to that end. Check that the energy "
            "is smooth there."
        )
        doubts.append(Doubt("the path rises", message))
    fields, extents = saddle.system.space.fields, saddle.extents(saddle.scale)
    extents = np.max([extents, *(fields.peaks(p.x - saddle.x) for p in points)], axis=0)
    gaps = [fields.relative(b.x - a.x, extents) for a, b in itertools.pairwise([saddle, *points])]
    if max(gaps) > _MAX_GAP:
        message = (
            f"The path down from the saddle at {saddle.energy:.8g} has a gap, at the energy "
            f"{energies[np.argmax(gaps)]:.8g}, so the saddle may not lead to that end. The flow "
            "all but stops there; if a symmetry is the cause, name it in Problem(symmetries=)."
        )
        doubts.append(Doubt("the path has a gap", message))
    if not is_torn(saddle) and (torn := next(filter(is_torn, points), None)):
        message = (
            f"A unit vector tears between two nodes on the path down from the saddle at "
            f"{saddle.energy:.8g}, at the energy {torn.energy:.8g}. On a finer mesh that costs "
            "more, and the path may end elsewhere. Refine the mesh, unless it is a real lattice."
        )
        doubts.append(Doubt("the path tears", message))
    return doubts
