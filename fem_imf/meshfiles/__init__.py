"""Mesh files in, DOLFINx meshes with their named groups out.

Rank 0 parses the file (`formats`, and a module for each) into a `RawMesh`, and turns that into
arrays that DOLFINx accepts (`tidy`, with `cells`, `joints`, `node_sets` and `periodic`). `reader`
distributes them (with `groups`), and `data` (with `dirichlet`) is what the user gets.
"""

from fem_imf.meshfiles.data import MeshData
from fem_imf.meshfiles.reader import read_mesh

__all__ = ["MeshData", "read_mesh"]
