"""`Memory.value` and named fields, in loops, kept slabs and restarts."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import ufl
from dolfinx import fem
from outputs import grids
from small_problems import Scalar, Wave

import evodg
from evodg import Dirichlet, Memory, Past, Problem, Reaction, kernels
from evodg.errors import CheckpointError, InputError

S, WAVE = Scalar(), Wave()
DECAY = kernels.Prony([1], [1])


def decay(**changes):
    """u = exp(−t), and v = 2 exp(−2t), which the memory's form does not read."""
    term = Memory(DECAY, WAVE.mass(1, 0), changes.pop("derivative", None))
    opposite = replace(term, kernel=-1 * DECAY)
    terms = {"M0": WAVE.mass(), "M1": WAVE.mass(1, 2), "memory": [term, opposite]}
    return Problem(**terms | {"initial": [1.0, 2.0]} | changes), term


def integrals(derivative, t):
    u, v = np.exp(-t), 2 * np.exp(-2 * t)
    plain = np.array([t * u, 2 * u - v])
    outer = np.array([u, v]) - plain
    return {None: plain, "riemann-liouville": outer}.get(derivative, outer - [u, 2 * u])


@pytest.mark.parametrize("derivative", [None, "riemann-liouville", "caputo", "inside"])
def test_the_order_at_any_time_and_on_all_fields(derivative):
    (problem, term), errors = decay(derivative=derivative), []
    for count in (8, 16):
        grid, fields = np.linspace(0, 1, count + 1), {"z": term.value}
        solution = evodg.solve(problem, grid, q=2, keep="all", fields=fields)
        times = [0, *(grid[:-1] + 0.02 * grid[1]), *grid[1:]]
        values = [solution.field("z", t).x.array.reshape(-1, 2) for t in times]
        errors.append(
            max(abs(z - integrals(derivative, t)).max() for z, t in zip(values, times, strict=True))
        )
    assert np.log2(errors[0] / errors[1]) > 2.8 and errors[1] < 2e-4


def test_a_loop_sees_the_end_of_each_slab_and_any_time_by_name():
    (problem, term), U = decay(), fem.Function(WAVE.space)
    travel = Memory(kernels.Fractional(1), WAVE.mass())
    fields = {"sum": travel.value.sub(0) + U.sub(0) + WAVE.time}
    slabs = evodg.march(
        replace(problem, unknown=U, time=WAVE.time), np.linspace(0, 1, 6), q=4, fields=fields
    )
    for slab in slabs:
        middle = (slab.start + slab.end) / 2
        np.testing.assert_allclose(slab.field("sum", middle).x.array, 1 + middle, rtol=1e-7)
        np.testing.assert_array_equal(U.x.array, slab.stages[-1])
        assert WAVE.time.value == slab.end
        # First used within the loop, it has only the field that its form reads.
        first, second = (term.value.sub(i).collapse().x.array for i in range(2))
        np.testing.assert_allclose(first, integrals(None, slab.end)[0], rtol=1e-7)
        assert np.isnan(second).all()


def test_asking_changes_no_bit_and_not_asking_keeps_no_history(tmp_path):
    problem, term = decay()
    runs = [
        evodg.solve(problem, [0, 0.5, 1], fields=fields, checkpoint=tmp_path / name)
        for name, fields in {"with": {"z": term.value}, "without": None}.items()
    ]
    np.testing.assert_array_equal(runs[0].final.x.array, runs[1].final.x.array)
    assert b"derived" in (tmp_path / "with").read_bytes()
    assert b"derived" not in (tmp_path / "without").read_bytes()


@pytest.mark.parametrize(
    "kernel, tol",
    [(kernels.Prony([5, 3, 1], [1e-5, 1e-1, 1e3]), 1e-6), (kernels.Fractional(0.6), 1e-4)],
)
def test_adaptive_steps_resolve_a_stress_while_u_rests(kernel, tol, caplog):
    term = Memory(kernel, S.mass(), "inside")
    grip = Dirichlet(S.space, value=ufl.conditional(S.time < 100, S.constant(1), 3))
    times = np.append(np.geomspace(1e-6, 90, 30), 100 + np.geomspace(1e-3, 900, 20))
    problem = Problem(memory=[term], bcs=[grip], time=S.time)
    probes = evodg.Probes(functionals={"force": Reaction(grip)}, times=times)
    solution = evodg.solve(problem, evodg.Adaptive(1e3, tol, [100]), q=3, probes=probes)
    exact = kernel(times, 0) + 2 * np.append(np.zeros(30), kernel(times[30:], 100))
    np.testing.assert_allclose(probes["force"], exact, rtol=4 * tol)
    assert solution.stats.steps < 500 and not caplog.text


