"""What a loop over `march` has changed comes back, and what it has not finished is repeated."""

import numpy as np
import pytest
from dolfinx import fem
from small_problems import Scalar
from ufl import dx

import evodg
from evodg.errors import CheckpointError, InputError

rod = Scalar(6)
V, TIMES = rod.space, np.linspace(0, 1, 11)


def script(path, stop=None, between=None):
    """Its loop changes each kind of datum by what that was before. Returns the last stages."""
    load, rate, strength, wall = (rod.constant(1) for _ in range(4))
    profile, edge = fem.Function(V), fem.Function(V)
    problem = evodg.Problem(
        M0=rod.mass(),
        M1=rate * rod.u * rod.p * dx,
        F=load * profile * rod.p * dx,
        sources=evodg.PointSource(V, 0.4, strength),
        bcs=[evodg.Dirichlet(V, None, wall), fem.dirichletbc(edge, np.array([3], np.int32))],
        changing=[rate],
    )
    slabs = evodg.march(problem, TIMES, checkpoint=path, checkpoint_every=2)
    if between:
        load.value = between
    for slab in slabs:
        if slab.index == stop:
            break
        for constant in (load, rate, strength, wall):
            constant.value = constant.value + slab.stages[-1, 2]
        profile.x.array[:] += slab.stages[-1]
        edge.x.array[:] += 1
    return slab.stages, float(load)


@pytest.mark.parametrize("between", [None, 3.0])
def test_constants_and_functions_are_restored(between, tmp_path):
    for stop in 3, 7:
        script(tmp_path / "run.ckpt", stop, between)
    resumed, unbroken = (script(path, None, between)[0] for path in (tmp_path / "run.ckpt", None))
    np.testing.assert_allclose(resumed, unbroken, rtol=1e-13)


def test_a_value_set_before_the_loop_must_be_the_first_or_the_latest(tmp_path):
    path = tmp_path / "run.ckpt"
    _, latest = script(path, stop=4, between=3.0)
    for other in None, 4.0:
        with pytest.raises(CheckpointError, match="load F.*between march and its loop"):
            script(path, between=other)
    resumed, unbroken = script(path, between=latest), script(None, between=3.0)
    np.testing.assert_allclose(resumed[0], unbroken[0], rtol=1e-13)


@pytest.mark.parametrize("kind", ["function", "array", "Signal"])
def test_what_cannot_be_restored_is_refused(kind, tmp_path):
    def run(stop):
        level = np.ones(1)
        value = {
            "function": lambda x: level * x[0],
            "array": level,
            "Signal": evodg.Signal(rod.time, lambda t: level[0]),
        }[kind]
        problem = evodg.Problem(M0=rod.mass(), bcs=evodg.Dirichlet(V, None, value))
        for slab in evodg.march(problem, TIMES, checkpoint=tmp_path / "a", checkpoint_every=2):
            level[:] = 1 + slab.end
            if slab.index == stop:
                break

    run(4)
    with pytest.raises(CheckpointError, match="cannot be restored"):
        run(None)


def test_a_forbidden_change_is_not_saved(tmp_path):
    problem, options = evodg.Problem(M0=rod.mass()), {"checkpoint": tmp_path / "a"}
    (factor,) = problem.M0.constants()
    with pytest.raises(InputError, match="changed during the run"):
        for slab in evodg.march(problem, TIMES, checkpoint_every=1, **options):
            factor.value = 1 + (slab.index == 3)
    factor.value = 1
    assert evodg.solve(problem, TIMES, **options).stats.resumed_at == TIMES[3]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError, SystemExit])
@pytest.mark.parametrize("failing", [3, 9])
def test_a_slab_whose_turn_failed_comes_again(error, failing, tmp_path):
    def slabs():
        problem = evodg.Problem(M0=rod.mass())
        return evodg.march(problem, TIMES, checkpoint=tmp_path / "a", checkpoint_every=1)

    with pytest.raises(error):
        for slab in slabs():
            if slab.index == failing:
                raise error
    assert [slab.index for slab in slabs()] == list(range(failing, 10))


@pytest.mark.parametrize("by_unknown", [False, True])
def test_marches_in_a_zip_go_on_in_step(by_unknown, tmp_path):
    """`zip` never asks the second for more, once the first has ended."""

    def coupled(times, name):
        U, level = fem.Function(V), rod.constant(0)
        first = evodg.Problem(M0=rod.mass(), F=rod.constant(1) * rod.p * dx, unknown=U)
        second = evodg.Problem(M0=rod.mass(), F=(U if by_unknown else level) * rod.p * dx)
        paths = [tmp_path / f"{name}{i}" for i in range(2)]
        marches = [
            evodg.march(p, times, checkpoint=c) for p, c in zip((first, second), paths, strict=True)
        ]
        level.value = 5  # This is no value of the loop's.
        for a, b in zip(*marches, strict=False):
            assert a.index == b.index
            level.value = a.stages[-1, 0]
        return b.stages

    coupled(TIMES[:6], "broken")
    np.testing.assert_allclose(coupled(TIMES, "broken"), coupled(TIMES, "whole"), rtol=1e-13)


def test_a_slab_that_failed_is_not_saved_by_a_later_march(tmp_path):
    def slabs(name):
        problem = evodg.Problem(M0=rod.mass())
        return evodg.march(problem, TIMES, checkpoint=tmp_path / name, checkpoint_every=1)

    failed, later = slabs("a"), slabs("b")
    assert [next(failed).index for _ in range(4)] == [0, 1, 2, 3]
    assert len(list(later)) == 10 and next(slabs("a")).index == 3
