"""A preconditioned string between two fields, good enough to give guesses for its saddles."""

from dataclasses import replace

import numpy as np

from fem_imf.algebra.inverse import Factors, Inverse
from fem_imf.algebra.shifted import convexify
from fem_imf.parallel import Array, dot, total
from fem_imf.problem.point import Point
from fem_imf.problem.scale import Scale
from fem_imf.relaxation import ConvexPart
from fem_imf.tracker import ModeTracker
from fem_imf.ways.nuclei import Blend

_IMAGES, _SWEEPS, _BENDS = 15, 60, 3


def summits(a: Point, b: Point, seed: int) -> list[tuple[Point, Array]]:
    """The local maxima along a relaxed path between two minima, the highest first, with tangents.

    Args:
        a: One end.
        b: The other.
        seed: Chooses how the straight path is bent to begin with. Unbent, it would keep any
            symmetry that the ends share, and run over a saddle of higher index.
    """
    system = a.system
    scale, fields = a.scale, system.space.fields
    distances = fields.peaks(b.x - a.x)
    # A field that is the same at both ends is bent as much as the others, beside its amplitude.
    units = np.where(distances > 0.01 * scale.amplitudes, distances, scale.amplitudes)
    places = np.linspace(0, 1, _IMAGES)
    hessian = replace(a.hessian, tangent=None)  # each image has constraints of its own
    convex, _ = convexify(hessian, 0.5 * scale.stiffness, scale.metric)
    with convex:
        bend = 0.1 * fields.spread(units) * system.wave
        if seed:
            bend = system.soft_noise(convex, scale.metric, range(seed, seed + 1))[0]
            bend = 0.3 / fields.relative(scale.trimmed(bend), units) * scale.trimmed(bend)
        images = [a, *map(Blend(a, b.x), places[1:-1]), b]
        if system.manifold.curved and not all(image.finite for image in images):
            return []
        weights = np.sin(np.pi * places)
        for _ in range(_BENDS):
            images = _relax(_bent(images, np.outer(weights, bend)), convex, scale, units)
            top = max(range(1, _IMAGES - 1), key=lambda i: images[i].energy)
            sideways = _off_the_ridge(images[top], images[top + 1].x - images[top - 1].x)
            if sideways is None:
                break
            bend = 0.2 / fields.relative(sideways, units) * sideways
            weights = np.exp(-(((places - places[top]) / 0.2) ** 2))
    energies = np.array([image.energy for image in images])
    tops = [
        (images[i], images[i + 1].x - images[i - 1].x)
        for i in range(1, _IMAGES - 1)
        if energies[i] == energies[i - 1 : i + 2].max()
    ]
    # Each end is a minimum, so if its neighbour is lower a small barrier hides between them.
    for end, neighbour in (images[:2], images[:-3:-1]):
        if neighbour.energy < end.energy:
            samples = (end.moved(0.8**k * (neighbour.x - end.x)) for k in range(1, 30))
            tops.append((max(samples, key=lambda point: point.energy), neighbour.x - end.x))
    return sorted(tops, key=lambda top: -top[0].energy)


def _bent(images: list[Point], shifts: Array) -> list[Point]:
    """The inner images shifted, wherever the energy is then defined."""
    inner = [(image.moved(shift), image) for image, shift in zip(images, shifts, strict=True)][1:-1]
    return [images[0], *(moved if moved.finite else image for moved, image in inner), images[-1]]


def _off_the_ridge(top: Point, tangent: Array) -> Array | None:
    """A way down across the string, if its top has a second unstable mode."""
    system, scale = top.system, top.scale
    if system.space.dimension < 2:
        return None
    with Factors() as factors:
        tracker = ModeTracker(system, 2, ConvexPart(factors))
        pairs = tracker.update(top, scale, np.empty((0, len(tangent))), 0.03)
    top.forget_hessian()
    if pairs.values[1] > -0.05 * abs(pairs.values[0]):
        return None
    first, second = dot(system.comm, pairs.vectors, scale.metric(tangent))
    sideways = first * pairs.vectors[1] - second * pairs.vectors[0]
    return scale.trimmed(sideways) if first or second else None


def _relax(images: list[Point], convex: Inverse, scale: Scale, units: Array) -> list[Point]:
    """Move each inner image downhill, and spread them evenly again, until the top settles."""
    comm, fields, limit = images[0].system.comm, images[0].system.space.fields, 0.1
    lengths = np.ones(len(images))
    profiles: list[Array] = []
    for _ in range(_SWEEPS):
        moved = list(images)
        for i in range(1, len(images) - 1):
            inverse = images[i].tangent.adopt_inverse(convex)
            step = -inverse(images[i].gradient)
            tangent = images[i + 1].x - images[i - 1].x
            weighted = scale.metric(tangent)
            # Take out the part along the string, in such a way that the step stays downhill.
            response = inverse(weighted)
            step -= dot(comm, weighted, step) / (dot(comm, weighted, response) or 1.0) * response
            lengths[i] = min(lengths[i], limit / (fields.relative(step, units) or limit))
            trial = images[i].moved(lengths[i] * step)
            better = trial.energy < images[i].energy
            moved[i] = trial if better else images[i]
            lengths[i] = min(lengths[i] * (1.3 if better else 0.4), 20.0)
        images = _respace(moved, units)
        profiles.append(np.array([image.energy for image in images]))
        if len(profiles) > 10 and abs(profiles[-1] - profiles[-6]).max() < 0.01 * np.ptp(
            profiles[-1]
        ):
            break
    return images


def _respace(images: list[Point], units: Array) -> list[Point]:
    """As many images, at equal L² distances along the polygon through the given ones."""
    space = images[0].system.space
    chords = np.diff([image.x for image in images], axis=0)
    lengths = np.sqrt(
        total(space.comm, (chords / space.fields.spread(units)) ** 2 @ space.diagonal)
    )
    arc = np.concatenate([[0.0], np.cumsum(lengths)])
    places = np.interp(np.linspace(0, arc[-1], len(images))[1:-1], arc, np.arange(len(images)))
    inner = [images[int(place)].moved(place % 1 * chords[int(place)]) for place in places]
    return [images[0], *inner, images[-1]]
