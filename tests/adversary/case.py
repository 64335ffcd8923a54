"""The description of one problem."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Case:
    """A problem on a tensor grid. A field is an array of shape (components, nodes)."""

    seed: int
    family: str
    kind: str
    cell: str
    degree: int
    components: int
    task: str = ""
    periodic: tuple = ()  # for each axis
    edges: list = None  # of the grid, for each axis
    numbers: dict = None
    cellwise: dict = field(default_factory=dict)  # one value for each box of the grid
    defect: tuple = None  # strength, centre, sharpness
    fixed: np.ndarray = None  # a field: Dirichlet values, and NaN elsewhere
    metric: str = "L2"
    mean: np.ndarray = None  # what is conserved
    mean_given: bool = True  # or else left to the guess
    rotation: bool = False  # whether turning components 0 and 1 is a symmetry
    rotation_named: bool = False
    iterative: bool = False
    length_unit: float = 1.0
    energy_unit: float = 1.0
    units: np.ndarray = None
    guess: np.ndarray = None
    notes: list = field(default_factory=list)

    @property
    def dim(self):
        return 1 if self.cell == "interval" else 2

    @property
    def boxes(self):
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def lengths(self):
        return np.array([edges[-1] for edges in self.edges])

    @property
    def lattice(self):
        """The number of distinct nodes along each axis."""
        return tuple(
            n * self.degree + 1 - p for n, p in zip(self.boxes, self.periodic, strict=True)
        )

    @property
    def unknowns(self):
        return self.components * int(np.prod(self.lattice))

    @property
    def leading(self):
        """Where a field holds the component that tells the two wells apart."""
        return 0

    @property
    def points(self):
        """The nodes' coordinates, of shape (dim, nodes)."""
        axes = [
            np.interp(np.arange(n) / self.degree, np.arange(len(edges)), edges)
            for n, edges in zip(self.lattice, self.edges, strict=True)
        ]
        return np.reshape(np.meshgrid(*axes, indexing="ij"), (self.dim, -1))

    @property
    def translations(self):
        """The axes along which nothing but the mesh varies."""
        return [
            axis
            for axis in np.flatnonzero(self.periodic)
            if not any(np.ptp(values, axis=axis).any() for values in self.cellwise.values())
            and not (self.defect and self.defect[2][axis])
        ]

    def node(self, position):
        """The numbers of the nodes at positions (..., dim), measured in boxes."""
        steps = np.rint(position * self.degree).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), self.lattice, mode="wrap")

    def _space(self):
        return f"P{self.degree}^{self.components}"

    def _dynamics(self):
        return self.metric + ("" if self.mean is None else f" with mean {self.mean[0]:.2f}")

    def __str__(self):
        units = " ".join(f"{u:.0e}" for u in (self.length_unit, self.energy_unit, *self.units))
        return ", ".join(
            [
                f"{self.task} ({self.family})",
                f"{'×'.join(map(str, self.boxes))} {self.cell} {self._space()}",
                "size " + "×".join(f"{length:.1f}" for length in self.lengths),
                self._dynamics(),
                *self.notes,
                "gamg" if self.iterative else "direct",
                f"units of x F u {units}",
            ]
        )
