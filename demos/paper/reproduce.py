"""Recompute the tables and figures of Gu and Zhou's paper, and set our numbers beside theirs.

Writes paper.md and four pictures, paper_*.png.
"""

import argparse
import time
import warnings
from pathlib import Path

import examples
import figures
import numpy as np
import tables
from examples import COMM
from published import STATES, TABLES

import fem_imf as imf

ENDS = {"Neumann": False, "periodic": True}
BRAZOVSKII = "Landau–Brazovskii"
PAPER_GRID, SMALL_MESH = ((100, 100), 1), ((16, 14), 2)  # cells and degree
STARTED = time.perf_counter()


def say(text):
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def progress(text):
    """Print a line with the time so far."""
    say(f"[{time.perf_counter() - STARTED:5.0f} s] {text}")


def line_states(cases, output):
    """Draw the 1D states, and return their rows of the table of states."""
    found = {}
    for name, case in cases.items():
        problem, conserved = case.problem, case.problem.metric == "H-1"
        saddle = case.search(case.splitting(0.1 if conserved else 5, 50))
        found[name] = {
            "guess": imf.analyze(problem, case.guess, modes=3),
            "saddle": imf.analyze(problem, saddle, modes=3),
        }
        if conserved:
            for label, start in ("uniform", 0.6), ("separated", lambda x, c=case: 6 * c.guess(x)):
                found[name][label] = imf.find_minimum(problem, start, verbose=False)
        progress(f"{name}: saddle of energy {saddle.energy:.7f}")
    neumann = "Allen–Cahn, Neumann"
    twice = cases[neumann]._replace(guess=lambda x: np.cos(2 * np.pi * x[0]))
    second = twice.search(twice.splitting(5, 50))

    groups = {name: {key: found[name][key] for key in ("guess", "saddle")} for name in cases}
    guess = imf.analyze(twice.problem, twice.guess, modes=1)
    groups = {
        neumann: groups.pop(neumann),
        f"{neumann}, from cos 2πx": {"guess": guess, "saddle": second},
        **groups,
        "Cahn–Hilliard, minima": {
            "uniform": found["Cahn–Hilliard, Neumann"]["uniform"],
            **{end: found[f"Cahn–Hilliard, {end}"]["separated"] for end in ENDS},
        },
    }
    figures.profiles(groups, output / "paper_profiles.png")
    found[neumann]["saddle from cos 2πx"] = second
    return [(n, key, found[n][key], values) for n in cases for key, values in STATES[n].items()]


def plane_states(meshes, output):
    """Draw the 2D states on the first mesh, and return the rows of the table of states for all."""
    rows = []
    for mesh in meshes:
        case, minima = examples.landau_brazovskii(*mesh)
        found = {"lamellae": minima[0], "saddle": case.search(), "cylinders": minima[1]}
        where = f"{BRAZOVSKII}, {examples.describe(*mesh)}"
        progress(f"{where}: saddle of energy {found['saddle'].energy:.5f}")
        if not rows:
            titled = {f"{name}, F = {state.energy:.3f}": state for name, state in found.items()}
            figure = imf.plot(titled)
            if figure is not None:
                figure.savefig(output / "paper_brazovskii.png", dpi=68, bbox_inches="tight")
        rows += [(where, name, found[name], values) for name, values in STATES[BRAZOVSKII].items()]
    return rows


def convergence(cases, output):
    """Draw the residuals of cycles whose subproblems are solved in full, and tabulate them."""
    groups = {"Allen–Cahn": {}, "Cahn–Hilliard": {}}
    for end, periodic in ENDS.items():
        # From the Neumann guess of the tables, the second subproblem has no minimum.
        depth = None if periodic else 0.22
        for kind, label, case in (
            ("Allen–Cahn", f"{end}, κ = 0.01", cases[f"Allen–Cahn, {end}"]),
            ("Allen–Cahn", f"{end}, wide layers", examples.wide_layers(periodic)),
            ("Cahn–Hilliard", end, examples.cahn_hilliard(periodic, depth)),
        ):
            groups[kind][label] = case.search(case.splitting(10, 5000, inner_tol=1e-11))
            progress(f"Convergence, {kind}, {label}: {groups[kind][label].cycles} cycles")
    figures.convergence(groups, output / "paper_convergence.png")
    rows = [
        (f"{kind}, {label}", ", ".join(f"{cycle.residual:.1e}" for cycle in state.history))
        for kind, searches in groups.items()
        for label, state in searches.items()
    ]
    return tables.markdown(["problem", "residual of the guess, and after each cycle"], rows)


