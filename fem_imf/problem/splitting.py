"""Compiles and checks an energy's convex splittings, or derives one."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_imf.algebra.operator import Operator
from fem_imf.algebra.shifted import convexify
from fem_imf.errors import InputError
from fem_imf.parallel import Array
from fem_imf.problem.assembly import Functional
from fem_imf.problem.energy import CONTRACTIVE, EXPANSIVE, Energy, Splitting
from fem_imf.problem.point import Point
from fem_imf.problem.system import System

# By the id of the function, which is kept so that the id stays its own.
_FUNCTIONALS: WeakKeyDictionary[System, dict[int, tuple[Energy, Functional]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Part:
    """A functional plus a quadratic one. A step needs only differences of their gradients."""

    functional: Functional | None
    quadratic: Operator

    def gradient(self, point: Point) -> Array:
        """The gradient, up to a constant."""
        linear = point.system.space.project_dual(self.quadratic(point.x))
        if self.functional is None:
            return linear
        return linear + point.system.gradient(point.x, self.functional)

    def hessian(self, point: Point) -> Operator:
        """The Hessian."""
        if self.functional is None:
            return self.quadratic
        return self.quadratic + point.system.hessian(point.x, self.functional)

    def plus(self, quadratic: Operator) -> "Part":
        """This part with a quadratic functional added."""
        return Part(self.functional, self.quadratic + quadratic)


@dataclass(frozen=True)
class ImplicitParts:
    """What a step treats implicitly: F_c where L holds +F, and F_e where it holds -F.

    Attributes:
        contractive: F_c, of the splitting in which it is quadratic if there is one.
        expansive: F_e, likewise.
        stabilizer: The Hessian of the functional that C multiplies.
        constant: The present C.
        shared: Whether both come from one splitting, so that C is in both.
    """

    contractive: Part
    expansive: Part
    stabilizer: Operator
    constant: float
    shared: bool

    def with_constant(self, constant: float) -> "ImplicitParts":
        """The same splittings with another C."""
        extra = (constant - self.constant) * self.stabilizer
        expansive = self.expansive.plus(extra) if self.shared else self.expansive
        return ImplicitParts(
            self.contractive.plus(extra), expansive, self.stabilizer, constant, self.shared
        )


def implicit_parts(energy: Any, point: Point) -> ImplicitParts:
    """The energy's own splittings, checked near `point`; derived there if it has none."""
    given = [_compiled(splitting, point) for splitting in getattr(energy, "splittings", ())]
    if not given:
        return derived_parts(point)
    first, last = given[0], given[-1]
    return ImplicitParts(
        first.contractive, last.expansive, first.stabilizer, first.constant, first is last
    )


def derived_parts(point: Point) -> ImplicitParts:
    """F_c = ½⟨φ, (H + C) φ⟩ with the Hessian H at `point`, and F_e = ½C⟨φ, φ⟩."""
    space = point.system.space
    inverse, constant = convexify(point.hessian, point.scale.stiffness, point.scale.metric)
    inverse.release()
    nothing = Operator(space, 0 * space.layout.mass)
    mass = point.scale.metric.added_to(nothing, 1.0)
    parts = ImplicitParts(Part(None, point.hessian), Part(None, nothing), mass, 0.0, True)
    return parts.with_constant(constant)


def _functional(system: System, energy: Energy, name: str) -> Functional:
    """A part of a splitting. Like the energy, it is compiled once for a problem."""
    known = _FUNCTIONALS.setdefault(system, {})
    if id(energy) not in known:
        known[id(energy)] = energy, system.functional(energy, name)
    return known[id(energy)][1]


def _compiled(splitting: Splitting, point: Point) -> ImplicitParts:
    system, space = point.system, point.system.space
    nudge = point.scale.units * (system.wave + 0.1 * system.noise(3))
    other = next(
        (p for size in (0.3, 0.03, 0.003) if (p := point.moved(size * nudge)).finite), point
    )

    def agree(a: Array, b: Array, sizes: Array) -> bool:
        return bool(np.all(space.rough_norms(a - b) <= 1e-9 * sizes))

    def quadratic(functional: Functional, name: str) -> Operator:
        hessians = [system.hessian(p.x, functional) for p in (point, other)]
        here, there = (hessian(system.wave) for hessian in hessians)
        if not agree(here, there, space.rough_norms(here)):
            raise InputError(
                f"{name} is said to be quadratic, but its Hessian depends on the field. Move its "
                "nonlinear terms to the other part, or leave `quadratic` out."
            )
        return hessians[0]

    mass = stabilizer = Operator(space, space.layout.mass)
    if splitting.stabilizer is not None:
        name = "The stabilizer"
        stabilizer = quadratic(_functional(system, splitting.stabilizer, name), name)
    parts, gradients = [], []
    for kind in (CONTRACTIVE, EXPANSIVE):
        name = f"The {kind} part"
        functional = _functional(system, getattr(splitting, kind), name)
        gradients.append(system.gradient(other.x, functional))
        if splitting.quadratic == kind:
            parts.append(Part(None, quadratic(functional, name)))
        else:
            parts.append(Part(functional, 0.0 * mass))
    sizes = np.sum([space.rough_norms(g) for g in gradients], axis=0)
    if not agree(gradients[0] - gradients[1], other.gradient, sizes):
        raise InputError(
            "A splitting does not add up: the derivative of contractive - expansive differs from "
            "the energy's. Note that the expansive part is subtracted."
        )
    return ImplicitParts(parts[0], parts[1], stabilizer, 0.0, True).with_constant(
        splitting.constant
    )
