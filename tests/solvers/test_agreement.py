"""Every path gives the answer of the block LU, and the block LU that of a dense solve."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import sparse
from solvers.cases import (
    CASES,
    SINGULAR_KERNELS,
    UNIFORM,
    diffusion,
    distance,
    fields,
    first_order,
    only_multigrid,
    rotational,
    square,
)

import evodg
from evodg.runtime import compat
from evodg.solvers.choice.plan import Request
from evodg.solvers.preconditioners.substitution import LevelledFactors
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import StageSystem

TOLERANCES = {"auto": 1e-12, "decoupled": 1e-12, "iterative": 1e-10}


@cache
def reference(name):
    problem, times, options = CASES[name]()
    return evodg.solve(problem, times, solver="block", **options)


@pytest.mark.parametrize("solver", TOLERANCES)
@pytest.mark.parametrize("name", CASES)
def test_paths_agree_with_the_block_system(name, solver):
    problem, times, options = CASES[name]()
    solution = evodg.solve(problem, times, solver=solver, **options)
    assert solution.stats.solver == ("decoupled" if solver == "auto" else solver)
    assert distance(solution, reference(name)) < TOLERANCES[solver]


@pytest.mark.parametrize("solver", ["block", *TOLERANCES])
@pytest.mark.parametrize("stages", [1, 2, 5])
def test_any_couplings_against_numpy(stages, solver):
    """Unsymmetric matrices, couplings that do not commute, and given values at some unknowns."""
    space, random = diffusion(square(4)).space, np.random.default_rng(stages)
    size = 25
    dense = [np.eye(size) + 0.03 * random.normal(size=(size, size)) for _ in range(2 + stages)]
    rows = map(sparse.csr_matrix, dense)
    matrices = [PETSc.Mat().createAIJ(size, csr=(r.indptr, r.indices, r.data)) for r in rows]
    couplings = [k * np.eye(stages) + random.normal(size=(stages, stages)) for k in (9, 0)]
    system = StageSystem(0.0, 1.0, tuple(couplings), tuple(matrices[:2]), tuple(matrices[2:]))
    constrained = np.arange(size) % 6 == 0
    rhs, guess = random.normal(size=(2, stages, size))

    whole = sum(map(np.kron, [*couplings, *map(np.diag, np.eye(stages))], dense))
    loads = rhs.ravel().copy()
    fixed = np.tile(constrained, stages)
    whole[fixed], loads[fixed] = np.eye(stages * size)[fixed], guess.ravel()[fixed]

    slab_solver = SlabSolver(space, constrained, Request(solver, tol=1e-12))
    values = slab_solver.solve(system, rhs, guess)
    slab_solver.close()
    assert np.array_equal(values[:, constrained], guess[:, constrained])
    assert values.ravel() == pytest.approx(np.linalg.solve(whole, loads), abs=1e-11)


@pytest.mark.parametrize("solver", TOLERANCES)
@pytest.mark.parametrize(("q", "decay"), [(0, 0), (1, 50), (3, 10), (8, 0), (12, 0), (12, 3)])
def test_every_degree_and_weight(q, decay, solver):
    """At q = 12 the eigenvectors have the condition 3e6, and at a decay of 50 there are none."""
    problem, times = first_order(memory=SINGULAR_KERNELS), UNIFORM[:3]
    runs = [
        evodg.solve(problem, times, q=q, rho=decay / times[1], solver=s) for s in (solver, "block")
    ]
    assert distance(*runs) < 10 * TOLERANCES[solver]


@pytest.mark.parametrize("solver", ["block", *TOLERANCES])
@pytest.mark.parametrize("cells", [2, 8])
@pytest.mark.parametrize(
    ("second", "unit", "row", "size"),
    [(3e-9, 1 / 377, 1 / 377, 1), (1e-12, 1e10, 1, 1e-200), (1e6, 1e-10, 1e10, 1e200)],
)
def test_units_do_not_matter(second, unit, row, size, cells, solver):
    """Time in `second`s, the flux in `unit`s, its equation times `row`, and data of any `size`."""
    plain = evodg.solve(first_order(cells, load=0), UNIFORM, q=2, solver="block")
    problem = first_order(
        cells, mass=(second, second * unit * row), coupling=(unit, row), load=0, initial=size
    )
    scaled = evodg.solve(problem, UNIFORM * second, q=2, solver=solver)
    pairs = zip(fields(scaled.final), fields(plain.final), (1, unit), strict=True)
    for values, expected, factor in pairs:
        assert np.abs(values / size * factor - expected).max() < 1e-10 * np.abs(expected).max()


@pytest.mark.parametrize("solver", TOLERANCES)
@pytest.mark.parametrize("end", [1e-11, 1e3])
def test_a_field_without_mass_is_accurate_at_extreme_steps(end, solver):
    problem = first_order(mass=(1, 0), damping=(0, 1), memory=SINGULAR_KERNELS, clock=0)
    runs = [evodg.solve(problem, UNIFORM * end, q=2, solver=s) for s in (solver, "block")]
    assert distance(*runs) < 1e-10


@pytest.mark.parametrize("name", ["wave", "singular M0", "Maxwell", "stiff memory"])
def test_substitution_by_levels(name, monkeypatch):
    """Large problems take this path. If its answers were wrong, it would need more iterations."""
    problem, times, options = CASES[name]()
    plain = evodg.solve(problem, times, solver="decoupled", **options)
    monkeypatch.setattr("evodg.solvers.preconditioners.factors._SYMMETRY_PAYS", 0)
    monkeypatch.setattr("evodg.solvers.choice.plans.mumps", None)
    calls, substitute = [], LevelledFactors.__call__
    monkeypatch.setattr(LevelledFactors, "__call__", lambda *a: calls.append(1) or substitute(*a))
    solution = evodg.solve(problem, times, solver="decoupled", **options)
    assert solution.stats.iterations <= min(len(calls), plain.stats.iterations + 3)
    assert distance(solution, reference(name)) < 1e-12


@pytest.mark.parametrize(
    "make",
    [
        lambda n: diffusion(square(20 * n)),
        lambda n: diffusion(square(12 * n), shape=(2,)),
        lambda n: first_order(10 * n, mass=(1, 0), damping=(0, 1)),
        lambda n: first_order(3 * n, dimension=3, coupling=(10, 10)),
    ],
    ids=["heat", "elasticity", "heat with a flux", "Maxwell"],
)
def test_multigrid_is_right_and_indifferent_to_the_mesh(make, monkeypatch):
    expected = evodg.solve(make(1), UNIFORM[:3], q=2, solver="block")
    monkeypatch.setattr("evodg.solvers.strategy.plans", only_multigrid)
    coarse, fine = (evodg.solve(make(n), UNIFORM[:3], q=2, solver="iterative") for n in (1, 2))
    assert distance(coarse, expected) < 1e-10
    assert fine.stats.iterations < 1.6 * coarse.stats.iterations


@pytest.mark.parametrize(
    ("family", "degree", "dimension", "options"),
    [
        ("N1curl", 2, 3, {"jump": 1e3}),
        ("RT", 2, 2, {"jump": 1e3}),
        pytest.param(
            *("RT", 1, 3, {"walls": False}),
            marks=pytest.mark.skipif(not compat.discrete_curl, reason="no discrete curl"),
        ),
    ],
)
def test_curl_and_div_have_multigrid(family, degree, dimension, options, monkeypatch):
    def run(cells, solver):
        cube = mesh.create_unit_cube(MPI.COMM_WORLD, *[cells] * 3)
        domain = cube if dimension == 3 else square(4 * cells)
        return evodg.solve(
            rotational(family, degree, domain, **options), [0, 1], q=0, solver=solver
        )

    expected = run(3, "block")
    monkeypatch.setattr("evodg.solvers.strategy.plans", only_multigrid)
    coarse, fine = run(3, "iterative"), run(6, "iterative")
    assert distance(coarse, expected) < 1e-9
    assert fine.stats.iterations < min(1.5 * coarse.stats.iterations, 50)


def test_div_has_multigrid_on_quadrilaterals_too(monkeypatch):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, mesh.CellType.quadrilateral)
    problem = rotational("RT", 1, domain, jump=1e-4)
    expected = evodg.solve(problem, [0, 1], q=0, solver="block")
    monkeypatch.setattr("evodg.solvers.strategy.plans", only_multigrid)
    solution = evodg.solve(problem, [0, 1], q=0, solver="iterative")
    assert distance(solution, expected) < 1e-9
    assert solution.stats.iterations < 60


@pytest.mark.parametrize(
    "options",
    [
        {"pc_factor_mat_solver_type": "superlu_dist"},
        {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-3, "ksp_atol": 1e-4},
        {"-pc_type": "fieldsplit", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "lu"},
    ],
)
def test_own_options_reach_the_tolerance(options):
    problem, times, settings = CASES["memory"]()
    solution = evodg.solve(problem, times, petsc_options=options, **settings)
    assert solution.stats.solver == "block"
    assert distance(solution, reference("memory")) < 1e-10


@pytest.mark.parametrize("storage", [1e-26, 1e-60, 1e-260])
def test_a_tiny_diagonal_block_is_as_good_as_none(storage):
    """Darcy's law in 1D: a constant flux has no divergence, so only its own block decides it."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 60)
    parts = [element("DG", "interval", 0), element("P", "interval", 1)]
    space = fem.functionspace(domain, mixed_element(parts))
    (p, v), (r, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    problem = evodg.Problem(
        M0=fem.Constant(domain, storage) * p * r * ufl.dx,
        A=(v * w + v.dx(0) * r - p * w.dx(0)) * ufl.dx,
        F=r * ufl.dx,
    )
    flux = evodg.solve(problem, UNIFORM[:3]).final.sub(1).collapse()
    assert flux.x.array == pytest.approx(flux.function_space.tabulate_dof_coordinates()[:, 0] - 0.5)


def test_a_memory_that_underflows_is_as_good_as_none():
    faint = first_order(memory=[1e-308 * SINGULAR_KERNELS[0]])
    assert distance(*(evodg.solve(own, UNIFORM) for own in (faint, first_order()))) < 1e-13


def test_prediction_saves_iterations_and_changes_no_answer(monkeypatch):
    problem, times = first_order(40, memory=SINGULAR_KERNELS), np.linspace(0, 0.6, 31)
    predicted = evodg.solve(problem, times, q=2)
    monkeypatch.setattr("evodg.solvers.prediction._FITS", 0.0)
    plain = evodg.solve(problem, times, q=2)
    assert predicted.stats.iterations < 0.85 * plain.stats.iterations
    assert distance(predicted, plain) < 1e-10


def test_a_slight_warming_in_kelvin_gives_the_stress_of_one_in_celsius():
    """Rows in which the large temperature cancels stand beside rows that hold its rounding."""
    domain = square(8)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    space, room = fem.functionspace(domain, mixed_element(parts)), fem.Constant(domain, 0.0)
    (u, T), (w, s) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(w)) * ufl.dx
    coupled = (3e9 * ufl.div(u) - 6e5 * T) * ufl.div(w) + 20 * ufl.inner(ufl.grad(T), ufl.grad(s))
    walls = [(space.sub(0), None), (space.sub(1), room + 0.01)]
    problem = evodg.Problem(
        M0=2e6 * T * s * ufl.dx,
        A=coupled * ufl.dx,
        memory=[evodg.Memory(evodg.kernels.Prony([1e9], [1e3], constant=1e8), shear, "inside")],
        F=-6e5 * room * ufl.div(w) * ufl.dx,
        initial=[None, room],
        bcs=[evodg.Dirichlet(own, lambda x: np.isclose(x[0], 0), value) for own, value in walls],
    )
    celsius, _ = fields(evodg.solve(problem, [0, 100, 200], q=2, solver="block").final)
    room.value = 293.0
    kelvin, _ = fields(evodg.solve(problem, [0, 100, 200], q=2, solver="decoupled").final)
    assert np.abs(kelvin - celsius).max() < 1e-7 * np.abs(celsius).max()
