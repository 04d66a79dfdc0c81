"""Stresses in files, probes and pictures."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from outputs import grids
from PIL import Image
from ufl import Identity, div, dx, grad, inner, sym

import evodg
from evodg import Dirichlet, Memory, Problem, kernels


def at(axis, place):
    return lambda x: np.isclose(x[axis], place)


def layers(dim):
    """A box of two materials side by side, which is stretched along their interface."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_SELF, *[2] * dim, mesh.CellType[["triangle", "hexahedron"][dim - 2]])
    V = fem.functionspace(box, ("P", 1, (dim,)))
    u, w, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(box)
    modulus = ufl.conditional(x[0] < 0.5, 1.0, 10.0)
    form = modulus * inner(sym(grad(u)), grad(w)) * dx
    term = Memory(kernels.Prony([1], [1], 1), form, "inside")
    bcs = [Dirichlet(V, at(1, 0)), Dirichlet(V.sub(1), at(1, 1), 1.0)]
    return Problem(memory=[term], bcs=bcs), term, modulus * sym(grad(term.value))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tensor_keeps_its_jump_between_materials(dim, tmp_path):
    (problem, _, stress), path = layers(dim), tmp_path / "box.xdmf"
    output = evodg.Output(path, times=[0, 0.123], fields={"stress": stress})
    points = {"soft": [0.2] * dim, "between": [0.5] * dim}
    total = {"force": stress[1, 1] * dx}
    probes = evodg.Probes(None, points, total, times=[0.123], fields={"stress": stress})
    evodg.solve(problem, [0, 0.1, 0.2], q=4, output=output, probes=probes)

    (_, first), (t, grid) = grids(path)
    exact = np.zeros((grid.n_cells, grid.n_points // grid.n_cells, 9))
    exact[..., 4] = np.where(grid.cell_centers().points[:, :1] < 0.5, 1, 10) * (1 + np.exp(-t))
    nodes = grid.cell_connectivity.reshape(grid.n_cells, -1)
    np.testing.assert_allclose(grid["stress"][nodes], exact, atol=1e-7)
    assert 'AttributeType="Tensor"' in path.read_text() and not first["stress"].any()
    found = [probes[name][0] for name in ("stress_yy@soft", "stress_yy@between", "force")]
    np.testing.assert_allclose(found, np.array([1, 5.5, 5.5]) * (1 + np.exp(-t)), rtol=1e-8)


def test_any_expression_is_exact_at_probes_and_nodes(tmp_path):
    problem, term, _ = layers(2)
    x, t = ufl.SpatialCoordinate(problem.mesh), fem.Constant(problem.mesh, 0.0)
    signal = evodg.Signal(t, np.cos)
    fields = {"wave": ufl.sin(9 * x[0]) / x[0] * signal, "clock": t, "z": term.value}
    problem = Problem(memory=problem.memory, bcs=problem.bcs, time=t)
    points = np.random.default_rng(0).uniform(size=(150, 2))
    probes = evodg.Probes(points=points, fields={"wave": fields["wave"]}, times=[0.3])
    output = evodg.Output(tmp_path / "box.xdmf", times=[0.3], fields=fields)
    evodg.solve(problem, [0, 1], probes=probes, output=output)
    alone = evodg.Probes(points=points[:1], fields={"wave": fields["wave"]}, times=[0.3])
    evodg.solve(problem, [0, 1], probes=alone)
    assert alone["wave@0"] == pytest.approx(probes["wave@0"], abs=1e-13)

    def exact(x):
        return 9 * np.sinc(9 * x / np.pi) * np.cos(0.3)

    found = [probes[f"wave@{i}"][0] for i in range(len(points))]
    np.testing.assert_allclose(found, exact(points[:, 0]), atol=1e-10)
    ((_, grid),) = grids(output.path)
    np.testing.assert_allclose(grid["wave"], exact(grid.points[:, 0]), atol=1e-8)
    np.testing.assert_allclose(grid["clock"], 0.3)
    assert grid.n_points == 9  # Nothing jumps, so cells share their nodes.


def test_pictures_of_a_solution_are_those_of_its_file(tmp_path):
    problem, _, stress = layers(2)
    output = evodg.Output(tmp_path / "box.xdmf", fields={"stress": stress})
    solution = evodg.solve(problem, [0, 1, 2], output=output, keep="all")
    options, pictures = {"field": "stress", "component": 4, "size": (200, 150)}, []
    for source in solution, output.path:
        evodg.plot(source, tmp_path / "box.png", time=1, **options)
        pictures.append(np.asarray(Image.open(tmp_path / "box.png")))
    np.testing.assert_array_equal(*pictures)
    evodg.animate(solution, tmp_path / "box.gif", **options)
    with Image.open(tmp_path / "box.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.parametrize("degree", [1, 2])
def test_a_thick_cylinder_meets_the_correspondence_principle(degree):
    """Plane strain under an inner pressure of 1, between the radii 1 and 2."""
    bulk, shear, errors = 5.0, kernels.Prony([2], [1], 1), []
    for cells in (6, 12):
        wall = mesh.create_rectangle(
            MPI.COMM_SELF, [[1, 0], [2, 1 / cells]], [cells, 1], mesh.CellType.quadrilateral
        )
        V = fem.functionspace(wall, ("P", degree, (2,)))
        u, w, U = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        r = ufl.SpatialCoordinate(wall)[0]

        def strain(u, r=r):
            rr, rz, zz = (sym(grad(u))[index] for index in ((0, 0), (0, 1), (1, 1)))
            return ufl.as_matrix([[rr, 0, rz], [0, u[0] / r, 0], [rz, 0, zz]])

        term = Memory(shear, 2 * inner(ufl.dev(strain(u)), strain(w)) * r * dx(degree=6), "inside")
        problem = Problem(
            A=bulk * (div(u) + u[0] / r) * ufl.tr(strain(w)) * r * dx(degree=6),
            memory=[term],
            F=ufl.conditional(r < 1 + 1e-9, 1, 0) * w[0] * ufl.ds,
            bcs=[Dirichlet(V.sub(1))],
            unknown=U,
        )
        stress = 2 * ufl.dev(strain(term.value)) + bulk * ufl.tr(strain(U)) * Identity(3)
        # The inverses of 1 / (s G) and 1 / (s (3K + G)), for G = 1 + 2s / (s + 1), at t = 0.7.
        of_shear, of_both = 1 - 2 / 3 * np.exp(-0.7 / 3), 1 / 16 - np.exp(-0.7 * 8 / 9) / 144
        gaps = {"u": U[0] - r / 2 * of_both - 2 / (3 * r) * of_shear}
        gaps["hoop"] = stress[1, 1] - (1 + 4 / r**2) / 3
        norms = {name: gap**2 * dx(degree=8) for name, gap in gaps.items()}
        probes = evodg.Probes(functionals=norms, times=[0.7])
        evodg.solve(problem, np.linspace(0, 1, 5), q=4, probes=probes)
        errors.append([np.sqrt(cells * probes[name][0]) for name in gaps])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [degree + 1, degree], atol=0.1)
