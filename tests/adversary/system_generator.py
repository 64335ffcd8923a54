"""Draws a system from a seed. A family forces one feature, and the others come by chance."""

from dataclasses import replace

import numpy as np

from adversary import generator, system_densities
from adversary.generator import LINE, QUAD, TRI, Dice
from adversary.system import Block, Shape, System
from adversary.system_dense import DenseSystem


def _shape(cell, *blocks, **features):
    """Several blocks are subspaces, unless it says otherwise."""
    return Shape(cell, tuple(Block(*b) for b in blocks), **{"mixed": len(blocks) > 1} | features)


SHAPES = [
    _shape(LINE, ("order", 2), weighted=True),
    _shape(TRI, ("order", 1), weighted=True),
    _shape(LINE, ("order", 2), ("second", 1)),
    _shape(LINE, ("order", 1), ("second", 3), weighted=True),
    _shape(QUAD, ("order", 2), ("second", 1)),
    _shape(LINE, ("order", 1), ("second", 1), ("second", 1), mixed=False),
    _shape(LINE, ("order", 1), ("displacement", 2)),
    _shape(TRI, ("order", 1), ("displacement", 1, 2)),
    _shape(TRI, ("order", 1), ("displacement", 2, 2), ("pressure", 1)),
    _shape(LINE, ("order", 2), ("second", 2), ("tie", 1)),
    _shape(LINE, ("order", 2), integrals=("nonlinear",)),
    _shape(LINE, ("order", 1), weighted=True, integrals=("linear", "nonlinear")),
    _shape(QUAD, ("order", 1, 2), integrals=("nonlinear",)),
    _shape(LINE, ("order", 2), ("second", 1), integrals=("linear",)),
    _shape(LINE, ("order", 2, 3), unit=True),
    _shape(TRI, ("order", 1, 2), unit=True),
    _shape(LINE, ("order", 1, 3), ("second", 2), weighted=True, unit=True),
    _shape(LINE, ("order", 1, 3), unit=True, integrals=("linear",)),
    _shape(LINE, ("order", 1, 3)),
    _shape(LINE, ("order", 2, 2), ("second", 1)),
]


def _loose(s):
    """Whether there is a field besides the order that no multiplier holds."""
    return s.has("second", "displacement") and not s.has("tie", "pressure")


def _symmetric(s):
    return (s.blocks[0].size > 1 or _loose(s)) and not s.has("tie")


# The shapes that each family draws from.
FAMILIES = {
    "weight": lambda s: s.weighted,
    "mixed degrees": lambda s: len({b.degree for b in s.blocks}) > 1 and _loose(s),
    "metrics and mobilities": lambda s: s.has("second") and _loose(s) and not s.unit,
    "instant field": lambda s: s.has("second") and _loose(s),
    "elasticity": lambda s: s.has("displacement") and _loose(s),
    "maximised potential": lambda s: s.has("second") and _loose(s),
    "constraint multiplier": lambda s: s.has("tie", "pressure"),
    "integral constraint": lambda s: s.integrals,
    "unit length": lambda s: s.unit,
    "unnamed symmetry": _symmetric,
    "unnamed symmetry, faintly broken": _symmetric,
    "combination": lambda s: sum(map(bool, [s.weighted, s.unit, s.integrals, s.blocks[1:]])) > 1,
}
FORCED = {
    "mixed degrees": "L2",
    "metrics and mobilities": "L2",
    "instant field": "instant",
    "elasticity": "instant",
    "maximised potential": "multiplier",
}


def generate(seed):
    dice = Dice(seed)
    family = dice.pick(list(FAMILIES))
    shape = dice.pick([s for s in SHAPES if FAMILIES[family](s)])
    n = sum(block.size for block in shape.blocks)
    case = System(seed, family, "system", shape.cell, shape.blocks[0].degree, n, shape=shape)
    case.task = dice.pick(["minimum"] * 3 + ["saddle"] * 3 + ["analyze"] * 2)
    if case.task == "saddle" and family.startswith("unnamed") and dice.chance(0.5):
        case.task = "minimum"  # few of those have a saddle of index 1
    case.iterative = dice.chance(0.3)
    first = dice.chance(0.3) and not (shape.weighted and case.dim == 1)
    case.periodic = (first, first and not shape.weighted and dice.chance(0.7))[: case.dim]
    generator.grid(case, dice)
    case.numbers = dict.fromkeys(system_densities.names(case), 0.0)
    case.metric, case.mean, case.mobility = ["L2"] * n, np.full(n, np.nan), np.ones(n)
    case.fixed = np.full(case.unknowns, np.nan)
    for draw in (_weight, _order, _seconds, _displacement, _units):
        draw(case, dice)
    case.guess = guess(case, dice)
    _integrals(case, dice)
    return case


