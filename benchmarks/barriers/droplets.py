"""Nucleation in a double well. The wells are at ±1, and an interface is about 3 wide."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from ufl import ds, dx, grad, inner

import fem_imf as imf

from .parts import (
    Case,
    bump,
    coefficient,
    constants,
    interval,
    mapped,
    nucleus,
    rectangle,
    skewed,
    space,
    triangulated,
)

TENSION = 8**0.5 / 3


def step(u):
    """Rises by 4/3 from well to well and is flat at both, so a minimum does not feel it."""
    return u - u**3 / 3


def well(u, stiffness=1, depth=1):
    return stiffness / 2 * inner(grad(u), grad(u)) + depth / 4 * (inner(u, u) - 1) ** 2


def classical_radius(drive, dimension=2):
    return (dimension - 1) * TENSION / (4 / 3 * drive)


def places(corners):
    """Every corner, the middle of a wall, and the bulk."""
    named = {f"corner {i}": corner for i, corner in enumerate(corners)}
    return named | {"wall": corners[:2].mean(axis=0), "bulk": corners.mean(axis=0)}


def driven(variant, domain, corners, drive, spots=()):
    """From −1 to +1. A spot is (coefficient, centre, width, height)."""
    bases = {"drive": drive, "stiffness": 1, "depth": 1, "field": 0, "wetting": 0, "wall field": 0}
    c = {
        name: coefficient(domain, base, [spot[1:] for spot in spots if spot[0] == name])
        for name, base in bases.items()
    }

    def energy(u):
        bulk = well(u, c["stiffness"], c["depth"]) - c["drive"] * step(u) - c["field"] * u
        return bulk * dx - (c["wetting"] * step(u) + c["wall field"] * u) * ds

    radius = classical_radius(drive, corners.shape[1])
    guesses = {name: nucleus(at, radius) for name, at in places(corners).items()}
    for i, (name, at, _, height) in enumerate(spots):
        if height > 0 or name in ("stiffness", "depth"):
            guesses[f"{name} {i}"] = nucleus(at, 0.8 * radius)
            guesses[f"{name} {i}, small"] = nucleus(at, 0.35 * radius)
    return Case(
        variant, imf.Problem(space(domain), energy), -1.0, 1.0, guesses | {"uniform": -drive}
    )


def on_wall(rng, corners):
    a, b = corners[[(0, 1), (1, 3), (3, 2), (2, 0)][rng.integers(4)], :]
    return a + rng.uniform(0.3, 0.7) * (b - a)


def polygons(rng, variant):
    """Corners compete by their angles."""
    drive = rng.uniform(0.16, 0.27)
    if variant == 0:
        corners = skewed(rng, rng.uniform(23, 28, 2), 0.18)
        return driven("quadrilateral", mapped(corners, (40, 40)), corners, drive)
    n = rng.integers(5, 8) if variant == 1 else rng.integers(7, 11)
    angles = 2 * np.pi * (np.arange(n) + rng.uniform(-0.3, 0.3, n)) / n
    radii = np.full(n, 17.0) if variant == 1 else rng.uniform(16, 21, n)
    if variant == 2:
        radii[[0, rng.integers(2, n - 1)]] = rng.uniform(6, 9, 2)
    corners = (radii * [np.cos(angles), rng.uniform(0.75, 1) * np.sin(angles)]).T
    name = "convex" if variant == 1 else "not convex"
    return driven(name, triangulated(corners, 0.75), corners, drive)


def impurities(rng, variant):
    """Spots in the bulk or on a wall compete with the corners."""
    corners = skewed(rng, rng.uniform(24, 28, 2), 0.05)
    heights = {
        "drive": (0.35, 0.7),
        "field": (0.17, 0.3),
        "depth": (-0.76, -0.62),
        "stiffness": (-0.72, -0.62),
    }
    names = [("drive", "drive", "field"), ("depth", "stiffness"), rng.permutation([*heights])[:3]]
    spots = []
    while len(spots) < len(names[variant]):
        name = str(names[variant][len(spots)])
        material = name in ("depth", "stiffness")
        walled = rng.random() < (0.7 if material else 0.25)
        at = on_wall(rng, corners) if walled else rng.uniform(0.2, 0.8, 2) * corners[3]
        if all(np.linalg.norm(at - other[1]) > 7 for other in spots):
            width = rng.uniform(5, 8) if material else rng.uniform(2, 3.5)
            spots.append((name, at, width, rng.uniform(*heights[name])))
    label = ("in the drive", "in the material", "mixed")[variant]
    return driven(label, mapped(corners, (44, 44)), corners, rng.uniform(0.15, 0.21), spots)


def patches(rng, variant):
    """Parts of the boundary attract or repel the new phase."""
    corners = skewed(rng, rng.uniform(24, 29, 2), 0.07)
    name, strength = ("wall field", (0.15, 0.35)) if variant == 1 else ("wetting", (0.2, 0.5))
    spots = [
        (name, at, rng.uniform(2.5, 5), rng.uniform(*strength))
        for at in corners[[0, 3]]
        + rng.uniform(0.3, 0.7, (2, 1)) * (corners[[1, 2]] - corners[[0, 3]])
    ]
    if variant == 2:
        spots = spots[: rng.integers(2)]
        spots += [(name, at, rng.uniform(4, 7), -rng.uniform(0.1, 0.6)) for at in corners]
    label = ("wetting", "wall field", "repelling corners")[variant]
    return driven(label, mapped(corners, (40, 40)), corners, rng.uniform(0.17, 0.26), spots)


def solids(rng, variant):
    """A wedge, or a box with an impurity on an edge or a patch on a face."""
    sides = rng.uniform(9.5, 11, 3)
    corners, spots = skewed(rng, sides, 0.04), []
    if variant == 0:
        corners[[5, 7], 2] *= rng.uniform(0.4, 0.7, 2)
    elif variant == 1:
        at = corners[[2, 6]].mean(axis=0)
        spots = [("drive", at, rng.uniform(2.5, 3.5), rng.uniform(0.3, 0.52))]
    else:
        at = corners[4:].mean(axis=0)
        spots = [("wetting", at, rng.uniform(3, 4), rng.uniform(0.35, 0.55))]
    label = ("wedge", "impurity", "patch")[variant]
    return driven(label, mapped(corners, (12, 12, 12)), corners, rng.uniform(0.33, 0.43), spots)


def coupled(rng, variant):
    """Two fields, each in units of its own, as is the energy."""
    corners = skewed(rng, rng.uniform(19, 23, 2), 0.12)
    domain = mapped(corners, (30, 30))
    units = 10 ** rng.uniform(-2, 2, 2)
    scale, first, second = constants(domain, 10 ** rng.uniform(-3, 3), *units)
    label, density, start, end, shapes = (rivals, planar, passive)[variant](rng, domain)

    def energy(q):
        return scale * density(q[0] / first, q[1] / second) * dx

    guesses = {
        f"{name}, {kind}": lambda x, shape=shape, at=at: units[:, None] * shape(x, at)
        for name, at in places(corners).items()
        for kind, shape in shapes.items()
    }
    problem = imf.Problem(space(domain, components=2), energy)
    return Case(label, problem, tuple(units * start), tuple(units * end), guesses, tuple(units))


def rivals(rng, domain):
    """Either field may switch, and then holds the other back."""
    drives, stiffness = rng.uniform(0.2, 0.34, 2), rng.uniform(0.75, 1.4)
    a, b, k, clash = constants(domain, *drives, stiffness, rng.uniform(0.01, 0.03))
    radii, width = classical_radius(drives), stiffness**0.5

    def density(u, v):
        return well(u) - a * step(u) + well(v, k) - b * step(v) + clash * ((u + 1) * (v + 1)) ** 2

    shapes = {
        "first": lambda x, at: [nucleus(at, radii[0])(x), 0 * x[0] - 1],
        "second": lambda x, at: [0 * x[0] - 1, nucleus(at, radii[1] * width, 1.4 * width)(x)],
    }
    return "rival phases", density, (-1, -1), (1, -1), shapes


def planar(rng, domain):
    """A vector with an easy axis, which reverses by turning or by shrinking."""
    hard = rng.uniform(0.2, 0.45)
    drive, tension = hard * rng.uniform(0.25, 0.4), 2 * hard**0.5 * (1 - 2 * hard / 3)
    h, anisotropy, side = constants(domain, drive, hard, drive * rng.uniform(-0.15, 0.15))

    def density(u, v):
        slopes = inner(grad(u), grad(u)) + inner(grad(v), grad(v))
        return (slopes + anisotropy * v**2) / 2 + (u**2 + v**2 - 1) ** 2 / 4 - h * u - side * v

    def turning(sign):
        def shape(x, at):
            u = nucleus(at, tension / (2 * drive), hard**-0.5)(x)
            return [u, sign * 0.7 * np.sqrt(1 - u**2)]

        return shape

    return "vector", density, (-1, 0), (1, 0), {"left": turning(1), "right": turning(-1)}


def passive(rng, domain):
    """A soft second field holds the lowest modes, and hardly takes part."""
    drive, soft = rng.uniform(0.2, 0.3), 10 ** rng.uniform(-3, -1.5)
    a, s, tie = constants(domain, drive, soft, rng.uniform(0, 0.3))

    def density(u, v):
        return well(u) - a * step(u) + s * (inner(grad(v), grad(v)) + (v - tie * u) ** 2 + v**4)

    def shape(x, at):
        u = nucleus(at, classical_radius(drive))(x)
        return [u, float(tie) * u]

    return "passive field", density, (-1, 0), (1, 0), {"nucleus": shape}


def conserved(rng, variant):
    """A supersaturated mixture under H⁻¹. The end is a drop at one of the corners."""
    if variant == 0:
        length, mean = rng.uniform(35, 60), -rng.uniform(0.62, 0.7)
        corners, domain = rectangle(length), interval(length, 160)
        spot = (rng.uniform(0.3, 0.7, 1) * length, rng.uniform(3, 6), -rng.uniform(0.3, 0.7))
        spots, size = [spot], length * (1 + mean) / 2
        stiffness = coefficient(domain, 1, [*spots, (corners[1], 6, rng.uniform(-0.3, 0.3))])
        sites = {"left": corners[0], "right": corners[1]}
    else:
        sides, mean = rng.uniform(21, 26, 2), -rng.uniform(0.7, 0.8)
        corners = skewed(rng, sides, 0.15 if variant == 1 else 0.04)
        domain, size = mapped(corners, (36, 36)), np.sqrt(2 * sides.prod() * (1 + mean) / np.pi)
        spot = (on_wall(rng, corners), rng.uniform(5, 8), -rng.uniform(0.55, 0.7))
        spots = [spot] * (variant - 1)
        stiffness, sites = coefficient(domain, 1, spots), places(corners)
    sites |= {f"impurity {i}": spot[0] for i, spot in enumerate(spots)}
    height = (2.2 if variant == 0 else 4) * (-mean - 3**-0.5) + 0.3
    guesses = {
        name: lambda x, at=at: mean + height * bump(x, at, 3.5) for name, at in sites.items()
    }
    problem = imf.Problem(space(domain), lambda u: well(u, stiffness) * dx, metric="H-1", mean=mean)
    end = nucleus(corners[rng.integers(len(corners))], size)
    return Case(("1D", "quadrilateral", "impurity")[variant], problem, mean, end, guesses)
