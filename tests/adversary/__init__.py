"""Seeded random problems, and a dense judge of the answers that shares no code with fem_imf.

seeds      which generator a seed goes to
case       a problem, in dimensionless variables, with the units to pose it in
generator  draws one from a seed
densities  its energy density, evaluated in UFL for fem_imf and in `jets` for the judge
posing     hands it to fem_imf in those units
dense      its energy, gradient, Hessian and metric in NumPy
spectrum   the Hessian's modes, and which belong to symmetries
search     whether it has an answer
judge      what is wrong with a State
trials     all of these, for one seed

A `system` is a case with fields of their own degrees and dynamics, a weight or constraints. It has
its own `system_generator`, `system_densities`, `system_posing`, `system_forms` (the integrals) and
`system_dense` (constraints and elimination). The package `transitions` has the problems for
`escape` and `find_transition`.

`PYTHONPATH=tests python -m adversary SEED` shows one trial in full.
"""

from mpi4py import MPI  # noqa: F401

from adversary.seeds import FAMILIES
from adversary.trials import Outcome, Trial, trial

__all__ = ["FAMILIES", "Outcome", "Trial", "trial"]
