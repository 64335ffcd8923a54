"""The description of one problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Model:
    """A field is an array of shape (components, nodes), and x one of shape (axes, nodes)."""

    name: str
    density: Callable  # of the numbers, the components, their gradients, x, and log and exp
    numbers: dict
    points: np.ndarray
    cells: np.ndarray
    degree: int
    start: Callable  # of x: a field near the minimum to leave
    far: Callable  # of x: a field beyond the barrier
    sizes: tuple = (1.0,)  # of each component
    held: tuple = ()  # (component, value, side), where a side is "left", "right" or "all"
    power: int = 0  # of x in the volume element
    project: Callable = None  # onto the true boundary or surface
    limits: tuple = (-40, 40)  # of component 0: a flow that passes either has run away
    pole: float = np.inf  # of the density, in component 0
    generators: tuple = ()  # matrices of the symmetries of the components
    bounds: tuple = None  # on every component
    simplex: bool = False  # whether the components sum to one
    mobility: Callable = None  # of component 0 and x
    estimable: bool = True  # whether the mesh is fine enough to ask for an error bar
    family: str = ""
    task: str = ""
    sequel: str = ""  # "estimate_error" or "refine"
    units: tuple = (1.0, 1.0, 1.0)  # of x, F and the field

    @property
    def components(self):
        return len(self.sizes)

    @property
    def tdim(self):
        return self.cells.shape[1] - 1

    @property
    def cell(self):
        return ["interval", "triangle"][self.tdim - 1]

    def on(self, side, x):
        """Which of some points on the boundary are on a side."""
        ends = {"left": self.points[:, 0].min(), "right": self.points[:, 0].max()}
        return np.ones(x.shape[1], bool) if side == "all" else abs(x[0] - ends[side]) < 1e-9

    def __str__(self):
        return ", ".join(
            [
                f"{' and '.join(filter(None, (self.task, self.sequel)))} ({self.family})",
                self.name + f" with weight r^{self.power}" * bool(self.power),
                f"{len(self.cells)} {self.cell} P{self.degree}^{self.components}",
                "units of x F u " + " ".join(f"{unit:.0e}" for unit in self.units),
            ]
        )
