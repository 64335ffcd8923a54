"""XDMF, with its arrays inline or in HDF5 files.

meshio reads files of one grid only, and DOLFINx writes a further grid for each set of tags.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type

from fem_imf.errors import InputError
from fem_imf.meshfiles.raw import (
    NO_TAG,
    SHAPES,
    Block,
    Name,
    RawMesh,
    as_tags,
    damaged,
    pick_tags,
    sides_of,
    split_type,
    unsupported,
)
from fem_imf.parallel import Array

_SHAPE_PREFIXES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "quad": "quad",
    "tet": "tetra",
    "hex": "hexahedron",
}


def parse_xdmf(data: bytes, folder: Path) -> RawMesh:
    """The first mesh of an XDMF file, with the tags of all grids that share its points."""
    root = ElementTree.fromstring(data)
    if other := next((e.get("href") for e in root.iter() if e.get("href")), None):
        raise InputError(f"it includes {other}. Paste that in, or read it on its own.")
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = root.find(".//Geometry")
    if not grids or geometry is None:
        raise InputError("it has no grid with a Topology and a Geometry. Export a mesh into it.")

    def array(parent: Element) -> Array:
        return _array(parent.findall("DataItem")[0], root, folder)

    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X", "XY", "XYZ"):
        points = array(geometry).reshape(-1, len(layout))
    elif layout in ("X_Y", "X_Y_Z"):
        points = np.column_stack([_array(item, root, folder).ravel() for item in geometry])
    else:
        raise InputError(f"its geometry is of type {layout}. Export it as an unstructured grid.")

    raw = RawMesh(points, [])
    for grid in (grid for grid in root.iter("Grid") if grid not in grids):
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            if any("Int" in kind for item in attribute for kind in item.attrib.values()):
                raw.notes.append(
                    f"the cell array {attribute.get('Name')} is in a grid with no Topology of its "
                    "own, and makes no groups. Move it into the mesh's grid if it should."
                )
    mesh_tags: dict[str, list[Block]] = defaultdict(list)
    for grid in grids:
        own = _geometry(grid, root)
        if own is not None and _source(own, root) not in ([], _source(geometry, root)):
            raw.notes.append("it holds several meshes, and the first was read.")
            continue
        if grid.find("Set") is not None:
            raw.notes.append("its Set elements were not read. Give groups as a cell Attribute.")
        topology = _resolve(grid.findall("Topology")[0], root)
        if topology.get("Order") or topology.find("DataItem") is None:
            raise InputError(
                "its Topology is structured, or has an Order. Export it as an unstructured grid."
            )
        parts = list(_cells(topology, array(topology).astype(np.int64)))
        values = {
            attribute.get("Name", ""): array(attribute)
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        name, count = grid.get("Name", ""), sum(len(nodes) for _, nodes, _ in parts)
        is_tags = grid.find("Geometry") is None and list(values) == [name]  # as DOLFINx writes them
        if is_tags:
            tags = as_tags(name, values[name].reshape(count), raw.notes)
        else:
            tags = pick_tags(values, count, raw.notes)
        first = int(topology.get("BaseOffset", 0))
        blocks = [Block(shape, nodes - first, tags[rows]) for shape, nodes, rows in parts]
        raw.blocks += blocks
        mesh_tags[name] += blocks * is_tags
    _name_tags(raw, mesh_tags)
    return raw


def _name_tags(raw: RawMesh, mesh_tags: dict[str, list[Block]]) -> None:
    """Make "NAME" and "NAME:VALUE" groups. A value that several use gets a tag for each."""
    groups = [
        (name, block, value)
        for name, blocks in mesh_tags.items()
        for block in blocks
        for value in np.unique(block.tags[block.tags != NO_TAG]).tolist()
    ]
    users = Counter((block.dim, value) for _, block, value in groups)
    sizes = Counter(name for name, _, _ in groups)
    for name, block, value in groups:
        tag = value
        if users[block.dim, value] > 1:
            tag = raw.private_tag()
            raw.blocks.append(sides_of(block, np.flatnonzero(block.tags == value), None, tag))
            raw.names.append(Name(name, block.dim, value, "shares", listed=False))
        raw.names.append(Name(f"{name}:{value}", block.dim, tag, listed=False))
        raw.names.append(Name(name, block.dim, tag, listed=sizes[name] == 1))


def _geometry(grid: Element, root: Element) -> Element | None:
    """A grid's own geometry, or the one that it includes from another."""
    for child in grid:
        if child.tag == "Geometry":
            return child
        if path := re.fullmatch(r"xpointer\(/Xdmf(/.*/Geometry)\)", child.get("xpointer", "")):
            return root.find("." + path[1])
    return None


