"""What it costs to be given no guess: `escape` and `explore`, on one rank."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import problems
from ufl import dx, grad, inner

import fem_imf as imf

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "0c69a3c"


def escape(quick):
    """escape over find_saddle from a good guess, for a bubble in a square"""
    side = 24 if quick else 80
    V = problems.rectangle([side * 5 // 8] * 2, 2, (side, side), "quadrilateral")
    problem = imf.Problem(
        V, lambda u: (inner(grad(u), grad(u)) / 2 + (u**2 - 1) ** 2 / 4 - 0.2 * u) * dx
    )

    def guess(x):  # a quarter of a drop of the classical radius, in a corner
        return 0.1 - np.tanh((np.hypot(x[0], x[1]) - 2.4) / np.sqrt(2))

    minimum, times = imf.find_minimum(problem, -0.88, verbose=False), []
    for _ in range(4):
        start = time.perf_counter()
        saddle = imf.find_saddle(problem, guess, verbose=False)
        times.append(time.perf_counter() - start)
    work, start = problem.system.space.work.copy(), time.perf_counter()
    barrier = imf.escape(problem, minimum, verbose=False).barrier
    ours, work = time.perf_counter() - start, problem.system.space.work.since(work)
    assert abs(barrier - (saddle.energy - minimum.energy)) < 1e-6
    print(f"find_saddle {min(times):.2f} s, escape {ours:.1f} s: {ours / min(times):.0f} times")
    print(work)


def _explore_once(cells):
    V = problems.rectangle((cells, cells), 3)
    problem = problems.allen_cahn(V, 0.1, periodic=np.eye(2))
    imf.find_saddle(problem, lambda x: np.sin(2 * np.pi * x[0]), verbose=False)  # compiles
    start = time.perf_counter()
    found = imf.explore(problem, 0.0, verbose=False)
    states = sorted((state.index, round(state.energy, 4)) for state in found.states)
    print(time.perf_counter() - start, found.searches, states)


def explore(quick):
    """explore against the first release, for Ginzburg–Landau on a periodic square"""
    with tempfile.TemporaryDirectory() as old:
        archive = ["git", "-C", ROOT, "archive", FIRST_RELEASE, "fem_imf"]
        code = subprocess.run(archive, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=code, check=True)
        runs = [
            subprocess.run(
                [sys.executable, __file__, "6" if quick else "16"],
                env=os.environ | {"PYTHONPATH": str(source)},
                capture_output=True,
                text=True,
                check=True,
            ).stdout.split(maxsplit=2)
            for source in (old, ROOT)
        ]
    for name, (seconds, searches, states) in zip((FIRST_RELEASE, "now"), runs, strict=True):
        print(f"{name}: {float(seconds):.1f} s, {searches} searches, {states.strip()}")
    print(f"{float(runs[0][0]) / float(runs[1][0]):.1f} times faster")


if __name__ == "__main__":
    _explore_once(int(sys.argv[1]))