def test_adaptive_steps_resolve_a_reaction_to_a_coefficient():
    grip = Dirichlet(S.space, value=1.0)
    M1 = (2 + ufl.sin(S.constant(12) * S.time)) * S.u * S.p * ufl.dx
    probes = evodg.Probes(functionals={"force": Reaction(grip)}, times=np.linspace(0, 1, 38))
    evodg.solve(
        Problem(M1=M1, bcs=[grip], time=S.time), evodg.Adaptive(1, 1e-6), q=3, probes=probes
    )
    np.testing.assert_allclose(probes["force"], 2 + np.sin(12 * probes.times), atol=1e-5)


def test_a_value_that_no_step_resolves_warns_and_ends_no_run(caplog):
    term = Memory(kernels.Convolution(lambda r: r < 0.377), S.mass(), "inside")
    problem = Problem(M1=S.mass(), F=S.switch(9, 1, 1), time=S.time)
    evodg.solve(problem, evodg.Adaptive(1, 1e-4), q=2, fields={"z": term.value})
    assert caplog.text.count("do not resolve the value") == 1 and "t = 0.37" in caplog.text


def test_a_function_that_was_not_declared_as_the_unknown_warns(caplog):
    probes = evodg.Probes(points=[[0]], fields={"twice": 2 * fem.Function(S.space)})
    evodg.solve(Problem(M0=S.mass(), initial=1.0), [0, 1], probes=probes)
    assert caplog.text.count("unknown=U") == 1


def test_a_copy_of_a_field_of_the_unknown_warns(caplog):
    U = fem.Function(WAVE.space)
    for field, count in (U.sub(0), 0), (U.sub(0).collapse(), 1):
        problem = Problem(M0=WAVE.mass(), initial=[1.0, 2.0], unknown=U)
        field.x.array[:] = 0
        evodg.solve(problem, [0, 1], fields={"first": field}).field("first")
        assert caplog.text.count("collapse()") == count


def test_a_loop_does_not_show_the_value_of_an_earlier_run():
    travel, problem = Memory(kernels.Fractional(1), S.mass()), Problem(M0=S.mass(), initial=1.0)
    for slab in evodg.march(problem, [0, 1, 2], fields={"travel": travel.value}):
        list(evodg.march(problem, [0, 1]))
        np.testing.assert_allclose(travel.value.x.array, slab.end)
    for _ in evodg.march(problem, [0, 1]):
        assert np.isnan(travel.value.x.array).all()


def test_fields_without_a_mesh():
    fields = {"unit": ufl.Identity(2), "zero": 0 * S.time}
    solution = evodg.solve(Problem(M0=S.mass()), [0, 1], fields=fields)
    np.testing.assert_array_equal(solution.field("unit").x.array, [1, 0, 0, 1] * 2)
    np.testing.assert_array_equal(solution.field("zero").x.array, [0, 0])


def test_refusals():
    problem, term = decay()
    z = ufl.split(term.value)[0]
    with pytest.raises(InputError, match="F contains the value of a Memory"):
        evodg.solve(replace(problem, F=z * WAVE.p * ufl.dx), [0, 1])
    with pytest.raises(InputError, match="on another space"):
        evodg.solve(Problem(M0=S.mass()), [0, 1], fields={"z": z})
    with pytest.raises(InputError, match=r"Problem\(unknown=U\)"):
        evodg.Output("x.xdmf", fields={"z": WAVE.u})
    with pytest.raises(InputError, match="Rename"):
        evodg.march(problem, [0, 1], fields={"u0": z})
    with pytest.raises(InputError, match="a copy of a Memory's value"):
        evodg.solve(
            problem,
            [0, 1],
            probes=evodg.Probes(None, [[0]], fields={"z": term.value.sub(0).collapse()}),
        )
    with pytest.raises(InputError, match="Give fields="):
        evodg.solve(problem, [0, 1]).field("z")
    with pytest.raises(InputError, match='keep="all"'):
        evodg.solve(problem, [0, 0.5, 1], fields={"z": z}).field("z", 0.2)


