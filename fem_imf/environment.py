"""Loads the FEniCSx stack in the order that it needs, and says what to do if it is unfit."""

_CURE = (
    'Either install the prebuilt stack, with pip install ".[dolfinx]" in a clone of fem_imf, or '
    "work in an environment that has DOLFINx 0.11 with real-valued PETSc, SLEPc and MUMPS."
)

try:
    from mpi4py import MPI  # noqa: F401  (first: it loads the MPI library that the others link to)
    from petsc4py import PETSc
    from slepc4py import SLEPc  # noqa: F401

    import dolfinx
    import numpy as np
except ImportError as error:
    raise ImportError(f"fem_imf needs FEniCSx, which did not load: {error}. {_CURE}") from error

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(
        f"fem_imf needs real double precision, and this PETSc has {np.dtype(PETSc.ScalarType)}. "
        + _CURE
    )
if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(f"DOLFINx {dolfinx.__version__} is too old for fem_imf. {_CURE}")
