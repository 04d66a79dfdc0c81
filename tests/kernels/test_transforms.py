"""Laplace transforms in both directions, against mpmath and closed forms."""

import mpmath as mp
import numpy as np
import pytest
from scipy.special import erf, ive, j0, jn_zeros

from evodg import kernels
from evodg.errors import InputError, KernelError
from evodg.kernels import Convolution, HavriliakNegami, Lorentz, from_laplace
from evodg.kernels.quadrature import Pieces

pytestmark = pytest.mark.filterwarnings("error")

LAGS = np.geomspace(1.3e-5, 1.3e5, 11)
# Each takes NumPy or mpmath.
TRANSFORMS = {
    "Havriliak-Negami": lambda s, m: (1 + s**0.8) ** -0.6,
    "Johnson-Koplik-Dashen": lambda s, m: m.sqrt(1 + s) / s,
    "orders from 0 to 1": lambda s, m: (s - 1) / (s * m.log(s)),
    "orders from 0.2 to 0.8": lambda s, m: (s**0.8 - s**0.2) / (s * m.log(s)),
}


def inverse(transform, lags):
    with mp.workdps(20):
        return np.array([float(mp.invertlaplace(transform, r, method="talbot")) for r in lags])


def diagonal_moments(kernel, width):
    return kernel.moments(Pieces(*np.array([[width], [width], [0], [width]])), 1)[0]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_values_over_ten_decades_and_moments_in_any_units(name):
    f = TRANSFORMS[name]
    exact = inverse(lambda s: f(s, mp), LAGS)
    once, twice = (inverse(lambda s, k=k: f(s, mp) / s**k, [0.7])[0] for k in (1, 2))
    for tau in 1e-13, 1, 1e7:
        kernel = from_laplace(lambda s, tau=tau: f(tau * s, np))
        np.testing.assert_allclose(tau * kernel(tau * LAGS, 0), exact, rtol=1e-10)
        moments = diagonal_moments(kernel, 0.7 * tau)
        np.testing.assert_allclose(moments, [once, 2 * twice / 0.7 - once], rtol=1e-11)


@pytest.mark.parametrize("alpha, beta", [(0.8, 0.6), (0.99, 0.3), (0.1, 5), (0.02, 0.02)])
def test_havriliak_negami(alpha, beta):
    kernel, tau, lags = HavriliakNegami(alpha, beta, 1e-9), 1e-9, LAGS**2

    def f(s):
        return (1 + s**alpha) ** -beta

    np.testing.assert_allclose(tau * kernel(tau * lags, 0), inverse(f, lags), rtol=1e-10)
    mass = inverse(lambda s: f(s) / s, [3])[0]
    assert diagonal_moments(kernel, 3 * tau)[0] == pytest.approx(mass, rel=1e-11)


def test_the_limits_of_havriliak_negami():
    lags = np.geomspace(1e-200, 1e170, 38)
    cole_cole = kernels.ColeCole(0.6, 2)(lags, 0)
    np.testing.assert_allclose(HavriliakNegami(0.6, 1, 2)(lags, 0), cole_cole, rtol=1e-11)
    davidson = HavriliakNegami(1, 0.5, 1)
    assert davidson(100, 0) == pytest.approx(np.exp(-100) / np.sqrt(100 * np.pi), abs=0, rel=1e-13)
    assert diagonal_moments(davidson, 2.0)[0] == pytest.approx(erf(np.sqrt(2)), rel=1e-12)
    with pytest.raises(InputError, match="create energy"):
        HavriliakNegami(0.9, 2, 1)


