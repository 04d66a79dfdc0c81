import numpy as np
import pytest

import evodg
from evodg.temporal.grids import FixedSteps


def lengths(times):
    steps, found = FixedSteps(times, 1, 0.0), [0.0]
    for index, now in enumerate(steps.grid[:-1]):
        found.append(steps.propose(index, now, found[-1]).length)
    return found[1:]


def test_graded_grid_follows_its_formula():
    np.testing.assert_allclose(evodg.graded(2.0, 4, 3), [0, 1 / 32, 1 / 4, 27 / 32, 2], rtol=1e-15)


@pytest.mark.parametrize(
    "times", [np.linspace(0, 0.7, 1001), np.cumsum([0] + [1e-13 / 3] * 500), np.arange(99) * 0.1]
)
def test_steps_that_differ_by_rounding_are_equal(times):
    assert len(set(np.diff(times))) > 1
    assert len(set(lengths(times))) == 1


def test_steps_that_really_differ_stay_so():
    assert len(set(lengths([0, 1, 2 + 1e-13]))) == 2


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 1, 2], r"times\[2\]"),
        ([0, 2, 1], "increase"),
        ([0, np.nan], "finite"),
        ([1.0], "two entries"),
        (np.zeros((2, 2)), "shape"),
        (2.0, "sequence"),
        ("012", "sequence"),
        ([0, 1j], "sequence"),
        (range(10**9), "limit"),
        ([0, 1e-300, 1], "exceed"),
    ],
)
def test_wrong_grids_are_refused(times, message):
    with pytest.raises(evodg.EvodgError, match=message):
        FixedSteps(times, 1, 0.0)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0, 4, 2), "T"),
        ((1, 2.5, 2), "steps"),
        ((1, 4, 0), "exponent"),
        ((1, 1000, 99), "exponent"),
    ],
)
def test_wrong_gradings_are_refused(arguments, name):
    with pytest.raises(evodg.EvodgError, match=name):
        evodg.graded(*arguments)


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize(
    ("times", "switch"),
    [
        (np.linspace(-0.7, 0.3, 101), 0),
        (np.linspace(-70, 30, 1001), 0.1),
        (np.linspace(-np.pi, np.pi, 151), np.pi / 75),
        (np.arange(-1, 1, 1e-3), 0),
        (np.cumsum([0] + [0.01] * 2000), 19),
    ],
)
def test_a_switch_on_a_grid_point_is_seen_from_the_left(times, switch, unit):
    steps = FixedSteps(unit * times, 2, 0.0)
    index = np.argmin(abs(times - switch)) - 1
    interval = steps.propose(index, steps.grid[index], 0.0)
    assert 0 < unit * switch - interval.data_times[-1] < 1e-9 * interval.length


@pytest.mark.parametrize(("before", "rtol"), [([], 1e-14), ([-1.0], 2e-8)])
def test_data_are_read_at_the_stages_of_a_strongly_graded_grid(before, rtol):
    steps = FixedSteps([*before, *evodg.graded(1, 100, 10)], 2, 0.0)
    for index in range(len(before), steps.count):
        interval = steps.propose(index, steps.grid[index], 0.0)
        np.testing.assert_allclose(interval.data_times, interval.times, rtol=rtol)


def test_a_grid_is_uneven_if_its_step_changes_often():
    two_parts = np.append(np.linspace(-7, 0, 90), np.linspace(0.3, 9, 30))
    grids = np.linspace(1e5, 1e5 + 1, 77), two_parts, [0, 1], evodg.graded(1, 50, 1.01)
    assert [FixedSteps(grid, 1, 0.0).is_uneven for grid in grids] == [False, False, False, True]
