"""Medit's format, as text or binary.

meshio's parser stops at a keyword that it does not know, and passes over curved cells.
"""

import re
from collections.abc import Iterator
from typing import Literal

import numpy as np
from meshio.medit._medit_internal import medit_codes

from fem_imf.errors import InputError
from fem_imf.meshfiles.raw import Block, NodeSet, RawMesh, as_tags, damaged, unsupported
from fem_imf.parallel import Array

# The shape and the number of nodes for each keyword. These list their nodes as VTK does.
_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "hexahedra": ("hexahedron", 8),
}
_OTHER_CELLS = re.compile(
    r"(edges|triangles|quadrilaterals|\w+hedra|prisms|pyramids|polygons)([pq]\d)?(ordering)?"
)
# Hints for a mesher, links to a geometry, and fields. None changes the mesh or a group.
_HARMLESS = re.compile(
    r"meshversionformatted|dimension|end|identifier|geometry|corners|ridges|time|iterations|"
    r"boundingbox|(required|normal|tangent|subdomain|angle|maximal|parallel)\w*|"
    r"\w*(solat|ongeometric|support)\w*"
)
_MOST_NODE_SETS = 100


def parse_medit(data: bytes) -> RawMesh:
    """The mesh in the bytes of a text file. It need not have an End."""
    data = re.sub(rb'#.*|"[^"\n]*"', b"", data)
    parts = re.split(rb"(?i)(?<!\S)(?!nan\b|inf\b)([a-z]\S*)", data)[1:]
    tables, gdim = [], 3
    for word, body in zip(parts[::2], parts[1::2], strict=True):
        keyword = word.decode(errors="replace")
        if keyword.lower() == "end":
            break
        gdim = int(body) if keyword.lower() == "dimension" else gdim
        rows = np.empty((0, 0))
        if width := _width(keyword, gdim):
            numbers = np.array(re.sub(rb"[dD]", b"e", body).split(), float)
            if not len(numbers) or numbers[0] * width != len(numbers) - 1:
                held = max(len(numbers) - 1, 0) / width
                raise damaged(f"{keyword} announces another count than the {held:g} that it holds")
            rows = numbers[1:].reshape(-1, width)
        if body.split(maxsplit=1)[:1] != [b"0"]:
            tables.append((keyword, rows))
    return _mesh(tables)


def parse_binary_medit(data: bytes) -> RawMesh:
    """The mesh in the bytes of a binary file."""
    return _mesh(list(_binary_tables(data)))


def _binary_tables(data: bytes) -> Iterator[tuple[str, Array]]:
    """Each keyword is its code, the place of the next one, and for most a count and rows."""
    order: Literal["<", ">"] = "<" if data[0] == 1 else ">"

    def take(kind: str | np.dtype, at: int, count: int = 1) -> Array:
        dtype = np.dtype(kind).newbyteorder(order)
        if not 0 <= count * dtype.itemsize <= len(data) - at:
            raise damaged("it ends within a table")
        return np.frombuffer(data, dtype, count, at)

    version, at, gdim = int(take("i4", 4)[0]), 8, 3
    real, place, whole = (
        f"{c}{8 if version >= v else 4}" for c, v in zip("fii", (2, 3, 4), strict=True)
    )
    while (keyword := _keyword(int(take("i4", at)[0]))) != "End":
        body, after = at + 4 + int(place[1]), int(take(place, at + 4)[0])
        gdim = int(take("i4", body)[0]) if keyword == "Dimension" else gdim
        rows, count = np.empty((0, 0)), int(take(whole, body)[0])
        if width := _width(keyword, gdim):
            row = np.dtype(
                [("x", real if keyword == "Vertices" else whole, (width - 1,)), ("tag", whole)]
            )
            records = take(row, body + int(whole[1]), count)
            rows = np.column_stack([records["x"], records["tag"]])
        if count:
            yield keyword, rows
        if after <= at:
            break
        at = after


def _keyword(code: int) -> str:
    return medit_codes[code][0].removeprefix("Gmf") if code in medit_codes else f"number {code}"


def _width(keyword: str, gdim: int) -> int:
    """The length of a row, with its reference; 0 if the table is not read."""
    if keyword.lower() == "vertices":
        return gdim + 1
    return _ELEMENTS.get(keyword.lower(), ("", -1))[1] + 1


def _mesh(tables: list[tuple[str, Array]]) -> RawMesh:
    vertices = [rows for keyword, rows in tables if keyword.lower() == "vertices"]
    if len(vertices) != 1:
        raise InputError(f"it has {len(vertices)} tables of Vertices. Export one mesh into it.")
    raw = RawMesh(vertices[0][:, :-1], [])
    for keyword, rows in tables:
        key = keyword.lower()
        if key in _ELEMENTS:
            tags = as_tags(keyword, rows[:, -1], raw.notes)
            raw.blocks.append(Block(_ELEMENTS[key][0], rows[:, :-1].astype(np.int64) - 1, tags))
        elif _OTHER_CELLS.fullmatch(key):
            raise unsupported(keyword)
        elif key != "vertices" and not _HARMLESS.fullmatch(key):
            raw.notes.append(f"its keyword {keyword} was not read. Check that it is not needed.")
    # Without facets, it is the vertices' references that mark a boundary.
    references = vertices[0][:, -1]
    values = np.unique(references)
    if len({block.dim for block in raw.blocks}) == 1 and 1 < len(values) <= _MOST_NODE_SETS:
        raw.node_sets = [
            NodeSet(
                [f"vertices:{v:.0f}"], np.flatnonzero(references == v), raw.private_tag(), False
            )
            for v in values
        ]
    return raw
