"""Runs that go from 2 ranks to 3 and to 1, and must end as the unbroken ones do.

`python -m checkpoints.moving_runs` tries every space on every mesh, with the histories in turn.
With `FOLDER LEG CASE...` it takes one leg of these cases on the present ranks.
"""

import itertools
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from launch import mpirun
from ufl import inner

import evodg
from evodg import kernels

RANKS = (2, 3, 1)
STOPS = (21, 36, None)  # the slab in which each leg fails
EVERY = 5
TIMES = evodg.graded(1, 48, 1.5)
AGEING = kernels.Kernel(lambda t, s: (1 + t) * np.exp(s - t) / (1 + s * s))
# The kernel, its derivative, the history asked for, and the method that comes of it.
HISTORIES = {
    "direct": (kernels.PowerLaw(0.5), None, "direct", "direct"),
    "exponentials": (kernels.PowerLaw(0.5), "caputo", "fast", "exponentials"),
    "panels": (AGEING, None, "fast", "panels"),
    "increments": (AGEING, "inside", "fast", "panels"),
    "oscillations": (kernels.Lorentz(7, 1) + kernels.PowerLaw(0.3), None, "fast", "exponentials"),
    "nonlinear": (kernels.PowerLaw(0.5), None, "fast", "exponentials"),  # and adaptive
}
SPACES = {
    "P3": lambda cell, dim: element("P", cell, 3),
    "RT2": lambda cell, dim: element("RT", cell, 2),
    "N2": lambda cell, dim: element("N1curl", cell, 2),
    "vector": lambda cell, dim: element("P", cell, 2, shape=(dim,)),
    "tensor": lambda cell, dim: element("DG", cell, 1, shape=(dim, dim), symmetry=True),
    "mixed": lambda cell, dim: mixed_element(
        [element("P", cell, 1, shape=(dim,)), element("RT", cell, 2), element("DG", cell, 0)]
    ),
}
# The kind of cell, the cubes along each axis, and how the mesh comes about.
MESHES = {
    "triangles": ("triangle", (4, 3), "ghosted"),
    "bare": ("triangle", (4, 3), "made"),
    "pair": ("triangle", (1, 1), "ghosted"),  # One of three ranks has no cell.
    "quadrilaterals": ("quadrilateral", (4, 3), "made"),
    "tetrahedra": ("tetrahedron", (2, 2, 1), "made"),
    "hexahedra": ("hexahedron", (3, 2, 2), "ghosted"),
    "read-triangles": ("triangle", (4, 3), "read"),
    "read-tetrahedra": ("tetrahedron", (2, 2, 1), "read"),
}


class Stop(evodg.EvodgError):
    pass


class Failing(evodg.Probes):
    stop = None

    def record(self, slab):
        if slab.index == self.stop:
            raise Stop
        super().record(slab)


def made(comm, cell, cubes, ghosts):
    make = mesh.create_unit_square if len(cubes) == 2 else mesh.create_unit_cube
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    return make(comm, *cubes, getattr(mesh.CellType, cell), ghost_mode=mode)


def write_shuffled(path, cell, cubes):
    """A Gmsh file whose cells have their corners in any order."""
    domain, random = made(MPI.COMM_SELF, cell, cubes, False), np.random.default_rng(1)
    nodes = fem.functionspace(domain, ("P", 1))
    points, cells = nodes.tabulate_dof_coordinates(), random.permuted(nodes.dofmap.list, axis=1)
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(cells))]
    kind = 2 if cell == "triangle" else 4
    lines += [f"{i} {kind} 2 1 1 {' '.join(map(str, c + 1))}" for i, c in enumerate(cells, 1)]
    path.write_text("\n".join([*lines, "$EndElements", ""]))


def domain_of(name, folder, comm):
    cell, cubes, origin = MESHES[name]
    if origin != "read":
        return made(comm, cell, cubes, origin == "ghosted")
    if comm.rank == 0:
        write_shuffled(folder / f"{name}.msh", cell, cubes)
    comm.Barrier()
    return evodg.read_mesh(folder / f"{name}.msh", comm=comm).mesh


def wavy(space, phase):
    function = fem.Function(space)
    for field in function.split() if space.ufl_element().is_mixed else [function]:
        rows = np.arange(1, 1 + int(np.prod(field.ufl_shape)))[:, None]
        field.interpolate(lambda x, rows=rows: np.sin(rows * x[0] + 2 * x[1] - x[2] + phase))
    function.x.scatter_forward()
    return function


