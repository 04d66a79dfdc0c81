"""What a loop over `march` has changed comes back, and what it has not finished is repeated."""

from itertools import chain, islice, zip_longest

import numpy as np
import pytest
from checkpoints import random_loops
from checkpoints.kills import manifest_of
from dolfinx import fem
from small_problems import Scalar
from ufl import dx

import evodg
from evodg.checkpoints import file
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


def heated(folder, rule, stop=None, every=2):
    """a′ = 1, and b′ = a heater that is set from a. b takes two steps for each of a's."""
    heater, total = rod.constant(0), rod.constant(0)
    a, b = (
        evodg.march(
            evodg.Problem(M0=rod.mass(), F=load * rod.p * dx),
            np.linspace(0, 1, steps + 1),
            checkpoint=folder / str(steps),
            checkpoint_every=every,
        )
        for load, steps in ((rod.constant(1), 8), (heater + total, 16))
    )
    for coarse in a:
        heater.value = float(rule(coarse.stages[-1, 0]))
        for fine in islice(b, 2):
            if fine.index == stop:
                return None
        total.value += 1
    assert coarse.end == fine.end == 1
    return fine.stages[-1, 0]


@pytest.mark.parametrize(
    ("rule", "heat"), [(lambda a: 0.2 < a < 0.55, 3 / 8), (lambda a: a > 0.55, 4 / 8)]
)
@pytest.mark.parametrize(("stop", "every"), [(1, 1), (3, 2), (5, 2), (8, 1), (9, 3), (11, 4)])
def test_a_loop_over_two_marches_goes_on_from_its_top(rule, heat, stop, every, tmp_path):
    heated(tmp_path, rule, stop, every)
    heated(tmp_path, rule, stop + 2, every)
    assert heated(tmp_path, rule, every=every) == pytest.approx(heat + 28 / 8, rel=1e-13)


@pytest.mark.parametrize("fault", ["older", "missing"])
def test_files_of_different_turns_are_refused(fault, tmp_path):
    heated(tmp_path, bool, stop=5, every=1)
    if fault == "older":
        older = (tmp_path / "16").read_bytes()
        heated(tmp_path, bool, stop=9)
        (tmp_path / "16").write_bytes(older)
    if fault == "missing":
        (tmp_path / "16").unlink()
    with pytest.raises(CheckpointError, match="not saved in the same turn"):
        heated(tmp_path, bool)


def test_a_failed_write_keeps_the_files_of_one_turn(tmp_path, monkeypatch):
    def full_disk(path, *arguments):
        if path.name.startswith(".16"):
            raise OSError("No space left")
        append(path, *arguments)

    heated(tmp_path, bool, stop=5)
    append = file._append_manifest
    with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="No space"):
        patch.setattr(file, "_append_manifest", full_disk)
        heated(tmp_path, bool)
    assert heated(tmp_path, bool) == pytest.approx(1 + 28 / 8, rel=1e-13)


def test_a_march_that_has_run_out_restores_nothing_into_the_loop(tmp_path):
    def pulse(name, stop=None):
        load = rod.constant(0)
        problem = evodg.Problem(M0=rod.mass(), F=load * rod.p * dx)
        both = [
            evodg.march(problem, times, checkpoint=tmp_path / f"{name}{i}", checkpoint_every=1)
            for i, times in enumerate((TIMES, TIMES[:3]))
        ]
        for slab, _ in zip_longest(*both):
            load.value = float(1 <= slab.index < 4)
            if slab.index == stop:
                return None
        return slab.stages[-1, 0]

    pulse("a", stop=6)
    assert pulse("a") == pytest.approx(0.3, rel=1e-13)


def doubling(load, path, steps=2):
    """u′ = load. Its loop is to double that."""
    problem = evodg.Problem(M0=rod.mass(), F=load * rod.p * dx)
    return evodg.march(problem, TIMES[: steps + 1], checkpoint=path, checkpoint_every=1)


@pytest.mark.parametrize("stop", [*range(1, 7), None])
@pytest.mark.parametrize("is_nested", [False, True])
def test_finished_stages_restore_what_their_loops_changed(is_nested, stop, tmp_path):
    def script(stop):
        load = rod.constant(1)
        stages = [doubling(load, tmp_path / str(i)) for i in range(3)]
        outer = doubling(load, tmp_path / "outer", 3) if is_nested else None
        for index in (slab.index for slab in outer) if outer else range(3):
            for _ in stages[index]:
                if stop and float(load) == 2 ** (stop - 1):
                    return None
                load.value = 2 * load.value
        return float(load)

    script(stop)
    assert script(None) == script(None) == 64