def perturbed(case, seed):
    """The same problem from a guess with a small seeded perturbation."""
    waves = np.arange(1, 5)[:, None]
    sizes, phases = np.random.default_rng(seed).uniform(-1, 1, (2, 4, 1))

    def guess(x):
        ripples = sizes / waves * np.cos(2 * np.pi * waves * x[0] + np.pi * phases)
        return case.guess(x) + 0.01 * ripples.sum(axis=0)

    return case._replace(guess=guess)


def cost(cases, perturbations, output):
    """Draw the residual against the inner steps, with the paper's Δt for each scheme."""
    groups = {}
    for name, case in cases.items():
        starts, steps, large, small = [case], 100, 5, 0.1
        if case.problem.metric == "H-1":
            starts += [perturbed(case, seed) for seed in range(perturbations)]
            steps, large, small = 40 if "Neumann" in name else 50, 0.1, 1e-3
        methods = {
            "splitting": case.splitting(large, steps),
            "semi-implicit": imf.SemiImplicit(small, steps),
        }
        groups[name] = [
            (label, method.dt, [start.search(method) for start in starts])
            for label, method in methods.items()
        ]
        progress(f"Error against cost, {name}")
    figures.cost(groups, output / "paper_cost.png")


def in_quick_mode(table, dt, steps=None):
    """Whether --quick runs a search. It skips the slowest rows, and the longer cycles."""
    slow = dt < (10 if table.case == BRAZOVSKII else 0.01)
    return not slow and steps in (None, table.columns[0])


def all_tables(cases, options):
    """Tables 1 to 5, and a line on how Table 5 was made."""
    mesh, caps = SMALL_MESH, (20_000, 6_000)
    if options.quick:
        caps = 2_000, 2_000
    if options.paper_grid:
        mesh, caps = PAPER_GRID, (500_000, 500_000)
    cases = {**cases, BRAZOVSKII: examples.landau_brazovskii(*mesh)[0]}
    wanted = in_quick_mode if options.quick else lambda *_: True
    parts = [tables.LEGEND]
    for name, table in TABLES.items():
        limits = caps if table.case == BRAZOVSKII else (12_000, 12_000)
        parts.append(tables.recompute(name, table, cases[table.case], limits, wanted, progress))
    return [
        *parts,
        f"Table 5 is on {examples.describe(*mesh)}. An entry is capped at {caps[0]} splitting "
        f"steps or {caps[1]} semi-implicit ones, in whole cycles.",
    ]


def main():
    """Run everything, and print the report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="output", help="the folder to write to")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="fewer entries, and a coarser 2D grid")
    size.add_argument(
        "--paper-grid",
        action="store_true",
        help="Table 5 on the paper's 100 × 100 grid, with caps above its counts; takes hours",
    )
    options = parser.parse_args()
    output = options.output
    output.mkdir(parents=True, exist_ok=True)
    # At κ = 0.01 the unstable eigenvalue is far below round-off, and each search says so.
    warnings.filterwarnings("ignore", "The eigenvalues .* are unresolved", imf.ResultWarning)

    cases = {
        f"{kind}, {end}": make(periodic)
        for kind, make in (
            ("Allen–Cahn", examples.allen_cahn),
            ("Cahn–Hilliard", examples.cahn_hilliard),
        )
        for end, periodic in ENDS.items()
    }
    meshes = [((50, 50), 1)] if options.quick else [PAPER_GRID, ((32, 32), 3), SMALL_MESH]
    states = tables.states(line_states(cases, output) + plane_states(meshes, output))
    rates = convergence(cases, output)
    cost(cases, 0 if options.quick else 2, output)
    parts = ["## States", states, "## Convergence", rates, "## Tables", *all_tables(cases, options)]

    report = "\n\n".join(["# Our numbers and the paper's", *parts]) + "\n"
    say("\n" + report)
    if COMM.rank == 0:
        (output / "paper.md").write_text(report, encoding="utf-8")
    progress(f"Wrote paper.md and four pictures to {output}")


if __name__ == "__main__":
    main()
