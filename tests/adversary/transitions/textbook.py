"""Textbook problems: obstacles, many phases, anisotropy, tables and mobilities."""

import itertools

import numpy as np

from adversary.densities import dot
from adversary.transitions import meshes
from adversary.transitions.families import slopes, uniform
from adversary.transitions.model import Model


def _line(dice, low, high, cells):
    return meshes.interval(dice, dice.between(low, high), dice.pick(cells))


def _obstacle(c, u, du, x, m):
    return slopes(du) + (1 - u[0] ** 2) / 2 - (c["field"] + c["tilt"] * x[0]) * u[0]


def double_obstacle(dice):
    c = {"field": dice.between(0.45, 0.75), "tilt": dice.between(-0.02, 0.02)}
    if dice.chance(0.3):
        mesh, power = meshes.rectangle(dice, dice.between(4, 5.5, 2), (9, 9)), 0
    else:
        mesh, power = _line(dice, 5, 9, range(30, 60)), dice.pick([0, 1, 2])
    more = {"power": power, "bounds": (-1.0, 1.0), "estimable": False}
    return Model("a double obstacle", _obstacle, c, *mesh, 1, uniform(-1), uniform(1), **more)


def _pulled(c, u, du, x, m):
    return slopes(du) - (c["load"] * (1 + c["tilt"] * x[0])) * m.exp(u[0])


def contact(dice):
    """A membrane that snaps up onto a ceiling."""
    c = {"load": dice.between(2, 3.2), "tilt": dice.between(-0.1, 0.1)}
    ceiling, mesh = dice.between(5, 6), meshes.interval(dice, 1.0, dice.pick(range(20, 50)))
    ends = uniform(0), lambda x: ceiling * np.minimum(3 * np.sin(np.pi * x), 1)
    more = {"held": [(0, 0.0, "all")], "bounds": (-np.inf, ceiling), "estimable": False}
    return Model("contact", _pulled, c, *mesh, 1, *ends, (3,), **more)


def _pairs(c, u, du, x, m):
    pairs = sum(c[f"w{i}{j}"] * u[i] * u[j] for i, j in itertools.combinations(range(3), 2))
    return 2 * slopes(du) + pairs - (c["gain1"] + c["tilt"] * x[0]) * u[1] - c["gain2"] * u[2]


def three_phases(dice):
    c = {f"w{i}{j}": dice.between(1, 3) for i, j in itertools.combinations(range(3), 2)}
    c |= {"gain1": c["w01"] * dice.between(0.4, 0.7), "gain2": c["w02"] * dice.between(-0.3, 0.2)}
    c["tilt"] = dice.between(0.002, 0.01)
    mesh, ends = _line(dice, 6, 8, range(24, 36)), (uniform(1, 0, 0), uniform(0, 1, 0))
    more = {"bounds": (0.0, np.inf), "simplex": True, "estimable": False}
    return Model("a simplex", _pairs, c, *mesh, 1, *ends, (1,) * 3, **more)


def _grains(c, u, du, x, m):
    squares = [part**2 for part in u]
    overlaps = sum(a * b for a, b in itertools.combinations(squares, 2))
    wells = sum(s**2 / 4 - s / 2 for s in squares) + c["gamma"] * overlaps
    stored = (c["stored"] + c["tilt"] * x[0]) * (3 - 2 * u[0]) * squares[0]
    return slopes(du) + wells + stored - sum(c[f"bias{i}"] * u[i] ** 3 for i in range(1, len(u)))


def grains(dice):
    """A deformed grain recrystallises."""
    c = {"gamma": dice.between(1, 2), "stored": dice.between(0.05, 0.12)}
    c |= {"tilt": dice.between(0.001, 0.004)} | {f"bias{i}": 0.02 / i for i in range(1, 4)}
    mesh, axes = _line(dice, 6, 10, range(10, 16)), np.eye(4)
    return Model("grains", _grains, c, *mesh, 2, uniform(*axes[0]), uniform(*axes[1]), (1,) * 4)


def _well(c, v, x):
    return (v**2 - 1) ** 2 / 4 - (c["field"] + c["tilt"] * sum(x)) * v


def _well_numbers(dice):
    return {"field": dice.between(0.08, 0.2), "tilt": dice.between(0.003, 0.015)}


def _fourfold(c, u, du, x, m):
    a, b = (slope**2 for slope in du[0])
    width = 1 + c["strength"] * (4 * (a**2 + b**2) * m.reciprocal((a + b) ** 2) - 3)
    return width**2 * (a + b) / 2 + _well(c, u[0], x)


def anisotropic(dice):
    c = _well_numbers(dice) | {"strength": dice.between(-0.05, 0.05)}
    mesh, ends = meshes.rectangle(dice, dice.between(4, 5.5, 2), (9, 9)), map(uniform, (-1, 1))
    return Model("fourfold anisotropy", _fourfold, c, *mesh, 1, *ends, estimable=False)


def _from_table(c, u, du, x, m):
    return (
        slopes(du)
        + m.table(lambda v: (v**2 - 1) ** 2 * (3 + v**2) / 16, u[0])
        - (c["field"] + c["tilt"] * x[0]) * u[0]
    )


def table(dice):
    mesh, ends = _line(dice, 5, 10, range(16, 30)), map(uniform, (-1, 1))
    return Model("a table", _from_table, _well_numbers(dice), *mesh, 2, *ends)


def _double_well(c, u, du, x, m):
    return dot(du[0], du[0]) / 2 + _well(c, u[0], x)


def mobility(dice):
    dip, slope = dice.between(0.1, 0.6), dice.between(0, 1)
    mesh, ends = _line(dice, 5, 10, range(16, 30)), map(uniform, (-1, 1))
    more = {"mobility": lambda v, x: (1 + dip * (v**2 - 2) * v**2) * (1 + slope * x[0])}
    return Model("a double well", _double_well, _well_numbers(dice), *mesh, 2, *ends, **more)


FAMILIES = {
    "bounds": [double_obstacle, contact],
    "many phases": [three_phases, grains],
    "anisotropy": [anisotropic],
    "table or mobility": [table, mobility],
}
