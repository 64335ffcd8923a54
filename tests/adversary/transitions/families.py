"""Draws a problem from a seed. Each density is in arithmetic that both UFL and jets understand."""

from dataclasses import replace

import numpy as np

from adversary.densities import dot
from adversary.generator import Dice
from adversary.transitions import meshes
from adversary.transitions.model import Model


def uniform(*values):
    return lambda x: np.outer(values, np.ones(x.shape[1]))


def slopes(du):
    return sum(dot(row, row) for row in du) / 2


def _box(dice, side):
    """An interval, a radius or a rectangle with zero on its walls, and a bump on it."""
    if dice.chance(0.3):
        sides = side * np.array([1, dice.between(0.8, 1.2)])
        mesh, held, power = meshes.rectangle(dice, sides, (7, 7)), "all", 0
        bump = lambda x: np.prod(np.sin(np.pi * x / sides[:, None]), axis=0)[None]  # noqa: E731
    else:
        mesh, power = meshes.interval(dice, side, dice.pick(range(14, 30))), dice.pick([0, 1])
        held = "right" if power else "all"
        bump = lambda x: np.cos(np.pi / 2 * ((2 - power) * x / side - 1 + power))  # noqa: E731
    shape = {"points": mesh[0], "cells": mesh[1], "degree": 2, "power": power}
    return shape | {"held": [(0, 0.0, held)], "start": uniform(0)}, bump


def _source(c, u, du, x, m):
    v = u[0]
    source = c["cubic"] * v**3 / 3 + c["quartic"] * v**4 / 4 + m.exp(c["bratu"] * v) / 8
    return slopes(du) + c["mass"] * v**2 / 2 - (1 + c["tilt"] * x[0]) * source


def _source_numbers(dice):
    c = {"cubic": 0.0, "quartic": 0.0, "bratu": 0.0, "mass": dice.maybe(0, 1)}
    name = dice.pick(["cubic", "quartic", "bratu"])
    c[name] = dice.between(0.5, 1.3)
    return c | {"tilt": dice.between(0.01, 0.1)}


def mountain_pass(dice):
    shape, bump = _box(dice, dice.between(2.5, 3.5))
    far = lambda x: 15 * bump(x)  # noqa: E731
    return Model("a mountain pass", _source, _source_numbers(dice), far=far, **shape)


def _two_scalars(c, u, du, x, m):
    a, b = u
    cubic = a**3 / 3 + c["feed"] * a**2 * b + c["own"] * b**3 / 3
    return slopes(du) + (a**2 + c["mass"] * b**2) / 2 - cubic + c["quartic"] * dot(u, u) ** 2 / 4


def bounce(dice):
    c = {"feed": dice.between(0.1, 0.8), "own": dice.maybe(-1, 1), "mass": dice.between(1, 4)}
    c["quartic"] = dice.maybe(0.03, 0.12)
    mesh = meshes.interval(dice, dice.between(8, 14), dice.pick(range(24, 40)))
    ends = uniform(0, 0), uniform(6, 3)
    return Model("a bounce", _two_scalars, c, *mesh, 2, *ends, (3, 3), power=dice.pick([1, 2]))


def _electrostatic(c, u, du, x, m):
    return slopes(du) - c["voltage"] * (1 + c["tilt"] * x[0]) * (1 - u[0]) ** -1


def pull_in(dice):
    shape, bump = _box(dice, 1.0)
    fold = 2.2 if shape["cells"].shape[1] == 3 else [1.4, 0.79][shape["power"]]
    c = {"voltage": fold * dice.between(0.65, 0.9), "tilt": dice.between(-0.1, 0.1)}
    shape |= {"far": lambda x: 0.97 * bump(x), "limits": (-1, 0.99), "pole": 1.0}
    return Model("pull-in", _electrostatic, c, sizes=(0.5,), **shape)


def _area(c, u, du, x, m):
    return u[0] * (1 + du[0][0] ** 2) ** 0.5 - c["pressure"] * u[0] ** 2


