"""SIGTERM saves the run or reaches the former handler, which is always put back."""

import signal
import sys
import threading
import time
from itertools import islice

import numpy as np
import pytest
from launch import start
from small_problems import Scalar

import evodg
from evodg.checkpoints import sigterm, turns

rod, TIMES = Scalar(), np.linspace(0, 1, 11)


@pytest.fixture
def march(tmp_path):
    problem = evodg.Problem(M0=rod.mass())
    return lambda name="a": evodg.march(problem, TIMES, checkpoint=tmp_path / name)


@pytest.fixture
def delivered():
    """The calls of a handler of the user's, which must be in place again after the test."""
    calls = []

    def handler(*_):
        calls.append(threading.current_thread())

    former = signal.signal(signal.SIGTERM, handler)
    yield calls
    assert signal.signal(signal.SIGTERM, former) is handler


def terminate():
    signal.raise_signal(signal.SIGTERM)


def wait_for(condition):
    for _ in range(2000):
        if condition():
            return
        time.sleep(0.005)
    raise AssertionError("it never came")


def in_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


@pytest.mark.parametrize("index", [2, 9])
def test_it_saves_the_run_and_goes_no_further(index, march, delivered):
    with pytest.raises(SystemExit, match="143"):
        for slab in march():
            if slab.index == index:
                terminate()
    assert [slab.index for slab in march()] == list(range(index + 1, 10)) and not delivered


def test_it_is_passed_on_after_a_break(march, delivered):
    for _ in march():
        terminate()
        assert not delivered
        break
    assert len(delivered) == 1


def test_a_handler_that_exits_is_heard_after_a_break(march, delivered):
    former = signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
    with pytest.raises(SystemExit, match="7"):
        for _ in march():
            terminate()
            break
        wait_for(lambda: False)
    signal.signal(signal.SIGTERM, former)


@pytest.mark.parametrize("place", ["between them", "after both"])
def test_marches_side_by_side_are_saved_in_step(place, march, delivered):
    first, second = march("a"), march("b")
    with pytest.raises(SystemExit):
        for slab in first:
            if slab.index == 3 and place == "between them":
                terminate()
            next(second)
            if slab.index == 3 and place == "after both":
                terminate()
    first.close()
    second.close()
    assert next(march("a")).index == next(march("b")).index == 4 and not delivered


@pytest.mark.parametrize("index", [0, 12, 14, 29])
def test_a_march_with_finer_steps_goes_on_to_the_coarse_one(index, delivered, tmp_path):
    def finer():
        problem = evodg.Problem(M0=rod.mass())
        return evodg.march(problem, np.arange(31), checkpoint=tmp_path / "fine")

    problem = evodg.Problem(M0=rod.mass())
    coarse, fine = evodg.march(problem, range(0, 31, 3), checkpoint=tmp_path / "a"), finer()
    with pytest.raises(SystemExit):
        for _ in coarse:
            for slab in islice(fine, 3):
                if slab.index == index:
                    terminate()
    fine.close()
    resumed = evodg.solve(problem, range(0, 31, 3), checkpoint=tmp_path / "a").stats.resumed_at
    assert resumed == 30 - len(list(finer())) == 3 * (index // 3 + 1) and not delivered


def test_a_march_that_was_left_does_not_hold_it_up(march, delivered):
    left, later = march("a"), march("b")
    list(islice(left, 5))
    with pytest.raises(SystemExit):
        for slab in later:
            if slab.index == 1:
                terminate()
    left.close()
    assert next(march("b")).index == 2 and not delivered


def test_a_slow_turn_leaves_the_files_together(march, delivered, monkeypatch):
    first, second = march("a"), march("b")
    with pytest.raises(SystemExit):
        for slab in first:
            if slab.index == 3:
                monkeypatch.setattr(turns, "_PATIENCE", -1)
                monkeypatch.setattr(turns, "_LONGER", 0)
                monkeypatch.setattr(sigterm._Handler, "_is_forsaken", False)
                terminate()
            next(second)
    first.close()
    first, second = march("a"), march("b")
    assert [a.index - b.index for a, b in zip(first, second, strict=False)] == [0] * 10


@pytest.mark.parametrize("order", [1, -1])
def test_the_handler_is_put_back_whichever_march_ends_last(order, march, delivered):
    both = [march("a"), march("b")]
    for slabs in both:
        next(slabs)
    early, late = both[::order]
    list(early)
    terminate()
    with pytest.raises(SystemExit):
        next(late)
    assert not delivered


def test_an_abandoned_march_does_not_keep_it(march, delivered, monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE", 0.05)
    next(slabs := march())
    terminate()
    wait_for(lambda: delivered)
    assert len(list(slabs)) == 9 and len(delivered) == 1


def test_other_threads_leave_it_to_the_main_one(march, delivered):
    def work():
        for slab in march("b"):
            if slab.index == 3:
                terminate()

    in_thread(work)
    wait_for(lambda: delivered)
    next(slabs := march())
    terminate()
    in_thread(slabs.close)
    wait_for(lambda: len(delivered) == 2)


def test_a_handler_set_in_the_loop_stays(march, delivered):
    former = signal.getsignal(signal.SIGTERM)
    for _ in march():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    assert signal.signal(signal.SIGTERM, former) == signal.SIG_IGN


def test_by_default_it_ends_a_script_that_has_left_its_march(tmp_path):
    script = (
        "import evodg, signal; from small_problems import Scalar\n"
        "slabs = evodg.march(evodg.Problem(M0=Scalar().mass()), range(9), checkpoint='a')\n"
        "next(slabs); signal.raise_signal(signal.SIGTERM); print('held')"
    )
    process = start(1, "-c", script, cwd=tmp_path)
    assert "held" in process.communicate(timeout=60)[0] and process.returncode == -signal.SIGTERM
