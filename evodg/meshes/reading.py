"""From a mesh file to a distributed mesh with its groups.

Rank 0 reads and checks everything before DOLFINx sees it, because an error inside DOLFINx's
mesh construction would reach one rank only.
"""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import default_real_type
from dolfinx.mesh import Mesh

from evodg.errors import FileError, InputError
from evodg.meshes.contacts import contacts, outer_facets
from evodg.meshes.elements import Elements, Shape, basix_cells, label_rows
from evodg.meshes.groups import Group, GroupedMesh
from evodg.meshes.msh import read_msh
from evodg.meshes.sections import without_byte_order_mark
from evodg.meshes.xdmf import read_xdmf
from evodg.runtime import compat
from evodg.runtime.arguments import whole_number
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import together
from evodg.runtime.paths import PathLike, as_path

logger = logging.getLogger(__name__)

# The members of each group: cells in the order of the file, and which of their entities is meant.
Members = dict[Group, tuple[Indices, Indices]]


@dataclass(frozen=True)
class _SerialMesh:
    shape: Shape
    cells: Indices
    points: Floats


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: PathLike | Iterable[PathLike] = (),
    grid: str | None = None,
    array: str | None = None,
    gdim: int | None = None,
) -> GroupedMesh:
    """Read a Gmsh or XDMF mesh with its groups, and distribute it over `comm`. Collective.

    A mesh with constant z comes out in 2D, and one with constant y and z in 1D, unless `gdim`
    asks for more coordinates. The other options are for XDMF: `tags` names further files with
    cell or facet tags, `grid` chooses among several meshes, and `array` among several tags.
    """
    path = as_path("path", path)
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(
            f"comm must be an MPI communicator, not {comm!r}. Pass tag files as tags=."
        )
    several = isinstance(tags, Iterable) and not isinstance(tags, str | os.PathLike)
    tag_files = [as_path("tags", each) for each in (tags if several else [tags])]  # type: ignore[union-attr]
    if gdim is not None:
        gdim = whole_number("gdim", gdim, at_least=1, at_most=3)
    outline = None
    with together(comm, f"Reading {path}", FileError):
        if comm.rank == 0:
            try:
                elements = _read(path, tag_files, grid, array)
                serial, members = _connect(elements, gdim)
            except FileError as error:
                raise FileError(f"Cannot read the mesh {path}: {error}.") from None
            outline = _SerialMesh(serial.shape, serial.cells[:0], serial.points[:0]), members
    empty, members = comm.bcast(outline)
    mesh = _distribute(comm, serial if comm.rank == 0 else empty)
    return GroupedMesh(mesh, _local_entities(mesh, members))


def _read(path: Path, tag_files: list[Path], grid: str | None, array: str | None) -> Elements:
    for each in [path, *tag_files]:
        if not each.is_file():
            raise FileError(f"there is no file {each.absolute()}")
    with path.open("rb") as file:
        head = without_byte_order_mark(file.read(4096)).lstrip()
    if head.startswith(b"<") or path.suffix.lower() in (".xdmf", ".xmf"):
        return read_xdmf(path, tag_files, grid, array)
    if b"$MeshFormat" not in head and not head.startswith(b"$"):
        what = "neither a Gmsh (.msh) nor an XDMF file" if head else "empty"
        raise FileError(f"it is {what}. Gmsh or meshio can convert other formats")
    if tag_files or grid is not None or array is not None:
        raise InputError(f"tags, grid and array are options for XDMF, but {path} is a Gmsh file.")
    return read_msh(path)


def _connect(elements: Elements, gdim: int | None) -> tuple[_SerialMesh, Members]:
    """The cells, once each, on the points that they use, and the members of the groups."""
    shape, nodes = _cells(elements)
    cells, points = basix_cells(shape, nodes, elements.points, elements.convention)
    outer = outer_facets(shape, cells)
    members = _members(elements, shape, cells)
    used, renumbered = np.unique(cells, return_inverse=True)
    serial = _SerialMesh(
        shape, renumbered.reshape(cells.shape), _flattened(points[used], shape.dim, gdim)
    )
    if len(touching := contacts(shape, cells, points, outer)):
        logger.warning(
            "Parts of the mesh touch without sharing their nodes, at %d nodes such as %s. Nothing "
            "passes between them, as at a crack. To join them in Gmsh, use BooleanFragments "
            "(occ.fragment) or Coherence before meshing.",
            len(touching),
            points[touching[0], : serial.points.shape[1]].tolist(),
        )
    return serial, members


def _cells(elements: Elements) -> tuple[Shape, Indices]:
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dim = max((block.shape.dim for block in blocks), default=0)
    if dim == 0:
        raise FileError("it has no cells. Generate the mesh, and give its interior a group")
    blocks = [block for block in blocks if block.shape.dim == dim]
    shape, *others = dict.fromkeys(block.shape for block in blocks)
    if others:
        raise FileError(
            f"it mixes cell types ({', '.join(map(str, [shape, *others]))}), and DOLFINx solves "
            "on one type only. In Gmsh, recombine everything or nothing"
        )
    if shape.cell in ("prism", "pyramid") and shape.degree > 1 and not compat.HAS_CURVED_PRISMS:
        raise FileError(f"a curved {shape.cell} needs DOLFINx 0.11. Mesh again with order 1")
    nodes = np.vstack([block.nodes for block in blocks])
    _, first = np.unique(label_rows(nodes[:, : shape.corners]), return_index=True)
    return shape, nodes[np.sort(first)]