def soap_film(dice):
    length, radius = dice.between(0.95, 1.2), dice.between(0.95, 1.1)
    mesh = meshes.interval(dice, length, dice.pick(range(16, 32)))
    ends = uniform(1), lambda x: 1 - 0.93 * np.sin(np.pi * x / length)
    held, c = [(0, 1.0, "left"), (0, radius, "right")], {"pressure": dice.maybe(-0.03, 0.03)}
    return Model("a soap film", _area, c, *mesh, 2, *ends, (0.5,), held, limits=(0.01, 5))


def _mixture(c, u, du, x, m):
    v = u[0]
    entropy = v * m.log(v) + (1 - v) * m.log(1 - v)
    return slopes(du) + entropy + c["chi"] * v * (1 - v) - (c["field"] + c["tilt"] * x[0]) * v


def flory_huggins(dice):
    c = {"chi": dice.between(2.6, 4.5), "field": dice.between(0.02, 0.1)}
    c["tilt"] = dice.between(0.002, 0.01)
    mesh = meshes.interval(dice, dice.between(3, 8), dice.pick(range(16, 32)))
    return Model("Flory–Huggins", _mixture, c, *mesh, 2, uniform(0.05), uniform(0.95), (0.5,))


def _neo_hookean(c, u, du, x, m):
    (a, b), (d, e) = du
    volume = m.log((1 + a) * (1 + e) - b * d)
    return a + e + slopes(du) - volume + c["lame"] * volume**2 / 2 + c["load"] * u[1]


def strip(dice):
    length = dice.decades(1.2, 2.2)
    shortening = dice.between(10, 20) / length
    c = {"lame": dice.between(0, 3), "load": dice.between(1, 10) / length**4}
    mesh = meshes.rectangle(dice, (length, 1), (dice.pick(range(16, 22)), 1))

    def buckled(sign):
        return lambda x: np.array(
            [-shortening * x[0] / length, sign * (1 - np.cos(2 * np.pi * x[0] / length))]
        )

    held = [(0, 0.0, "left"), (0, -shortening, "right"), (1, 0.0, "left"), (1, 0.0, "right")]
    ends, name = (buckled(1), buckled(-1)), f"a strip of slenderness {length:.0f}"
    return Model(name, _neo_hookean, c, *mesh, 2, *ends, (shortening, 2), held, estimable=False)


def _timoshenko(c, u, du, x, m):
    slope, bend, stretch = (row[0] for row in du)
    strain = stretch + (c["rise"] - c["curve"] * x[0]) * slope + slope**2 / 2 - c["prestrain"]
    return (bend**2 / 12 + (slope - u[1]) ** 2 / 3 + strain**2) / 2 + c["load"] * x[0] * u[0]


def beam(dice):
    """A pinned parabolic arch at rest, or a clamped beam that a prestrain has buckled."""
    length, arch = dice.decades(1.3, 2.7), dice.chance(0.5)
    rise, waves = dice.between(1.8, 4), (2 - arch) * np.pi / length
    c = {"rise": arch * 4 * rise / length, "curve": arch * 8 * rise / length**2}
    c["prestrain"] = (not arch) * dice.between(10, 25) / length**2
    c["load"] = dice.between(0.5, 3) / length**5

    def bent(size):
        def field(x):
            cosine, sine = np.cos(waves * x[0]), np.sin(waves * x[0])
            w, slope = (sine, cosine) if arch else (1 - cosine, sine)
            return size * np.array([w, waves * slope, 0 * w])

        return field

    ends = (bent(0), bent(-2 * rise)) if arch else (bent(1), bent(-1))
    held = [(k, 0.0, "all") for k in ((0, 2) if arch else (0, 1, 2))]
    mesh = meshes.interval(dice, length, dice.pick(range(10, 18)))
    name = f"{'an arch' if arch else 'a buckled beam'} of slenderness {length:.0f}"
    return Model(name, _timoshenko, c, *mesh, 3, *ends, (rise, rise * waves, rise * waves), held)


def _traceless():
    """An orthonormal basis of the symmetric traceless matrices."""
    pairs = [np.outer(np.eye(3)[i], np.eye(3)[j]) for i, j in ((0, 1), (0, 2), (1, 2))]
    diagonal = [np.diag([-1, -1, 2]) / 6**0.5, np.diag([1, -1, 0]) / 2**0.5]
    return np.array(diagonal + [(pair + pair.T) / 2**0.5 for pair in pairs])


