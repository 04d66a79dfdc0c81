"""The recipes of the manual's page on viscoelasticity, as printed, against outside truths."""

import logging
import re
from dataclasses import replace
from logging.handlers import BufferingHandler
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from launch import ROOT
from scipy.integrate import quad
from scipy.linalg import solve_triangular

import evodg
from evodg import kernels

DAY = 86400.0


@pytest.fixture(scope="module")
def page():
    text, names = (ROOT / "docs/viscoelasticity.md").read_text(encoding="utf-8"), {}
    logging.getLogger("evodg").addHandler(handler := BufferingHandler(100))
    try:
        exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    finally:
        logging.getLogger("evodg").removeHandler(handler)
    return SimpleNamespace(**names, warnings=[record.getMessage() for record in handler.buffer])


def shear_modulus(t):
    return 0.5 + 2 * np.exp(-100 * t) + np.exp(-t)


def bulk_modulus(t):
    return 4 + np.exp(-t / 100)


def inverse(transform, t):
    return float(mpmath.invertlaplace(transform, t))


def test_nothing_warns(page):
    assert page.warnings == []


def test_bulk_and_shear_relax_in_their_own_ways(page):
    probes, t = page.relaxation, page.relaxation.times
    along = 0.01 * (bulk_modulus(t) + 4 / 3 * shear_modulus(t))
    across = 0.01 * (bulk_modulus(t) - 2 / 3 * shear_modulus(t))
    np.testing.assert_allclose(probes["stress_xx@centre"], along, rtol=1e-6)
    np.testing.assert_allclose(probes["stress_yy@centre"], across, rtol=1e-6)
    np.testing.assert_allclose(probes["force"], along, rtol=1e-6)


def test_a_preloaded_block_recovers(page):
    modes = [(4 + 2 / 3, 0), (1, 0.01), (8 / 3, 100), (4 / 3, 1)]

    def strain(s):  # The stress of the old stretch and that of the change cancel.
        left = sum(c * mpmath.exp(-50 * rate) / (s + rate) for c, rate in modes)
        return 0.01 / s - 0.01 * left / sum(c * s / (s + rate) for c, rate in modes)

    assert page.recovery.final.x.array.max() == pytest.approx(inverse(strain, 10), rel=1e-6)


def test_a_nearly_incompressible_solid(page):
    probes = page.tension
    exact = 0.04 * shear_modulus(probes.times[1:])
    np.testing.assert_allclose(probes["stress_xx@centre"][1:], exact, rtol=2e-6)
    assert np.abs(probes["stress_yy@centre"]).max() < 1e-9


def test_reduced_time(page):
    elapsed = quad(page.rate, 60, 100, epsabs=0, epsrel=1e-12)[0]
    exact = inverse(lambda s: 1 / (s * (0.5 + 2 * s / (s + 100) + s / (s + 1))), elapsed)
    np.testing.assert_allclose(page.creep.final.x.array, exact, rtol=1e-6)


def stress_by_trapezoids(compliance, per_decade):
    """Bažant's step-by-step rule, from 1e-30 to 1e4 days, for a strain of −1e-4."""
    t = np.append(0, DAY * np.logspace(-30, 4, 34 * per_decade + 1))
    J = np.tril(compliance(t[:, None], np.minimum(t, t[:, None])))
    weights = np.tril(np.column_stack([J[:, 0], (J[:, 1:] + J[:, :-1]) / 2]))
    stress = np.cumsum(solve_triangular(weights, np.full_like(t, -1e-4), lower=True))
    return stress[1 + 28 * per_decade :: per_decade]


@pytest.fixture(scope="module")
def concrete_stress(page):
    """The rule has the order 9/8, and is extrapolated."""
    coarse, fine, finest = (stress_by_trapezoids(page.compliance, n) for n in (20, 40, 80))
    first, second = (b + (b - a) / (2 ** (9 / 8) - 1) for a, b in ((coarse, fine), (fine, finest)))
    np.testing.assert_allclose(first, second, rtol=2e-4)
    return second + (second - first) / 3


def test_ageing_concrete(page, concrete_stress):
    np.testing.assert_allclose(page.ageing["stress@middle"], concrete_stress, rtol=1e-4)


def test_ageing_concrete_with_the_time_counted_from_casting(page, concrete_stress):
    age, (term,) = 28 * DAY, page.concrete.memory

    def compliance(t, s):
        return (1 + 4 * ((s / DAY) ** (-1 / 3) + 0.05) * ((t - s) / DAY) ** (1 / 8)) / 45e9

    problem = replace(page.concrete, memory=[replace(term, kernel=kernels.Kernel(compliance))])
    probes = evodg.Probes(points={"middle": [0.4]}, times=age + page.ageing.times)
    evodg.solve(problem, evodg.Adaptive(age + 1e4 * DAY, 1e-4, start=age), q=2, probes=probes)
    np.testing.assert_allclose(probes["stress@middle"], concrete_stress, rtol=1e-4)


def test_a_pure_delay(page):
    piece = np.polynomial.Polynomial([0, 1])  # by the method of steps, in t less a whole number
    for _ in range(3):
        piece = piece(1) - piece.integ()
    np.testing.assert_allclose(page.echo.final.x.array, piece(1), rtol=1e-9)


def test_an_order_between_one_and_two_with_an_initial_rate(page):
    exact = inverse(lambda s: (s**0.5 + 2 * s**-0.5) / (s**1.5 + 4), 2)
    np.testing.assert_allclose(page.swing.final.x.array, exact, atol=1e-7)
