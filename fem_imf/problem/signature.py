"""A few numbers that tell one field, or one problem, from another on any partition of the mesh."""

from typing import Any

import numpy as np

from fem_imf.algebra.sparse import each
from fem_imf.errors import UndefinedHessian
from fem_imf.parallel import Array, dot, total
from fem_imf.problem.point import Point
from fem_imf.problem.system import System

_WAVES = 0.0, 2.3, 7.9, 29.3  # radians across the domain
_AGREE = 1e-6  # a saved file's nodes may have moved by this share of a cell


def _probes(system: System) -> Array:
    """Smooth functions of position, the same in every component."""
    points = system.geometry.scaled_points
    slants = ((-0.7) ** np.roll(np.arange(points.shape[1]), i) for i in range(len(_WAVES)))
    nodal = (np.cos(k * points @ s + 0.4) for k, s in zip(_WAVES, slants, strict=True))
    return np.array([system.from_nodal(row) for row in nodal])


def of_field(point: Point) -> list[list[float]]:
    """For each component, its size and some of its moments."""
    fields, x = point.system.space.fields, point.x
    rows = [fields.sums(abs(x)), *(fields.sums(x * probe) for probe in _probes(point.system))]
    return np.transpose(rows).tolist()


def of_values(system: System, local: Array) -> list[list[float]]:
    """The number and the size of a function's coefficients, whatever the constraints."""
    owned = local[: system.constraints.owned]
    return [[float(total(system.comm, number))] for number in (len(owned), abs(owned).sum())]


def of_state(point: Point) -> dict[str, Any]:
    """What a state records of its problem, and of the field that this holds for."""
    system = point.system
    return {
        "field": of_values(system, system.following.presentable(point.local)),
        "unknowns": int(system.space.dimension),
        "curvatures": _curvatures(point),
    }


def _curvatures(point: Point) -> list[list[float]]:
    """The Hessian's curvature along each probe in each component, and along all at once.

    These differ even where two energies have the same value, as all have at a field of zero.
    """
    system, fields = point.system, point.system.space.fields
    probes = _probes(system)
    probes = np.vstack(
        [probes, *([fields.only(k, p) for p in probes] for k in range(fields.count))]
    )
    probes = probes[len(_WAVES) * (fields.count == 1) :]
    if not point.finite:
        return []
    try:
        curvatures = total(system.comm, np.sum(probes * each(point.hessian, probes), axis=1))
    except UndefinedHessian:
        return []
    sizes = abs(curvatures) + 100 / _AGREE * point.hessian.round_off(probes)
    return np.column_stack([sizes, curvatures]).tolist()


def agree(saved: list[list[float]], here: list[list[float]]) -> bool:
    """Whether two signatures are the same, beside the size that each row begins with."""
    if np.shape(saved) != np.shape(here) or not len(saved):
        return np.shape(saved) == np.shape(here)
    a, b = np.array(saved), np.array(here)
    return bool(np.all(abs(a - b) <= _AGREE * np.maximum(a, b)[:, :1]))


def fits(point: Point, values: Array, modes: Array) -> bool:
    """Whether saved eigenpairs are this point's, by their Rayleigh quotients."""
    comm, hessian = point.system.comm, point.hessian
    curvatures = dot(comm, modes, each(hessian, modes)).diagonal()
    squares = np.array([point.system.metric.length(mode) ** 2 for mode in modes])
    slack = 100 * (_AGREE * abs(values).max() * squares + hessian.round_off(modes))
    return bool(np.all(abs(curvatures - values * squares) <= slack))
