"""Arrays that carry their first and second derivatives."""

import numpy as np


def _sum(*terms):
    """The sum of (factor, {key: array}) pairs, where a missing key is zero."""
    total = {}
    for factor, entries in terms:
        for key, entry in entries.items():
            total[key] = total[key] + factor * entry if key in total else factor * entry
    return total


def _outer(a, b):
    return {(i, j): x * y for i, x in a.items() for j, y in b.items()}


class Jet:
    """A value, its derivatives `first[i]`, and its second derivatives `second[i, j]`."""

    __array_ufunc__ = None  # so that array * jet comes here

    def __init__(self, value, first=None, second=None):
        self.value, self.first, self.second = value, first or {}, second or {}

    def __add__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return Jet(
            self.value + other.value,
            _sum((1, self.first), (1, other.first)),
            _sum((1, self.second), (1, other.second)),
        )

    def __mul__(self, other):
        if not isinstance(other, Jet):
            if isinstance(other, float) and other == 0:
                return Jet(0 * self.value)
            other = Jet(other)
        return Jet(
            self.value * other.value,
            _sum((other.value, self.first), (self.value, other.first)),
            _sum(
                (other.value, self.second),
                (self.value, other.second),
                (1, _outer(self.first, other.first)),
                (1, _outer(other.first, self.first)),
            ),
        )

    def mapped(self, value, slope, bend):
        """A function of this jet, from its value and its two derivatives."""
        second = _sum((slope, self.second), (bend, _outer(self.first, self.first)))
        return Jet(value, _sum((slope, self.first)), second)

    def __pow__(self, p):
        v = self.value
        return self.mapped(v**p, p * v ** (p - 1), p * (p - 1) * v ** (p - 2))

    def __rsub__(self, other):
        return -1 * self + other

    def __sub__(self, other):
        return self + -1 * other

    def __truediv__(self, number):
        return self * (1 / number)

    __radd__, __rmul__ = __add__, __mul__


def log(jet):
    return jet.mapped(np.log(jet.value), 1 / jet.value, -1 / jet.value**2)


def exp(jet):
    return jet.mapped(*[np.exp(jet.value)] * 3)


def reciprocal(jet):
    """Finite at zero, where it only ever multiplies a zero."""
    return (jet + 1e-60) ** -1.0


def table(function, jet):
    return function(jet)
