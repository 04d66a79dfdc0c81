"""Meshes of every kind, made with Gmsh."""

import numpy as np
import pytest

from evodg.runtime import compat


@pytest.fixture(scope="session")
def gmsh():
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    yield gmsh
    if gmsh.isInitialized():
        gmsh.finalize()


@pytest.fixture(scope="session")
def bent_box(gmsh):
    """Writes the unit box, bent along x, and returns its measure by Gmsh's own Jacobians.

    The cells of x < 1/2 are group 1, "soft"; the others are group 2, which has no name. The
    facets at x = 0 are "inlet", also number 1, and those at x = 1/2 are "seam", number 7.
    """

    def write(path, cell="triangle", order=1, groups=True, tags=None, parts=0, **options):
        if cell == "prism" and order > 1 and not compat.HAS_CURVED_PRISMS:
            pytest.skip("this DOLFINx has no curved prisms")
        if gmsh.isInitialized():
            gmsh.finalize()
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        model, geo = gmsh.model, gmsh.model.geo
        dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
        recombine = [cell in ("quadrilateral", "hexahedron"), cell in ("hexahedron", "prism")]
        section = [(0, geo.addPoint(0, 0, 0))]
        for axis in range(1, dim):
            made = geo.extrude(section, *np.eye(3)[axis], [2], recombine=recombine[0])
            section = [made[1]]
        along = recombine[0] if dim == 2 else recombine[1]
        seam, soft, *_ = geo.extrude(section, 0.5, 0, 0, [2], recombine=along)
        _, hard, *_ = geo.extrude([seam], 0.5, 0, 0, [1], recombine=along)
        geo.synchronize()
        if groups:
            model.addPhysicalGroup(dim, [soft[1]], 1, "soft")
            model.addPhysicalGroup(dim, [hard[1]], 2)
            model.addPhysicalGroup(dim - 1, [section[0][1]], 1, "inlet")
            model.addPhysicalGroup(dim - 1, [seam[1]], 7, "seam")
        if groups == "overlapping":
            model.addPhysicalGroup(dim, [soft[1], hard[1]], 9, "all of it")
            model.addPhysicalGroup(dim - 1, [section[0][1], seam[1]], 9, "all of it")
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(dim)
        model.mesh.setOrder(order)
        numbers, points, _ = model.mesh.getNodes()
        for number, (x, y, z) in zip(numbers, points.reshape(-1, 3), strict=True):
            if dim > 1 and not options.get("SaveParametric"):
                model.mesh.setNode(
                    number, [x, y * (1 + x * x + z * z / 3), z * (1 + y * x / 4)], []
                )
        if tags is not None:
            model.mesh.renumberNodes(numbers, tags(len(numbers)))
        (kind,) = model.mesh.getElementTypes(dim)
        nodes, weights = model.mesh.getIntegrationPoints(kind, "Gauss8")
        determinants = model.mesh.getJacobians(kind, nodes)[1].reshape(-1, len(weights))
        if parts:
            model.mesh.partition(parts)
        gmsh.write(str(path))
        return (abs(determinants) @ weights).sum()

    return write