@pytest.mark.parametrize(
    "f, exact",
    [
        (lambda s: 1 / (s**2 + 1), np.sin),
        (lambda s: s**-3, lambda r: r**2 / 2),
        (lambda s: 1 / (s + 1) ** 2, lambda r: r * np.exp(-r)),
        (lambda s: (s + 3) / (s + 1) - 1, lambda r: 2 * np.exp(-r)),
        (
            lambda s: (np.sqrt(1 + s) - 1) / s,
            lambda r: np.exp(-r) / np.sqrt(np.pi * r) + erf(np.sqrt(r)) - 1,
        ),
        (lambda s: 1 / np.sqrt(s + 2 + 1j) / np.sqrt(s + 2 - 1j), lambda r: np.exp(-2 * r) * j0(r)),
        (lambda s: np.exp(-2 * np.sqrt(s)), lambda r: np.exp(-1 / r) / np.sqrt(np.pi * r**3)),
        (lambda s: 0 * s, lambda r: 0 * r),
    ],
)
def test_closed_forms_also_where_the_formula_cancels(f, exact):
    lags = np.geomspace(1e-3, 1e3, 50)
    np.testing.assert_allclose(from_laplace(f)(lags, 0), exact(lags), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("tau", [1e-12, 100, 1e20])
def test_flow_in_a_tube_in_any_units_though_bessel_functions_end(tau):
    def f(s):
        z = np.sqrt(tau * s)
        return ive(1, z) / ive(0, z) / z

    lags = np.geomspace(1e-3, 1, 7)
    exact = 2 * np.exp(-np.outer(lags, jn_zeros(0, 60) ** 2)).sum(axis=1)
    np.testing.assert_allclose(tau * from_laplace(f)(tau * lags, 0), exact, rtol=1e-10)


def test_lines_are_found_beside_a_branch_cut():
    lines = Lorentz(3, 0.1) + 0.3 * Lorentz(3.1, 0.01) + 1e-5 * Lorentz(1e4, 1)
    medium = lines + kernels.ColeCole(0.6, 1)
    kernel = from_laplace(medium.laplace)
    np.testing.assert_allclose(kernel.split_modes()[0].poles, lines.modes.poles, rtol=1e-12)
    np.testing.assert_allclose(kernel(LAGS, 0), medium(LAGS, 0), rtol=1e-8)
    assert kernel.laplace(2j) == pytest.approx(medium.laplace(2j), rel=1e-12)


def test_the_value_at_zero_is_the_limit():
    at_zero = [from_laplace(lambda s, a=a: 3 / (1 + s) ** a)(0, 0) for a in (0.5, 1, 2)]
    assert at_zero == [np.inf, pytest.approx(3), 0]


@pytest.mark.parametrize(
    "f, message",
    [
        (lambda s: 1 / np.sqrt(s**2 + 1), "branch cut"),
        (lambda s: 1 / np.sqrt(s + 1j) / np.sqrt(s - 1j), "branch cut"),
        (lambda s: 1 / (1 + s) + 1e-6 * np.arctan(1 / s), "branch cut"),
        (lambda s: 1 / (s**2 + 1) ** 2, "multiple pole"),
        (lambda s: np.exp(-s) / s, "delay"),
        (lambda s: 2.5 + 1 / (1 + s**0.5), r"as 2\.5\. .*M1, or to M0"),
        (lambda s: 2 + 1 / (1 + s**0.1), r"as 2\. "),
        (lambda s: 3 * s + 1 / (1 + s), "add 3 times .* to M0"),
        (lambda s: np.sqrt(1 + s), r"s\^0\.5\. Divide f by s"),
        (lambda s: 1 / (s - 1), "not analytic"),
        (lambda s: 1 / (s + 1) + 1e-8 / (s - 1e-3), "not analytic"),
        (lambda s: s**-0.5 / (1 + abs(s)), "not analytic"),
        (lambda s: 1 / (s**2 - 0.1 * s + 1), "would grow"),
        (lambda s: 1 / (1 + 1j * s), "takes s, not ω"),
        (lambda s: 1 / np.cosh(np.sqrt(s)), "overflow"),
        (lambda s: 1 / float(s[0].real + s), "must take complex"),
    ],
)
def test_what_cannot_be_inverted_is_refused(f, message):
    with pytest.raises(KernelError, match=message):
        from_laplace(f)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.PowerLaw(0.5),
        kernels.Fractional(0.3),
        kernels.TemperedPowerLaw(0.3, 2),
        kernels.ColeCole(0.7, 2),
        kernels.MittagLeffler(0.6, 2),
        HavriliakNegami(0.8, 0.6, 2),
        kernels.Poles([1 + 2j, 3], [-0.1 + 2j, -1]),
        2 * Lorentz(3, 6) + kernels.Prony([1], [2], 1) - 0.5,
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_each_transform_is_the_integral_of_the_values(kernel):
    s = np.array([[1e-3j, 1j, -300j], [0.01, 2, 1 + 5j]])
    integral = Convolution(lambda r: kernel(r, 0)).laplace(s)
    np.testing.assert_allclose(integral, kernel.laplace(s), rtol=1e-9)


def test_the_transform_of_a_function():
    s = np.array([0.01j, 7j, 2])
    window = Convolution(lambda r: 1.0 * (r < 1.3))
    np.testing.assert_allclose(window.laplace(s), -np.expm1(-1.3 * s) / s, rtol=1e-10)
    assert window.laplace(0) == pytest.approx(1.3, rel=1e-11)
    with pytest.raises(KernelError, match="does not converge"):
        Convolution(np.sqrt).laplace(0)
    with pytest.raises(InputError, match="Re s >= 0"):
        window.laplace(-1)
    with pytest.raises(InputError, match="Only a convolution"):
        (window + kernels.Kernel(np.hypot)).laplace(1)


def test_a_kernel_without_an_integral_has_an_infinite_static_response():
    relaxation, drude = kernels.MittagLeffler, kernels.Poles([1, -1], [0, -3])
    for kernel in relaxation(0.5, 2), 1 + kernels.PowerLaw(0.5), 2 * drude:
        assert kernel.laplace(0) == np.inf and (-kernel).laplace([0, 1])[0] == -np.inf
    assert (relaxation(1, 2) + 0 * drude).laplace(0) == 2