def _landau_de_gennes(c, u, du, x, m):
    z, d, xy, xz, yz = u
    cube = z * (z**2 - 3 * (d**2 + xy**2) + 1.5 * (xz**2 + yz**2))  # √6 tr Q³
    cube = cube + 27**0.5 * (d * (xz**2 - yz**2) / 2 + xy * xz * yz)
    square = dot(u, u)
    bulk = (c["a"] + c["tilt"] * x[0]) * square / 2 - cube / 3 + square**2 / 4
    return slopes(du) + bulk - c["field"] * z


def nematic(dice):
    basis, aligned = _traceless(), dice.chance(0.4)
    c = {"a": dice.between(0.07, 0.14), "tilt": dice.between(1e-4, 4e-4)}
    c["field"] = aligned * dice.decades(-4.5, -3.5)
    spins = np.cross(np.eye(3)[:, None], np.eye(3))[2 * aligned :]
    generators = [np.einsum("aij,bij->ab", basis, w @ basis - basis @ w) for w in spins]
    n = np.eye(3)[2] if aligned else dice.normal(size=3)
    ordered = 1.5**0.5 * 0.85 * basis @ n @ n / (n @ n)
    mesh = meshes.interval(dice, dice.between(25, 35), dice.pick(range(15, 20)))
    ends = uniform(*np.zeros(5)), uniform(*ordered)
    name = "a nematic" + " in a field" * aligned
    model = Model(name, _landau_de_gennes, c, *mesh, 2, *ends, (1,) * 5, generators=generators)
    return replace(model, power=dice.pick([0, 1, 2]))


def _double_well(c, u, du, x, m):
    field = c["field"] + c["tilt"] * (x[0] + x[1] / 2) + c["facing"] * c.get("normal", 0)
    return slopes(du) + (u[0] ** 2 - 1) ** 2 / 4 - field * u[0]


def _well_numbers(dice):
    return {"field": dice.between(0.05, 0.2), "tilt": dice.between(0.01, 0.04), "facing": 0.0}


def surface(dice):
    degree, c = dice.pick([1, 2]), _well_numbers(dice) | {"facing": dice.maybe(-0.08, 0.08)}
    *mesh, project = meshes.ellipsoid(dice.between(1.3, 2.2, 3), [200, 66][degree - 1])
    ends = uniform(-1), uniform(1)
    return Model("an ellipsoid", _double_well, c, *mesh, degree, *ends, project=project)


def curved(dice):
    radius = dice.between(1.6, 2.2)
    *mesh, project = meshes.star(dice, radius, 4)
    if dice.chance(0.5):
        ends, c = (uniform(-1), uniform(1)), _well_numbers(dice)
        return Model("a double well", _double_well, c, *mesh, 2, *ends, project=project)
    ends = uniform(0), lambda x: 15 * np.exp(-3 * np.sum(x**2, axis=0)[None] / radius**2)
    walls = {"held": [(0, 0.0, "all")], "project": project}
    return Model("a mountain pass", _source, _source_numbers(dice), *mesh, 2, *ends, **walls)


FAMILIES = {
    "unbounded energy": [mountain_pass, bounce],
    "singular energy": [pull_in, soap_film, flory_huggins],
    "finite strain": [strip, beam],
    "tensor": [nematic],
    "surface": [surface],
    "curved boundary": [curved],
}


def generate(seed, families=FAMILIES):
    dice = Dice(seed)
    family = dice.pick(list(families))
    model = dice.pick(families[family])(dice)
    model = replace(
        model,
        family=family,
        task=dice.pick(["escape", "find_transition"]),
        sequel=dice.pick(["", "", "estimate_error", "estimate_error", "refine"]) * model.estimable,
        units=tuple(dice.decades(-9, 9) if dice.chance(0.4) else 1.0 for _ in range(3)),
    )
    return replace(model, units=(*model.units[:2], 1.0)) if model.simplex else model
