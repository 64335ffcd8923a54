"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio's parser refuses SaveAll files and some gaps in node tags, keeps one group of an element
unless the groups have names, and believes the counts in a header, so the format is parsed here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from fem_imf.errors import InputError
from fem_imf.meshfiles.raw import (
    NO_TAG,
    Block,
    Link,
    Name,
    Numbering,
    RawMesh,
    damaged,
    decode,
    distinct_rows,
    split_type,
    unsupported,
)
from fem_imf.parallel import Array

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)

type Groups = dict[tuple[int, int], list[int]]


class _Numbers:
    """The numbers of one section, handed out in order and never beyond its end.

    `layout` is None for text, and else the byte order and the type of a size, as in `<u8`.
    """

    def __init__(self, section: str, body: bytes, layout: str | None) -> None:
        self.section, self.body, self.layout = section, body, layout
        self._at = 0
        if layout is None:
            try:
                self._text = np.fromstring(body, sep=" ")
            except ValueError:
                raise damaged(f"${section} holds something other than numbers") from None

    def peek(self, kind: str, count: int) -> Array:
        """The next `count` numbers of a kind (int, size or real), or as many as are left."""
        count = max(count, 0)
        if self.layout is None:
            values = self._text[self._at : self._at + count]
        else:
            dtype = self._dtype(kind)
            count = min(count, (len(self.body) - self._at) // dtype.itemsize)
            values = np.frombuffer(self.body, dtype, count, self._at)
        with np.errstate(invalid="ignore"):
            return values.astype(float if kind == "real" else np.int64)

    def take(self, kind: str, count: int) -> Array:
        """The next `count` numbers of a kind."""
        values = self.peek(kind, count)
        if len(values) != count:
            raise self.miscount("more")
        self._at += count * (self._dtype(kind).itemsize if self.layout else 1)
        return values

    def one(self, kind: str = "size") -> int:
        """The next whole number."""
        return int(self.take(kind, 1)[0])

    def counted(self, kind: str) -> Array:
        """A list that starts with its length."""
        return self.take(kind, self.one())

    def finish(self) -> None:
        """Make sure that nothing is left over."""
        if self.body[self._at :].strip() if self.layout else self._at < len(self._text):
            raise self.miscount("fewer")

    def miscount(self, how: str) -> InputError:
        """The error for a header that announces more or fewer entries than follow."""
        return damaged(f"${self.section} announces {how} entries than it holds")

    def _dtype(self, kind: str) -> np.dtype:
        assert self.layout is not None
        return np.dtype(self.layout[0] + {"int": "i4", "real": "f8", "size": self.layout[1:]}[kind])


def parse_gmsh(data: bytes) -> RawMesh:
    """The mesh in the bytes of a Gmsh file."""
    if data.startswith(b"$NOD"):
        raise _outdated("1")
    sections = defaultdict(list)
    for name, body in _sections(data):
        sections[name].append(body)
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            raise InputError(
                f"it has no ${name} section. It is cut off, or it was saved before meshing: "
                "mesh the geometry and save it again."
            )
    old, layout = _format(sections["MeshFormat"][0])

    groups: Groups = {}
    partitions: Groups = {}
    for name in ("Entities", "PartitionedEntities"):
        for body in sections[name]:
            groups |= _entities(_Numbers(name, body, layout), partitions)
    read_nodes = _nodes_2 if old else _nodes_4
    nodes = [part for body in sections["Nodes"] for part in read_nodes(body, layout)]
    nodes += [_parametric_nodes_2(body, layout) for body in sections["ParametricNodes"]]
    meshed: set[tuple[int, int]] = set()
    blocks = [
        block
        for body in sections["Elements"]
        for block in (
            _elements_2(body, layout) if old else _elements_4(body, layout, groups, meshed)
        )
    ]
    if not nodes or not blocks:
        raise InputError("it holds no cells. Mesh the geometry before saving it.")

    index = Numbering(np.concatenate([numbers for numbers, _ in nodes]))
    raw = RawMesh(np.vstack([points for _, points in nodes]), blocks, order="gmsh")
    for block in blocks:
        block.nodes = index(block.nodes)
    for body in sections["PhysicalNames"]:
        raw.names += [Name(name, int(d), int(tag)) for d, tag, name in _NAME.findall(decode(body))]
    for body in sections["Periodic"]:
        for dim, matrix, pairs in _links_2(body) if old else _links_4(body, layout):
            raw.links.append(Link(dim, matrix, index(pairs[index.has(pairs).all(axis=1)])))

    tdim = max(block.dim for block in blocks)
    held = {part for key in meshed if key[0] == tdim for part in partitions.get(key, [])}
    if len(held) < len(known := set().union(*partitions.values())):
        raw.notes.append(
            f"it holds only {len(held)} of the {len(known)} partitions of a mesh. Save the mesh "
            "in one file, with Mesh.PartitionSplitMeshFiles = 0."
        )
    if old and _may_be_a_boundary(raw, tdim):
        raw.notes.append(
            f"its cells close round a hollow, so the mesh is of dimension {tdim}. Gmsh saves only "
            f"what is in a physical group: add a Physical {'Surface' if tdim == 1 else 'Volume'} "
            "if you meant to mesh the inside, or else use format 4.1."
        )
    if any(groups.values()) and 0 < tdim < max(dim for dim, _ in groups):
        missing = "Surface" if tdim == 1 else "Volume"
        raw.notes.append(
            f"its geometry has a {missing.lower()} without cells, so the mesh is of dimension "
            f"{tdim}. Gmsh saves only what is in a physical group: add a Physical {missing} if "
            "you meant to mesh the inside."
        )
    return raw


def _may_be_a_boundary(raw: RawMesh, tdim: int) -> bool:
    """Whether the cells are closed, and all in named groups. Format 2.2 lists no geometry."""
    cells = [block for block in raw.blocks if block.dim == tdim]
    named = [name.tag for name in raw.names if name.dim == tdim]
    if not 0 < tdim < 3 or not all(np.isin(block.tags, named).all() for block in cells):
        return False
    ends = [b.corners[:, :, None] for b in cells]
    if tdim == 2:
        ends = [np.sort(np.dstack([e, np.roll(e, 1, axis=1)]), axis=2) for e in ends]
    sides = np.vstack([e.reshape(-1, tdim) for e in ends])
    return bool(np.bincount(distinct_rows(sides)[1]).min() > 1)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        yield name, data[opening.end() : end]
        at = end + 1
    if b"$" in data[at:]:
        raise damaged("the last section has no end")


def _format(body: bytes) -> tuple[bool, str | None]:
    """Whether the format is version 2, and the layout of its binary numbers."""
    line, _, rest = body.lstrip().partition(b"\n")
    version, binary, size = line.decode().split()
    if not (2 <= float(version) < 3 or version == "4.1"):
        raise _outdated(version)
    order = "<" if rest.startswith(b"\1") else ">"
    return float(version) < 3, f"{order}u{int(size)}" if int(binary) else None


def _outdated(version: str) -> InputError:
    return InputError(
        f"it is in Gmsh's format {version}, and only 2.2 and 4.1 are read. "
        "Convert it: gmsh old.msh -save -format msh41 -o new.msh"
    )


def _element_type(code: int) -> tuple[str, int]:
    if code not in gmsh_to_meshio_type:
        raise unsupported(f"elements of Gmsh's type {code}")
    return split_type(gmsh_to_meshio_type[code])


def _entities(numbers: _Numbers, partitions: Groups) -> Groups:
    """The physical groups of each geometrical entity. Adds its partitions to `partitions`."""
    partitioned = numbers.section == "PartitionedEntities"
    if partitioned:
        partitions[-1, 0] = list(range(1, min(numbers.one(), len(numbers.body)) + 1))  # all
        numbers.take("int", 2 * numbers.one())
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent_dim = numbers.one("int"), dim
            if partitioned:
                parent_dim = numbers.take("int", 2)[0]
                partitions[dim, tag] = numbers.counted("int").tolist()
            numbers.take("real", 6 if dim else 3)
            tags = np.abs(numbers.counted("int")).tolist()  # the sign is an orientation
            groups[dim, tag] = tags if parent_dim == dim else []
            if dim:
                numbers.counted("int")
    return groups


def _nodes_4(body: bytes, layout: str | None) -> Iterator[tuple[Array, Array]]:
    numbers = _Numbers("Nodes", body, layout)
    blocks, left, _, _ = numbers.take("size", 4).tolist()
    for _ in range(blocks):
        dim, _, parametric = numbers.take("int", 3).tolist()
        tags = numbers.counted("size")
        width = 3 + (dim if parametric else 0)
        left -= len(tags)
        yield tags, numbers.take("real", width * len(tags)).reshape(-1, width)[:, :3]
    numbers.finish()
    if left > 0:
        raise numbers.miscount("more")


def _elements_4(
    body: bytes, layout: str | None, groups: Groups, meshed: set[tuple[int, int]]
) -> Iterator[Block]:
    """The elements of each entity, which is added to `meshed`."""
    numbers = _Numbers("Elements", body, layout)
    blocks, left, _, _ = numbers.take("size", 4).tolist()
    for _ in range(blocks):
        dim, entity, code = numbers.take("int", 3).tolist()
        shape, width = _element_type(code)
        count = numbers.one()
        left -= count
        nodes = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        if count:
            meshed.add((dim, entity))
            for tag in groups.get((dim, entity)) or [NO_TAG]:
                yield Block(shape, nodes, np.full(count, tag))
    numbers.finish()
    if left > 0:
        raise numbers.miscount("more")


def _links_4(body: bytes, layout: str | None) -> Iterator[Link]:
    numbers = _Numbers("Periodic", body, layout)
    for _ in range(numbers.one()):
        dim = int(numbers.take("int", 3)[0])
        matrix = numbers.counted("real")
        pairs = numbers.take("size", 2 * numbers.one()).reshape(-1, 2)
        yield Link(dim, matrix.reshape(4, 4) if len(matrix) else None, pairs)


def _nodes_2(body: bytes, layout: str | None) -> Iterator[tuple[Array, Array]]:
    line, _, body = body.lstrip().partition(b"\n")
    count, numbers = int(line), _Numbers("Nodes", body, layout)
    if layout is None:
        rows = numbers.take("real", 4 * count).reshape(count, 4)
        yield rows[:, 0].astype(np.int64), rows[:, 1:]
    else:
        record = np.dtype([("tag", layout[0] + "i4"), ("x", layout[0] + "f8", 3)])
        numbers.take("int", count * record.itemsize // 4)
        records = np.frombuffer(body, record, count)
        yield records["tag"].astype(np.int64), records["x"]
    numbers.finish()


def _parametric_nodes_2(body: bytes, layout: str | None) -> tuple[Array, Array]:
    """Each node goes on with its entity, and with its parameters on a curve or a surface."""
    line, _, body = body.lstrip().partition(b"\n")
    numbers, tags, points = _Numbers("ParametricNodes", body, layout), [], []
    for _ in range(int(line)):
        tags.append(numbers.one("int"))
        points.append(numbers.take("real", 3))
        numbers.take("real", numbers.take("int", 2)[0] % 3)
    numbers.finish()
    return np.array(tags), np.array(points)


def _elements_2(body: bytes, layout: str | None) -> Iterator[Block]:
    """Records of varying length, taken in runs of the same kind.

    A text record is (number, type, tag count, tags, nodes). A binary one is (type, count,
    tag count), followed by that count of (number, tags, nodes).
    """
    line, _, body = body.lstrip().partition(b"\n")
    left, numbers = int(line), _Numbers("Elements", body, layout)
    kind = slice(0 if layout else 1, 3)
    runs = defaultdict(list)
    window = 1
    while left > 0:
        head = numbers.peek("int", 3).tolist()
        if len(head) < 3 or head[2] < 0 or head[1] < 1:
            raise numbers.miscount("more")
        (code, count), tags = (head[:2] if layout else (head[1], 1)), head[2]
        shape, width = _element_type(code)
        length = 3 + (count * (1 + tags + width) if layout else tags + width)
        ahead = numbers.peek("int", length * min(window, left))
        records = ahead[: len(ahead) // length * length].reshape(-1, length)
        run = max(1, int((records[:, kind] == head[kind]).all(axis=1).cumprod().sum()))
        records = numbers.take("int", run * length).reshape(run, length)
        rows = records[:, 3:].reshape(run * count, -1)[:, -(tags + width) :]
        group = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), dtype=np.int64)
        runs[shape, width].append((rows[:, tags:], np.where(group > 0, group, NO_TAG)))
        left -= len(rows)
        window = 2 * run
    numbers.finish()
    for (shape, _), parts in runs.items():
        yield Block(shape, *map(np.concatenate, zip(*parts, strict=True)))


def _links_2(body: bytes) -> Iterator[Link]:
    """This section is text even in a binary file. NaN stands for the keyword of a map."""
    numbers = _Numbers("Periodic", body.replace(b"Affine", b"nan"), None)
    for _ in range(numbers.one()):
        dim = int(numbers.take("int", 3)[0])
        has_map = np.isnan(numbers.peek("real", 1)).any()
        matrix = numbers.take("real", 17)[1:].reshape(4, 4) if has_map else None
        yield Link(dim, matrix, numbers.take("size", 2 * numbers.one()).reshape(-1, 2))
