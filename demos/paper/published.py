"""The numbers that Gu and Zhou print. They are shown beside ours, and enter no calculation."""

from math import inf
from typing import NamedTuple


class Table(NamedTuple):
    """One of the paper's tables.

    Attributes:
        case: The name of its problem.
        counts: "steps" of the first cycle to each tolerance, or "cycles" of so many steps.
        columns: The tolerances, or the steps in a cycle.
        rows: For each Δt, the splitting scheme's entries and the semi-implicit scheme's.
    """

    case: str
    counts: str
    columns: tuple
    rows: dict


DIVERGES = (inf, inf, inf)

TABLES = {
    "1a": Table(
        "Allen–Cahn, Neumann",
        "steps",
        (1e-4, 1e-6, 1e-8),
        {
            0.01: ((777, 1092, 1407), (763, 1074, 1386)),
            0.1: ((92, 129, 166), (78, 111, 144)),
            5: ((16, 23, 30), DIVERGES),
            10: ((14, 21, 28), DIVERGES),
        },
    ),
    "1b": Table(
        "Allen–Cahn, periodic",
        "steps",
        (1e-4, 1e-6, 1e-8),
        {
            0.01: ((728, 1043, 1358), (722, 1034, 1347)),
            0.1: ((86, 123, 160), (74, 108, 141)),
            5: ((14, 22, 29), DIVERGES),
            10: ((13, 20, 27), DIVERGES),
        },
    ),
    "2a": Table(
        "Allen–Cahn, Neumann",
        "cycles",
        (50, 80, 100),
        {
            0.01: ((29, 18, 15), (28, 18, 14)),
            0.1: ((4, 3, 2), (3, 2, 2)),
            5: ((1, 1, 1), DIVERGES),
        },
    ),
    "2b": Table(
        "Allen–Cahn, periodic",
        "cycles",
        (50, 80, 100),
        {
            0.01: ((28, 17, 14), (27, 17, 14)),
            0.1: ((4, 3, 2), (3, 2, 2)),
            5: ((1, 1, 1), DIVERGES),
        },
    ),
    "3a": Table(
        "Cahn–Hilliard, Neumann",
        "steps",
        (1e-4, 1e-5, 1e-6),
        {
            0.001: ((2956, 3332, 3709), (2647, 2993, 3339)),
            0.01: ((550, 617, 685), (273, 308, 343)),
            0.1: ((283, 321, 360), DIVERGES),
            1: ((14, 262, 298), DIVERGES),
        },
    ),
    "3b": Table(
        "Cahn–Hilliard, periodic",
        "steps",
        (1e-4, 1e-5, 1e-6),
        {
            0.001: ((1022, 1163, 1305), (820, 939, 1057)),
            0.01: ((281, 316, 351), (77, 88, 99)),
            0.1: ((208, 233, 257), DIVERGES),
        },
    ),
    "4a": Table(
        "Cahn–Hilliard, Neumann",
        "cycles",
        (40, 50, 60),
        {
            0.001: ((118, 95, 79), (102, 82, 69)),
            0.01: ((28, 22, 16), DIVERGES),
            0.1: ((16, 17, 16), DIVERGES),
        },
    ),
    "4b": Table(
        "Cahn–Hilliard, periodic",
        "cycles",
        (50, 80, 100),
        {
            0.001: ((34, 22, 18), (25, 16, 13)),
            0.01: ((13, 7, 8), DIVERGES),
            0.1: ((11, 8, 7), DIVERGES),
        },
    ),
    "5a": Table(
        "Landau–Brazovskii",
        "steps",
        (1e-2, 1e-3, 2e-4),
        {
            0.1: ((127, 1930, 10651), (126, 1928, 10645)),
            1: ((14, 192, 1061), (14, 190, 1055)),
            10: ((3, 18, 105), (3, 16, 99)),
        },
    ),
    "5b": Table(
        "Landau–Brazovskii",
        "cycles",
        (500, 800, 1000),
        {
            0.1: ((191, 381, 239), (191, 380, 238)),
            1: ((40, 25, 21), (39, 25, 20)),
            10: ((6, 4, 4), (5, 4, 3)),
        },
    ),
}

# The energy and the lowest eigenvalues, from the captions of the figures.
STATES = {
    "Allen–Cahn, Neumann": {
        "saddle": ("0.0094", ""),
        "saddle from cos 2πx": ("0.0188", ""),
    },
    "Allen–Cahn, periodic": {"saddle": ("0.0188", "")},
    "Cahn–Hilliard, Neumann": {
        "guess": ("", "-10.97, 3.45, 17.48"),
        "saddle": ("0.10241", "-3.41, 3.91, 18.14"),
        "uniform": ("0.10240", ""),
        "separated": ("0.03772", ""),
    },
    "Cahn–Hilliard, periodic": {
        "guess": ("", "-27.13, -6.81, 44.98"),
        "saddle": ("0.10285", "-12.75, -1.86e-07, 46.15"),
        "uniform": ("0.10240", ""),
        "separated": ("0.07510", ""),
    },
    "Landau–Brazovskii": {
        "lamellae": ("-16.486", "3.50e-06"),
        "saddle": ("-16.447", "-4.32e-06"),
        "cylinders": ("-17.290", "3.32e-06"),
    },
}
