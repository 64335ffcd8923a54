"""Spectral elements with the fast solve, against a Fourier script. All on one rank."""

import numpy as np
import problems
from fourier import Fourier
from peers import search, timed

import fem_imf as imf


def compare(sides, parameters, guess, grid, cells, degree, exact, repeats):
    """Both times include the set-up, and the eigenvalues up to the first stable one."""

    def theirs():
        script = Fourier(sides, grid, *parameters)
        u = script.saddle(guess)
        return script.energy(u), script.eigenvalues(u, len(sides) + 2)

    V, energy = problems.block(sides, cells, degree), imf.models.LandauBrazovskii(*parameters)

    def ours():
        settings = {"metric": "H-1", "mean": 0.0, "periodic": np.diag(sides), "lumped": True}
        return search(imf.Problem(V, energy, **settings), guess)

    (slow, saddle), (quick, (value, values)) = timed(ours, repeats), timed(theirs, repeats)
    print(f"Fourier: {quick:.3g} s, error {value - exact:.1e}, lowest eigenvalue {values[0]:.5g}")
    print(
        f"ours: {slow:.3g} s, error {saddle.energy - exact:.1e}, lowest eigenvalue "
        f"{saddle.eigenvalues[0]:.5g}, index by {saddle.index_check}"
    )
    print(f"ratio {slow / quick:.1f}")


def paper(quick):
    """the paper's saddle to 5e-5, over the Fourier script at 32²"""

    def guess(x):
        return 0.9 * np.cos(x[1]) + 0.5 * np.cos(0.75**0.5 * x[0]) * np.cos(x[1] / 2)

    compare(problems.BOX, (-0.15, 0.25), guess, 32, (14, 12), 5, -16.32600548, 1 if quick else 9)


def spheres(quick):
    """disorder to spheres in a cube of two periods, to 1e-4, over the script at 24³"""
    m = 1 if quick else 2
    sides, exact = [m * problems.SPHERES_PERIOD] * 3, m**3 * 0.0586182929
    compare(sides, (0.03, 0.5), problems.spheres, 12 * m, [6 * m] * 3, 3, exact, 1 if quick else 3)
