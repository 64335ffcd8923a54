"""The string method for a minimum energy path, converged only far enough to give guesses.

Each sweep moves the images by a preconditioned gradient step normal to the string, and then
reparametrises it by arc length.

Source: the abstract of Samanta and E, "Modified string method for finding minimum energy path".
"""

import itertools

import numpy as np

from fem_imf.guesses.blend import Blend
from fem_imf.linalg.inverses import Factors, Inverse
from fem_imf.linalg.shifted import convexify
from fem_imf.parallel import Array, dot, total
from fem_imf.points.point import Point
from fem_imf.points.scale import Scale
from fem_imf.solvers.mode_tracking import ModeTracker
from fem_imf.solvers.shifted_hessian import ShiftedHessian


class _String:
    """Parameters of the string method."""

    images, max_sweeps = 15, 60
    max_bends = 3  # perturbations, to leave a path over a saddle of higher index


def polygon(corners: list[Point]) -> list[Point]:
    """Images along the interpolants from each corner to the next."""
    count = max(-(-(_String.images - 1) // (len(corners) - 1)), 2)
    places, images = np.linspace(0, 1, count + 1)[1:-1], corners[:1]
    for a, b in itertools.pairwise(corners):
        images += [*map(Blend(a, b.x), places), b]
    return images


def string_maxima(images: list[Point], seed: int) -> list[tuple[Point, Array]]:
    """The local maxima along a relaxed path between two minima, the highest first, with tangents.

    Args:
        images: The first path, with its two ends.
        seed: Chooses how that path is bent to begin with. Unbent, it would keep any
            symmetry that the ends share, and run over a saddle of higher index.
    """
    a, b = images[0], images[-1]
    system, scale, fields = a.system, a.scale, a.system.space.fields
    distances = fields.peaks(b.x - a.x)
    # A field that is the same at both ends is bent as much as the others, for its amplitude.
    units = np.where(distances > 0.01 * scale.amplitudes, distances, scale.amplitudes)
    places = np.linspace(0, 1, len(images))
    hessian = a.hessian.projected(None)  # each image has constraints of its own
    convex, _ = convexify(hessian, 0.5 * scale.stiffness, scale.metric)
    with convex:
        bend = 0.1 * fields.spread(units) * system.probes.wave
        if seed:
            bend = system.probes.soft_noise(convex, scale.metric, range(seed, seed + 1))[0]
            bend = 0.3 / fields.relative(scale.trimmed(bend), units) * scale.trimmed(bend)
        if system.manifold.curved and not all(image.finite for image in images):
            return []
        weights = np.sin(np.pi * places)
        for _ in range(_String.max_bends):
            images = _relax(_bent(images, np.outer(weights, bend)), convex, scale, units)
            top = max(range(1, len(images) - 1), key=lambda i: images[i].energy)
            normal = _unstable_normal(images[top], images[top + 1].x - images[top - 1].x)
            if normal is None:
                break
            bend = 0.2 / fields.relative(normal, units) * normal
            weights = np.exp(-(((places - places[top]) / 0.2) ** 2))
    return path_maxima(images)


def path_maxima(images: list[Point]) -> list[tuple[Point, Array]]:
    """The local maxima along a path between two minima, the highest first, with tangents."""
    energies = np.array([image.energy for image in images])
    tops = [
        (images[i], images[i + 1].x - images[i - 1].x)
        for i in range(1, len(images) - 1)
        if energies[i] == energies[i - 1 : i + 2].max()
    ]
    # Each end is a minimum, so if its neighbour is lower a small barrier hides between them.
    for end, neighbour in (images[:2], images[:-3:-1]):
        if neighbour.energy < end.energy:
            samples = (end.retract(0.8**k * (neighbour.x - end.x)) for k in range(1, 30))
            tops.append((max(samples, key=lambda point: point.energy), neighbour.x - end.x))
    return sorted(tops, key=lambda top: -top[0].energy)


def _bent(images: list[Point], shifts: Array) -> list[Point]:
    """The inner images shifted, wherever the energy is then defined."""
    pairs = [(image.retract(shift), image) for image, shift in zip(images, shifts, strict=True)]
    inner = (moved if moved.finite else image for moved, image in pairs[1:-1])
    return [images[0], *inner, images[-1]]


def _unstable_normal(top: Point, tangent: Array) -> Array | None:
    """A descent direction normal to the string, if its highest image has two unstable modes."""
    system, scale = top.system, top.scale
    if top.tangent.dimension < 2:
        return None
    with Factors() as factors:
        tracker = ModeTracker(system, 2, ShiftedHessian(factors))
        pairs = tracker.update(top, scale, np.empty((0, len(tangent))), 0.03)
    top.forget_hessian()
    if pairs.values[1] > -0.05 * abs(pairs.values[0]):
        return None
    first, second = dot(system.comm, pairs.vectors, scale.metric(tangent))
    normal = first * pairs.vectors[1] - second * pairs.vectors[0]
    return scale.trimmed(normal) if first or second else None


def _relax(images: list[Point], convex: Inverse, scale: Scale, units: Array) -> list[Point]:
    """Alternate descent steps and reparametrisation, until the energy profile settles."""
    comm, fields, limit = images[0].system.comm, images[0].system.space.fields, 0.1
    lengths = np.ones(len(images))
    profiles: list[Array] = []
    for _ in range(_String.max_sweeps):
        moved = list(images)
        for i in range(1, len(images) - 1):
            inverse = images[i].tangent.transport_inverse(convex)
            step = -inverse(images[i].gradient)
            tangent = images[i + 1].x - images[i - 1].x
            weighted = scale.metric(tangent)
            # Project out the tangent in the preconditioner's metric, so that the step descends.
            response = inverse(weighted)
            step -= dot(comm, weighted, step) / (dot(comm, weighted, response) or 1.0) * response
            lengths[i] = min(lengths[i], limit / (fields.relative(step, units) or limit))
            trial = images[i].retract(lengths[i] * step)
            better = trial.energy < images[i].energy
            moved[i] = trial if better else images[i]
            lengths[i] = min(lengths[i] * (1.3 if better else 0.4), 20.0)
        images = _reparametrize(moved, units)
        profiles.append(energies := np.array([image.energy for image in images]))
        if len(profiles) > 10 and abs(energies - profiles[-6]).max() < 0.01 * np.ptp(energies):
            break
    return images


def _reparametrize(images: list[Point], units: Array) -> list[Point]:
    """Reparametrise: as many images, at equal L² distances along the polygon through them."""
    space = images[0].system.space
    chords = np.diff([image.x for image in images], axis=0)
    squares = total(space.comm, (chords / space.fields.spread(units)) ** 2 @ space.diagonal)
    arc = np.concatenate([[0.0], np.cumsum(np.sqrt(squares))])
    places = np.interp(np.linspace(0, arc[-1], len(images))[1:-1], arc, np.arange(len(images)))
    inner = [images[int(place)].retract(place % 1 * chords[int(place)]) for place in places]
    return [images[0], *inner, images[-1]]
