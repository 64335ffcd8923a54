"""The modes of a Hessian, and which of them belong to symmetries."""

from dataclasses import dataclass

import numpy as np

EPS = np.finfo(float).eps


def _orbit(moves, masses, least):
    """The directions of these moves, orthonormal in `masses`, but for those shorter than √least."""
    moves = np.reshape(moves, (len(moves), masses.size)).T
    squares, mixtures = np.linalg.eigh(moves.T * masses @ moves)
    moving = squares > least
    return moves @ mixtures[:, moving] / np.sqrt(squares[moving])


@dataclass
class Spectrum:
    """The Hessian's eigenpairs on the constrained space, in the norm `Dense.norm`."""

    values: np.ndarray
    vectors: np.ndarray  # columns, over all nodal values
    noise: np.ndarray  # the round-off of each eigenvalue
    symmetric: np.ndarray  # which modes move along a symmetry that the case has by construction
    forces: np.ndarray  # the gradient along each mode
    exact: int  # how many of the symmetry modes the mesh does not pin at all

    @classmethod
    def of(cls, g, h, basis, masses, volume, slides, turns):
        """`slides` are the field's moves under translations, `turns` under exact symmetries."""
        values, vectors = np.linalg.eigh(basis.T @ h @ basis)
        vectors = basis @ vectors
        noise = 100 * EPS * (np.sum(abs(vectors) * (abs(h) @ abs(vectors)), axis=0) + 1)
        orbit = _orbit(slides + turns, masses, 1e-8 * volume)
        overlap = np.sum((orbit.T * masses @ vectors) ** 2, axis=0) / (masses @ vectors**2)
        overlap[abs(values) > 0.05] = 0
        symmetric = np.zeros(len(values), bool)
        symmetric[np.argsort(-overlap)[: orbit.shape[1]]] = True
        symmetric &= overlap > 0.3
        exact = min(_orbit(turns, masses, 1e-4 * volume).shape[1], symmetric.sum())
        return cls(values, vectors, noise, symmetric, g @ vectors, exact)

    @property
    def index(self):
        return int(np.sum(self.values[~self.symmetric] < 0))

    @property
    def gap(self):
        return abs(self.values[~self.symmetric]).min()

    def is_faint(self, modes):
        """Whether the mesh pins these symmetry modes weakly beside all ordinary ones."""
        return bool(np.all(abs(self.values[modes]) <= self.gap / 2 + self.noise[modes]))

    @property
    def nondegenerate(self):
        clear = abs(self.values) > np.maximum(1e-8, 100 * self.noise)
        return bool(np.all(clear | self.symmetric)) and self.is_faint(self.symmetric)
