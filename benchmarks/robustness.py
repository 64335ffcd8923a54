"""How often a search from a random smooth guess ends at a proven transition state."""

import warnings

import numpy as np
import problems
import scipy.linalg

import fem_imf as imf

SMALL_BOX = problems.BOX[0] / 2, problems.BOX[1] / 2


def cases():
    """Name, problem, the guesses' largest amplitude, and the plain scheme's time step."""
    line, rectangle, unstructured = problems.line, problems.rectangle, problems.unstructured
    square = {"periodic": np.eye(2)}
    yield "Allen–Cahn, 1D", problems.allen_cahn(line(100, length=10.0), 1.0), 1.5, 5.0
    yield (
        "Allen–Cahn, periodic square",
        problems.allen_cahn(rectangle((14, 14), 2), 0.1, **square),
        1.5,
        5.0,
    )
    yield (
        "Allen–Cahn, unstructured disk",
        problems.allen_cahn(unstructured("disk.msh"), 0.3),
        1.5,
        5.0,
    )
    yield "Cahn–Hilliard, 1D", problems.cahn_hilliard(line(100)), 1.0, 0.1
    yield (
        "Cahn–Hilliard, periodic square",
        problems.cahn_hilliard(rectangle((18, 18), 2), 0.04, **square),
        1.0,
        0.1,
    )
    yield (
        "Lane–Emden, Dirichlet, unstructured square",
        problems.lane_emden(unstructured("well.msh")),
        12.0,
        1.0,
    )
    yield "Bratu, Dirichlet, 1D", problems.bratu(line(100)), 6.0, 1.0
    V = rectangle((12, 10), 3, SMALL_BOX, "quadrilateral")
    yield "Landau–Brazovskii, periodic", problems.landau_brazovskii(V, SMALL_BOX), 1.5, 10.0


def random_field(problem, seed, amplitude):
    """Twelve plane waves, with up to three wavelengths across the domain, and an offset."""
    rng = np.random.default_rng(seed)
    size = np.ptp(problem.V.mesh.geometry.x, axis=0).max()
    waves, phases = rng.uniform(-3, 3, (12, 3)) * 2 * np.pi / size, rng.uniform(0, 7, (12, 1))
    heights = rng.normal(size=12) / 5
    scale, offset = amplitude * rng.uniform(0.1, 1), rng.uniform(-0.5, 0.5)
    return lambda x: scale * (offset + heights @ np.cos(waves @ x + phases))


def is_true_saddle(problem, state):
    """A second opinion: all eigenvalues from LAPACK, and the gradient's plain size."""
    system = problem.system
    x = system.constraints.free_values(state.phi.x.array)
    rows = system.space.mass_rows
    basis = scipy.linalg.null_space(rows).T if len(rows) else np.eye(len(x))
    hessian, mass = (
        basis @ np.array([apply(b) for b in basis]).T
        for apply in (system.hessian(x), system.space.mass)
    )
    values = scipy.linalg.eigvalsh(hessian, mass)
    physical = values[np.argsort(abs(values))[state.zero_modes :]]
    force = np.linalg.norm(basis @ system.gradient(x)) / np.linalg.norm(mass.diagonal())
    return np.sum(physical < 0) == 1 and force < 1e-5


def attempt(problem, guess, **settings):
    """The outcome of one search, and its cycles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", imf.ResultWarning)
            state = imf.find_saddle(problem, guess, verbose=False, **settings)
    except imf.ConvergenceError as error:
        return "failed", error.state.cycles
    if state.unresolved:
        return "unresolved", state.cycles
    return "proven" if is_true_saddle(problem, state) else "false", state.cycles


def run(quick):
    """proven transition states from random guesses, by the default method and the paper's"""
    seeds, totals = range(2 if quick else 15), np.zeros(5, int)
    print("| problem | guesses | proven | unresolved | plain scheme | false | median cycles |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for name, problem, amplitude, dt in cases():
        guesses = [random_field(problem, seed, amplitude) for seed in seeds]
        ours, cycles = zip(*(attempt(problem, guess) for guess in guesses), strict=True)
        scheme = {"method": imf.ConvexSplitting(dt, 50), "max_cycles": 100}
        plain = [attempt(problem, guess, **scheme)[0] for guess in guesses]
        counts = ours.count("proven"), ours.count("unresolved"), plain.count("proven")
        row = len(seeds), *counts, [*ours, *plain].count("false")
        totals += row
        print("|", " | ".join(map(str, [name, *row, int(np.median(cycles))])), "|", flush=True)
    print("| all |", " | ".join(map(str, totals)), "| |")
