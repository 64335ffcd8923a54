"""A mesh with its named groups."""

import numbers
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from fem_imf.errors import InputError, warn
from fem_imf.meshfiles.dirichlet import dirichlet_condition
from fem_imf.meshfiles.groups import Groups
from fem_imf.meshfiles.raw import PRIVATE, Name
from fem_imf.parallel import Array


class PhysicalGroup(NamedTuple):
    """The dimension and the tag of a named group."""

    dim: int
    tag: int


class MeshData:
    """What `read_mesh` found in a file.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: The group of each cell that has one, or None if no cell has. A cell that is in
            several groups has the tag of the smallest.
        facet_tags: The same for facets.
        physical_groups: The dimension and the tag of each named group.
        periodic: For each pairing of periodic sides, the (gdim + 1) x (gdim + 1) homogeneous matrix
            that maps one side onto the other. Empty if the file has none.
    """

    def __init__(
        self, mesh: Any, groups: dict[int, Groups], names: list[Name], periodic: tuple[Array, ...]
    ) -> None:
        self._groups, self._names = groups, names
        self._tdim = tdim = mesh.topology.dim
        self.mesh = mesh
        self.cell_tags = groups[tdim].tags if tdim in groups else None
        self.facet_tags = groups[tdim - 1].tags if tdim - 1 in groups else None
        self.physical_groups = {
            n.name: PhysicalGroup(n.dim, n.tag) for n in sorted(names) if n.listed
        }
        self.periodic = periodic

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"<MeshData: {topology.index_map(self._tdim).size_global} {topology.cell_name()} cells "
            f"in {self.mesh.geometry.dim}D, groups {self._listing(range(self._tdim + 1))}, "
            f"{len(self.periodic)} periodic maps>"
        )

    def dx(self, *names: str | int) -> Any:
        """The UFL measure of the cells in any of these groups, or of all cells if none is named.

        Args:
            *names: Names or tags of groups of cells. A cell in two of them counts once.
        """
        return self._measure("dx", self._tdim, names)

    def ds(self, *names: str | int) -> Any:
        """The UFL measure of the boundary in any of these groups, or of all of it if none is named.

        Args:
            *names: Names or tags of groups of facets. A facet in two of them counts once.
        """
        return self._measure("ds", self._tdim - 1, names)

    def dirichlet(self, V: Any, value: Any, *names: str | int) -> Any:
        """The DOLFINx condition that fixes a field on these groups. Collective.

        Args:
            V: A function space on this mesh, or a subspace of one.
            value: A number, a sequence of the space's value shape, a `Constant`, a `Function` of
                the space, or a callable of `x`. A number applies to all components.
            *names: Names or tags of groups of any dimension. A tag that several dimensions use
                means the facets.
        """
        if not isinstance(V, fem.FunctionSpace) or V.mesh is not self.mesh:
            raise InputError("V must be a function space on this mesh: make it from `data.mesh`.")
        dims = [*range(self._tdim - 1, -1, -1), self._tdim]
        if not names:
            raise InputError(f"Name the groups to fix after the value: {self._listing(dims)}.")
        chosen: dict[int, set[int]] = {}
        for name in names:
            for dim, tag in self._find(name, dims, "group", fixing=True):
                chosen.setdefault(dim, set()).add(tag)
        entities = {dim: self._groups[dim].entities(chosen[dim]) for dim in sorted(chosen)}
        self.mesh.topology.create_connectivity(self._tdim, self._tdim)
        return dirichlet_condition(V, value, entities)

    def _measure(self, kind: str, dim: int, names: Sequence[str | int]) -> Any:
        tags = set()
        for name in names:
            found = self._find(name, [dim], "group of cells" if kind == "dx" else "group of facets")
            own = {tag for _, tag in found}
            if kind == "ds" and not own & self._groups[dim].on_boundary:
                raise InputError(
                    f"The group {name!r} lies inside the mesh, where ds is zero. Integrate over it "
                    "with ufl.Measure('dS', subdomain_data=data.facet_tags)."
                )
            tags |= own
        groups = self._groups.get(dim)
        return ufl.Measure(
            kind,
            domain=self.mesh,
            subdomain_data=groups.regions if groups else None,
            subdomain_id=groups.labels(tags) if groups and tags else "everywhere",
        )

    def _present(self, dim: int) -> set[int]:
        return self._groups[dim].present if dim in self._groups else set()

    def _named(self, name: str, dims: Sequence[int], *, fixing: bool) -> list[tuple[int, int]]:
        """Where a node set shares a name, it is the one that is fixed, and the last measured."""
        own = [n for n in self._names if n.name == name and n.role != "shares"]
        if fixing and any(n.role == "nodes" for n in own):
            own = [n for n in own if n.role in ("nodes", "region")]
        elif fixing:
            own = [n for n in own if n.role != "beside"]
        elif any(n.role != "nodes" and n.dim in dims for n in own):
            own = [n for n in own if n.role != "nodes"]
        return [(n.dim, n.tag) for n in own]

    def _find(
        self, name: object, dims: Sequence[int], what: str, *, fixing: bool = False
    ) -> list[tuple[int, int]]:
        """The (dimension, tag) of what a name stands for; of a tag, in the first of `dims`."""
        hint = ""
        if isinstance(name, str):
            named = self._named(unicodedata.normalize("NFC", name), dims, fixing=fixing)
            found = [(dim, tag) for dim, tag in named if dim in dims and tag in self._present(dim)]
            if any(dim in dims for dim, _ in named):
                hint = (
                    " The file has that name, but no part of the mesh is in the group. (If it is "
                    "from Gmsh: format 2.2 with SaveAll empties all groups, so use format 4.1.)"
                )
            elif named:
                hint = f" That group has dimension {named[-1][0]}, not {dims[0]}."
        elif isinstance(name, numbers.Integral) and not isinstance(name, bool):
            found = [(dim, int(name)) for dim in dims if int(name) in self._present(dim)][:1]
            own = [n for n in self._names if [(n.dim, n.tag)] == found]
            if fixing and (sets := [n.name for n in own if n.role == "nodes"]):
                return self._find(sets[-1], dims, what, fixing=True)
            if sharing := [f"'{n.name}:{name}'" for n in own if n.role == "shares"]:
                warn(f"The tag {name} stands for all of {', '.join(sharing)}. Name one, or all.")
        else:
            raise InputError(f"Give each group as a name or a tag of its own, not as {name!r}.")
        if not found:
            raise InputError(
                f"The mesh has no {what} {name!r}.{hint} It has: {self._listing(dims)}."
            )
        return found

    def _listing(self, dims: Sequence[int]) -> str:
        """The groups of these dimensions, by name where they have one."""
        names = {
            (n.dim, n.tag): repr(n.name) + f" (tag {n.tag})" * (n.tag < PRIVATE)
            for n in self._names
            if n.listed or (n.tag >= PRIVATE and (n.role == "nodes" or ":" in n.name))
        }
        present = [(dim, tag) for dim in dims for tag in sorted(self._present(dim))]
        present.sort(key=lambda group: group not in names)
        words = list(dict.fromkeys(names.get(group, f"tag {group[1]}") for group in present))
        most = max(len(names), 20)
        return ", ".join(words[:most] + ["..."] * (len(words) > most)) or "none"
