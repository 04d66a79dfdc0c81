"""The norms of kernels with a feature one step wide, against their closed forms."""

import numpy as np
import pytest
from history.test_features import box

from evodg.kernels import Convolution, Kernel
from evodg.kernels.norms import KernelNorms

START, LENGTH = 2000.0, 20.0


def norms(kernel, steps, is_told=True):
    grid = START + np.linspace(0, LENGTH, steps + 1)
    sizes = np.ones((1, 1, 1))
    return KernelNorms([kernel], sizes, START, grid[-1], grid if is_told else None), grid


@pytest.mark.parametrize(("steps", "is_told"), [(20_000, False), (1_000_000, True)])
def test_an_echo(steps, is_told):
    width = 1.01 * LENGTH / steps
    found, _ = norms(Convolution(lambda r: box(r, 13.03, width)), steps, is_told)
    assert found.continuous(0.1) == pytest.approx(np.exp(-0.1 * (13.03 + width / 2)), rel=1e-8)


WIDTH = 0.0201
# Of the times since the start: the kernel, and its norm for ρ = 0.
RIDGES = {
    "echo": (lambda t, s: box(t - s, 13.03, WIDTH), 1),
    "switch": (lambda t, s: box(t, 13.03, WIDTH), (13.03 + WIDTH) / WIDTH),
    "imprint": (lambda t, s: box(s, 13.03, WIDTH), (LENGTH - 13.03) / WIDTH),
    "spot": (lambda t, s: box(t, 13.03, WIDTH) * box(s, 5.5, WIDTH), 1 / WIDTH),
    "recent spot": (lambda t, s: box(t, 5.33, WIDTH) * box(s, 5.1, WIDTH), 1 / WIDTH),
}


@pytest.mark.parametrize("name", RIDGES)
def test_kernels_of_two_variables(name):
    f, truth = RIDGES[name]

    def on_the_span(t, s):
        assert ((s >= START) & (t <= START + LENGTH)).all()
        return f(t - START, s - START)

    found, grid = norms(Kernel(on_the_span), 1000)
    assert found.continuous(0.0) == pytest.approx(truth, rel=1e-4)
    assert found.semidiscrete(grid, 0, 0.0) == pytest.approx(truth, rel=0.02)


def test_an_echo_that_meets_the_stage_of_a_long_step():
    grid = np.append(np.linspace(0, 1, 2001), 3)
    kernel = Convolution(lambda r: box(r, 2.3456, 1e-3))
    found = KernelNorms([kernel], np.ones((1, 1, 1)), 0.0, 3.0, grid)
    assert found.semidiscrete(grid, 0, 0.0) == pytest.approx(2 / 1e-3)


@pytest.mark.parametrize("place", [3e-8, 0.5 + 3e-8], ids=["at the start", "later"])
def test_a_switch_within_very_short_steps(place):
    fine = 1e-8 * np.arange(10)
    grid = np.concatenate([fine, np.linspace(0.1, 0.4, 4), 0.5 + fine, [1]])
    kernel = Kernel(lambda t, s: 1e-3 + box(t, place, 1.01e-8))
    found = KernelNorms([kernel], np.ones((1, 1, 1)), 0.0, 1.0, grid)
    assert found.continuous(0.0) == pytest.approx(place / 1.01e-8 + 1, rel=0.01)
