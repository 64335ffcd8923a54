"""Transition states of UFL energies on DOLFINx meshes."""

from fem_imf.errors import ConvergenceError, InputError, ResultWarning

__all__ = ["ConvergenceError", "InputError", "ResultWarning"]
