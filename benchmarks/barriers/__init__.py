"""Seeded problems with several ways out of a minimum, and a guess for each way."""

from mpi4py import MPI  # noqa: F401

import numpy as np

from . import droplets, shapes
from .parts import Case

FAMILIES = {
    "polygons": droplets.polygons,
    "impurities": droplets.impurities,
    "wall patches": droplets.patches,
    "coupled fields": droplets.coupled,
    "conserved": droplets.conserved,
    "patterns": shapes.patterns,
    "buckling": shapes.buckling,
    "3D": droplets.solids,
}


def build(seed) -> Case:
    """The problem of a seed. 48 in a row hold each family's three variants under both tasks."""
    lap, place = divmod(seed, len(FAMILIES))
    family = list(FAMILIES)[place]
    case = FAMILIES[family](np.random.default_rng(seed), lap % 3)
    case.family, case.task = family, ("escape", "find_transition")[(lap + place) % 2]
    return case
