"""`ConvexSplitting()` against `Accelerated()`: the time of `find_saddle`, with its check."""

import time

import numpy as np
import problems
import scaling
from dolfinx import fem

import fem_imf as imf


def phases(quick):
    data = imf.read_mesh(problems.MESHES / "periodic_box.msh")
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    energy = imf.models.LandauBrazovskii()

    def make():
        return imf.Problem(V, energy, metric="H-1", mean=0.0, periodic=data.periodic)

    return make, problems.between_phases(make())


def spheres(quick):
    periods = 1 if quick else 2
    sides = [periods * problems.SPHERES_PERIOD] * 3
    V, energy = problems.block(sides, [6 * periods] * 3, 3), imf.models.LandauBrazovskii(0.03, 0.5)
    settings = {"metric": "H-1", "mean": 0.0, "periodic": np.diag(sides), "lumped": True}
    return lambda: imf.Problem(V, energy, **settings), problems.spheres


def bubble(quick):
    V = problems.rectangle([15 if quick else 50] * 2, 2, [24 if quick else 80] * 2, "quadrilateral")
    return lambda: problems.tilted_well(V), problems.bubble


def drop(quick):
    V = problems.rectangle([30 if quick else 120] * 2)
    return lambda: problems.cahn_hilliard(V, 0.04, 0.68), problems.corner_dip


def square(quick):
    V = problems.rectangle([20 if quick else 120] * 2, 2)
    return lambda: problems.lane_emden(V), lambda x: 5 * np.prod(np.sin(np.pi * x[:2]), axis=0)


def disk(quick):
    V = problems.unstructured("disk.msh", 2 if quick else 4)
    return lambda: problems.lane_emden(V), lambda x: 3 * (1 - x[0] ** 2 - x[1] ** 2)


CASES = {
    "the paper's problem on periodic_box.msh": phases,
    "spheres in 3D": spheres,
    "a nucleus in 2D, L²": bubble,
    "a nucleus in 2D, H⁻¹": drop,
    "Lane–Emden on a square": square,
    "Lane–Emden on disk.msh": disk,
}


def splitting(quick):
    """ConvexSplitting() over Accelerated(), in turn and each time on a new Problem, on one rank"""
    for name, case in CASES.items():
        make, guess = case(quick)
        times, found = {method: [] for method in problems.METHODS}, {}
        for _ in range(2 if quick else 5):  # the first compiles
            for label, method in problems.METHODS.items():
                problem, start = make(), time.process_time()
                found[label] = imf.find_saddle(problem, guess, method=method(), verbose=False)
                times[label].append(time.process_time() - start)
        (ours, other), (quickest, theirs) = found.values(), (min(t[1:]) for t in times.values())
        assert abs(ours.energy / other.energy - 1) < 1e-6
        print(
            f"{name}, {problem.V.dofmap.index_map.size_global} unknowns: {quickest:.2f} s "
            f"({ours.cycles} cycles, {sum(len(cycle.steps) for cycle in ours.history)} steps) "
            f"over {theirs:.2f} s: {quickest / theirs:.2f}",
            flush=True,
        )


def splitting_at_scale(quick):
    """the same for Lane–Emden at a million unknowns on 2 ranks: the fast solve, then multigrid"""
    for environment in None, scaling.MULTIGRID:
        ours, theirs = (
            scaling.launch("lane-emden", 10 if quick else 100, 2, environment, method)["seconds"]
            for method in problems.METHODS
        )
        print(f"ratio {ours / theirs:.2f}")