def _hold(case, dice, rows, values, sides=None):
    """Dirichlet values on some sides, never on an axis of revolution. Returns whether on all."""
    walls = [(axis, end) for axis in range(case.dim) for end in (0, 1) if not case.periodic[axis]]
    chosen = [wall for wall in walls if case.numbers["flat"] or wall != (case.dim - 1, 0)]
    chosen = chosen[::-1][: dice.pick([1, 2]) if sides is None else sides]
    for axis, end in chosen:
        for i, value in zip(rows, values(), strict=True):
            on = abs(case.views[i].points[axis] - end * case.lengths[axis]) < 1e-12
            case.fixed[case.slices[i]][on] = value
    if chosen:
        case.notes.append(f"Dirichlet on {len(chosen)} side(s) for component(s) {rows}")
    return chosen == walls[::-1]


def _is_free(case, i):
    return np.isnan(case.fixed[case.slices[i]]).all()


def _faint(case, dice, name):
    """Break a symmetry with this number, if the family asks for it."""
    if case.family.endswith("broken"):
        case.numbers[name] = dice.decades(-6, -1)
        case.notes.append(f"broken by {name} {case.numbers[name]:.0e}")


def _conserve(case, dice, i, often):
    if dice.chance(often):
        case.metric[i] = dice.pick(["L2", "H-1", "H-1"])
        case.mean[i] = dice.between(-0.55, 0.55)


def _weight(case, dice):
    c = case.numbers
    if not case.shape.weighted:
        c["flat"] = 1.0
        return
    power, hole = dice.pick([1, 2]), dice.decades(-2, 0) if dice.chance(0.3) else 0.0
    terms = [hole, 1.0, 0.0] if power == 1 else [hole**2, 2 * hole, 1.0]
    c.update(zip(["flat", "cylinder", "sphere"], terms, strict=True))
    case.notes.append(f"weight r^{power} from r = {hole:.2g}")


def _order(case, dice):
    c, rows, unit = case.numbers, case.rows("order"), case.shape.unit
    n, unnamed = len(rows), case.family.startswith("unnamed")
    round_ = n > 1 and (unnamed or dice.chance(0.25))  # turning components 0 and 1 costs nothing
    c.update(planar=float(n > 1), odd=1.0)
    if not unit:
        c.update(well=1.0, mobile=dice.maybe(0, 1))
    if not unit and not case.periodic[-1] and dice.chance(0.25):
        c["trap"] = dice.between(0.5, 4)
    if n == 1:
        c.update(field=dice.maybe(-0.12, 0.12), cubic=dice.maybe(-0.1, 0.1))
    elif round_:
        c.update(twist=dice.maybe(-0.6, 0.6), odd=0.0, even=0.7)
        if n == 3 and (c["twist"] or case.shape.integrals or dice.chance(0.6)):
            c.update(easy=dice.pick([-1, 1]) * dice.between(0.2, 1), odd=1.0, even=0.0)
        case.notes.append("order free to turn")
        _faint(case, dice, dice.pick(["field", "hard"]))
    else:
        c.update(easy=dice.between(0.3, 1), hard=dice.between(0.1, 1), twist=dice.maybe(-0.4, 0.4))
        c.update(field=dice.maybe(-0.12, 0.12), cubic=dice.maybe(-0.1, 0.1))

    def values():
        if not unit:
            return [0.0 if round_ else dice.maybe(-0.3, 0.3) for _ in rows]
        arrow = dice.pick([-1, 1]) * np.eye(n)[-1] + (not round_) * dice.normal(size=n) / 2
        return arrow / np.linalg.norm(arrow)

    rarely = 0.3 if case.task == "saddle" else 1  # each of these often leaves a single minimum
    if dice.chance(0.3 * rarely) and not (unit and round_ and n == 2):
        _hold(case, dice, rows, values)
    if not (unit or round_ or "linear" in case.shape.integrals or (n > 1 and case.shape.mixed)):
        for i in rows:
            _conserve(case, dice, i, 0.6 if case.family.startswith("metrics") else 0.35)
            case.mean[i] *= rarely
    case.mean_given = dice.chance(0.7)


def _role(case, dice, options):
    """The metric of a field besides the order, and whether it should be free to shift."""
    if case.family.startswith("unnamed") and (len(case.rows("order")) == 1 or dice.chance(0.4)):
        return "L2", True
    return FORCED.get(case.family) or dice.pick(options), False


