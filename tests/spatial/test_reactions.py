"""The forces of Dirichlet conditions."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import mpirun
from outputs import grids
from small_problems import Scalar, Wave

import evodg
from evodg import Dirichlet, Problem, Reaction, kernels, systems
from evodg.errors import InputError

S = Scalar(4)


def at(place):
    return lambda x: np.isclose(x[0], place)


def test_they_balance_loads_inertia_and_memory_on_any_ranks(tmp_path):
    script, results, stresses = Path(__file__).with_name("reactions_on_ranks.py"), [], []
    for ranks in (1, 3):
        results.append(json.loads(mpirun(ranks, script, tmp_path / "plate.xdmf").splitlines()[-1]))
        ((_, grid),) = grids(tmp_path / "plate.xdmf")
        stresses.append(np.sort(grid["stress"], axis=0))
    for (imbalance, energy, series), stress in zip(results, stresses, strict=True):
        assert imbalance < 1e-11
        assert energy == pytest.approx(results[0][1], rel=1e-10)
        np.testing.assert_allclose(series, results[0][2], atol=1e-10)
        np.testing.assert_allclose(stress, stresses[0], atol=1e-10)


def test_they_balance_the_load_of_a_beam_that_is_solved_in_a_reduced_basis():
    beam = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [4, 1, 1]], (16, 4, 4))
    space = fem.functionspace(beam, ("P", 2, (3,)))
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    shear = ufl.inner(*(ufl.dev(ufl.sym(ufl.grad(v))) for v in (u, w))) * ufl.dx
    modulus = kernels.Prony(0.33 * 0.66 ** np.arange(9), np.logspace(-4, 4, 9), constant=0.025)
    memory = evodg.Memory(modulus, 2 * shear, derivative="inside")
    bulk, clamp = 2 * ufl.div(u) * ufl.div(w) * ufl.dx, Dirichlet(space, at(0))
    problem = Problem(A=bulk, memory=[memory], F=-w[2] / 4 * ufl.dx, bcs=[clamp])
    times = np.append(0, np.logspace(-5, 5, 31))
    probes = evodg.Probes(functionals={"force": Reaction(clamp)}, times=times[1:])
    assert evodg.solve(problem, times, q=2, probes=probes).stats.solver == "reduced"
    assert np.abs(probes["force"] - [0, 0, 1]).max() < 1e-9


def test_a_bar_is_pulled_by_its_grip_and_held_back_by_its_clamp():
    dofs = fem.locate_dofs_geometrical(S.space, at(0))
    clamp, grip = fem.dirichletbc(0.0, dofs, S.space), Dirichlet(S.space, at(1), S.time)
    overruled = Dirichlet(S.space, at(1), 7.0)
    problem = Problem(A=S.stiffness(5), bcs=[overruled, clamp, grip], time=S.time)
    forces = {name: Reaction(bc) for name, bc in zip("abc", problem.bcs, strict=True)}
    probes = evodg.Probes(functionals=forces, times=[0, 0.3, 2])
    evodg.solve(problem, [0, 1, 2], probes=probes)
    found = [probes[name] for name in forces]
    np.testing.assert_allclose(found, np.outer([0, -5, 5], probes.times), atol=1e-12)


def test_adaptive_steps_resolve_the_force_of_a_nonlinear_bar():
    U, grip = fem.Function(S.space), Dirichlet(S.space, at(1), S.time)
    A = (U.dx(0) + U.dx(0) ** 3) * S.p.dx(0) * ufl.dx
    problem = Problem(A=A, bcs=[Dirichlet(S.space, at(0)), grip], unknown=U, time=S.time)
    probes = evodg.Probes(functionals={"force": Reaction(grip)}, times=[0.33, 0.91, 1.77])
    evodg.solve(problem, evodg.Adaptive(2, 1e-6), q=2, probes=probes)
    np.testing.assert_allclose(probes["force"], probes.times + probes.times**3, rtol=2e-6)


def test_the_fields_of_a_mixed_space():
    wave = Wave()
    for space, exact in (wave.space, [2, 15]), (wave.space.sub(1), 15):
        held = Dirichlet(space, value=[1.0, 5.0] if space is wave.space else 5.0)
        F = (2 * wave.p + 15 * wave.w) * ufl.dx
        problem = Problem(M1=wave.mass(2, 3), F=-F, bcs=[held])
        solution = evodg.solve(problem, [0, 1], fields={"force": Reaction(held)})
        u, v = ufl.split(solution.final)
        totals = [fem.assemble_scalar(fem.form(f * ufl.dx)) for f in (2 * u, 3 * v)]
        expected = exact + np.array(totals if space is wave.space else totals[1])
        np.testing.assert_allclose(solution.field("force"), expected, rtol=1e-12)


def test_refusals():
    grip = Dirichlet(S.space)
    with pytest.raises(InputError, match="not among the problem's bcs"):
        evodg.solve(
            Problem(M0=S.mass()), [0, 1], probes=evodg.Probes(functionals={"f": Reaction(grip)})
        )
    with pytest.raises(InputError, match="one of the problem's bcs"):
        Reaction(S.space)
    with pytest.raises(InputError, match="functionals"):
        evodg.Output("x.xdmf", fields={"force": Reaction(grip)})
    maxwell = systems.curl(mesh.create_unit_square(S.mesh.comm, 1, 1), degree=1)
    problem = Problem(M0=maxwell.mass(1, 1), bcs=[maxwell.essential()])
    with pytest.raises(InputError, match="Nédélec"):
        evodg.march(problem, [0, 1], fields={"current": Reaction(problem.bcs[0])})
