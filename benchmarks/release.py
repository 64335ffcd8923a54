"""Today's code against the first release's, each in a process of its own on one rank."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import problems
from dolfinx import fem

import fem_imf as imf

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "0c69a3c"


def _landscape(cells):
    V = problems.rectangle((cells, cells), 3)
    problem = problems.allen_cahn(V, 0.1, periodic=np.eye(2))
    imf.find_saddle(problem, lambda x: np.sin(2 * np.pi * x[0]), verbose=False)  # compiles
    start = time.perf_counter()
    found = imf.explore(problem, 0.0, verbose=False)
    states = sorted((state.index, round(state.energy, 4)) for state in found.states)
    print(time.perf_counter() - start, f"{found.searches} searches", states)


def _noisy_wall(cells):
    V, times = problems.rectangle((cells, cells)), []
    guess = fem.Function(V)
    guess.interpolate(lambda x: np.tanh((x[0] - 0.5) / (0.07 * 2**0.5)))
    guess.x.array[:] += 0.05 * np.random.default_rng(0).normal(size=len(guess.x.array))
    for _ in range(10):
        start = time.perf_counter()
        saddle = imf.find_saddle(problems.allen_cahn(V, 0.07, lumped=True), guess, verbose=False)
        times.append(time.perf_counter() - start)
    print(min(times), f"energy {saddle.energy:.10g}, eigenvalue {saddle.eigenvalues[0]:.5g}")


def compare(case, cells):
    with tempfile.TemporaryDirectory() as old:
        archive = ["git", "-C", ROOT, "archive", FIRST_RELEASE, "fem_imf"]
        code = subprocess.run(archive, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=code, check=True)
        runs = [
            subprocess.check_output(
                [sys.executable, __file__, case, str(cells)],
                env=os.environ | {"PYTHONPATH": str(source)},
                text=True,
            ).split(maxsplit=1)
            for source in (old, ROOT)
        ]
    for name, (seconds, found) in zip((FIRST_RELEASE, "now"), runs, strict=True):
        print(f"{name}: {float(seconds):.3g} s, {found.strip()}")
    print(f"{float(runs[0][0]) / float(runs[1][0]):.2g} times as fast")


def explore(quick):
    """explore against the first release, for Ginzburg–Landau on a periodic square"""
    compare("landscape", 6 if quick else 16)


def wall(quick):
    """the same for Allen–Cahn at ε = 0.07 on 80 × 80 lumped nodes, from a noisy wall"""
    compare("wall", 39 if quick else 79)


if __name__ == "__main__":
    {"landscape": _landscape, "wall": _noisy_wall}[sys.argv[1]](int(sys.argv[2]))