def _source(geometry: Element, root: Element) -> list[list[str]]:
    """The text that gives or locates the points of a geometry."""
    return [(_resolve(item, root).text or "").split() for item in geometry.findall("DataItem")]


def _resolve(item: Element, root: Element) -> Element:
    """The element that this one refers to, or itself."""
    reference = item.get("Reference")
    if reference is None:
        return item
    path = (item.text or "" if reference == "XML" else reference).strip()
    target = root.find(path.replace("/Xdmf", ".", 1))
    if target is None:
        raise damaged(f"the reference {path} leads nowhere")
    return target


def _array(item: Element, root: Element, folder: Path) -> Array:
    item = _resolve(item, root)
    text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
    kind = item.get("ItemType", item.get("Type", "Uniform"))
    if kind.upper() == "HYPERSLAB":
        slab, whole = (_array(part, root, folder) for part in item.findall("DataItem"))
        starts, strides, counts = slab.astype(int).reshape(3, -1)
        values = whole[tuple(map(slice, starts, starts + strides * counts, strides))]
    elif kind.upper() != "UNIFORM":
        raise InputError(f"it has a DataItem of type {kind}. Export it with plain arrays.")
    elif form == "XML":
        number = item.get("NumberType", item.get("DataType", "Float"))
        values = np.array(text.split(), dtype=float if number == "Float" else np.int64)
    elif form == "HDF":
        name, _, dataset = text.rpartition(":")
        if not (folder / name).is_file():
            raise InputError(f"its data is in {folder / name}, which is missing. Put it there.")
        with h5py.File(folder / name, "r") as file:
            values = file[dataset][()]
    else:
        raise InputError(f"its data is in the format {form}. Export it with HDF5 or XML data.")
    shape = [int(length) for length in item.get("Dimensions", "").split()] or values.shape
    if math.prod(shape) != values.size:
        raise damaged(f"an array announces {math.prod(shape)} numbers and holds {values.size}")
    return values.reshape(shape)


def _cells(topology: Element, numbers: Array) -> Iterator[tuple[str, Array, Array]]:
    """For each kind of cell its shape, its nodes and its places among all cells of the grid."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name == "mixed":
        yield from _mixed_cells(numbers.ravel())
        return
    shape = next((shape for key, shape in _SHAPE_PREFIXES.items() if name.startswith(key)), None)
    if shape is None:
        raise unsupported(f"cells of type {name}")
    width = int(re.sub(r"\D", "", name) or topology.get("NodesPerElement") or SHAPES[shape][1])
    if name == "polyline" and max(width, numbers.shape[-1] * (numbers.ndim == 2)) > 2:
        raise unsupported("polylines of several pieces")
    numbers = numbers.reshape(-1, width)
    yield shape, numbers, np.arange(len(numbers))


def _mixed_cells(numbers: Array) -> Iterator[tuple[str, Array, Array]]:
    """Each cell is its type, then its node count if it is a vertex or a line, then its nodes."""
    types = {}
    found = defaultdict(list)
    at = place = 0
    while at < len(numbers):
        code = int(numbers[at])
        if code not in types:
            types[code] = split_type(xdmf_idx_to_meshio_type.get(code, str(code)))
        shape, width = types[code]
        counted = code in (1, 2)
        if counted and numbers[at + 1] != width:
            raise unsupported("polylines or polyvertices of several pieces")
        found[code].append((at + 1 + counted, place))
        at += 1 + counted + width
        place += 1
    for code, cells in found.items():
        shape, width = types[code]
        starts, places = np.array(cells).T
        yield shape, numbers[starts[:, None] + np.arange(width)], places