@pytest.mark.parametrize("steps", [2, 5])
def test_each_finished_pair_of_a_sweep_is_restored(steps, tmp_path, caplog):
    """A first pair of five steps is left after two."""

    def script():
        loads = [rod.constant(1) for _ in range(4)]
        marches = [doubling(loads[i], tmp_path / str(i), 2 if i > 1 else steps) for i in range(4)]
        for case in slice(2), slice(2, 4):
            for slab, _ in zip(*marches[case], strict=False):
                if slab.index == 2:
                    break
                for load in loads[case]:
                    load.value = 2 * load.value
        return list(map(float, loads))

    assert script() == [4] * 4 and "share a loop" not in caplog.text
    assert script() == [4] * 4 and caplog.text.count("share a loop") == 2
    for name in "01":
        (tmp_path / name).unlink()
    assert script() == [4] * 4


def test_pairs_that_follow_each_other_share_a_load(tmp_path):
    def script(stop):
        load = rod.constant(1)
        marches = [doubling(load, tmp_path / str(i)) for i in range(4)]
        for pair in marches[:2], marches[2:]:
            for _ in zip(*pair, strict=False):
                if float(load) == stop:
                    return None
                load.value = 2 * load.value
        return float(load)

    assert [script(stop) for stop in (8, None, None)] == [None, 16, 16]


def test_a_march_that_has_run_out_is_not_put_into_an_earlier_turn(tmp_path):
    def script():
        load = rod.constant(1)
        for _ in zip_longest(doubling(load, tmp_path / "a", 5), doubling(load, tmp_path / "b")):
            load.value = 2 * load.value
        return float(load)

    assert script() == script() == 32
    (tmp_path / "a").unlink()
    with pytest.raises(CheckpointError, match="not saved in the same turn"):
        script()


def test_a_finished_pair_needs_both_files(tmp_path):
    def script():
        list(zip(*(doubling(rod.constant(1), tmp_path / name) for name in "ab"), strict=False))

    script()
    (tmp_path / "b").unlink()
    with pytest.raises(CheckpointError, match="not saved in the same turn"):
        script()


@pytest.mark.parametrize("stop", [3, 4, None])
def test_a_march_that_has_run_out_comes_back_with_its_loop(stop, tmp_path):
    """The loop reads its unknown before it asks it, and has changed a load that only it has."""

    def script(stop):
        U, own, total = fem.Function(V), rod.constant(1), rod.constant(0)
        problem = evodg.Problem(M0=rod.mass(), F=own * rod.p * dx, unknown=U)
        short = evodg.march(problem, TIMES[:3], checkpoint=tmp_path / "b")
        for slab in doubling(total, tmp_path / "a", 5):
            if slab.index == stop:
                return None
            total.value += U.x.array[0]
            if next(short, None):
                own.value += 1
        return float(own), float(total), U.x.array[0]

    script(stop)
    assert script(None) == pytest.approx((3, 0.1 + 3 * 0.3, 0.3))


@pytest.mark.parametrize("stops", [[3], [4], [3, 4], [3, 5]])
@pytest.mark.parametrize("is_work_between", [False, True])
def test_the_others_go_on_when_the_first_has_run_out(is_work_between, stops, tmp_path):
    """They are asked in another order than they were made in."""

    def script(folder, stop=None):
        folder.mkdir(exist_ok=True)
        load, seen = rod.constant(1), {}
        a, c, b = (doubling(load, folder / n, steps) for n, steps in (("a", 2), ("c", 6), ("b", 6)))
        while True:
            next(a, None)
            load.value += is_work_between
            if not (slab := next(b, None)):
                return seen
            load.value *= 2
            seen[slab.index] = slab.stages[-1, 0], next(c).stages[-1, 0]
            if slab.index == stop:
                return seen

    found = {}
    for stop in *stops, None:
        found |= script(tmp_path / "broken", stop)
    assert found == script(tmp_path / "whole")


@pytest.mark.parametrize(
    ("steps", "made", "reads", "paces", "stops", "is_signal"),
    [
        # The first has saved an early value of the last one's unknown.
        ((1, 5, 3), (0, 1, 2), (2, 1, 2), (1, 1, 1), [14], False),
        # So has the second, and those that have ended were not made in that order.
        ((1, 2, 3, 6), (3, 2, 1, 0), (0, 2, 2, 3), (1, 1, 1, 1), [22], False),
        # SIGTERM comes when one has just run out.
        ((2, 4), (0, 1), (0, 1), (1, 1), [5], True),
        ((1, 2, 4), (0, 1, 2), (0, 1, 2), (1, 1, 1), [8], True),
        # A coarse march is saved again, after the first has run out, without a further step.
        ((1, 5, 3), (0, 1, 2), (0, 1, 2), (1, 1, 0.5), [7], False),
    ],
)
def test_marches_that_run_out_in_turn(steps, made, reads, paces, stops, is_signal, tmp_path):
    plan = random_loops.Plan(steps, made, reads, tuple(range(len(steps))), paces)
    found = random_loops.resumed(rod, plan, tmp_path, stops, is_signal)
    np.testing.assert_allclose(found, random_loops.script(rod, plan)[0], rtol=1e-12)


