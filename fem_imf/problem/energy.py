"""What a user can say about an energy beyond its UFL form: splittings and nonlocal terms."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import ufl
from ufl.classes import Indexed, ListTensor, Variable

from fem_imf.errors import InputError, require_number

type Energy = Callable[[Any], Any]
CONTRACTIVE, EXPANSIVE = "contractive", "expansive"


@dataclass(frozen=True)
class Splitting:
    """A convex splitting F = F_c - F_e.

    Attributes:
        contractive: Maps a field to the UFL functional F_c.
        expansive: Maps a field to the UFL functional F_e.
        quadratic: Which part is quadratic: "contractive", "expansive" or None. It is checked.
        stabilizer: A convex quadratic functional. C times it is added to both parts, to widen the
            range of fields on which they are convex. The default is ½∫φ².
        constant: The value of C that an automatic choice starts from. With neither this nor a
            `stabilizer`, the parts are said to be convex as they stand.
    """

    contractive: Energy
    expansive: Energy
    _: KW_ONLY
    quadratic: str | None = None
    stabilizer: Energy | None = None
    constant: float = 0.0

    def __post_init__(self) -> None:
        if not all(map(callable, (self.contractive, self.expansive, self.stabilizer or abs))):
            raise InputError(
                "The parts of a Splitting are functions of the field, such as "
                "lambda phi: phi**2 * dx, not forms."
            )
        if self.quadratic not in (None, CONTRACTIVE, EXPANSIVE):
            raise InputError(
                f"quadratic must be '{CONTRACTIVE}', '{EXPANSIVE}' or None, not {self.quadratic!r}."
            )
        require_number("constant", self.constant)

    @property
    def functions(self) -> dict[str, Energy]:
        """Its parts, and its stabilizer if it has one, by the names of those attributes."""
        parts = {CONTRACTIVE: self.contractive, EXPANSIVE: self.expansive}
        return parts if self.stabilizer is None else parts | {"stabilizer": self.stabilizer}

    def mapped(self, change: Callable[[Energy], Energy]) -> "Splitting":
        """This splitting, with each of those changed."""
        changed: dict[str, Any] = {name: change(part) for name, part in self.functions.items()}
        return replace(self, **changed)


class SplitEnergy:
    """An energy together with its convex splittings, to pass to `Problem`.

    Args:
        energy: Maps a field to the UFL functional F.
        splittings: One `Splitting`, or two: one with a quadratic contractive part and one with a
            quadratic expansive part. Two make every step of the plain scheme linear.

    Attributes:
        verified: Whether the splittings are known to be right, so that no search checks them.
    """

    verified = False

    def __init__(self, energy: Energy, splittings: Splitting | Sequence[Splitting]) -> None:
        self.energy = energy
        given = tuple(splittings) if isinstance(splittings, Sequence) else (splittings,)
        if not callable(energy) or not all(isinstance(s, Splitting) for s in given):
            raise InputError("SplitEnergy takes a function of the field, and Splitting objects.")
        kinds = sorted(str(s.quadratic) for s in given)
        if len(given) != 1 and kinds != [CONTRACTIVE, EXPANSIVE]:
            raise InputError(
                f"Give one splitting, or two: one with quadratic='{CONTRACTIVE}' and one with "
                f"quadratic='{EXPANSIVE}'. These have quadratic={kinds}."
            )
        self.splittings = tuple(sorted(given, key=lambda s: str(s.quadratic)))

    def __call__(self, phi: Any) -> Any:
        return self.energy(phi)


def inverse_laplacian(phi: Any) -> Any:
    """The field ψ with -Δψ = φ - mean(φ), no flux through the boundary and mean zero.

    For use inside an energy, in the terms `phi * psi` and `inner(grad(psi), grad(psi))` with
    constant coefficients. The problem must conserve mass.

    Args:
        phi: The energy's own argument, or one of its fields or components.
    """
    if (potential := parts_of(phi, "potential")) is None:
        raise InputError(
            "inverse_laplacian takes the argument of an energy that was passed to Problem, as it "
            "is: write inverse_laplacian(phi). The mean is removed for you."
        )
    return potential


def parts_of(expression: Any, auxiliary: str) -> Any:
    """If an expression is an energy's argument or parts of it, those of an auxiliary field."""
    if isinstance(expression, Variable):
        return parts_of(expression.expression(), auxiliary)
    if isinstance(expression, Indexed):
        whole = parts_of(expression.ufl_operands[0], auxiliary)
        return None if whole is None else Indexed(whole, expression.ufl_operands[1])
    if isinstance(expression, ListTensor):
        parts = [parts_of(part, auxiliary) for part in expression.ufl_operands]
        return None if any(part is None for part in parts) else ufl.as_tensor(parts)
    return getattr(expression, auxiliary, None)
