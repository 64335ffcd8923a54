"""Abaqus input files: nodes, elements, their sets and element surfaces.

meshio's parser lacks most plane elements and puts sets on the wrong cells when a file has several
element blocks, so the format is parsed here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fem_imf.errors import InputError
from fem_imf.meshfiles.raw import (
    NO_TAG,
    SHAPES,
    Block,
    Name,
    Numbering,
    RawMesh,
    damaged,
    unsupported,
)
from fem_imf.parallel import Array

# Families of element names, each with the shape that goes with the number in the name.
_FAMILIES = {
    r"[DA]?C3D": {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron"},
    r"CP[SE]|D?CAX|[DA]C2D|M3D|R3D|D?S|STRI": {
        3: "triangle",
        6: "triangle",
        4: "quad",
        8: "quad",
        9: "quad",
    },
    r"T[23]D|DC1D|R2D": {2: "line", 3: "line"},
}
_BEAMS = {"1": 2, "2": 3, "3": 2}

# The corners of the faces S1, S2, ... of each shape, and the shape of those faces.
_FACES = {
    "triangle": ("line", ["01", "12", "20"]),
    "quad": ("line", ["01", "12", "23", "30"]),
    "tetra": ("triangle", ["012", "031", "132", "230"]),
    "hexahedron": ("quad", ["0123", "4765", "0451", "1562", "2673", "3740"]),
}

type Card = tuple[str, dict[str, str], list[list[str]]]


class _Sets:
    """Sets of node or element numbers. As in Abaqus, the case of a name does not matter."""

    def __init__(self) -> None:
        self.members: dict[str, list[int]] = defaultdict(list)
        self._spelling: dict[str, str] = {}

    def add(self, name: str | None, numbers: list[int]) -> None:
        """Put numbers into a set, if there is a name."""
        if name:
            self.members[self._spelling.setdefault(name.upper(), name)] += numbers

    def lookup(self, word: str) -> list[int]:
        """The numbers that a number or the name of a set stands for, with or without its part."""
        for key in (word, word.rpartition(".")[2]):
            if key.isdigit():
                return [int(key)]
            if key.upper() in self._spelling:
                return self.members[self._spelling[key.upper()]]
        raise damaged(f"the set {word} is used but never defined")

    def read(self, name: str, rows: list[list[str]], generate: bool, defined: Array) -> None:
        """Add the data lines of a set. Ranges are taken from the numbers that are `defined`."""
        for row in rows:
            if generate:
                first, last, step = [*map(int, row), 1][:3]
                inside = (first <= defined) & (defined <= last) & ((defined - first) % step == 0)
                self.add(name, defined[inside].tolist())
            else:
                self.add(name, [number for word in row for number in self.lookup(word)])


def parse_abaqus(text: str) -> RawMesh:
    """The mesh in the text of an input file."""
    cards = list(_cards(text))
    _refuse_assemblies(cards)
    node_sets, element_sets = _Sets(), _Sets()
    numbers, points, elements = [], [], []
    for keyword, options, rows in cards:
        if keyword == "NODE":
            new = [int(row[0]) for row in rows]
            numbers += new
            points += [[*map(float, row[1:4]), 0.0, 0.0, 0.0][:3] for row in rows]
            node_sets.add(options.get("NSET"), new)
        elif keyword == "ELEMENT" and rows:
            elements.append(_elements(options["TYPE"].upper(), rows))
            element_sets.add(options.get("ELSET"), elements[-1][1].tolist())
    if not elements:
        raise InputError("it has no *ELEMENT lines. Export a meshed model as an input file.")

    node_numbers = np.array(numbers, dtype=np.int64)
    element_numbers = np.concatenate([own for _, own, _ in elements])
    for keyword, options, rows in cards:
        if keyword == "NSET":
            node_sets.read(options[keyword], rows, "GENERATE" in options, node_numbers)
        elif keyword == "ELSET":
            element_sets.read(options[keyword], rows, "GENERATE" in options, element_numbers)

    index = Numbering(node_numbers)
    elements = [(shape, own, index(nodes)) for shape, own, nodes in elements]
    raw = RawMesh(np.array(points), [])
    raw.blocks = [Block(shape, nodes, np.full(len(nodes), NO_TAG)) for shape, _, nodes in elements]
    used = np.unique(np.concatenate([nodes.ravel() for _, _, nodes in elements]))
    if cards[-1][0] == "ELEMENT" and len(used) < len(points):  # the format has no end mark
        raw.notes.append(
            f"it ends in a list of elements with {len(points) - len(used)} nodes still unused. "
            "Check that it is not cut off."
        )
    raw.node_sets = {
        name: index(np.array(members, dtype=np.int64))
        for name, members in node_sets.members.items()
    }
    groups = {name: {"": members} for name, members in element_sets.members.items()}
    for keyword, options, rows in cards:
        if keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            faces = groups.setdefault(options["NAME"], {})
            for word, face in (row for row in rows if len(row) == 2):
                faces.setdefault(face.upper(), []).extend(element_sets.lookup(word))
    for tag, (name, faces) in enumerate(groups.items(), start=1):
        blocks = list(_group(elements, faces, tag))
        raw.blocks += blocks
        raw.names += [Name(name, dim, tag) for dim in sorted({block.dim for block in blocks})]
    return raw


def _cards(text: str) -> Iterator[Card]:
    """Each keyword, with its options and its data lines."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, *lines = card.split("\n")
        keyword, *words = head.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        rows = (
            [word.strip().strip('"') for word in line.strip(", \t").split(",")] for line in lines
        )
        yield keyword.strip().upper(), options, [row for row in rows if row != [""]]