class Stop(Exception):
    pass


def ageing_wave():
    """With a past, a term whose form reads one field, one that is only shown, and a reaction."""
    ageing = Memory(kernels.Kernel(lambda t, s: (2 + s) / (2 + t)), WAVE.mass(1, 0), "inside")
    travel = Memory(kernels.Fractional(1), WAVE.mass())
    past = Past(np.linspace(-1, 0, 4), [lambda x: np.sin(np.pi * x[0]), None], initial=0)
    problem = WAVE.problem(memory=[ageing], past=past, initial=None)
    return problem, {"z": ageing.value, "travel": travel.value}


@pytest.mark.parametrize(
    "times, history", [(np.linspace(0, 1, 31), "direct"), (evodg.Adaptive(1, 1e-3), "fast")]
)
def test_all_of_it_survives_a_restart(times, history, tmp_path, monkeypatch):
    def run(name):
        problem, fields = ageing_wave()
        forces = {"force": Reaction(problem.bcs[0])}
        return evodg.solve(
            *(problem, times),
            q=2,
            history=history,
            keep="all",
            output=evodg.Output(tmp_path / f"{name}.xdmf", every=4, fields=fields),
            probes=evodg.Probes(tmp_path / f"{name}.csv", [[0.3]], forces, fields=fields),
            checkpoint=tmp_path / name,
            checkpoint_every=16,
        )

    def record(probes, slab, record=evodg.Probes.record):
        if slab.index == 18:
            raise Stop
        record(probes, slab)

    whole = run("whole")
    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(evodg.Probes, "record", record)
        run("broken")
    for resumed in run("broken"), run("broken"):
        assert resumed.stats.resumed_at > 0
        rows = [np.loadtxt(s.probes.path, delimiter=",", skiprows=1) for s in (whole, resumed)]
        np.testing.assert_allclose(*rows, rtol=0, atol=1e-13)
        for t in 0, 0.01, 1:
            np.testing.assert_array_equal(*(s.field("z", t).x.array for s in (whole, resumed)))
    steps = zip(grids(tmp_path / "whole.xdmf"), grids(tmp_path / "broken.xdmf"), strict=True)
    for (_, one), (_, other) in steps:
        np.testing.assert_allclose(one["travel"], other["travel"], rtol=0, atol=1e-13)


def test_a_resumed_run_that_differs(tmp_path):
    (problem, fields), options = ageing_wave(), {"checkpoint": tmp_path / "run", "q": 2}
    whole = Memory(DECAY, WAVE.mass(), "inside")
    problem = replace(problem, memory=[*problem.memory, whole])
    evodg.solve(problem, [0, 0.1], fields={"travel": fields["travel"]}, **options)
    other = Memory(2 * kernels.Fractional(1), WAVE.mass())
    for value in fields["z"], other.value:
        with pytest.raises(CheckpointError, match="did not keep"):
            evodg.solve(problem, [0, 0.1, 0.2], fields={"z": value}, **options)
    for past in (
        None,
        replace(problem.past, value=1.0),
        replace(problem.past, times=[-1, -0.9, -0.8, 0]),
    ):
        with pytest.raises(CheckpointError, match="past"):
            evodg.solve(replace(problem, past=past), [0, 0.1, 0.2], **options)
    new = {"z": whole.value, "force": Reaction(problem.bcs[0])}
    resumed = evodg.solve(problem, [0, 0.1, 0.2], fields=new, **options)
    (unbroken,) = islice(evodg.march(problem, [0, 0.1, 0.2], q=2, fields=new), 1, 2)
    assert resumed.field("force") == pytest.approx(unbroken.field("force"), rel=1e-12)
    np.testing.assert_allclose(resumed.field("z").x.array, unbroken.field("z").x.array, atol=1e-13)
