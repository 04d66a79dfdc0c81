"""What the mesh readers give: nodes and blocks of elements, as plain arrays on one rank."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from evodg.runtime.arrays import Floats, Indices


@dataclass(frozen=True)
class Shape:
    """A kind of element. `size` counts its nodes in a file, which may omit those inside faces."""

    cell: str
    degree: int
    size: int

    @property
    def topology(self) -> list[list[list[int]]]:
        """The vertices of each entity of each dimension, in the numbering of Basix."""
        return basix.topology(getattr(basix.CellType, self.cell))

    @property
    def dim(self) -> int:
        return 0 if self.cell == "point" else len(self.topology) - 1

    @property
    def corners(self) -> int:
        return 1 if self.cell == "point" else len(self.topology[0])

    @property
    def lagrange(self) -> basix.finite_element.FiniteElement:
        cell = getattr(basix.CellType, self.cell)
        variant = basix.LagrangeVariant.equispaced
        return basix.create_element(basix.ElementFamily.P, cell, self.degree, variant)

    def permutation(self, convention: str) -> Indices:
        """p such that node i of Basix is node p[i] of a complete "gmsh" or "vtk" element."""
        table = cpp.io.perm_gmsh if convention == "gmsh" else cpp.io.perm_vtk
        return np.array(table(getattr(CellType, self.cell), self.lagrange.dim), dtype=np.int64)

    def __str__(self) -> str:
        return f"{self.cell} with {self.size} nodes"


@dataclass(frozen=True)
class Block:
    """Elements of one shape. A row of `nodes` indexes the points, and begins with the corners."""

    shape: Shape
    nodes: Indices
    groups: tuple[int, ...] = ()


@dataclass(frozen=True)
class Elements:
    """The content of a mesh file."""

    points: Floats
    blocks: list[Block]  # those of the highest dimension are the cells, and may repeat
    tagged: list[Block]
    names: dict[tuple[int, int], str]  # of the groups, by dimension and number
    convention: str  # the order of an element's nodes: "gmsh" or "vtk"


def label_rows(rows: Indices) -> Indices:
    """Number the rows 0, 1, ..., so that those with the same set of entries share a number."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    is_new = np.zeros(len(rows), dtype=bool)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(is_new)
    return labels


def basix_cells(
    shape: Shape, nodes: Indices, points: Floats, convention: str
) -> tuple[Indices, Floats]:
    """Cells in the node order of Basix, and the points with any that the cells lacked.

    Serendipity cells get the nodes inside their faces and themselves, where their own map
    puts them, so that their geometry is unchanged.
    """
    permutation = shape.permutation(convention)
    omitted = np.full((len(nodes), len(permutation) - shape.size), -1)
    cells = np.hstack([nodes, omitted])[:, permutation]
    if not omitted.size:
        return cells, points
    nodes_in = shape.lagrange.entity_dofs
    for dim in range(2, shape.dim + 1):
        entities = [(c, n[0]) for c, n in zip(shape.topology[dim], nodes_in[dim], strict=True) if n]
        if not entities:
            continue
        centres = []
        for corners, _ in entities:
            edges = zip(shape.topology[1], nodes_in[1], strict=True)
            middles = [node[0] for ends, node in edges if set(ends) <= set(corners)]
            centres.append(
                points[cells[:, middles]].sum(axis=1) / 2 ** (dim - 1)
                - points[cells[:, corners]].sum(axis=1) / 4
            )
        labels = label_rows(np.vstack([cells[:, corners] for corners, _ in entities]))
        cells[:, [node for _, node in entities]] = len(points) + labels.reshape(len(entities), -1).T
        points = np.vstack([points, np.vstack(centres)[np.unique(labels, return_index=True)[1]]])
    return cells, points
