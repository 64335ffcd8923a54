"""What a field keeps as it moves along its symmetry orbit, and how large that orbit is."""

import itertools
from collections.abc import Iterator

import numpy as np

from fem_imf.algebra.sparse import each
from fem_imf.errors import InputError
from fem_imf.parallel import Array, dot, peak, total
from fem_imf.problem.motions import turns, velocities
from fem_imf.problem.periodic import is_translation
from fem_imf.problem.point import Point
from fem_imf.problem.problem import Problem
from fem_imf.problem.system import System


def _by_node(system: System, local: Array) -> Array:
    return local.reshape(-1, system.space.layout.components)


def _average(system: System, nodal: Array) -> Array:
    """The mean over the domain of each column of nodal values."""
    weights = _by_node(system, system.weights)[:, 0]
    sums = total(system.comm, np.append(weights @ nodal, weights.sum()))
    return sums[:-1] / sums[-1]


def _fluctuation(point: Point) -> tuple[Array, Array, float]:
    """The field less its mean and scaled to unit size; that mean; and that size."""
    values = _by_node(point.system, point.system.local(point.x))
    mean = _average(point.system, values)
    size = float(np.sqrt(abs(_average(point.system, (values - mean) ** 2).sum())))
    return (values - mean) / (size or 1.0), mean, size


def _unmoved_coordinates(system: System, motions: Array) -> Array:
    """The nodes' coordinates along the directions in which no motion goes."""
    speeds = velocities(system, motions, system.geometry.points).reshape(-1, system.geometry.gdim)
    values, axes = np.linalg.eigh(total(system.comm, speeds.T @ speeds))
    return system.geometry.scaled_points @ axes[:, values <= 1e-4 * values[-1]]


def are_copies(problem: Problem, a: Point, b: Point) -> bool:
    """Whether moments that the continuous symmetries leave alone agree between two fields."""
    size = max(a.scale.amplitude, a.variation)
    if not problem.symmetries.has_named:
        first, second = (_fingerprint(problem, point, size) for point in (a, b))
        return np.allclose(first, second, rtol=0.01, atol=0.01)
    # What a named symmetry leaves alone is not known, so watch which moments vary along its orbit.
    system = problem.system
    size = max(size, peak(system.comm, a.x))
    steepest = max(peak(system.comm, slope) for slope in _slopes(problem, a.x))
    units = size, max(steepest, size / system.geometry.length)
    moments = np.array([_low_moments(problem, x, *units) for x in _orbit(problem, a.x, size)])
    _, spreads, axes = np.linalg.svd(moments - moments[0], full_matrices=False)
    varying, difference = axes[spreads > 0.02], _low_moments(problem, b.x, *units) - moments[0]
    return bool(abs(difference - varying.T @ (varying @ difference)).max() < 0.005)


def _orbit(problem: Problem, x: Array, size: float) -> Iterator[Array]:
    """A field, and copies along a seeded walk under the named symmetries, by Runge–Kutta steps."""
    named, rng = problem.symmetries.named, np.random.default_rng(0)
    speeds = np.array([peak(problem.system.comm, change) for change in named(x)])
    yield x
    for _ in range(6):
        mix = 0.15 * size * rng.uniform(0.3, 1, len(speeds)) / np.maximum(speeds, 1e-2 * size)
        mix *= rng.choice([-1, 1], len(mix)) / len(mix) if len(mix) > 1 else 1
        for _ in range(10):
            stages = [mix @ named(x)]
            for fraction in (0.5, 0.5, 1.0):
                stages.append(mix @ named(x + fraction * stages[-1]))
            x = x + np.array([1, 2, 2, 1]) / 6 @ np.array(stages)
            yield x


def _slopes(problem: Problem, x: Array) -> list[Array]:
    return [_derivative(problem, x, axis) for axis in np.eye(problem.system.geometry.gdim)]


def _low_moments(problem: Problem, x: Array, size: float, steepness: float) -> Array:
    """Means of products of two components or slopes, which no translation changes."""
    system = problem.system
    u = _by_node(system, system.local(x)) / size
    slopes = [_by_node(system, system.constraints.free.expand(s)) for s in _slopes(problem, x)]
    slope, squares = np.hstack(slopes) / steepness, np.sum(u**2, axis=1, keepdims=True)
    columns = [u, squares**2, np.sum(slope**2, axis=1, keepdims=True)]
    motions = problem.symmetries.motions(x)
    places = _unmoved_coordinates(system, motions)
    others = np.hstack([u, places] if turns(motions) else [u, places, slope])
    columns += [others * component[:, None] for component in u.T]
    return _average(system, np.hstack([*columns, 10 * squares * places]))


