"""Draws a problem from a seed. Everything is dimensionless but the three units."""

import numpy as np

from adversary import densities
from adversary.case import Case

# Each family's kinds of energy, and each kind's (cell, degree, components). One compiled energy
# serves all problems that agree in these.
FAMILIES = {
    "bulk": ["plain", "walled"],
    "walls": ["walled"],
    "jumps": ["walled"],
    "graded mesh": ["plain", "walled"],
    "decoupled field": ["plain", "walled"],
    "translation": ["plain", "plain", "walled"],
    "translation, faintly broken": ["defect"],
    "rotation": ["plain", "walled"],
    "rotation, faintly broken": ["plain"],
    "fourth order": ["rolls"],
}
LINE, TRI, QUAD = "interval", "triangle", "quadrilateral"
SHAPES = {
    "plain": [
        *[(LINE, 1, 1), (LINE, 2, 1), (LINE, 1, 2), (LINE, 2, 2), (LINE, 1, 3)],
        *[(TRI, 1, 1), (TRI, 2, 1), (QUAD, 2, 1), (QUAD, 1, 2), (TRI, 1, 3)],
    ],
    "walled": [
        *[(LINE, 1, 1), (LINE, 2, 1), (LINE, 1, 2), (LINE, 2, 2), (LINE, 2, 3)],
        *[(TRI, 2, 1), (QUAD, 1, 1), (TRI, 1, 2), (QUAD, 2, 2), (QUAD, 1, 3)],
    ],
    "defect": [(LINE, 1, 1), (LINE, 2, 1), (LINE, 2, 2), (TRI, 1, 1), (QUAD, 2, 1)],
    "rolls": [(LINE, 1, 1), (LINE, 2, 1), (TRI, 2, 1), (QUAD, 1, 1)],
}
MOST_UNKNOWNS, WIDEST_SPACING = 400, 0.8


class Dice:
    def __init__(self, *seed):
        self.rng = np.random.default_rng(seed)
        self.between, self.normal = self.rng.uniform, self.rng.normal

    def chance(self, p):
        return bool(self.rng.random() < p)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def decades(self, low, high):
        return 10 ** self.between(low, high)

    def maybe(self, low, high):
        return self.between(low, high) if self.chance(0.5) else 0.0


def generate(seed):
    dice = Dice(seed)
    family = dice.pick(list(FAMILIES))
    kind = dice.pick(FAMILIES[family])
    least = 2 if family.startswith(("rotation", "decoupled")) else 1
    case = Case(seed, family, kind, *dice.pick([s for s in SHAPES[kind] if s[2] >= least]))
    saddles = 1 if family == "rotation" else 4  # few of those have one of index 1
    case.task = dice.pick(["minimum"] * 3 + ["saddle"] * saddles + ["analyze"])
    for draw in (_grid, _numbers, _coefficients, _dirichlet, _dynamics, units):
        draw(case, dice)
    case.guess = guess(case, dice)
    return case


def _grid(case, dice):
    dim, ring = case.dim, case.family.startswith("translation")
    first = ring or (dice.chance(0.25) and (case.family != "walls" or dim == 2))
    case.periodic = (first, first and case.kind != "walled" and dice.chance(0.7))[:dim]
    grid(case, dice)


def grid(case, dice):
    """The edges of a grid whose periodic axes have been chosen."""
    dim = case.dim
    lengths = dice.between(4, 10, 1) if dim == 1 else dice.between(4, 8, 2)
    if case.periodic[0]:
        lengths[0] = dice.between(7, 15 if dim == 1 else 11)
        case.notes.append("periodic in " + "xy"[: sum(case.periodic)])
    if case.kind == "rolls":
        lengths[0] = dice.between(6, 20 if dim == 1 else 13)
    spacing = dice.between(0.1, 0.45) if dim == 1 else dice.between(0.4, 0.7)
    graded = case.family == "graded mesh" or dice.chance(0.08)
    steepest = -2 if dim == 2 else {"rolls": -2, "system": -3}.get(case.kind, -5)
    finest = dice.decades(steepest, -0.5) if graded else 1
    growth, axis = dice.between(0.1 if dim == 1 else 0.8, 1.5), dice.pick(range(dim))
    while True:
        case.edges = []
        for i, length in enumerate(lengths):
            h, edges = spacing * case.degree, [0.0]
            while edges[-1] < length or len(edges) < 4:
                edges.append(edges[-1] + min(h, h * finest ** (i == axis) + growth * edges[-1]))
            case.edges.append(np.array(edges) * length / edges[-1])
        if case.unknowns <= MOST_UNKNOWNS:
            break
        if spacing * 1.05 < WIDEST_SPACING:
            spacing *= 1.05
        else:
            lengths *= 0.95
    if graded:
        case.notes.append(f"graded to {finest:.0e}")


