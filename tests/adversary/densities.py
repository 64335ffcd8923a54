"""The dimensionless energy densities, in arithmetic that both UFL and jets understand.

Component 0 has a double well, of width about 3. With `planar` = 1, component 1 joins it in a
Mexican hat. Any other component has a quartic potential of its own, and is coupled to them.
"""

SHARED = "planar", "field", "cubic", "mobile", "quartic", "area", "wetting", "rim", "quench"
EACH = "weight", "kappa", "a", "b", "source", "square", "linear", "cross", "drag", "anchor", "easy"
CELLWISE = "stiffness", "depth", "pin", "coated"


def names(components):
    """The numbers in an energy."""
    return [*SHARED, *(f"{name}{i}" for i in range(components) for name in EACH)]


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def radius(c, u):
    """The square of the order parameter."""
    return u[0] ** 2 + c["planar"] * u[1] ** 2 if len(u) > 1 else u[0] ** 2


def bulk(c, u, du):
    """Second order. `c` holds the numbers, and those coefficient fields that are not trivial."""
    r, s = radius(c, u), dot(du[0], du[0])
    if len(u) > 1:
        s = s + c["planar"] * dot(du[1], du[1])
    gradient = (1 + c["mobile"] * r) * s / 2 + c["quartic"] * s**2 / 4
    gradient = gradient + c["area"] * ((1 + s) ** 0.5 - 1)
    potential = (1 + c.get("defect", 0)) * (r - 1) ** 2 / 4 - c["field"] * u[0]
    potential = potential + c["cubic"] * u[0] ** 3 / 3
    for i in range(1, len(u)):
        k, v = {name: c[f"{name}{i}"] for name in EACH}, u[i]
        gradient = gradient + k["weight"] * k["kappa"] * dot(du[i], du[i]) / 2
        gradient = gradient + k["drag"] * dot(du[0], du[i])
        own = k["a"] * v**2 / 2 + k["b"] * v**4 / 4 - k["source"] * v
        coupling = r * (k["square"] * v**2 / 2 + k["linear"] * v) + k["cross"] * u[0] * v
        potential = potential + k["weight"] * own + coupling
    return c.get("stiffness", 1) * gradient + c.get("depth", 1) * potential + c.get("pin", 0) * r


def wall(c, u):
    anchoring = sum(c[f"anchor{i}"] * (v - c[f"easy{i}"]) ** 2 / 2 for i, v in enumerate(u))
    return c["coated"] * (anchoring + c["rim"] * (radius(c, u) - 1) ** 2 / 4 - c["wetting"] * u[0])


def rolls(c, u, du, laplacian):
    """Fourth order: Swift–Hohenberg with a cubic term and a quartic gradient term."""
    v = u[0]
    potential = v**4 / 4 + c["cubic"] * v**3 / 3 - c["quench"] * v**2 / 2
    return (laplacian + v) ** 2 / 2 + c["quartic"] * dot(du[0], du[0]) ** 2 / 4 + potential


def defect(strength, centre, sharpness, x, exp):
    """A Gaussian change of the well's depth."""
    return strength * exp(-sum((sharpness[i] * (x[i] - centre[i])) ** 2 for i in range(len(x))))