def _flattened(points: Floats, dim: int, gdim: int | None) -> Floats:
    """The points without the last coordinates, as far as these are constant."""
    if not np.isfinite(points).all():
        raise FileError("a node has a coordinate that is not finite")
    extent = np.ptp(points, axis=0)
    varying = np.flatnonzero(extent > 1e-10 * extent.max())
    if len(varying) < dim:
        raise FileError(f"its cells have dimension {dim}, but its nodes span only {len(varying)}")
    needed = int(varying[-1]) + 1
    if gdim is not None and gdim < needed:
        raise FileError(f"its nodes need {needed} coordinates, but gdim is {gdim}")
    return np.ascontiguousarray(points[:, : gdim or needed], dtype=default_real_type)


def _members(elements: Elements, shape: Shape, cells: Indices) -> Members:
    """Find the tagged elements among the entities of the cells, by their corners."""
    found: dict[tuple[int, int], list[Indices]] = {
        key: [] for key in elements.names if key[0] <= shape.dim
    }
    tagged = [block for block in elements.tagged if block.shape.dim <= shape.dim]
    for dim, size in {(block.shape.dim, block.shape.corners) for block in tagged}:
        blocks = [b for b in tagged if (b.shape.dim, b.shape.corners) == (dim, size)]
        wanted = np.vstack([block.nodes[:, :size] for block in blocks])
        places, corners = _entities_on(wanted, cells, shape.topology[dim], len(elements.points))
        labels = label_rows(np.vstack([wanted, corners]))
        wanted_labels, entity_labels = labels[: len(wanted)], labels[len(wanted) :]
        if strays := np.count_nonzero(~np.isin(wanted_labels, entity_labels)):
            if elements.convention == "vtk":  # only Gmsh saves the facets of cells that it omits
                raise FileError(f"{strays} tags are on no cell, so they belong to another mesh")
            logger.warning("%d tagged elements of dimension %d are on no cell.", strays, dim)
        by_group: dict[int, list[Indices]] = {}
        ends = np.cumsum([len(block.nodes) for block in blocks])
        for block, block_labels in zip(blocks, np.split(wanted_labels, ends[:-1]), strict=True):
            for number in block.groups:
                by_group.setdefault(number, []).append(block_labels)
        for number, parts in by_group.items():
            is_member = np.isin(entity_labels, np.concatenate(parts))
            found.setdefault((dim, number), []).append(places[:, is_member])
    members = {}
    for (dim, number), parts in sorted(found.items()):
        cell, local = np.hstack([np.empty((2, 0), dtype=np.int64), *parts])
        members[Group(dim, number, elements.names.get((dim, number)))] = cell, local.astype(np.int8)
    return members


def _entities_on(
    wanted: Indices, cells: Indices, entities: list[list[int]], point_count: int
) -> tuple[Indices, Indices]:
    """The entities whose corners are all among `wanted`: (cell, local index), and the corners."""
    is_wanted = np.zeros(point_count, dtype=bool)
    is_wanted[wanted] = True
    places, corners = [np.empty((2, 0), dtype=np.int64)], [wanted[:0]]
    for local, entity in enumerate(entities):
        if len(entity) == wanted.shape[1]:
            cell = np.flatnonzero(is_wanted[cells[:, entity]].all(axis=1))
            places.append(np.array([cell, np.full_like(cell, local)]))
            corners.append(cells[cell][:, entity])
    return np.hstack(places), np.vstack(corners)


def _distribute(comm: MPI.Comm, serial: _SerialMesh) -> Mesh:
    element = basix.ufl.element(
        "Lagrange",
        serial.shape.cell,
        serial.shape.degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=(serial.points.shape[1],),
        dtype=default_real_type,
    )
    return compat.ghosted_mesh(comm, serial.cells.astype(np.int64), serial.points, element)


def _local_entities(mesh: Mesh, members: Members) -> dict[Group, Indices]:
    """The entities of each group that this rank owns or ghosts."""
    topology = mesh.topology
    original = np.asarray(topology.original_cell_index)
    order = np.argsort(original)
    entities: dict[Group, Indices] = {}
    for group, (cell, local) in members.items():
        if group.dim == 2 and topology.cell_type.name in ("prism", "pyramid"):
            continue  # DOLFINx has no common numbering of their triangles and quadrilaterals
        is_here = np.isin(cell, original)
        found = order[np.searchsorted(original, cell[is_here], sorter=order)]
        if group.dim < topology.dim:
            topology.create_entities(group.dim)
            topology.create_connectivity(topology.dim, group.dim)
            topology.create_connectivity(group.dim, topology.dim)
            of_cell = topology.connectivity(topology.dim, group.dim)
            found = of_cell.array[of_cell.offsets[found] + local[is_here]]
        entities[group] = np.unique(found).astype(np.int32)
    return entities
