"""Choose the parser for a file, and give it clean text. VTU, VTK and Medit go through meshio."""

import codecs
import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from fem_imf.errors import InputError
from fem_imf.meshfiles.abaqus import parse_abaqus
from fem_imf.meshfiles.gmsh import parse_gmsh
from fem_imf.meshfiles.raw import (
    Block,
    RawMesh,
    damaged,
    decode,
    pick_tags,
    split_type,
    unsupported,
)
from fem_imf.meshfiles.xdmf import parse_xdmf

# For each extension: the format's name, and a pattern that each of its files has.
_FORMATS = {
    ".msh": ("Gmsh", rb"\$MeshFormat"),
    ".xdmf": ("XDMF", rb"<Xdmf"),
    ".xmf": ("XDMF", rb"<Xdmf"),
    ".vtu": ("VTU", rb"<VTKFile"),
    ".vtk": ("VTK", rb"# vtk DataFile"),
    ".mesh": ("Medit", rb"MeshVersionFormatted"),
    ".meshb": ("binary Medit", rb"\A(\x01\0\0\0|\0\0\0\x01)"),
    ".inp": ("Abaqus", rb"(?im)^\s*\*(node|include)"),
}

# VTK's cells with any number of nodes.
_OPEN_TYPES = {
    "VTK_LAGRANGE_CURVE": "line",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quad",
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}


def parse(path: Path) -> RawMesh:
    """The content of a mesh file. The message of an `InputError` goes on from the file's name."""
    suffix = path.suffix.lower()
    if not path.is_file():
        cause = "it is not a file" if path.exists() else "there is no such file"
        raise InputError(f"{cause}. Check the path; the working directory is {Path.cwd()}.")
    if suffix not in _FORMATS:
        cure = "Mesh it first: gmsh -3 FILE.geo" if suffix == ".geo" else "Convert or rename it."
        raise InputError(f"its extension is none of {', '.join(_FORMATS)}. {cure}")
    name, signature = _FORMATS[suffix]
    try:
        data = _plain(path.read_bytes())
        if not data:
            raise InputError("it is empty. Export or copy it again.")
        if data.startswith(b"version https://git-lfs"):
            raise InputError("it is a Git LFS pointer. Fetch the mesh itself: git lfs pull")
        if not re.search(signature, data):
            raise InputError(f"it is not in the {name} format. Export the mesh in that format.")
        match name:
            case "Gmsh":
                return parse_gmsh(data)
            case "XDMF":
                return parse_xdmf(data, path.resolve().parent)
            case "Abaqus":
                return parse_abaqus(decode(data))
            case "Medit":
                return _through_meshio(meshio.medit, _medit_text(data), suffix)
            case "binary Medit":
                return _through_meshio(meshio.medit, data, suffix)
            case "VTK":
                return _legacy_vtk(data)
            case _:
                return _through_meshio(meshio.vtu, _vtu_content(data), suffix)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{error}. Make it readable.") from error
    except Exception as error:  # a damaged file can trip a parser anywhere
        detail = f" ({type(error).__name__}: {error})" if str(error) else ""
        raise damaged(f"it is not valid {name}{detail}") from error


def _plain(data: bytes) -> bytes:
    """A text file in bytes, without byte-order mark, outer blanks or CR. Binary stays as it is."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = re.sub(r"<\?xml.*?\?>", "", data.decode("utf-16"), count=1).encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\0" in data:
        return data
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").strip()
    return data and data + b"\n"


def _check_counts(data: bytes, header: bytes) -> None:
    """Refuse headers that announce more entries than the file has bytes."""
    for word, count in re.findall(header, data):
        if int(count) > len(data):
            raise damaged(f"{word.decode()} announces {int(count)} entries in {len(data)} bytes")


def _legacy_vtk(data: bytes) -> RawMesh:
    """meshio gets the file without its title, of any encoding, and with a last newline."""
    version, _, rest = data.split(b"\n", 2)
    _check_counts(rest, rb"(?m)^(POINTS|CELLS|DIMENSIONS)\s+(\d+)")
    if re.search(rb"DATASET\s+POLYDATA", rest[:100]):
        raise InputError("it holds POLYDATA. Save it as an unstructured grid.")
    raw = _through_meshio(meshio.vtk, b"\n".join([version, b"mesh", rest, b""]), ".vtk")
    announced = re.search(rb"(?m)^CELL_TYPES\s+(\d+)", rest)
    if announced and int(announced[1]) != sum(len(block.nodes) for block in raw.blocks):
        raise damaged("CELL_TYPES announces more entries than it holds")
    return raw


def _vtu_content(data: bytes) -> bytes:
    """VTU with its markup in UTF-8. Several pieces are refused, as they share no nodes."""
    markup, mark, appended = data.partition(b"<AppendedData")
    if markup.count(b"<Piece") > 1:
        raise InputError("it has several pieces. Merge them into one, with their shared points.")
    return re.sub(r"<\?xml.*?\?>", "", decode(markup), count=1).encode() + mark + appended


def _medit_text(data: bytes) -> bytes:
    """Medit text in the one layout that meshio reads, and at full precision."""
    data = re.sub(rb"#.*", b"", data)
    if not data.rstrip().endswith(b"End"):
        raise damaged("the closing keyword End is missing")
    _check_counts(data, rb"(?m)^[ \t]*([A-Za-z]+)\s+(\d+)")
    data = re.sub(rb"(?m)^[ \t]*([A-Za-z]+)\s+(\d+)", rb"\1\n\2", data)
    return re.sub(rb"MeshVersionFormatted\n\d+", b"MeshVersionFormatted 2", data)


def _through_meshio(module: Any, data: bytes, suffix: str) -> RawMesh:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as log:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        mesh = module.read(copy)
    # meshio only prints these two, and goes on with what it has.
    said = " ".join(log.getvalue().split())
    if skipped := re.search(r"cannot handle \(type (\d+)", said):
        raise unsupported(f"cells of VTK's type {skipped[1]}")
    if "End-of-file" in said:
        raise damaged("the closing keyword is missing")

    sizes = [len(cells) for cells in mesh.cells]
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    tags = np.split(pick_tags(arrays, sum(sizes)), np.cumsum(sizes))
    blocks = [
        Block(_shape(cells), cells.data.astype(np.int64), own)
        for cells, own in zip(mesh.cells, tags, strict=False)
    ]
    return RawMesh(mesh.points, blocks)


def _shape(cells: Any) -> str:
    if cells.type == "polygon" and cells.data.shape[1] in (3, 4):
        return "triangle" if cells.data.shape[1] == 3 else "quad"
    return _OPEN_TYPES.get(cells.type) or split_type(cells.type)[0]