def _fingerprint(problem: Problem, point: Point, amplitude: float) -> Array:
    """Moments of order one that agree between copies of a field under the rigid motions.

    Odd moments and moments of the derivatives tell apart a field, its negative, its mirror image
    and its quarter turn, unless a continuous symmetry joins them.
    """
    system = point.system
    motions = problem.symmetries.motions(point.x)
    u, mean, size = _fluctuation(point)
    columns = [u**2, u**3, u**4]
    for coordinate in _unmoved_coordinates(system, motions).T:
        columns += [u * coordinate[:, None], u**2 * coordinate[:, None]]
    slopes = [problem.symmetries.transport(point.x, motion) for motion in motions]
    nodal = np.array([_by_node(system, system.constraints.free.expand(s)) for s in slopes])
    pairs = itertools.product(nodal, repeat=2)
    gram = _average(system, np.column_stack([np.sum(a * b, axis=1) for a, b in pairs]))
    gram = gram.reshape(len(motions), len(motions))
    unit = np.trace(gram) or 1.0
    if len(motions) > 2 and turns(motions):  # the motions do not commute
        shape = np.linalg.eigvalsh(gram)
    else:
        shape = gram.ravel()
        columns += [slope**3 / (3 * unit**1.5) for slope in nodal]
    moments = _average(system, np.hstack(columns))
    return np.concatenate([mean / amplitude, [size / amplitude], shape / unit, moments])


def orbit_volume(problem: Problem, point: Point, zero_modes: int) -> float:
    """The volume, in the problem's metric, of the set of distinct translates of a field."""
    if not zero_modes:
        return 1.0
    system, gdim = point.system, point.system.geometry.gdim
    motions = problem.symmetries.motions(point.x)
    drifts = motions[:, :, -1]
    periods = np.empty((0, gdim))
    for matrix in filter(is_translation, system.constraints.periodic.maps):
        period, longer = matrix[:-1, -1], np.vstack([periods, matrix[:-1, -1]])
        allowed = np.linalg.norm(drifts @ period) > 0.999 * np.linalg.norm(period)
        if allowed and np.linalg.matrix_rank(longer, rtol=1e-6) > len(periods):
            periods = longer
    waves = _wave_lattice(problem, point, periods, motions) if len(periods) else periods
    if len(waves) != zero_modes:
        raise InputError(
            "The prefactor takes in the zero modes of periodic translations only, and this state "
            "has others. Remove that symmetry, for instance by meshing a sector of the domain."
        )
    # A shift by one of these turns the phase of one of the field's basic waves once round.
    shifts = 2 * np.pi * np.linalg.pinv(waves).T
    tangents = np.array([_derivative(problem, point.x, shift) for shift in shifts])
    return float(np.sqrt(np.linalg.det(dot(system.comm, tangents, each(system.gram, tangents)))))


def _derivative(problem: Problem, x: Array, shift: Array) -> Array:
    motion = np.column_stack([np.zeros((len(shift), len(shift))), shift])
    return problem.symmetries.transport(x, motion)


def _wave_lattice(problem: Problem, point: Point, periods: Array, motions: Array) -> Array:
    """A basis of the wave vectors in a field. A pattern that repeats has fewer than its box."""
    system, comm = point.system, point.system.comm
    u, _, size = _fluctuation(point)
    signal = u @ 0.7 ** np.arange(u.shape[1])
    across = _unmoved_coordinates(system, motions)
    signal = (signal + 0.3 * signal**2) * np.exp(3 * across @ 0.7 ** np.arange(across.shape[1]))
    weights = _by_node(system, system.weights)[:, 0]
    signal = weights * (signal - _average(system, signal[:, None]))
    duals = 2 * np.pi * np.linalg.pinv(periods).T
    orders = []
    for period in periods:  # up to twice the mean number of waves in a period
        slope = _by_node(
            system, system.constraints.free.expand(_derivative(problem, point.x, period))
        )
        most = int(np.sqrt(abs(_average(system, slope**2).sum())) / (np.pi * size)) + 2
        orders.append(np.arange(-min(most, 40), min(most, 40) + 1))
    phases = system.geometry.points @ duals.T
    last = np.exp(1j * np.outer(phases[:, -1], orders[-1]))
    local = np.array(
        [(signal * np.exp(1j * phases[:, :-1] @ n)) @ last for n in itertools.product(*orders[:-1])]
    ).ravel()
    strength = np.hypot(*total(comm, np.array([local.real, local.imag])))
    present = np.array(list(itertools.product(*orders)))[strength > 0.02 * strength.max()]
    return _integer_basis(present) @ duals


def _integer_basis(vectors: Array) -> Array:
    """A basis of the lattice that integer vectors generate, by Euclid's algorithm."""
    basis = []
    for column in range(vectors.shape[1]):
        while (entries := vectors[:, column]).any():
            smallest = np.where(entries, abs(entries), np.inf).argmin()
            pivot = vectors[smallest]
            vectors = vectors - np.outer(entries // pivot[column], pivot)
            if not vectors[:, column].any():
                basis.append(pivot)
            else:
                vectors[smallest] = pivot
    return np.reshape(basis, (len(basis), vectors.shape[1]))
