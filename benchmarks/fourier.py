"""Landau–Brazovskii on a periodic box by a Fourier method, as a specialist would script it.

It is the baseline for spectral elements: inexact Newton steps to the saddle, then a block
eigensolver under H⁻¹. Both work on coefficients that are scaled to make the operator near one.
"""

import warnings

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, lobpcg, minres

FLOOR = 0.2  # of the preconditioner, at the pattern's wavelength


class Fourier:
    def __init__(self, sides, count, tau, gamma):
        self.tau, self.gamma, self.volume = tau, gamma, np.prod(sides)
        self.points = np.stack(
            np.meshgrid(*(np.linspace(0, s, count, False) for s in sides), indexing="ij")
        )
        numbers = [fft.fftfreq(count) * count] * (len(sides) - 1) + [fft.rfftfreq(count) * count]
        waves = np.ix_(*(2 * np.pi * n / side for n, side in zip(numbers, sides, strict=True)))
        self.square = sum(wave * wave for wave in waves)
        self.linear = (self.square - 1) ** 2 + tau

    def times(self, symbol, values):
        grid = self.points.shape[1:]
        return fft.irfftn(fft.rfftn(np.reshape(values, grid)) * symbol, grid)

    def as_operator(self, function):
        return LinearOperator(
            (self.points[0].size,) * 2, lambda v: function(v).ravel(), dtype=float
        )

    def energy(self, u):
        density = u * self.times(self.linear, u) / 2 + u**3 * (u / 24 - self.gamma / 6)
        return self.volume * density.mean()

    def sandwich(self, u, outer):
        """The Hessian between two copies of a symbol."""
        local, inner = u * (u / 2 - self.gamma), outer**2 * self.linear
        grid = u.shape

        def product(v):
            spectrum = fft.rfftn(v.reshape(grid))
            image = fft.rfftn(local * fft.irfftn(outer * spectrum, grid))
            return fft.irfftn(inner * spectrum + outer * image, grid)

        return product

    def saddle(self, guess):
        u, outer = guess(self.points), (self.square > 0) / np.sqrt(self.linear - self.tau + FLOOR)
        for _ in range(50):
            force = self.times(self.linear, u) + u**2 * (u / 6 - self.gamma / 2)
            if self.volume * np.mean(force * self.times(self.square, force)) < 1e-18:
                return u
            scaled, _ = minres(
                self.as_operator(self.sandwich(u, outer)), self.times(outer, force).ravel()
            )
            step = self.times(outer, scaled)
            u = u - step / max(1.0, 5 * abs(step).max())
        raise RuntimeError("The Fourier baseline did not converge.")

    def eigenvalues(self, u, count):
        product = self.sandwich(u, np.sqrt(self.square))
        model = np.where(self.square > 0, self.square * (self.linear - self.tau + FLOOR), 1.0)
        block = np.random.default_rng(1).standard_normal((u.size, count + 4))
        with warnings.catch_warnings(action="ignore"):
            found = lobpcg(
                self.as_operator(lambda v: product(v) + v.mean()),  # which lifts the mass's mode
                block,
                M=self.as_operator(lambda v: self.times(1 / model, v)),
                tol=1e-6,
                maxiter=600,
                largest=False,
            )
        return found[0][:count]
