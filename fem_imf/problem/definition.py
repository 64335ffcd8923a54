"""What a user has said about a problem, apart from the space that it is laid on."""

from dataclasses import dataclass
from typing import Any

from fem_imf.algebra.options import Options
from fem_imf.problem.energy import Energy


@dataclass(frozen=True, eq=False)
class Definition:
    """The arguments of `Problem`. `System` checks them."""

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
