"""PETSc solvers of one assembled matrix: LDLᵀ, multigrid and conjugate gradients."""

import math
from typing import Any

from petsc4py import PETSc

import numpy as np

from fem_imf.algebra.options import Options
from fem_imf.errors import ConvergenceError, InputError
from fem_imf.parallel import Array

MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_esteig_ksp_type": "cg",
    "mg_levels_ksp_max_it": 2,
}
_SINGULAR = -10
_OUT_OF_WORKSPACE = (-8, -9, -17, -20)


class SingularError(ConvergenceError):
    """A matrix has an exactly zero pivot."""


def reason_name(ksp: Any) -> str:
    """Why a KSP stopped, in PETSc's words."""
    names = vars(PETSc.KSP.ConvergedReason)
    return next(name for name, code in names.items() if code == ksp.getConvergedReason())


class Solver:
    """A KSP on NumPy vectors."""

    def __init__(self, mat: Any, options: Options, role: str, defaults: dict[str, Any]) -> None:
        self.mat = mat
        self.ksp = PETSc.KSP().create(mat.comm)
        self.ksp.setOperators(mat)
        self._x, self._b = mat.createVecs()
        with options.applied(self.ksp, role, defaults):
            self._set_up()
        self._rtol = self.ksp.getTolerances()[0]

    def _set_up(self) -> None:
        self.ksp.setUp()
        self.ksp.getPC().setUpOnBlocks()

    def __call__(self, b: Array, slack: float = 1.0) -> Array:
        """Solve, with the relative tolerance widened by the factor `slack`."""
        self._b.array_w[:] = b
        self.ksp.setTolerances(rtol=min(slack * self._rtol, max(self._rtol, 1e-4)))
        self.ksp.solve(self._b, self._x)
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            return np.full_like(b, np.nan)
        if reason < 0:
            raise ConvergenceError(
                f"The linear solver '{self.ksp.getOptionsPrefix()}' stopped with "
                f"{reason_name(self.ksp)}. Check the mesh for degenerate cells and the options "
                "under that prefix, or pass petsc_options={'pc_type': 'cholesky'}."
            )
        return self._x.array_r.copy()


class Factorization(Solver):
    """MUMPS's LDLᵀ of a symmetric matrix, with its inertia and determinant."""

    def __init__(self, mat: Any, options: Options, role: str, dimension: int) -> None:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        defaults = {
            "ksp_type": "preonly",
            "mat_mumps_icntl_7": 2 if dimension < 3 else 7,  # minimum fill is quickest below 3D
            "mat_mumps_icntl_13": 1,  # ScaLAPACK would hide the last pivots from the inertia
            "mat_mumps_icntl_14": 50,
            "mat_mumps_icntl_33": 1,
        }
        super().__init__(mat, options, role, defaults)

    def _set_up(self) -> None:
        pc = self.ksp.getPC()
        pc.setType(PETSc.PC.Type.CHOLESKY)
        pc.setFactorSolverType("mumps")
        self.refactorize()

    def refactorize(self) -> None:
        """Factorise the matrix's present values, keeping the symbolic analysis."""
        pc = self.ksp.getPC()
        for _ in range(6):
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self.ksp.setUp()
            pc.setUp()
            factor = pc.getFactorMatrix()
            self.status = factor.getMumpsInfog(1)
            if self.status not in _OUT_OF_WORKSPACE:
                break
            factor.setMumpsIcntl(14, 3 * factor.getMumpsIcntl(14))
            self.mat.stateIncrease()
        if self.status < 0 and self.status != _SINGULAR:
            raise InputError(
                f"MUMPS could not factorise a matrix (its code {self.status}), most often for lack "
                "of memory. Use a coarser mesh, or petsc_options={'pc_type': 'gamg'}."
            )
        self.negatives: int = factor.getMumpsInfog(12)
        mantissa, exponent = abs(factor.getMumpsRinfog(12)), factor.getMumpsInfog(34)
        self.log_determinant = math.log(mantissa or 1.0) + exponent * math.log(2)

    def check(self) -> None:
        """Raise `SingularError` if the last factorisation met a zero pivot."""
        if self.status == _SINGULAR:
            raise SingularError(
                "A matrix is singular. Check that the energy depends on every component of the "
                "field, in every part of the mesh."
            )
