"""A save holds what the loop has changed in marches that wait, or is left to the outer march."""

import signal
import sys
from contextlib import ExitStack, closing, suppress
from itertools import chain, islice

import numpy as np
import pytest
from dolfinx import fem
from small_problems import Scalar
from ufl import dx

import evodg
from evodg.checkpoints import turns
from evodg.errors import CheckpointError

rod = Scalar(3)


class StopError(Exception):
    pass


@pytest.fixture
def run(tmp_path):
    """Runs a script, which gets a maker of marches for u′ = load and a place to stop at."""

    def run(script, stop=None, is_signal=False):
        def march(name, load, times, **options):
            problem = evodg.Problem(M0=rod.mass(), F=load * rod.p * dx, **options)
            slabs = evodg.march(problem, times, checkpoint=tmp_path / name, checkpoint_every=1)
            return stack.enter_context(closing(slabs))

        def place(label):
            if label == stop:
                if not is_signal:
                    raise StopError
                signal.raise_signal(signal.SIGTERM)

        with suppress(StopError, SystemExit), ExitStack() as stack:
            return script(march, place)

    former = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    yield run
    signal.signal(signal.SIGTERM, former)


@pytest.mark.parametrize("is_signal", [False, True])
@pytest.mark.parametrize("stop", [1, 3, "after"])
@pytest.mark.parametrize(("start", "is_made_inside"), [(0, False), (2, False), (7, True)])
def test_an_inner_loop_that_feeds_the_outer_march(start, is_made_inside, stop, is_signal, run):
    def script(march, place):
        source, U = rod.constant(0), fem.Function(rod.space)
        arguments = "bar", rod.constant(1), start + np.linspace(0, 1, 5)
        bar = None if is_made_inside else march(*arguments)
        for heat in march("heat", source, np.arange(6.0), unknown=U):
            if heat.end == 3:
                for slab in bar or march(*arguments):
                    source.value += slab.stages[-1, 0]
                    place(slab.index)
                place("after")
        return U.x.array[0]

    assert run(script, stop, is_signal) is None
    assert [run(script), run(script)] == pytest.approx([2 * (1 + 2 + 3 + 4) / 4] * 2)


@pytest.mark.parametrize("is_signal", [False, True])
@pytest.mark.parametrize("stop", range(6))
@pytest.mark.parametrize("steps", [5, 6])
def test_a_finer_march_joins_on_a_clock_of_its_own(steps, stop, is_signal, run):
    """In its first turn it cannot be told from one whose leader was left, and is saved alone."""

    def script(march, place):
        force, U = rod.constant(0), fem.Function(rod.space)
        bar = march("bar", force, np.arange(steps + 1) / 2, unknown=U)
        for heat in march("heat", rod.constant(1), np.arange(6.0)):
            force.value = heat.end
            for slab in islice(bar, 2 if heat.end > 2 else 0):
                place(slab.index)
        return U.x.array[0]

    run(script, stop, is_signal)
    if stop == (0 if is_signal else 1):
        with pytest.raises(CheckpointError, match="not saved in the same turn"):
            run(script)
    else:
        assert run(script) == pytest.approx(3 + 4 + 5 * (steps - 4) / 2)


def test_a_save_that_is_left_to_a_forsaken_march_is_reported(run, tmp_path, monkeypatch, caplog):
    def script(march, _):
        load = rod.constant(0)
        next(left := march("left", load, [0, 1, 2]))
        for slab in march("next", rod.constant(1), np.arange(5.0)):
            load.value += 1
            if slab.index == 2:
                assert not (tmp_path / "next").exists()
                left.close()

    monkeypatch.setattr(turns.Turns, "is_abandoned", True)
    run(script)
    assert caplog.text.count("is not saved until") == 1 and (tmp_path / "next").exists()