def _seconds(case, dice):
    c, tie = case.numbers, case.rows("tie")
    for n, i in enumerate(case.rows("second")):
        options = ["L2", "instant"] + ["multiplier"] * (not tie)
        metric, shifts = (dice.pick(options), False) if n else _role(case, dice, options)
        case.metric[i] = metric
        k = {"sign": -1.0 if metric == "multiplier" else 1.0, "kappa": dice.between(0.7, 2)}
        k.update(contrast=dice.maybe(0, 1))
        if shifts or (metric != "L2" and not tie and dice.chance(0.4)):
            k["pull"] = dice.between(0.1, 0.4)
            if metric == "multiplier" and c["odd"] and np.isfinite(case.mean[0]):
                k.update(cross=dice.between(0.1, 0.5), neutral=case.mean[case.rows("order")[-1]])
            if not shifts and dice.chance(0.3):
                _hold(case, dice, [i], lambda: [dice.maybe(-0.5, 0.5)])
            if not shifts and _is_free(case, i) and dice.chance(0.3):
                case.mean[i] = 0.0
            case.notes.append(f"no potential in component {i}" + ", neutral" * ("cross" in k))
        else:
            k.update(a=dice.between(0.5, 2), b=dice.maybe(0.2, 1.5), pull=dice.maybe(-0.3, 0.3))
            k.update(cross=dice.between(-0.4, 0.4), square=dice.maybe(0, 1))
            if dice.chance(0.3):
                _hold(case, dice, [i], lambda: [dice.maybe(-0.5, 0.5)])
            if metric == "L2" and not tie:
                _conserve(case, dice, i, 0.5)
        c.update({f"{name}{i}": float(value) for name, value in k.items()})
        if shifts:
            _faint(case, dice, f"a{i}")
    for i in tie:
        case.metric[i] = "multiplier"
        c.update(follow=dice.between(-0.5, 0.5), bend=dice.maybe(-0.3, 0.3))


def _displacement(case, dice):
    c, rows, pressure = case.numbers, case.rows("displacement"), case.rows("pressure")
    if not rows:
        return
    metric, shifts = _role(case, dice, ["L2", "instant"])
    case.metric[rows[0] : rows[-1] + 1] = [metric] * len(rows)
    c.update(shear=dice.between(0.3, 2), bulk=dice.between(0, 2), stiffening=dice.maybe(0, 1))
    c.update(misfit=dice.between(0.05, 0.3), tetragonal=dice.pick([1.0, dice.between(-1, 1)]))
    c["load"] = dice.maybe(-0.1, 0.1)
    sides = 0 if shifts else dice.pick([0, 1, 4])
    closed = _hold(case, dice, rows, lambda: [0.0] * len(rows), sides)
    if shifts:
        _faint(case, dice, "spring")
    for i in pressure:
        case.metric[i] = "multiplier"
        if not closed:
            c["swell"] = dice.maybe(-0.2, 0.2)
        elif dice.chance(0.5):
            case.mean[i] = 0.0


def _units(case, dice):
    generator.units(case, dice)
    varied = case.family.startswith("metrics") or dice.chance(0.3)
    for rows in case.fields:
        case.units[rows] = case.units[rows[0]]
        if varied and case.metric[rows[0]] in ("L2", "H-1"):
            case.mobility[rows] = dice.decades(-3, 3)
    if case.shape.unit:
        case.units[case.rows("order")], case.mobility[case.rows("order")] = 1, case.mobility[0]
    if case.shape.weighted:
        case.weight_unit = 2 * np.pi * case.length_unit ** (2 if case.numbers["sphere"] else 1)


def _integrals(case, dice):
    """Their values are those of a field near the guess, so the constraints can be met."""
    if not case.shape.integrals:
        return
    c = case.numbers
    c["tilt"] = 0.0 if case.periodic[-1] else dice.maybe(-0.8, 2)
    if "nonlinear" in case.shape.integrals:
        kind = dice.pick(["norm", "norm", "area"] + ["volume"] * (len(case.rows("order")) == 1))
        c[kind] = 1.0
        case.notes.append(f"fixed {kind}")
    case.notes += ["fixed moment"] * ("linear" in case.shape.integrals)
    dense = DenseSystem(case)
    near = case.guess + dice.maybe(0, 0.1) * guess(case, dice)
    case.values = [float(one[0]) for one in dense.integrals(dense.feasible(dense.shifted(near)))]
    case.integral_units = [dice.decades(-9, 9) if dice.chance(0.5) else 1.0 for _ in case.values]


def guess(case, dice):
    """A profile of the order, never uniform, and the other fields zero or small."""

    def drawn(i, components=1):
        return generator.guess(replace(case.views[i], components=components), dice)

    n = len(case.rows("order"))
    phase = 2 * np.pi * np.sum(case.points.T / case.lengths, axis=1) + dice.between(0, 7, (n, 1))
    order = drawn(0, n)[::-1] + 0.1 * np.cos(phase)
    if case.shape.unit:
        order[0] += 0.3 + abs(order[0]).max() * dice.chance(0.5)
        order /= np.linalg.norm(order, axis=0)
    size = dice.pick([0.0, 0.2])
    return np.concatenate([*order, *(size * drawn(i)[0] for i in range(n, case.components))])