def _numbers(case, dice):
    c = case.numbers = dict.fromkeys(densities.names(case.components), 0.0)
    planar = case.family.startswith("rotation")
    c.update(weight0=1.0, mobile=dice.maybe(0, 1), quartic=dice.maybe(0, 2), area=dice.maybe(0, 1))
    if case.kind == "rolls":
        c.update(quench=dice.between(0.1, 0.7), cubic=dice.maybe(-0.8, 0.8))
    elif not planar:
        c.update(field=dice.maybe(-0.12, 0.12), cubic=dice.maybe(-0.1, 0.1))
    for i in range(1, case.components):
        k = {"weight": 1.0, "kappa": dice.between(0.7, 2), "b": dice.between(0.5, 1.5)}
        k.update(a=dice.between(0.3, 2), source=dice.maybe(-0.5, 0.5))
        if planar and i == 1:
            k = {"weight": 1.0}
        elif i == case.components - 1 and (case.family == "decoupled field" or dice.chance(0.05)):
            k["weight"] = dice.pick([1e8, 1e-8])  # convex, so it adds no symmetry of its own
            case.notes.append(f"decoupled field of weight {k['weight']:.0e}")
        else:
            k.update(square=dice.between(0.1, 1), linear=dice.maybe(-0.3, 0.3))
            if dice.chance(0.25):
                k["a"] = dice.between(-1, 0)
            if not planar:
                k.update(cross=dice.maybe(-0.4, 0.4), drag=dice.maybe(-0.3, 0.3))
        c.update({f"{name}{i}": value for name, value in k.items()})
    c["planar"] = float(planar)
    case.rotation = case.family == "rotation"
    if case.rotation:
        case.rotation_named = Dice(case.seed, 3).chance(0.5)
        case.notes.append("rotation named" if case.rotation_named else "rotation unnamed")
    if planar and not case.rotation:
        c["field"], case.rotation_named = dice.decades(-7, -1), dice.chance(0.25)
        case.notes.append(f"field {c['field']:.0e}" + ", rotation named" * case.rotation_named)


def _coefficients(case, dice):
    if case.kind == "defect":
        box = case.lengths / case.boxes
        width = dice.pick([dice.between(0.15, 0.5) * box.max(), dice.between(0.5, 1.5)])
        sharpness = np.array([1, dice.chance(0.7)][: case.dim]) / width
        strength = dice.pick([-0.5, 1]) * dice.decades(-5, 0)
        case.defect = strength, dice.between(0.3, 0.7, case.dim) * case.lengths, sharpness
        case.notes.append(f"defect {strength:.0e} of width {width:.2f}")
    if case.kind != "walled":
        return
    c = case.numbers
    fields = case.cellwise = {n: np.full(case.boxes, float(n != "pin")) for n in densities.CELLWISE}
    middles = np.meshgrid(*[(e[1:] + e[:-1]) / 2 / e[-1] for e in case.edges], indexing="ij")
    if case.family == "jumps" or (case.family in ("graded mesh", "rotation") and dice.chance(0.3)):
        size = dice.between(0.15, 0.4)
        start, x = dice.pick([0, 1 - size, dice.between(0, 1 - size)]), dice.pick(middles)
        inside = abs(x - start - size / 2) <= max(size / 2, abs(x - start - size / 2).min())
        which = dice.pick([["stiffness"], ["stiffness", "depth"], ["pin"]])
        factor = dice.decades(0.3, 6)
        for name in which:
            fields[name][inside] = factor
        case.notes.append(f"{' and '.join(which)} {factor:.0e} in a subdomain")
    if not all(case.periodic) and (case.family == "walls" or dice.chance(0.4)):
        strength = dice.decades(-2, 8)
        c["rim"] = dice.decades(-1, 1) if dice.chance(0.25) else 0.0
        for i in range(case.components):
            if i == 0 or c["planar"] or dice.chance(0.5):
                c[f"anchor{i}"] = strength * c[f"weight{i}"]
                c[f"easy{i}"] = 0.0 if c["planar"] else dice.maybe(-0.6, 0.6)
        c["wetting"] = 0.0 if c["planar"] else dice.maybe(-0.3, 0.3)
        if dice.chance(0.4):
            fields["coated"][middles[-1] > 0.5] = 0
        case.notes.append(f"anchoring {strength:.0e}" + " on half" * (not fields["coated"].all()))