@pytest.mark.parametrize("stop", [4, 9, 13])
def test_work_between_two_stages_finds_what_the_first_has_left(stop, tmp_path):
    plan = random_loops.Plan((3, 6), (0, 1), (1, 0), (1, 0), (1, 1), after=(None, 0))
    found = random_loops.resumed(rod, plan, tmp_path, [stop], is_signal=False)
    np.testing.assert_allclose(found, random_loops.script(rod, plan)[0], rtol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_random_loops(seed, tmp_path):
    word, words = random_loops.verdict(rod, seed, tmp_path)
    assert word != "WRONG", words


def test_an_unknown_that_the_loop_changes_for_another_march_is_restored(tmp_path):
    def script(stop):
        U = fem.Function(V)
        first = evodg.Problem(M0=rod.mass(), F=U * rod.p * dx)
        second = evodg.Problem(M0=rod.mass(), F=rod.constant(1) * rod.p * dx, unknown=U)
        both = [
            evodg.march(problem, TIMES, checkpoint=tmp_path / name, checkpoint_every=1)
            for problem, name in ((first, "a"), (second, "b"))
        ]
        for slab, _ in zip(*both, strict=False):
            U.x.array[:] = np.minimum(U.x.array, 0.1)
            if slab.index == stop:
                break
        return slab.stages[-1, 0]

    script(5)
    assert script(None) == pytest.approx(0.09, rel=1e-12)


@pytest.mark.parametrize("stops", [[1], [2], [3], [5], [2, 3], [None]])
def test_a_march_takes_the_place_of_one_that_has_run_out(stops, tmp_path):
    def script(stop):
        load, seen = rod.constant(1), {}
        a, b, c = (
            doubling(load, tmp_path / n, steps) for n, steps in zip("abc", (2, 4, 6), strict=True)
        )
        for _, slab in zip(chain(a, b), c, strict=False):
            seen[slab.index] = slab.stages[-1, 0]
            if slab.index == stop:
                break
            load.value *= 2
        return seen | {"load": float(load)}

    found = {}
    for stop in *stops, None:
        found |= script(stop)
    assert found == pytest.approx({i: (2 ** (i + 1) - 1) / 10 for i in range(6)} | {"load": 64})


def test_the_reminder_names_the_march_that_leads_now(tmp_path, caplog):
    plan = random_loops.Plan((1, 5, 5), (0, 1, 2), (0, 1, 2), (0, 1, 2), (1, 1, 1))
    random_loops.resumed(rod, plan, tmp_path, [11], is_signal=False)
    assert f"asks that of {tmp_path / '1'} " in caplog.text


def test_a_march_that_goes_on_alone_is_saved_again(tmp_path):
    problem = evodg.Problem(M0=rod.mass())
    a, b = (evodg.march(problem, TIMES, checkpoint=tmp_path / n, checkpoint_every=1) for n in "ab")
    list(islice(zip(a, b, strict=False), 2))
    assert [slab.index for slab in islice(b, 6)] == [2, 3, 4, 5, 6, 7]
    assert manifest_of(tmp_path / "b")["steps"] == 7


def test_a_march_that_is_left_inside_a_loop_is_not_saved_with_it(tmp_path):
    problem = evodg.Problem(M0=rod.mass())
    for slab in evodg.march(problem, TIMES[:4], checkpoint=tmp_path / "a", checkpoint_every=1):
        next(inner := evodg.march(problem, [5, 6, 7], checkpoint=tmp_path / str(slab.index)))
    assert [path.name for path in tmp_path.iterdir()] == ["a"] and next(inner).index == 1


def test_marches_that_are_left_one_after_another_resume(tmp_path):
    def indices(stop):
        problem = evodg.Problem(M0=rod.mass())
        both = [
            evodg.march(problem, TIMES, checkpoint=tmp_path / n, checkpoint_every=1) for n in "ab"
        ]
        return [[slab.index for slab in islice(slabs, stop)] for slabs in both]

    indices(4)
    assert indices(2) == [[3, 4], [3, 4]]


def test_a_slab_that_failed_is_not_saved_by_a_later_march(tmp_path):
    def slabs(name):
        problem = evodg.Problem(M0=rod.mass())
        return evodg.march(problem, TIMES, checkpoint=tmp_path / name, checkpoint_every=1)

    failed, later = slabs("a"), slabs("b")
    assert [next(failed).index for _ in range(4)] == [0, 1, 2, 3]
    assert len(list(later)) == 10 and next(slabs("a")).index == 3
