"""What a user has said about a problem, apart from the space that it is laid on."""

from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import ufl

from fem_imf.algebra.options import Options
from fem_imf.problem.energy import Energy


@dataclass(frozen=True, eq=False)
class Definition:
    """The arguments of `Problem`. `System` checks them.

    They stay as they were given, however much later the problem is laid on another mesh.
    """

    energy: Energy
    metric: Any
    mean: Any
    mobility: Any
    weight: Any
    constraints: Any
    bcs: Any
    periodic: Any
    symmetries: Any
    lumped: bool
    options: Options
    # By the id of a user's function: the function, a field, and what it gave for that.
    _said: dict[int, tuple[Energy, Any, Any]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for entry in fields(self):
            if entry.name != "periodic":  # which has to move with the mesh
                object.__setattr__(self, entry.name, _copied(getattr(self, entry.name)))

    def pinned(self, function: Any) -> Any:
        """A user's function of the field, called only once: its Python variables may change."""
        if isinstance(function, ufl.Form | ufl.core.expr.Expr) or not callable(function):
            return function

        def call(phi: Any) -> Any:
            _, old, result = self._said.get(id(function)) or (function, phi, function(phi))
            if old is not phi and isinstance(result, ufl.Form | ufl.core.expr.Expr):
                result = ufl.replace(result, {old: phi, old.potential: phi.potential})
            self._said[id(function)] = function, phi, result
            return result

        return call

    def pin_splittings(self, phi: Any) -> None:
        """Call their functions now, as the energy was. Errors wait for a method that uses them."""
        for splitting in getattr(self.energy, "splittings", ()):
            for function in splitting.functions.values():
                with suppress(Exception):
                    self.pinned(function)(phi)

    @property
    def generators(self) -> list[Any]:
        """The named symmetries, pinned."""
        named = self.symmetries
        return [self.pinned(f) for f in (named if isinstance(named, list | tuple) else [named])]


def _copied(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value
