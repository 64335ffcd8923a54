"""Finds the rigid motions that map a domain to itself, and whether its vertices prove them.

A motion is a velocity field ξ(y) = Ω y + a in scaled coordinates y, held as the matrix [Ω a].
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation

from fem_imf.parallel import Array, peak, total
from fem_imf.problem.geometry import Patches
from fem_imf.problem.system import System

#: Vertices within the first fraction of the domain's size prove a shape; beyond the second they
#: refute it. In between, they may have been written to a file with few digits.
_PROVEN, _REFUTED = 1e-10, 1e-5


@dataclass(frozen=True)
class Motions:
    """A basis of rigid motions, and whether the mesh's vertices prove that they fit the domain."""

    matrices: Array
    proven: bool


def velocities(system: System, motions: Array, points: Array) -> Array:
    """Each motion's velocity at the points, with shape (motions, *points.shape)."""
    scaled = (points - system.geometry.centre) / system.geometry.length
    homogeneous = np.concatenate([scaled, np.ones((*scaled.shape[:-1], 1))], axis=-1)
    return np.einsum("mij,...j->m...i", motions, homogeneous)


def turns(motions: Array) -> bool:
    """Whether any of the motions is more than a translation."""
    return bool(np.abs(motions[:, :, :-1]).max(initial=0.0) > 1e-6)


def angles(system: System, rotation: Array, points: Array) -> Array:
    """The angle of each point about a rotation's axis, which that rotation makes grow."""
    spin, geometry = rotation[:, :-1], system.geometry
    arms = (points - geometry.centre) / geometry.length + np.linalg.pinv(spin, 1e-6) @ rotation[
        :, -1
    ]
    first = spin @ (0.7 ** np.arange(len(spin)))
    second = spin @ first / np.linalg.norm(spin, 2)
    return np.arctan2(arms @ second, arms @ first)


def finite_motion(motion: Array) -> Array:
    """The homogeneous matrix, in scaled coordinates, of following a motion for unit time."""
    return scipy.linalg.expm(np.vstack([motion, np.zeros(motion.shape[1])]))


def generating_motion(matrix: Array, motions: Array) -> Array:
    """A combination of the motions that turns as a homogeneous matrix does."""
    gdim, turn = len(matrix) - 1, np.eye(3)
    turn[:gdim, :gdim] = matrix[:-1, :-1]
    spin = np.cross(np.eye(3), Rotation.from_matrix(turn).as_rotvec())[:gdim, :gdim]
    rotations = unit_rotations(motions)
    return np.tensordot(np.einsum("mij,ij->m", rotations[:, :, :-1], spin) / 2, rotations, 1)


def unit_rotations(motions: Array) -> Array:
    """The rotations among some motions, about orthogonal axes and by one radian in unit time."""
    spins = motions[:, :, :-1].reshape(len(motions), (motions.shape[2] - 1) ** 2)
    axes, sizes, _ = np.linalg.svd(spins / np.sqrt(2), full_matrices=False)
    return np.tensordot((axes[:, sizes > 1e-6] / sizes[sizes > 1e-6]).T, motions, 1)


def scaled_map(system: System, matrix: Array) -> Array:
    """A homogeneous matrix, in scaled coordinates."""
    geometry, scaled = system.geometry, matrix.copy()
    scaled[:-1, -1] = (matrix[:-1] @ [*geometry.centre, 1] - geometry.centre) / geometry.length
    return scaled


def where_small(motions: Array, gram: Array, bound: float) -> Array:
    """The combinations of motions on which a quadratic form is below a bound."""
    values, vectors = np.linalg.eigh(gram)
    return np.tensordot(vectors[:, values <= bound].T, motions, axes=1)


def rotations_beyond(motions: Array, known: Array) -> Array:
    """A basis of the rotations among some motions that are orthogonal to the `known` ones."""
    overlaps = np.einsum("aij,bij->ab", motions, known)
    return unit_rotations(where_small(motions, overlaps @ overlaps.T, 1e-12))