def staged(march, place, start=1, has_leader=True, is_function=False):
    """The second stage's load grows by 1 in every turn, also in the first stage's."""
    U, load = fem.Function(rod.space), fem.Function(rod.space) if is_function else rod.constant(0)
    values = load.x.array if is_function else load.value
    stages = march("a", rod.constant(1), [0, 1, 2, 3]), march("b", load, [3, 4, 5], unknown=U)
    leader = march("heat", rod.constant(1), np.arange(6.0)) if has_leader else iter(int, 1)
    values[...] = start
    for _, slab in zip(leader, chain(*stages), strict=False):
        values += 1
        place(slab.end)
    return U.x.array[0]


@pytest.mark.parametrize("stops", [[2], [3], [4], [5], [2, 3, 4]])
@pytest.mark.parametrize("is_signal", [False, True])
@pytest.mark.parametrize(("has_leader", "is_function"), [(True, False), (False, True)])
def test_the_load_of_a_march_that_has_yet_to_start(has_leader, is_function, is_signal, stops, run):
    def script(march, place):
        return staged(march, place, 1, has_leader, is_function)

    for stop in stops:
        run(script, stop, is_signal)
    assert run(script) == pytest.approx(4 + 5)


@pytest.mark.parametrize("stop", [3, 5])
def test_another_first_value_of_that_load_is_refused(stop, run):
    run(staged, stop)
    with pytest.raises(CheckpointError, match="between march and its loop"):
        run(lambda *tools: staged(*tools, start=0.5))


@pytest.mark.parametrize("edit", [1, 4])
def test_another_value_between_two_stages_is_refused(edit, run):
    def script(march, place, value=5):
        load = rod.constant(1)
        first, second = march("a", rod.constant(1), [0, 1, 2]), march("b", load, [0, 1, 2, 3])
        for _ in first:
            load.value += 1
        load.value = value
        for slab in second:
            place(slab.index)
        return slab.stages[-1, 0]

    run(script, 1)
    with pytest.raises(CheckpointError, match="between march and its loop"):
        run(lambda *tools: script(*tools, edit))
    assert run(script) == pytest.approx(15)


@pytest.mark.parametrize("stops", [[2], [3], [5], [2, 3, 5]])
def test_a_stage_reads_the_clock_and_the_clipped_unknown_of_the_first(stops, run):
    def script(march, place):
        U, t = fem.Function(rod.space), rod.constant(0)
        first = march("a", rod.constant(1), [0, 1, 2, 3], unknown=U, time=t)
        second = march("b", U * t, [3, 4, 5])
        for slab in first:
            U.x.array[:] = np.minimum(U.x.array, 1.5)
            place(slab.end)
        for slab in second:
            place(slab.end)
        return slab.stages[-1, 0]

    for stop in stops:
        run(script, stop)
    assert run(script) == pytest.approx(2 * 1.5 * 3)


@pytest.mark.parametrize("stop", [1, 2, None])
def test_a_later_end_of_an_inner_march_that_is_past_is_refused(stop, run):
    def script(march, place, steps=2):
        load, U = rod.constant(1), fem.Function(rod.space)
        inner = march("inner", rod.constant(1), np.arange(steps + 1.0))
        for slab in march("outer", load, np.arange(5.0), unknown=U):
            for _ in inner if slab.index == 0 else ():
                load.value += 1
            place(slab.index)
        return U.x.array[0]

    run(script, stop)
    with pytest.raises(CheckpointError, match="now has a later T"):
        run(lambda *tools: script(*tools, 4))
    assert run(script) == pytest.approx(1 + 3 * 3)


def test_the_file_of_a_march_that_waited_counts_only_with_the_others(run, tmp_path):
    run(staged, 3)
    waited = (tmp_path / "b").read_bytes()
    (tmp_path / "b").unlink()
    with pytest.raises(CheckpointError, match="not saved in the same turn"):
        run(staged)
    (tmp_path / "b").write_bytes(waited)
    for name in "a", "heat":
        (tmp_path / name).unlink()
    assert run(lambda *tools: staged(*tools, start=0.5)) == pytest.approx(3.5 + 4.5)