def _refuse_assemblies(cards: list[Card]) -> None:
    """Refuse a file whose mesh is not simply its nodes and elements as they stand."""
    keywords = [keyword for keyword, _, _ in cards]
    if "INCLUDE" in keywords or any("INPUT" in options for _, options, _ in cards):
        raise InputError("it includes other files. Paste their content into it.")
    moved = any(rows for keyword, _, rows in cards if keyword in ("INSTANCE", "SYSTEM"))
    generated = {"NGEN", "NFILL", "NCOPY", "ELGEN", "ELCOPY"}.intersection(keywords)
    if moved or generated or keywords.count("INSTANCE") > 1:
        raise InputError(
            "it places, copies or generates parts of its mesh. Write it as a flat input file, "
            "without parts and assemblies, that lists every node and element."
        )


def _elements(name: str, rows: list[list[str]]) -> tuple[str, Array, Array]:
    """The shape, the element numbers and the node numbers of one block."""
    shape, width = _element_type(name)
    numbers = np.array([word for row in rows for word in row], dtype=np.int64)
    if len(numbers) % (1 + width):
        raise damaged(f"an element of type {name} does not have {width} nodes")
    table = numbers.reshape(-1, 1 + width)
    nodes = table[:, [1, 3, 2]] if (shape, width) == ("line", 3) else table[:, 1:]
    return shape, table[:, 0], nodes


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match(r"B[23]([123])", name):
        return "line", _BEAMS[beam[1]]
    for family, shapes in _FAMILIES.items():
        match = re.match(rf"(?:{family})(\d+)", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise unsupported(f"elements of type {name}")


def _group(
    elements: list[tuple[str, Array, Array]], faces: dict[str, list[int]], tag: int
) -> Iterator[Block]:
    """The blocks of one group. `faces` maps a face's label, or "" for the whole, to elements."""
    for shape, numbers, nodes in elements:
        for face, members in faces.items():
            chosen = nodes[np.isin(numbers, members)]
            if not len(chosen):
                continue
            tags = np.full(len(chosen), tag)
            if re.fullmatch(r"[SE]\d", face) and SHAPES[shape][0] > 1:
                face_shape, corners = _FACES[shape]
                yield Block(face_shape, chosen[:, [*map(int, corners[int(face[1]) - 1])]], tags)
            else:
                yield Block(shape, chosen, tags)
