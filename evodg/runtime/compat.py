"""All that differs between the supported versions of DOLFINx, 0.9 to 0.11."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from evodg.runtime.arrays import Floats, Indices

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
HAS_CURVED_PRISMS = VERSION >= (0, 11)  # 0.9 crashes on them, and on curved pyramids.
discrete_curl = getattr(petsc, "discrete_curl", None)  # 0.9 has none.


def interpolation_points(space: fem.FunctionSpace) -> Floats:
    points = space.element.interpolation_points
    return points() if callable(points) else points


def sobolev_space(element: Any) -> str:
    """Its name. Basix says "HCurl" of Raviart–Thomas elements on quadrilaterals and hexahedra."""
    name = element.sobolev_space.name
    return "HDiv" if name == "HCurl" and element.map_type.name == "contravariantPiola" else name


def contains(space: fem.FunctionSpace, part: Any) -> bool:
    """Whether `part`, a Python or a C++ function space, is `space` or one of its subspaces."""
    return space._cpp_object.contains(getattr(part, "_cpp_object", part))


def ghosting_partitioner(*graph_partitioner: Any) -> Any:
    """One that adds a layer of ghost cells, on DOLFINx's graph partitioner or the given one."""
    links = (2,) if VERSION >= (0, 11) else ()
    return create_cell_partitioner(*graph_partitioner, GhostMode.shared_facet, *links)


def ghosted_mesh(comm: MPI.Comm, cells: Indices, points: Floats, element: Any) -> Mesh:
    """A mesh with a layer of ghost cells, which integrals over interior facets need."""
    partitioner = ghosting_partitioner() if comm.size > 1 else None
    return create_mesh(comm, cells, x=points, e=ufl.Mesh(element), partitioner=partitioner)


def cell_nodes(mesh: Mesh) -> Indices:
    """The rows of `mesh.geometry.x` that make up each cell."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def is_mixed(space: Any) -> bool:
    """Whether a C++ function space has several fields, which its element does not say."""
    signature = space.element.signature
    return (signature() if callable(signature) else signature).startswith("Mixed")


def miscounts_regions(form: fem.Form) -> bool:
    """Whether a numbered region has several kernels, of which 0.9 would run one repeatedly."""
    if VERSION >= (0, 10):
        return False
    numbers, offsets = form.ufcx_form.form_integral_ids, form.ufcx_form.form_integral_offsets
    for kind in range(3):
        tagged = [numbers[i] for i in range(offsets[kind], offsets[kind + 1]) if numbers[i] >= 0]
        if len(tagged) > len(set(tagged)):
            return True
    return False


def value_shape(space: fem.FunctionSpace) -> tuple[int, ...]:
    """The shape that UFL sees. For a symmetric subspace, 0.9 itself counts the stored entries."""
    return tuple(ufl.FunctionSpace(space.ufl_domain(), space.ufl_element()).value_shape)


def interpolator(target: fem.Function, source: Any, cells: Indices) -> Callable[[], None]:
    """What interpolates `source` into `target` on `cells`. Making it is collective."""
    space = target.function_space
    if tuple(space.value_shape) == value_shape(space):
        return lambda: target.interpolate(source, cells)
    # 0.9 interpolates into a symmetric tensor only on a space of its own.
    alone = fem.Function(fem.functionspace(space.mesh, space.ufl_element()))
    nodes = alone.function_space.dofmap.list[cells]

    def fill() -> None:
        alone.interpolate(source, cells)
        entries = alone.x.array.reshape(-1, alone.function_space.dofmap.bs)[nodes]
        target.x.array[space.dofmap.list[cells].ravel()] = entries.ravel()

    return fill
