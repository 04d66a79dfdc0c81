"""Whether two meshes stand for the same domain, judged by their boundaries."""

import itertools

import numpy as np
from dolfinx import mesh as meshes
from scipy.spatial import KDTree

from evodg.errors import InputError
from evodg.runtime.arrays import Floats, Indices, Mask
from evodg.runtime.parallel import on_root

_CORNER = 0.95  # Facets whose angle has a larger sine meet at a corner, and not along a curve.
_BULGE = 1 / 3  # An even arc leaves its chords by an eighth of their length times their angle.
_SINGLE = 1e-6  # Of the domain's size, since a file may hold coordinates in single precision.


def check_same_domain(first: meshes.Mesh, second: meshes.Mesh) -> None:
    """Refuse meshes unless the boundary nodes of each lie on the other's boundary. Collective.

    Where a boundary bends, the true one may bulge from the facets, and so may the other mesh.
    """
    parts = [first.comm.gather(_boundary_nodes(mesh)) for mesh in (first, second)]

    def compare() -> None:
        boundaries = [np.concatenate(sum(part, []) or [np.empty((0, 1, 3))]) for part in parts]
        for facets, others in itertools.permutations(boundaries):
            points = others.reshape(-1, 3)
            if len(astray := points[~_lie_on(points, facets, first.topology.dim - 1)]):
                where = ", ".join(f"{x:g}" for x in astray[0, : first.geometry.dim])
                raise InputError(
                    "The meshes of the solution and the reference do not cover the same domain: "
                    f"the point ({where}) is on the boundary of only one of them."
                )

    on_root(first.comm, "Comparing the domains", compare, InputError)


def _boundary_nodes(mesh: meshes.Mesh) -> list[Floats]:
    """The coordinates of this rank's exterior facets, as [facet, node, axis], if it has any."""
    topology, dim = mesh.topology, mesh.topology.dim - 1
    topology.create_connectivity(dim, dim + 1)
    topology.create_connectivity(dim + 1, dim)
    facets = meshes.exterior_facet_indices(topology)
    # DOLFINx 0.9 divides by the number of facets, of which a rank may have none.
    nodes = meshes.entities_to_geometry(mesh, dim, facets) if len(facets) else None
    return [] if nodes is None else [mesh.geometry.x[nodes]]


def _lie_on(points: Floats, facets: Floats, dim: int) -> Mask:
    """Which points lie on the facets, which have this dimension."""
    if not len(facets):
        return np.zeros(len(points), dtype=bool)
    nodes, centres = facets.reshape(-1, 3), facets.mean(axis=1)
    spokes = facets - centres[:, None]
    radii = np.linalg.norm(spokes, axis=2).max(axis=1)
    slack = _SINGLE * np.ptp(nodes, axis=0).max() + 8 * np.spacing(np.abs(nodes).max())
    # The projection on each facet's line or plane.
    along = np.linalg.svd(spokes, full_matrices=False)[2][:, :dim]
    tangents = along.transpose(0, 2, 1) @ along

    own, near = _pairs(centres, radii + slack, nodes)
    sines = np.linalg.norm(tangents[own] - tangents[near // facets.shape[1]], 2, axis=(1, 2))
    bends = np.zeros(len(facets))
    np.maximum.at(bends, own, sines * (sines < _CORNER))
    allowed = _BULGE * 2 * radii * bends + slack

    own, near = _pairs(centres, radii + allowed, points)
    offsets = points[near] - centres[own]
    distances = np.linalg.norm(offsets - np.einsum("pij,pj->pi", tangents[own], offsets), axis=1)
    return np.isin(np.arange(len(points)), near[distances <= allowed[own]])


def _pairs(centres: Floats, radii: Floats, points: Floats) -> tuple[Indices, Indices]:
    """The numbers of ball and point, for each point in each ball."""
    found = KDTree(points).query_ball_point(centres, radii)
    balls = np.repeat(np.arange(len(centres)), [len(inside) for inside in found])
    return balls, np.concatenate(found).astype(int)