def _dirichlet(case, dice):
    x = case.points
    case.fixed = np.full((case.components, x.shape[1]), np.nan)
    axes = [axis for axis in range(case.dim) if not case.periodic[axis]]
    if not axes or not dice.chance(0.1 if case.numbers["anchor0"] else 0.35):
        return
    axis, homogeneous = dice.pick(axes), case.numbers["planar"] or case.kind == "rolls"
    bias = 0.3 if case.task == "saddle" else 1  # more would often leave a single minimum
    held = case.components if case.numbers["planar"] or dice.chance(0.6) else 1
    ends = [0, case.lengths[axis]][: dice.pick([1, 2])]
    for end in ends:
        for i in range(held):
            value = 0.0 if homogeneous else dice.maybe(-bias, bias)
            case.fixed[i, abs(x[axis] - end) < 1e-12] = value
    case.notes.append(f"Dirichlet on {len(ends)} side(s) for {held} component(s)")


def _dynamics(case, dice):
    case.iterative = dice.chance(0.3)
    if case.numbers["planar"] or dice.chance(0.7 if case.task == "saddle" else 0.45):
        return
    case.metric = dice.pick(["L2", "H-1"])
    case.mean_given = case.metric == "L2" or dice.chance(0.7)
    case.mean = dice.between(-0.4, 0.4, case.components)
    if case.kind == "rolls":
        case.mean /= 2
    elif dice.chance(0.4 if case.task != "saddle" or case.periodic[0] else 0.1):  # spinodal
        case.mean[0] = dice.pick([-1, 1]) * dice.between(0.45, 0.65)


def units(case, dice):
    often = 0 if dice.chance(0.3) else 0.6
    drawn = [dice.decades(-9, 9) if dice.chance(often) else 1.0 for _ in range(case.components + 2)]
    case.length_unit, case.energy_unit, case.units = drawn[0], drawn[1], np.array(drawn[2:])
    if dice.chance(0.3):
        case.units[:] = case.units[0]


def guess(case, dice):
    """A smooth random field, or a rough profile."""
    x, lengths = case.points, case.lengths

    def smooth():
        fundamental = np.pi * (1 + np.array(case.periodic)) / lengths
        waves = dice.rng.integers(-2, 3, (6, case.dim)) * fundamental
        noise = dice.normal(size=6) @ np.cos(waves @ x + dice.between(0, 7, (6, 1))) / 2
        return dice.between(0.1, 1) * noise + dice.between(-0.5, 0.5)

    u = np.array([smooth() for _ in range(case.components)])
    if dice.chance(0.5):
        return u
    centre = lengths * (0.5 if dice.chance(0.4) else dice.between(0.3, 0.7, case.dim))
    width, phase = dice.between(0.7, 2), 2 * np.pi * x[0] / lengths[0]
    profiles = [
        np.sin(phase) if case.periodic[0] else np.tanh((x[0] - centre[0]) / width),
        2 * np.exp(-np.sum((x.T - centre) ** 2, axis=1) / (2 * width**2)) - 1,
        np.cos(phase if case.periodic[0] else phase / 2),
        np.where(abs(x[0] - centre[0]) < lengths[0] / 4, 1.0, -1.0),
        np.full_like(phase, dice.between(0.1, 1)),
    ]
    u[0] = dice.pick([-1, 1]) * dice.pick([1, 1, 0.5]) * dice.pick(profiles)
    u[1:] = dice.pick([0.0, 0.1, 0.5])
    if len(u) > 1 and case.numbers["planar"] and case.periodic[0] and dice.chance(0.5):
        u[:2] = 0.8 * np.cos(phase), 0.8 * np.sin(phase) + dice.maybe(0, 0.7)
    return u
