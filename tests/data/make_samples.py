"""A small result of each kind, and the files that keep each format readable.

When the format changes, `mpirun -n 2 python tests/data/make_samples.py` adds its files.
"""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import fem_imf as imf
from fem_imf import results
from fem_imf.meshfiles.saved import VERSION
from fem_imf.output.storage import save

KINDS = "state", "transition", "landscape", "branch"


def problem_on(comm, cells=12, kappa=1.0, **settings):
    """Allen–Cahn on [0, 5], whose states are ±1, 0 and a layer."""
    V = fem.functionspace(mesh.create_interval(comm, cells, [0.0, 5.0]), ("Lagrange", 2))
    return imf.Problem(V, imf.models.GinzburgLandau(kappa), **settings)


def samples(problem):
    """Real states, in records that are put together by hand."""
    layer = imf.find_saddle(problem, lambda x: np.tanh(x[0] - 2.3), verbose=False)
    low, high = (imf.find_minimum(problem, value, verbose=False) for value in (-0.9, 0.9))
    zero, chain = imf.analyze(problem, 0.0, modes=2), (low, layer, high)
    energies = np.array([state.energy for state in chain])
    path = results.Path(tuple(state.phi for state in chain), energies, np.array([0.0, 2.5, 5.25]))
    edges, pending = ((0, 1), (1, 2), (1, 3), (0, 3)), ((0, 1, -1),)
    return {
        "state": layer,
        "transition": imf.Transition(chain, path),
        "landscape": imf.Landscape(
            (zero, layer, low, high), edges, False, 4, 1, zero.work, pending
        ),
        "branch": imf.Branch(
            np.array([1.0, 1.25, 1.5]),
            (layer, replace(layer, energy=0.5), replace(zero, energy=0.25)),
            (low, low),
            1.625,
            ((1.375, 1, 2),),
        ),
    }


if __name__ == "__main__":
    for kind, result in samples(problem_on(MPI.COMM_WORLD)).items():
        save(result, Path(__file__).with_name(f"{kind}-format-{VERSION}.h5"))
