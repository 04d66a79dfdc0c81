"""The boundary of a mesh on one rank, and where it touches itself."""

import numpy as np
from scipy.spatial import KDTree

from evodg.errors import FileError
from evodg.meshes.elements import Shape, label_rows
from evodg.runtime.arrays import Floats, Indices

_GAP = 1e-6  # A gap below this share of a cell's shortest edge is rounding in the file.
_BATCH = 4096  # facets at a time, since a long and thin one has many nodes near it


def outer_facets(shape: Shape, cells: Indices) -> tuple[Indices, Indices]:
    """The boundary as simplices: the cell of each, and its corners. Refuses a broken topology."""
    if (np.diff(np.sort(cells, axis=1), axis=1) == 0).any():
        raise FileError("a cell uses one node twice. Mesh again without collapsed cells")
    facets, owners, simplices = shape.topology[shape.dim - 1], [], []
    for size in {len(facet) for facet in facets}:
        corners = np.vstack([cells[:, facet] for facet in facets if len(facet) == size])
        labels = label_rows(corners)
        counts = np.bincount(labels)
        if (count := counts.max()) > 2:
            raise FileError(f"{count} cells share a facet: the mesh branches, or its cells overlap")
        outer = np.flatnonzero(counts[labels] == 1)
        for first in range(size - shape.dim + 1):  # A quadrilateral is two triangles.
            owners.append(outer % len(cells))
            simplices.append(corners[outer, first : first + shape.dim])
    return np.concatenate(owners), np.vstack(simplices)


def contacts(
    shape: Shape, cells: Indices, points: Floats, outer: tuple[Indices, Indices]
) -> Indices:
    """The vertices of the boundary that lie on the boundary of a cell which does not have them."""
    owners, simplices = outer
    vertices = np.unique(simplices)
    tree, found = KDTree(points[vertices]), [vertices[:0]]
    for start in range(0, len(owners), _BATCH):
        nodes, corners = cells[owners[start:][:_BATCH]], points[simplices[start:][:_BATCH]]
        edges = np.diff(points[nodes[:, shape.topology[1]]], axis=2)
        gaps = _GAP * np.linalg.norm(edges, axis=-1).min(axis=(1, 2))
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=-1).max(axis=1)
        near = tree.query_ball_point(centres, radii + gaps)
        facet = np.repeat(np.arange(len(near)), [len(own) for own in near])
        vertex = vertices[np.concatenate(near).astype(int)]
        is_foreign = (nodes[facet] != vertex[:, None]).all(axis=1)
        facet, vertex = facet[is_foreign], vertex[is_foreign]
        sides, offsets = corners[:, 1:] - corners[:, :1], points[vertex] - corners[facet, 0]
        # The nearest place in the facet's plane, moved into the facet.
        shares = np.einsum("px,pxs->ps", offsets, np.linalg.pinv(sides)[facet]).clip(0)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        misses = offsets - np.einsum("ps,psx->px", shares, sides[facet])
        found.append(vertex[np.linalg.norm(misses, axis=1) <= gaps[facet]])
    return np.unique(np.concatenate(found))
