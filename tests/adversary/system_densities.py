"""The dimensionless densities of a system, in arithmetic that both UFL and jets understand.

order         one to three components in a double well or a Mexican hat, or of unit length
second        a scalar coupled to it, in which the energy is convex, or with sign = −1 concave
displacement  linear elasticity, with a misfit and a modulus that depend on the order
pressure      holds the displacement's divergence to the order
tie           holds the second field to a function of the order

`c["height"]` is the last coordinate, scaled to run from 0 to 1.
"""

from adversary.densities import dot

SHARED = [
    *["planar", "well", "mobile", "field", "cubic", "trap", "easy", "hard", "twist", "odd", "even"],
    *["shear", "bulk", "stiffening", "misfit", "tetragonal", "load", "spring", "swell"],
    *["follow", "bend", "flat", "cylinder", "sphere", "tilt", "norm", "volume", "area"],
]
EACH = "sign", "kappa", "contrast", "a", "b", "cross", "neutral", "square", "pull"


def names(case):
    """The numbers in a system."""
    return [*SHARED, *(f"{name}{i}" for i in case.rows("second") for name in EACH)]


def weight(c):
    return c["flat"] + c["cylinder"] * c["height"] + c["sphere"] * c["height"] ** 2


def _order(case, u, du):
    """The order parameter, its square and the square of its gradient."""
    m = [u[i] for i in case.rows("order")]
    return m, dot(m, m), sum(dot(du[i], du[i]) for i in case.rows("order"))


def energy(case, c, u, du):
    """Without the weight."""
    m, r, s = _order(case, u, du)
    f = (1 + c["mobile"] * r) * s / 2 + c["well"] * (r - 1) ** 2 / 4 - c["field"] * m[0]
    f = f + c["cubic"] * m[-1] ** 3 / 3 + c["trap"] * (c["height"] - 0.5) ** 2 * r
    if len(m) > 1:
        f = f + c["hard"] * m[0] ** 2 / 2 - c["easy"] * m[-1] ** 2 / 2
        f = f + c["twist"] * (m[0] * du[1][0] - m[1] * du[0][0])
    q = c["odd"] * m[-1] + c["even"] * r  # what the other fields feel
    for i in case.rows("second"):
        k, v = {name: c[f"{name}{i}"] for name in EACH}, u[i]
        own = k["kappa"] * (1 + k["contrast"] * r) * dot(du[i], du[i]) / 2
        own = own + (k["a"] + k["square"] * r) * v**2 / 2 + k["b"] * v**4 / 4
        f = f + k["sign"] * own + k["cross"] * (q - k["neutral"]) * v + k["pull"] * q * du[i][0]
    for i in case.rows("tie"):
        f = f + u[i] * (u[i - 1] - c["follow"] * q - c["bend"] * q**2)
    if rows := case.rows("displacement"):
        w, dw = [u[i] for i in rows], [du[i] for i in rows]
        f = f + _elastic(c, q, r, dw) + c["spring"] * dot(w, w) / 2
        for i in case.rows("pressure"):
            f = f - u[i] * (sum(dw[a][a] for a in range(len(w))) - c["swell"] * q)
    return f


def _elastic(c, q, r, dw):
    normal = [dw[0][0] - c["misfit"] * q]
    if len(dw) == 2:
        normal.append(dw[1][1] - c["tetragonal"] * c["misfit"] * q)
    squares = dot(normal, normal)
    if len(dw) == 2:
        squares = squares + (dw[0][1] + dw[1][0]) ** 2 / 2
    stored = c["shear"] * squares + c["bulk"] * sum(normal) ** 2 / 2
    return (1 + c["stiffening"] * r) * stored - c["load"] * dw[0][0]


def integrand(kind, case, c, u, du):
    """That of a constraint, without the weight: a moment, or a norm, a volume or an area."""
    m, r, s = _order(case, u, du)
    if kind == "linear":
        return (1 + c["tilt"] * c["height"]) * m[-1]
    return c["norm"] * r + c["volume"] * (m[-1] + m[-1] ** 3 / 3) + c["area"] * (1 + s) ** 0.5
