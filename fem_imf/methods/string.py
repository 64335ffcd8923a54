"""A preconditioned string between two fields, good enough to give guesses for its saddles."""

import numpy as np

from fem_imf.algebra.inverse import Inverse
from fem_imf.algebra.shifted import convexify
from fem_imf.algebra.space import L2
from fem_imf.methods.starts import nucleus
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.point import Point
from fem_imf.relaxation import ConvexPart
from fem_imf.spectrum.tracker import ModeTracker

_IMAGES, _SWEEPS, _BENDS = 15, 60, 3


def summits(a: Point, b: Point, seed: int) -> list[Point]:
    """The local maxima along a relaxed path between two minima, the highest first.

    Args:
        a: One end.
        b: The other.
        seed: Chooses how the straight path is bent to begin with. Unbent, it would keep any
            symmetry that the ends share, and run over a saddle of higher index.
    """
    system, comm = a.system, a.system.comm
    distance = peak(comm, b.x - a.x)
    places = np.linspace(0, 1, _IMAGES)
    convex, _ = convexify(a.hessian, 0.5 * a.scale.stiffness)
    with convex:
        bend = 0.1 * system.wave
        if seed:  # a nucleus of the end state within the start
            bend = nucleus(a, seed - 1, convex)
            bend *= np.copysign(
                0.3 / peak(comm, bend), dot(comm, system.space.mass(bend), b.x - a.x)
            )
        images = [a, *(a.moved(place * (b.x - a.x)) for place in places[1:-1]), b]
        weights = np.sin(np.pi * places)
        for _ in range(_BENDS):
            images = _relax(_bent(images, np.outer(distance * weights, bend)), convex)
            top = max(range(1, _IMAGES - 1), key=lambda i: images[i].energy)
            sideways = _off_the_ridge(images[top], images[top + 1].x - images[top - 1].x)
            if sideways is None:
                break
            bend, weights = 0.2 * sideways, np.exp(-(((places - places[top]) / 0.2) ** 2))
    energies = np.array([image.energy for image in images])
    tops = [
        images[i] for i in range(1, _IMAGES - 1) if energies[i] == energies[i - 1 : i + 2].max()
    ]
    # Each end is a minimum, so if its neighbour is lower a small barrier hides between them.
    for end, neighbour in (images[:2], images[:-3:-1]):
        if neighbour.energy < end.energy:
            samples = (end.moved(0.8**k * (neighbour.x - end.x)) for k in range(1, 30))
            tops.append(max(samples, key=lambda point: point.energy))
    return sorted(tops, key=lambda point: -point.energy)


def _bent(images: list[Point], shifts: Array) -> list[Point]:
    """The inner images shifted, wherever the energy is then defined."""
    inner = [(image.moved(shift), image) for image, shift in zip(images, shifts, strict=True)][1:-1]
    return [images[0], *(moved if moved.finite else image for moved, image in inner), images[-1]]


def _off_the_ridge(top: Point, tangent: Array) -> Array | None:
    """A way down across the string, with its peak at one, if its top has a second unstable mode."""
    system, convex = top.system, ConvexPart()
    if system.space.dimension < 2:
        return None
    tracker = ModeTracker(system, 2, L2, convex)
    pairs = tracker.update(top, top.scale, np.empty((0, len(tangent))), 0.03)
    convex.release()
    top.forget_hessian()
    if pairs.values[1] > -0.05 * abs(pairs.values[0]):
        return None
    first, second = dot(system.comm, pairs.vectors, system.space.mass(tangent))
    sideways = first * pairs.vectors[1] - second * pairs.vectors[0]
    size = peak(system.comm, sideways)
    return sideways / size if size else None


def _relax(images: list[Point], convex: Inverse) -> list[Point]:
    """Move each inner image downhill, and spread them evenly again, until the top settles."""
    comm = images[0].system.comm
    limit = 0.1 * peak(comm, images[-1].x - images[0].x)
    lengths = np.ones(len(images))
    profiles: list[Array] = []
    for _ in range(_SWEEPS):
        moved = list(images)
        for i in range(1, len(images) - 1):
            step = -convex(images[i].gradient)
            tangent = images[i + 1].x - images[i - 1].x
            weighted = images[i].system.space.mass(tangent)
            # Take out the part along the string, in such a way that the step stays downhill.
            response = convex(weighted)
            step -= dot(comm, weighted, step) / dot(comm, weighted, response) * response
            lengths[i] = min(lengths[i], limit / (peak(comm, step) or limit))
            trial = images[i].moved(lengths[i] * step)
            better = trial.energy < images[i].energy
            moved[i] = trial if better else images[i]
            lengths[i] = min(lengths[i] * (1.3 if better else 0.4), 20.0)
        images = _respace(moved)
        profiles.append(np.array([image.energy for image in images]))
        if len(profiles) > 10 and abs(profiles[-1] - profiles[-6]).max() < 0.01 * np.ptp(
            profiles[-1]
        ):
            break
    return images


def _respace(images: list[Point]) -> list[Point]:
    """As many images, at equal L² distances along the polygon through the given ones."""
    space = images[0].system.space
    chords = np.diff([image.x for image in images], axis=0)
    lengths = np.sqrt(total(space.comm, chords**2 @ space.diagonal))
    arc = np.concatenate([[0.0], np.cumsum(lengths)])
    places = np.interp(np.linspace(0, arc[-1], len(images))[1:-1], arc, np.arange(len(images)))
    inner = [images[int(place)].moved(place % 1 * chords[int(place)]) for place in places]
    return [images[0], *inner, images[-1]]
