"""Singular systems, wrong options and iterations that fail are errors, and nothing leaks."""

import pytest
from launch import mpirun
from petsc4py import PETSc
from solvers.cases import UNIFORM, diffusion, distance, first_order, square

import evodg
from evodg.errors import InputError, SolverError

SOLVERS = ["auto", "block", "decoupled", "iterative"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("cells", [3, 9])
def test_a_singular_system_is_refused_in_any_units(cells, scale, solver):
    """The load is zero, so there is a solution: but any constant can be added to it."""
    problem = diffusion(square(cells), mass=0, stiffness=scale, walls=False)
    with pytest.raises(SolverError, match="singular"):
        evodg.solve(problem, UNIFORM, q=2, solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("coupling", [(1, 1), (0, 0)])
def test_a_field_without_an_equation_is_refused(coupling, solver):
    with pytest.raises(SolverError, match="singular"):
        evodg.solve(first_order(mass=(1, 0), coupling=coupling), UNIFORM, solver=solver)


def test_mumps_gets_more_room_when_pivots_are_delayed():
    problem = first_order(mass=(1, 0), damping=(0, 1), clock=0)
    runs = [evodg.solve(problem, UNIFORM * 1e10, q=2, solver=s) for s in ("block", "decoupled")]
    assert distance(*runs) < 1e-12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ksp_type": "gmers"}, "gmers"),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "mump"}, "mump"),
        ({"ksp_type": "gmres", "ksp_rtol": "small"}, "small"),
        ({"ksp_typ": "gmres"}, "Did you mean 'ksp_type'"),
        ({"tolerance": 1e-8}, "no option of a solver"),
        ("-pc_type lu", "dictionary"),
    ],
)
def test_wrong_options_are_named(options, words):
    with pytest.raises(InputError, match=f"petsc_options.*{words}"):
        evodg.solve(first_order(), UNIFORM, petsc_options=options)


def test_options_exclude_the_other_solvers():
    with pytest.raises(InputError, match="exclude solver='iterative'"):
        evodg.solve(first_order(), UNIFORM, petsc_options={"pc_type": "lu"}, solver="iterative")


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this PETSc does not tell")
def test_unused_options_are_reported_once(caplog):
    options = {"pc_type": "lu", "pc_gamg_threshold": 0.1}
    evodg.solve(first_order(), evodg.graded(1, 3, 2), petsc_options=options)
    assert caplog.text.count("not used these petsc_options: pc_gamg_threshold\n") == 1


@pytest.mark.parametrize(
    "options", [{"pc_type": "none", "ksp_max_it": 2}, {"pc_type": "jacobi", "ksp_type": "preonly"}]
)
def test_no_convergence_is_an_error_with_advice(options):
    with pytest.raises(SolverError, match="did not converge.*Change petsc_options"):
        evodg.solve(diffusion(square(40)), [0, 10], petsc_options=options)


def test_options_stay_out_of_the_global_database():
    before = PETSc.Options().getAll()
    evodg.solve(first_order(), UNIFORM, petsc_options={"pc_type": "ilu"})
    with pytest.raises(InputError):
        evodg.solve(first_order(), UNIFORM, petsc_options={"pc_type": "none such"})
    assert PETSc.Options().getAll() == before


LEAKS = """
import gc, re, sys
import evodg
from petsc4py import PETSc
from solvers.cases import diffusion, first_order, only_multigrid, square
import evodg.solvers.strategy

def live_objects(problems):
    for problem, options in problems:
        try:
            evodg.solve(problem, [0, 0.1, 0.4], q=2, **options)
        except evodg.EvodgError:
            pass
    viewer = PETSc.Viewer().createASCII(sys.argv[1])
    PETSc.Log.view(viewer)
    viewer.destroy()
    kinds = "Matrix|Vector|Krylov Solver|Preconditioner|Index Set|Star Forest Graph"
    rows = re.findall(rf"^ *({kinds}) +(\\d+) +(\\d+)", open(sys.argv[1]).read(), re.M)
    assert len(rows) >= 5
    return {kind: int(made) - int(freed) for kind, made, freed in rows}

gc.disable()
PETSc.Log.begin()
wave, singular = first_order(), diffusion(square(9), mass=0, walls=False)
runs = [(wave, {"solver": solver}) for solver in ("auto", "block", "iterative")]
runs += [(singular, {}), (wave, {"petsc_options": {"pc_type": "fieldsplit"}})]
first, later = live_objects(runs), live_objects(3 * runs)
assert first == later, (first, later)
evodg.solvers.strategy.plans = only_multigrid
runs = [(problem, {"solver": "iterative"}) for problem in (wave, diffusion(square(9), shape=(2,)))]
first, later = live_objects(runs), live_objects(2 * runs)
assert first == later, (first, later)
"""


def test_no_petsc_objects_are_left_behind(tmp_path):
    mpirun(1, "-c", LEAKS, tmp_path / "log.txt")
