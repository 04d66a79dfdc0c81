"""Point sources and pins, against DOLFINx's point values and Green's functions."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, jit, mesh
from launch import mpirun
from small_problems import Scalar, Wave

import evodg
from evodg import Dirichlet, PointSource, Problem, systems
from evodg.errors import InputError
from evodg.runtime import compat
from evodg.spatial.boundary import BoundaryValues
from evodg.spatial.loads.load import PointLoad

COMM = MPI.COMM_WORLD


def load_of(space, sources):
    mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
    loads = np.zeros((1, len(fem.Function(space).x.array)))
    PointLoad(Problem(M0=mass, sources=sources)).add(np.zeros(1), loads)
    return loads[0]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_source_is_the_value_of_the_test_function(bent_box, tmp_path, cell, monkeypatch):
    """On curved cells, whose nodes are numbered at random so that they face all ways."""
    random = np.random.default_rng(1)
    bent_box(tmp_path / "box.msh", cell, 2, tags=lambda n: random.permutation(n) + 1)
    domain = evodg.read_mesh(tmp_path / "box.msh").mesh
    dim = domain.topology.dim
    nested = mixed_element([element("DG", cell, 1), element("P", cell, 2, shape=(dim,))])
    parts = [element(family, cell, 3) for family in ("P", "RT", "N1curl")]
    W = fem.functionspace(domain, mixed_element([*parts, nested]))
    U, vectors = fem.Function(W), fem.Function(fem.functionspace(domain, ("P", 2, (dim,))))
    fields = [U.sub(0), U.sub(1), U.sub(2), U.sub(3).sub(0), U.sub(3).sub(1).sub(1)]
    cases = [(U, field) for field in fields] + [(vectors, vectors), (vectors, vectors.sub(1))]
    monkeypatch.setattr(jit, "ffcx_jit", None)
    for whole, field in cases:
        whole.x.array[:] = random.normal(size=len(whole.x.array))
        sources, expected = [], 0
        for index, nodes in enumerate(compat.cell_nodes(domain)):
            point = random.dirichlet(np.full(len(nodes), 9)) @ domain.geometry.x[nodes]
            amplitude = random.normal(size=field.ufl_shape)
            sources.append(PointSource(field.function_space, point[:dim], amplitude))
            expected += amplitude.ravel() @ field.eval(point, [index]).ravel()
        found = load_of(whole.function_space, sources) @ whole.x.array
        assert found == pytest.approx(expected, rel=1e-5)  # DOLFINx's Newton stops early


def test_a_symmetric_tensor_and_a_whole_mixed_space():
    cube = mesh.create_unit_cube(COMM, 1, 1, 1)
    tensor = element("P", "tetrahedron", 1, shape=(3, 3), symmetry=True)
    U, weights = fem.Function(fem.functionspace(cube, tensor)), np.arange(9.0).reshape(3, 3) ** 2
    U.x.array[:] = np.tile(np.arange(1, 7), 8)
    expected = fem.assemble_scalar(fem.form(ufl.inner(ufl.as_tensor(weights), U) * ufl.dx))
    source = PointSource(U.function_space, (0.2, 0.5, 0.1), weights)
    assert load_of(U.function_space, source) @ U.x.array == pytest.approx(expected)

    W = Wave().space
    apart = [PointSource(W.sub(0), 0.3, 2), PointSource(W.sub(1), 0.3, 0.3)]
    whole = PointSource(W, 0.3, [2, ufl.SpatialCoordinate(W.mesh)[0]])
    np.testing.assert_allclose(load_of(W, whole), load_of(W, apart))


def test_where_the_test_function_jumps_the_mean_counts():
    V = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("DG", 0))
    for point, cells in [((0.1, 0.3), 1), ((0.5, 0.2), 2), ((0.5, 0.5), 6), ((1, 0), 1)]:
        load = load_of(V, PointSource(V, point, 3))
        assert load[load > 0] == pytest.approx([3 / cells] * cells)


def test_an_amplitude_may_change_between_slabs():
    ode = Scalar()
    height = ode.constant(1)
    problem = Problem(M0=ode.mass(), sources=PointSource(ode.space, 0.5, height))
    for slab in evodg.march(problem, [0, 1, 2]):
        height.value, reached = 10, slab.stages[-1]
    np.testing.assert_allclose(reached, 11)


def test_a_source_between_nodes_radiates_the_exact_wave():
    wave = systems.grad(mesh.create_interval(COMM, 160, [-1, 1]), 3, flux="discontinuous")
    t, probes = fem.Constant(wave.space.mesh, 0.0), evodg.Probes(points=[0.4])
    source = PointSource(wave.space.sub(0), 0.003, 2 * ufl.exp(-(((t - 0.4) / 0.1) ** 2)))
    problem = Problem(M0=wave.mass(), A=wave.A, sources=source, time=t)
    evodg.solve(problem, np.linspace(0, 1.2, 61), q=3, probes=probes)
    assert abs(probes["u0@0"] - np.exp(-(((probes.times - 0.797) / 0.1) ** 2))).max() < 1e-4


@pytest.mark.parametrize("dim", [1, 2])
def test_only_the_pair_with_spurious_modes_is_warned_of(dim, caplog):
    domain = mesh.create_unit_interval(COMM, 2) if dim == 1 else mesh.create_unit_square(COMM, 1, 1)
    paper, sound = systems.grad(domain, 2), systems.grad(domain, 2, "discontinuous")
    (u, v), (p, w) = paper.trial, paper.test
    diffusing = (ufl.inner(ufl.grad(u), ufl.grad(p)) + ufl.inner(v, w)) * ufl.dx
    dual = systems.div(domain, 2)
    for system, A in (sound, sound.A), (dual, dual.A), (paper, diffusing), (paper, paper.A):
        assert not caplog.text
        Problem(M0=system.mass(), A=A, sources=PointSource(system.space.sub(0), [0.3] * dim, 1))
    assert 'flux="discontinuous"' in caplog.text


def test_pins_hold_just_their_nodes():
    square = mesh.create_rectangle(COMM, [[0, 0], [3e-9, 3e-9]], [3, 3])
    V = fem.functionspace(square, ("P", 2, (2,)))
    x, points = V.tabulate_dof_coordinates(), [(1e-9, 2e-9), (1.5e-9, 0)]
    pins = [Dirichlet(V, value=(1, 2), points=points[0]), Dirichlet(V.sub(1), points=points[1:])]
    values = np.full((len(x), 2), np.nan)
    BoundaryValues(V, pins).impose(values.reshape(-1))
    held = {(*(1e9 * x[i, :2]).round(6), k): values[i, k] for i, k in np.argwhere(values == values)}
    assert held == {(1, 2, 0): 1, (1, 2, 1): 2, (1.5, 0, 1): 0}
    with pytest.raises(InputError, match="no unknowns at points"):
        Dirichlet(fem.functionspace(square, ("RT", 1)), points=points)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_pin_takes_one_unknown_of_a_discontinuous_pressure(degree):
    V = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("DG", degree))
    assert BoundaryValues(V, [Dirichlet(V, points=[(0.5, 0.5)])]).constrained.sum() == 1


@pytest.fixture(scope="module")
def reports():
    script = Path(__file__).with_name("sources_on_ranks.py")
    return {ranks: json.loads(mpirun(ranks, script).splitlines()[-1]) for ranks in (1, 2, 3)}


def test_sources_converge_to_the_greens_function(reports):
    for (coarse, fine), bound in zip(reports[1]["errors"], [1e-4, 1e-3, 1e-2], strict=True):
        assert max(fine) < min(bound, max(coarse) / 7)


@pytest.mark.parametrize("ranks", [2, 3])
def test_all_ranks_agree_and_fail_together(reports, ranks):
    for name in ("errors", "pinned"):
        assert np.any(reports[1][name])
        np.testing.assert_allclose(reports[ranks][name], reports[1][name], rtol=0, atol=1e-10)
    for messages in reports[ranks]["messages"]:
        assert messages[0] and messages == [messages[0]] * ranks
