"""What a mesh file holds, whatever its format, and the helpers that the parsers share."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fem_imf.errors import InputError
from fem_imf.parallel import Array

NO_TAG = -1

# The dimension and the number of corners of each shape, under meshio's names.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}

# Cell arrays in which mesh generators and converters put their groups, the most telling first.
_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds", "mat_id", "material", "attribute")


@dataclass
class Block:
    """Elements of one shape. An element that is in two groups is listed twice.

    Attributes:
        shape: A key of `SHAPES`.
        nodes: A row of indices into the points for each element, its corners first.
        tags: The group of each element, or `NO_TAG`.
    """

    shape: str
    nodes: Array
    tags: Array

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Array:
        """The corner nodes of each element."""
        return self.nodes[:, : SHAPES[self.shape][1]]


class Name(NamedTuple):
    """The name of the group with this dimension and tag."""

    name: str
    dim: int
    tag: int


class Link(NamedTuple):
    """Two periodic entities: a 4 x 4 map if the file has one, and rows of (image, source) nodes."""

    dim: int
    matrix: Array | None
    pairs: Array


@dataclass
class RawMesh:
    """The content of a file.

    Attributes:
        points: A row of coordinates for each node.
        blocks: The elements of all dimensions.
        names: The names of groups.
        node_sets: Groups that are given as sets of nodes, by name.
        links: The periodic entities.
        gmsh_order: Whether curved elements list their nodes as Gmsh does, and not as VTK does.
        notes: What the user is to be warned of.
    """

    points: Array
    blocks: list[Block]
    names: list[Name] = field(default_factory=list)
    node_sets: dict[str, Array] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    gmsh_order: bool = False
    notes: list[str] = field(default_factory=list)


class Numbering:
    """Turns a file's own node numbers, which may have gaps and any order, into indices."""

    def __init__(self, numbers: Array) -> None:
        self._order = np.argsort(numbers)
        self._sorted = numbers[self._order]
        twice = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(twice):
            raise damaged(f"two nodes have the number {twice[0]}")

    def has(self, numbers: Array) -> Array:
        """Whether each number is that of a node."""
        return np.isin(numbers, self._sorted)

    def __call__(self, numbers: Array) -> Array:
        """The index of each of the nodes."""
        place = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
        missing = numbers[self._sorted[place] != numbers] if len(self._sorted) else numbers.ravel()
        if len(missing):
            raise damaged(f"node {missing[0]} is used but never defined")
        return self._order[place]


def damaged(cause: str) -> InputError:
    """The error for a file that contradicts itself."""
    return InputError(f"{cause}. The file is cut off or damaged: export or copy it again.")


def split_type(name: str) -> tuple[str, int]:
    """The shape and the number of nodes of one of meshio's cell types, such as `tetra10`."""
    match = re.fullmatch(r"([a-z]+)(\d*)", name)
    if not match or match[1] not in SHAPES:
        raise unsupported(f"cells of type {name}")
    return match[1], int(match[2] or SHAPES[match[1]][1])


def unsupported(what: str) -> InputError:
    """The error for cells that cannot become a DOLFINx mesh."""
    return InputError(
        f"it has {what}, which cannot be used. Mesh the domain with lines, with triangles and "
        "quadrilaterals, with tetrahedra alone or with hexahedra alone, all of order 1 or all "
        "of order 2."
    )


def pick_tags(arrays: dict[str, Array], count: int) -> Array:
    """The groups of `count` cells: a cell array of a known name, or else the only integer one."""
    scalars = {name: values.ravel() for name, values in arrays.items() if values.size == count}
    names = [name for name in _TAG_ARRAYS if name in scalars]
    integer = [name for name, values in scalars.items() if values.dtype.kind in "iu"]
    if not names and len(integer) != 1:
        return np.full(count, NO_TAG)
    name = (names or integer)[0]
    tags = scalars[name].astype(np.int64)
    return np.where(tags < (1 if name == "gmsh:physical" else 0), NO_TAG, tags)


def decode(text: bytes) -> str:
    """Text in UTF-8 or else in the Western Windows code page, with its accents composed."""
    try:
        return unicodedata.normalize("NFC", text.decode())
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Where each distinct row first occurs, and which distinct row each row is.

    Distinct rows are counted in the order of their first occurrence.
    """
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = np.sort(order[new])
    which = np.empty(len(rows), dtype=np.int64)
    which[order] = np.searchsorted(first, order[new])[np.cumsum(new) - 1]
    return first, which
