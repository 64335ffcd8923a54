"""Patterns and buckled shapes."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from scipy.integrate import cumulative_trapezoid
from ufl import div, dx, grad

import fem_imf as imf

from .parts import Case, bump, coefficient, constants, held_ends, interval, mapped, rectangle, space


def patterns(rng, variant):
    return (stripes, slip, crystal)[variant](rng)


def buckling(rng, variant):
    return (elastica, arch, foundation)[variant](rng)


def swift_hohenberg(domain, r, quadratic=0, **options):
    r, quadratic = constants(domain, r, quadratic)

    def energy(u):
        return (((div(grad(u)) + u) ** 2 - r * u**2) / 2 - quadratic * u**3 / 3 + u**4 / 4) * dx

    return imf.Problem(space(domain, 2), energy, **options)


def packet(centre, height, width, wave=np.cos):
    return lambda x: height * wave(x[0] - centre) * bump(x, centre, width)


def stripes(rng):
    """Subcritical stripes grow out of the flat state."""
    n, r = rng.integers(7, 14), -rng.uniform(0.1, 0.24)
    length, height = np.pi * (n + rng.uniform(-0.2, 0.2)), 1.3 * (-r) ** 0.5
    problem = swift_hohenberg(interval(length, 100), r, rng.uniform(1.7, 1.9))

    def wave(height):
        return lambda x: height * np.cos(n * np.pi * x[0] / length)

    guesses = {
        f"{name}, {kind}": packet(at, sign * height, 6)
        for name, at in {"wall": 0, "bulk": length / 2}.items()
        for kind, sign in {"crest": 1, "trough": -1}.items()
    }
    return Case("stripes", problem, 0.0, wave(1.3), guesses | {"uniform": wave(height / 2)})


def slip(rng):
    """Squeezed or stretched stripes lose or gain half a period."""
    n, r, change = rng.integers(12, 19), rng.uniform(0.35, 0.6), rng.choice([-1, 1])
    length = np.pi * (n + change * rng.uniform(0.7, 1.1))

    def wave(count, gap=None, phase=0):
        def field(x):
            dip = 1 if gap is None else np.tanh(abs(x[0] - gap) * (r / 8) ** 0.5)
            return (4 * r / 3) ** 0.5 * dip * np.cos(count * np.pi * x[0] / length + phase)

        return field

    def kink(x):
        half = x[0] - length / 2
        angle = (n + change) * np.pi * x[0] / length - change * np.pi * (half > 0)
        return wave(0, length / 2)(x) * np.cos(angle)

    guesses = {
        "left": wave(n + change / 2, 0, -change * np.pi / 2),
        "right": wave(n + change / 2, length),
        "bulk": kink,
        "uniform": lambda x: (wave(n)(x) + wave(n + change)(x)) / 2,
    }
    problem = swift_hohenberg(interval(length, 120), r)
    return Case("phase slip", problem, wave(n), wave(n + change), guesses)


def crystal(rng):
    """A phase-field crystal freezes in a box that fits its lattice."""
    r = rng.uniform(0.3, 0.45)
    mean = -np.sqrt(r * rng.uniform(0.355, 0.38))
    sides = 2 * np.pi * np.array([rng.integers(4, 7) / 3**0.5, 3])
    domain = mapped(rectangle(*sides), (20, 20))

    def lattice(centre, height, width=np.inf):
        def field(x):
            s, t = x[0] - centre[0], x[1] - centre[1]
            waves = sum(np.cos(s * np.sin(a) + t * np.cos(a)) for a in np.pi / 3 * np.arange(3))
            return mean + height * waves * bump(x, centre, width)

        return field

    sites = {"corner": (0, 0), "wall": (sides[0] / 2, 0), "side": (0, sides[1] / 2)}
    guesses = {name: lattice(at, 0.17, 7) for name, at in (sites | {"bulk": sides / 2}).items()}
    guesses["corner, turned"] = lambda x: guesses["corner"](x[[1, 0, 2]])
    guesses["uniform"] = lattice((0, 0), 0.06)
    problem = swift_hohenberg(domain, r, metric="H-1", mean=mean)
    return Case("crystal", problem, mean, lattice((0, 0), 0.25), guesses)


def elastica(rng):
    """A compressed rod with clamped angles and a weak section flips to the other side."""
    domain, load = interval(np.pi, 80), rng.uniform(2.5, 9)  # 1 is the Euler load
    weak = (rng.uniform(0.5, 2.6), rng.uniform(0.2, 0.5), -rng.uniform(0.1, 0.6))
    bending, V = coefficient(domain, 1, [weak]), space(domain, 2)
    along, across = constants(domain, load, load * rng.uniform(0.01, 0.08))

    def energy(a):
        return (bending / 2 * a.dx(0) ** 2 + along * ufl.cos(a) - across * ufl.sin(a)) * dx

    def mode(n, sign):
        return lambda x: sign * np.sqrt(8 * max(1 - n / load**0.5, 0.02)) * np.sin(n * x[0])

    guesses = {f"mode {n}, {s:+}": mode(n, s) for n in (2, 3) for s in (1, -1)} | {"straight": 0.0}
    problem = imf.Problem(V, energy, bcs=held_ends(V))
    return Case("elastica", problem, mode(1, -1), mode(1, 1), guesses)


def arch(rng):
    """A pinned shallow arch snaps through. The fields are its axial shift and its deflection."""
    domain, rise = interval(np.pi, 60), rng.uniform(4.6, 9)
    flaw = rng.uniform(-0.01, 0.01) * rise
    force = rng.uniform(0.15, 0.5) * (rise + 3 * np.sqrt(rise**2 - 16))
    load = coefficient(domain, 0.8 * force / 2, [(rng.uniform(1.2, 1.9), 0.4, force)])
    V, s = space(domain, 2, 2), ufl.SpatialCoordinate(domain)[0]
    first, second = constants(domain, rise, flaw)

    def energy(q):
        slope = first * ufl.cos(s) + 2 * second * ufl.cos(2 * s)
        strain = q[0].dx(0) + slope * q[1].dx(0) + q[1].dx(0) ** 2 / 2
        return ((div(grad(q[1])) ** 2 + strain**2) / 2 + load * q[1]) * dx

    def shape(a, b=0.0):
        """The height a sin x + b sin 2x, with the shift that makes the strain uniform."""
        t = np.linspace(0, np.pi, 400)
        now, rest = (p * np.cos(t) + 2 * q * np.cos(2 * t) for p, q in [(a, b), (rise, flaw)])
        slack = cumulative_trapezoid((now**2 - rest**2) / 2, t, initial=0)
        return lambda x: np.array(
            [
                np.interp(x[0], t, slack[-1] * t / np.pi - slack),
                (a - rise) * np.sin(x[0]) + (b - flaw) * np.sin(2 * x[0]),
            ]
        )

    a = (force - rise) / 3
    b = np.sqrt(max(rise**2 - a**2 - 16, 0.1)) / 2
    guesses = {"left": shape(a, -b), "right": shape(a, b), "symmetric": shape(0.0)}
    problem = imf.Problem(V, energy, bcs=held_ends(V))
    return Case("arch", problem, shape(rise, flaw), shape(-rise), guesses, (rise**2 / 8, rise))


def foundation(rng):
    """A pinned strut on a foundation that softens and then stiffens buckles locally."""
    n, margin = rng.integers(6, 11), rng.uniform(0.25, 0.45)  # the margin is 0 at the critical load
    length = np.pi * (n + rng.uniform(-0.15, 0.15))
    domain, at = interval(length, 100), rng.uniform(0.3, 0.7) * length
    support = coefficient(domain, 1 + margin, [(at, 4, -margin * rng.uniform(0.2, 0.7))])
    V = space(domain, 2)

    def energy(w):
        return ((div(grad(w)) ** 2 + support * w**2 - w**4) / 2 - w.dx(0) ** 2 + w**6 / 6) * dx

    def wave(height):
        return lambda x: height * np.sin(n * np.pi * x[0] / length)

    height = 1.15 * margin**0.5
    guesses = {
        "left": packet(0, height, 5, np.sin),
        "right": packet(length, height, 5, np.sin),
        "weak spot, even": packet(at, 0.8 * height, 5),
        "weak spot, odd": packet(at, 0.8 * height, 5, np.sin),
        "uniform": wave(0.7 * height),
    }
    return Case("foundation", imf.Problem(V, energy, bcs=held_ends(V)), 0.0, wave(1.4), guesses)