def statement(case, folder, comm):
    """The memory reads a part of the mesh, so its value needs a history of the rest."""
    space, domain, history = case.split(",")
    domain, (kernel, derivative, *_) = domain_of(domain, folder, comm), HISTORIES[history]
    dim = domain.topology.dim
    W = fem.functionspace(domain, SPACES[space](domain.basix_cell(), dim))
    u, w, U = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
    left = mesh.locate_entities(domain, dim, lambda x: x[1] < x[0] + 0.01)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, left, 1))
    t, weight = fem.Constant(domain, 0.0), fem.Function(fem.functionspace(domain, ("DG", 0)))
    weight.interpolate(lambda x: 1 + x[0])
    form = inner(u, w) * dx(1)
    if history == "nonlinear":
        form = inner(U, U) * inner(U, w) * ufl.dx(degree=4)
    term = evodg.Memory(kernel, form, derivative)
    held = W.sub(1) if space == "mixed" else W
    value = np.arange(1.0, 1 + np.prod(held.value_shape))
    problem = evodg.Problem(
        M0=weight * inner(u, w) * ufl.dx,
        memory=term,
        F=evodg.Signal(t, np.cos) * inner(wavy(W, 1), w) * ufl.dx,
        bcs=[] if space == "tensor" else evodg.Dirichlet(held, lambda x: x[0] < 1e-9, value),
        initial=wavy(W, 0),
        unknown=U,
    )
    return problem, {} if history == "nonlinear" else {"z": term.value}


def run(case, folder, name, stop=None):
    problem, fields = statement(case, folder, MPI.COMM_WORLD)
    history, stem = case.split(",")[2], f"{folder}/{case}-{name}"
    probes = Failing(f"{stem}.csv", [(0.3, 0.2, 0.1)[: problem.mesh.topology.dim]])
    probes.stop = stop
    solution = evodg.solve(
        problem,
        evodg.Adaptive(1, 1e-5, max_step=1 / 40) if history == "nonlinear" else TIMES,
        q=2,
        history=HISTORIES[history][2],
        fields=fields,
        keep="all",
        output=evodg.Output(f"{stem}.xdmf", every=4),
        probes=probes,
        checkpoint=f"{stem}.ckpt" if name == "moved" else None,
        checkpoint_every=EVERY,
    )
    assert solution.stats.history_methods == (HISTORIES[history][3],)
    return solution


def by_cells(grid):
    """The points and values of each cell, in an order that does not depend on the partition."""
    nodes = grid.cells.reshape(grid.n_cells, -1)[:, 1:]
    nodes = nodes[np.argsort(grid.points[nodes].mean(axis=1) @ [1, np.pi, np.e])]
    columns = [grid.points, *grid.point_data.values()]
    return np.concatenate([np.reshape(own[nodes], -1) for own in columns])


def finish(case, folder):
    """The largest difference from the unbroken run, in all that the two have left."""
    from outputs import grids  # Only this leg waits for PyVista's import.

    def results(name):
        solution = run(case, folder, name)
        series = list(grids(folder / f"{case}-{name}.xdmf"))
        assert all(np.array_equal(grid.points, series[0][1].points) for _, grid in series)
        return solution.stats.resumed_at, [
            solution.times,
            np.array([slab.stages for slab in solution.slabs]),
            *(solution.field(field, t).x.array for field in solution.fields for t in (0.1, 1)),
            np.array([np.append(t, by_cells(grid)) for t, grid in series]),
            np.loadtxt(folder / f"{case}-{name}.csv", delimiter=",", skiprows=1),
        ]

    (resumed_at, found), (_, right) = results("moved"), results("unbroken")
    assert resumed_at == found[0][STOPS[1] // EVERY * EVERY]
    return max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, right, strict=True))


def errors(cases, folder):
    """Take all legs. Returns each case's difference from its unbroken run."""
    for leg, ranks in enumerate(RANKS):
        output = mpirun(ranks, "-m", __spec__.name, folder, leg, *cases, timeout=3600)
    lines = (line.split()[1:] for line in output.splitlines() if line.startswith("error "))
    return {case: float(error) for case, error in lines}


def take_leg(folder, leg, cases):
    for case in cases:
        if STOPS[leg] is None:
            print("error", case, finish(case, folder))
            continue
        try:
            run(case, folder, "moved", STOPS[leg])
        except Stop:
            continue
        raise AssertionError(f"{case} has too few steps")


def main():
    turns = itertools.cycle(np.arange(7) % len(HISTORIES))  # out of step with spaces and meshes
    pairs = itertools.product(SPACES, MESHES)
    cases = [f"{space},{domain},{list(HISTORIES)[next(turns)]}" for space, domain in pairs]
    with tempfile.TemporaryDirectory() as folder:
        found = errors(cases, folder)
    for case, error in found.items():
        print(f"{case:40} {error:.1e}")
    return int(not all(found[case] < 1e-9 for case in cases))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(main())
    take_leg(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
