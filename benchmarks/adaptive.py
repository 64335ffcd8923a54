"""The time to a given accuracy on adapted meshes, against uniform ones of the same degree."""

import time
import warnings

import numpy as np
import problems
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fem_imf as imf

# The box's side, the tilt, the nucleus's radius, and its barrier from the radial equation.
NUCLEI = {2: (100.0, 0.05, 9.4, 27.57192485 / 4), 3: (40.0, 0.15, 6.3, 137.0927774 / 8)}


def nucleus(dimension, cells):
    """The nucleus in a corner: its problem, its state, and the energy that is right."""
    side, tilt, radius, barrier = NUCLEI[dimension]
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    domain = create(problems.COMM, [[0] * dimension, [side] * dimension], [cells] * dimension)
    problem = imf.Problem(
        fem.functionspace(domain, ("Lagrange", 2)),
        lambda u: (inner(grad(u), grad(u)) / 2 + (u**2 - 1) ** 2 / 4 - tilt * u) * dx,
    )
    with warnings.catch_warnings(action="ignore", category=imf.ResultWarning):
        saddle = imf.find_saddle(
            problem, lambda x: -np.tanh((np.linalg.norm(x, axis=0) - radius) / 1.41), verbose=False
        )
    bulk = np.roots([1, 0, -1, -tilt]).real.min()
    return problem, saddle, side**dimension * ((bulk**2 - 1) ** 2 / 4 - tilt * bulk) + barrier


def compare(dimension, first, uniform, accuracy):
    """The uniform mesh is near the accuracy. The rest goes by h⁴, at a time linear in unknowns."""
    barrier = NUCLEI[dimension][3]
    for tolerance in (0.1, accuracy):  # the first compiles
        start = time.perf_counter()
        problem, saddle, exact = nucleus(dimension, first)
        refined = imf.refine(problem, saddle, atol=tolerance * barrier, verbose=False)
    ours, error = time.perf_counter() - start, (refined.result.energy - exact) / barrier
    size = refined.history[-1].unknowns
    print(f"{dimension}D adapted: {size} unknowns, error {error:.1e}, {ours:.1f} s")
    start = time.perf_counter()
    problem, saddle, exact = nucleus(dimension, uniform)
    theirs, error = time.perf_counter() - start, (saddle.energy - exact) / barrier
    size, more = problem.V.dofmap.index_map.size_global, (error / accuracy) ** (dimension / 4)
    print(f"{dimension}D uniform: {size} unknowns, error {error:.1e}, {theirs:.1f} s")
    size, theirs = more * size, more * theirs
    print(f"  for {accuracy:g}: {size:.0f} unknowns, {theirs:.0f} s, ratio {theirs / ours:.1f}")


def run(quick):
    """a critical nucleus to a given accuracy, by refine and on uniform meshes"""
    compare(2, 25, 60 if quick else 360, 1e-2 if quick else 1e-5)
    if not quick:
        compare(3, 8, 48, 1e-3)