def domain_motions(system: System) -> Motions:
    """The motions that slide along every wall and commute with the periodic maps."""
    geometry, gdim = system.geometry, system.geometry.gdim
    unit = np.eye(gdim, gdim + 1)
    motions = [np.outer(e, np.eye(gdim + 1)[gdim]) for e in np.eye(gdim)]
    for i, j in itertools.combinations(range(gdim), 2):
        motions.append(np.outer(unit[i, :gdim], unit[j]) - np.outer(unit[j, :gdim], unit[i]))
    basis = np.array(motions)
    for matrix in system.constraints.periodic.maps:
        commutators = basis @ scaled_map(system, matrix) - matrix[:-1, :-1] @ basis
        defects = commutators.reshape(len(basis), unit.size)
        basis = where_small(basis, defects @ defects.T, 1e-10)
    groups = [system.constraints.walls, *geometry.surface()]
    means = np.hstack([_crossing(system, basis, patches).mean(axis=2) for patches in groups])
    found = where_small(basis, total(system.comm, means @ means.T), np.inf)
    found = found[[_slides(system, motion, groups) for motion in found]]
    if gdim == 3 and turns(found):
        if _out_of_round(system, groups) < _REFUTED:
            return Motions(found, _out_of_round(system, groups) < _PROVEN)
        # Only a sphere turns about two axes. Flat patches of another surface of revolution look
        # the same as those of a slightly oval one, so its vertices prove nothing.
        return Motions(found[:1] if len(found) == 3 else found, False)
    misfits = np.array([_misfit(system, motion, groups) for motion in found])
    kept = misfits < _REFUTED
    return Motions(found[kept], bool(np.all(misfits[kept] < _PROVEN)))


def _crossing(system: System, motions: Array, patches: Patches) -> Array:
    """The speed across each patch at each of its corners."""
    return np.einsum("mfvi,fi->mfv", velocities(system, motions, patches.corners), patches.normals)


def _slides(system: System, motion: Array, groups: list[Patches]) -> bool:
    """Flat patches inscribed in a curved wall are crossed at their ends, but hardly on average."""
    turn = np.linalg.norm(motion[:, :-1], 2) / system.geometry.length
    sums = np.zeros(4)
    for patches in groups:
        across = _crossing(system, motion[None], patches)[0]
        mean = across.mean(axis=1)
        slack = 0.5 if patches.corners.shape[1] > 2 else 0.01
        sums += [
            np.sum(abs(mean) > slack * turn * patches.sizes + _REFUTED),
            np.sum(mean**2 - 3 * across.var(axis=1) - _REFUTED**2),
            np.sum(across**2),
            np.sum(velocities(system, motion[None], patches.corners) ** 2),
        ]
    outliers, excess, normal, speed = total(system.comm, sums)
    return outliers == 0 and excess <= 0 and normal <= 0.1 * speed


def _misfit(system: System, motion: Array, groups: list[Patches]) -> float:
    """The mean speed across a patch. It vanishes on a plane, and on a chord of a circle."""
    means = [_crossing(system, motion[None], patches).mean(axis=2).ravel() for patches in groups]
    return peak(system.comm, np.concatenate(means))


def _out_of_round(system: System, groups: list[Patches]) -> float:
    """How far the corners of a patch are from having one distance to one centre."""
    geometry, rows = system.geometry, []
    for patches in groups:
        y = (patches.corners - geometry.centre) / geometry.length
        terms = np.concatenate([y, np.sum(y**2, axis=2, keepdims=True)], axis=2)
        rows.append((terms - terms.mean(axis=1, keepdims=True)).reshape(-1, 4))
    terms = np.vstack(rows)
    sphere = np.linalg.eigh(total(system.comm, terms.T @ terms))[1][:, 0]
    return peak(system.comm, terms @ sphere) / peak(system.comm, terms)
