"""Fourier coefficients along periods and angles: they propose moves, and verify nothing."""

import itertools

import numpy as np
from scipy.ndimage import maximum_filter

from fem_imf.parallel import Array, total
from fem_imf.problem.motions import angles, unit_rotations, velocities
from fem_imf.problem.periodic import is_translation
from fem_imf.problem.system import System

_BINS_PER_WAVE = 6
_PEAKS = 4  # of each of the two correlations
_NOISE = 1e-4  # the share of the strongest coefficient's square below which phases mean nothing


class Torus:
    """That of the translations among some motions, and of their one rotation if `turning`.

    Attributes:
        periods: A basis of its periods, as rows in scaled coordinates.
        cycles: The motions that go once along each period, and once round, in unit time.
    """

    def __init__(self, system: System, motions: Array, *, turning: bool = False) -> None:
        self._system, geometry = system, system.geometry
        spins = motions[:, :, :-1].reshape(len(motions), geometry.gdim**2)
        sizes, mix = np.linalg.eigh(spins @ spins.T)
        drifts = mix[:, sizes < 1e-12].T @ motions[:, :, -1]
        self.periods = np.empty((0, geometry.gdim))
        for matrix in filter(is_translation, system.constraints.periodic.maps):
            period = matrix[:-1, -1] / geometry.length
            longer = np.vstack([self.periods, period])
            allowed = np.linalg.norm(drifts @ period) > 0.999 * np.linalg.norm(period)
            if allowed and np.linalg.matrix_rank(longer, rtol=1e-6) > len(self.periods):
                self.periods = longer
        self.cycles = np.zeros((len(self.periods), *motions.shape[1:]))
        self.cycles[:, :, -1] = self.periods
        self._places = geometry.scaled_points @ np.linalg.pinv(self.periods)
        for rotation in unit_rotations(motions) if turning else ():
            self.cycles = np.vstack([self.cycles, [2 * np.pi * rotation]])
            turns = angles(system, rotation, geometry.points) / (2 * np.pi)
            self._places = np.column_stack([self._places, turns])
        speeds = velocities(system, motions, geometry.points)
        flat = speeds.reshape(-1, geometry.gdim)
        sizes, axes = np.linalg.eigh(total(system.comm, flat.T @ flat))
        unmoved = geometry.scaled_points @ axes[:, sizes <= 1e-4 * sizes[-1]]
        # Weights that no motion changes, so that what varies across the torus does not cancel.
        across = unmoved @ 0.7 ** np.arange(unmoved.shape[1]) + np.sum(speeds**2, axis=(0, 2))
        self._across = np.exp(3 * (across - len(motions)))

    def grid(self, nodal: Array, slopes: Array) -> tuple[int, ...]:
        """Enough bins for a field's waves, given its slope along each period."""
        weights = self._weights
        mean = total(self._system.comm, weights @ nodal) / self._system.space.volume
        sums = [weights @ np.sum(values**2, axis=1) for values in (nodal - mean, *slopes)]
        size, *steepness = np.sqrt(abs(total(self._system.comm, np.array(sums))))
        waves = np.array(steepness) / (2 * np.pi * (size or np.inf))
        finest = np.sqrt(self._system.space.finest_wave) * self._system.geometry.length
        waves = np.minimum(waves, finest)
        return tuple(int(_BINS_PER_WAVE * (count + 2)) for count in waves)

    @property
    def _weights(self) -> Array:
        return self._system.node_weights

    def spectra(self, nodal: Array, grid: tuple[int, ...]) -> Array:
        """The coefficients of a few signals made from a field, by averaging them over bins."""
        system = self._system
        mean = total(system.comm, self._weights @ nodal) / system.space.volume
        signals = ((nodal - mean) + 0.3 * (nodal - mean) ** 2) * self._across[:, None]
        places = self._places * grid
        sums = np.zeros((signals.shape[1] + 1, np.prod(grid)))
        for corner in itertools.product((0, 1), repeat=len(grid)):
            bins = np.floor(places).astype(int) + corner
            shares = abs(self._weights) * np.prod(1 - abs(places - bins), axis=1)
            flat = np.ravel_multi_index(bins.T, grid, mode="wrap")
            for row, signal in zip(sums, [1.0, *signals.T], strict=True):
                row += np.bincount(flat, shares * signal, len(row))
        weights, *sums = total(system.comm, sums)
        averages = (np.array(sums) / np.maximum(weights, 1e-9 * weights.max())).reshape(-1, *grid)
        spectra = np.fft.fftn(averages, axes=range(1, len(grid) + 1))
        spectra.reshape(len(spectra), -1)[:, 0] = 0.0
        return spectra

    def shifts(self, first: Array, second: Array) -> Array:
        """The likeliest s with second(y + s) = first(y), from the two fields' `spectra`."""
        cross = np.sum(first.conj() * second, axis=0)
        # With all waves weighed alike, a defect counts for more than the pattern around it.
        whitened = cross / (abs(cross) + (_NOISE * abs(cross).max() or 1.0))
        found = []
        for spectrum in (whitened, cross):
            correlation = np.fft.ifftn(spectrum).real
            peaks = correlation == maximum_filter(correlation, 3, mode="wrap")
            best = np.argsort(-correlation[peaks].round(9), kind="stable")[:_PEAKS]
            found += list(np.argwhere(peaks)[best] / cross.shape)
        return np.array(found) @ self.periods


def strongest_waves(spectra: Array, count: int) -> Array:
    """Up to `count` independent waves, as whole numbers of waves along each period."""
    strengths = np.sum(abs(spectra), axis=0)
    shape, waves = np.array(strengths.shape), np.empty((0, strengths.ndim), int)
    for flat in np.argsort(-strengths, axis=None):
        wave = (np.unravel_index(flat, shape) + shape // 2) % shape - shape // 2
        if np.linalg.matrix_rank(longer := np.vstack([waves, wave])) > len(waves):
            waves = longer
        if len(waves) == count:
            break
    return waves


def turns_within_box(waves: Array) -> Array:
    """Whole turns of these waves' phases, one for each shift that the box's periods tell apart."""
    vectors, sides = waves.T, []
    for column in range(len(waves)):  # Euclid's algorithm makes the periods' basis triangular
        while np.count_nonzero(entries := vectors[:, column]) > 1:
            smallest = np.where(entries, abs(entries), np.inf).argmin()
            multiples = entries // entries[smallest]
            multiples[smallest] = 0
            vectors = vectors - np.outer(multiples, vectors[smallest])
        sides.append(int(abs(entries).max()))
        vectors = vectors[entries == 0]
    return np.array(list(itertools.product(*map(range, sides))))
