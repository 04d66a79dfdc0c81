"""Moments against mpmath, with no hint about the singularity."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evodg
from evodg.kernels import Convolution, Fractional, Kernel, PowerLaw, Prony
from evodg.kernels.gauss_rule import GaussRule
from evodg.kernels.quadrature import Pieces
from evodg.temporal.legendre import powers_from_end

DEGREE = 4


def computed(kernel, t, lag, width, degree=DEGREE):
    piece = np.array([[t], [t - lag], [lag], [width]], dtype=float)
    return kernel.moments(Pieces(*piece, start=0.0), degree)[0]


def exact(primitive, lag, width, degree=DEGREE):
    """From `primitive(k, r)`, the integral of r^k K over the lags (0, r)."""
    with mp.workdps(250):
        lag, width = mp.mpf(lag), mp.mpf(width)
        raw = [
            primitive(k, lag + width) - (primitive(k, lag) if lag else 0) for k in range(degree + 1)
        ]
        shifted = [
            sum(mp.binomial(k, j) * (-lag) ** (k - j) * raw[j] for j in range(k + 1)) / width**k
            for k in range(degree + 1)
        ]
        return np.array([float(mp.fdot(column, shifted)) for column in powers_from_end(degree).T])


def power(a):
    return lambda k, r: r ** (k + 1 - mp.mpf(a)) / (k + 1 - mp.mpf(a))


def power_log(a):
    return lambda k, r: power(a)(k, r) * (mp.log(r) - 1 / (k + 1 - mp.mpf(a)))


def tempered(a, rate):
    rate = mp.mpmathify(rate)
    return lambda k, r: mp.re(
        power(a)(k, r) * mp.hyp1f1(k + 1 - mp.mpf(a), k + 2 - mp.mpf(a), -rate * r)
    )


def cut(primitive, reach):
    return lambda k, r: primitive(k, min(r, mp.mpf(reach)))


def tent(k, r):
    return cut(lambda k, r: 0.3 * r ** (k + 1) / (k + 1) - r ** (k + 2) / (k + 2), 0.3)(k, r)


def check(kernel, primitive, t, lag, width, accuracy, degree=DEGREE):
    truth = exact(primitive, lag, width, degree)
    error = np.abs(computed(kernel, t, lag, width, degree) - truth).max()
    assert error <= accuracy * np.abs(truth).max()


SHAPES = {
    "power": (lambda r: r**-0.95, power(0.95)),
    "weak power": (lambda r: r**-0.001, power(0.001)),
    "root": (np.sqrt, power(-0.5)),
    "log": (np.log, power_log(0)),
    "power and log": (lambda r: r**-0.9 * np.log(r), power_log(0.9)),
    "two powers": (lambda r: r**-0.95 + r**-0.8, lambda k, r: power(0.95)(k, r) + power(0.8)(k, r)),
    "tempered": (lambda r: r**-0.93 * np.exp(-7 * r), tempered(0.93, 7)),
    "oscillating": (lambda r: r**-0.5 * np.cos(90 * r), tempered(0.5, 90j)),
    "jump": (lambda r: r**-0.75 * (r < 0.3), cut(power(0.75), 0.3)),
    "kink": (lambda r: np.maximum(0.3 - r, 0), tent),
    "constant": (lambda r: 1, power(0)),
}
EXTREME_SHAPES = {
    "0.999": (lambda r: r**-0.999, power(0.999)),
    "0.999 and log": (lambda r: r**-0.999 * np.log(r), power_log(0.999)),
    "0.999 and 0.99": (
        lambda r: r**-0.999 + r**-0.99,
        lambda k, r: power(0.999)(k, r) + power(0.99)(k, r),
    ),
    "thin layer": (lambda r: np.exp(-1e20 * r) * r**-0.5, tempered(0.5, 1e20)),
}
# Time, lag and width: on the diagonal, at steps of 1e-12, beside a far longer slab, and far away.
PIECES = [
    (1, 0, 1),
    (3.7, 0, 0.01),
    (1e-12, 0, 1e-12),
    (1, 0, 1e-9),
    (1, 1e-9, 0.9),
    (2, 0.25, 0.1),
    (0.2, 0.2 - 1e-12, 1e-12),
]


@pytest.mark.parametrize("name", SHAPES | EXTREME_SHAPES)
def test_convolution(name):
    f, primitive = (SHAPES | EXTREME_SHAPES)[name]
    for piece in PIECES[:4] if name == "thin layer" else PIECES:
        check(Convolution(f), primitive, *piece, 1e-12)


@pytest.mark.parametrize("name", SHAPES)
def test_general_kernel(name):
    f, primitive = SHAPES[name]
    for piece in PIECES:
        check(Kernel(lambda t, s: f(t - s)), primitive, *piece, 1e-9)


@given(st.floats(-3, 0.999), st.floats(-14, 1), st.floats(-14, 1) | st.none(), st.integers(0, 12))
def test_power_law(a, log_width, log_lag, degree):
    lag = 0 if log_lag is None else 10**log_lag
    for kernel in (PowerLaw(a), Convolution(lambda r: r**-a)):
        check(kernel, power(a), 30, lag, 10**log_width, 1e-12, degree)


@given(st.floats(-28, 16), st.floats(-12, 1), st.integers(0, 12))
def test_exponentials_at_all_rates(log_rate, log_width, degree):
    rate = 10**log_rate
    check(Prony([1], [1 / rate]), tempered(0, rate), 30, 0, 10**log_width, 1e-13, degree)


def quad_at_diagonal(f, width, strength):
    """∫ f(r) dr from 0 to `width`, with the singularity taken out by r = width x^strength."""
    with mp.workdps(30):
        return float(
            mp.quad(
                lambda x: f(width * x**strength) * width * strength * x ** (strength - 1),
                mp.linspace(0, 1, 9),
            )
        )


@pytest.mark.parametrize(
    ("f", "of_lag"),
    [
        (lambda t, s: (t - s) ** -(0.5 + 0.3 * t), lambda t, r: r ** -(0.5 + 0.3 * t)),
        (lambda t, s: (t - s) ** -(0.5 + 0.3 * s), lambda t, r: r ** -(0.5 + 0.3 * (t - r))),
        (lambda t, s: (t * t - s * s) ** -0.5, lambda t, r: (r * (2 * t - r)) ** -0.5),
        (lambda t, s: (t - s + 1e-7) ** -0.9, lambda t, r: (r + 1e-7) ** -0.9),
        (lambda t, s: np.log(t - s) ** 2 * s, lambda t, r: mp.log(r) ** 2 * (t - r)),
    ],
    ids=["order of t", "order of s", "Abel", "regularised", "log squared"],
)
def test_kernels_that_are_no_convolution(f, of_lag):
    for t, width in [(1.5, 0.1), (0.3, 1e-3)]:
        truth = quad_at_diagonal(lambda r, t=t: of_lag(t, r), width, 20)
        assert computed(Kernel(f), t, 0, width)[0] == pytest.approx(truth, rel=1e-9)


def test_singularity_at_the_start_of_time():
    moments = computed(Kernel(lambda t, s: (s * (t - s)) ** -0.5), 0.3, 0, 0.3)
    np.testing.assert_allclose(moments, np.pi * np.array([1, 0, 1 / 4, 0, 9 / 64]), atol=1e-11)


def test_noise_in_the_values_is_tolerated():
    kernel = Convolution(lambda r: np.exp(-r).astype(np.float32))
    assert computed(kernel, 1, 0.5, 0.5)[0] == pytest.approx(np.exp(-0.5) - np.exp(-1), rel=1e-7)


def test_a_function_whose_parameter_changes_is_integrated_anew():
    a = 0.99
    kernel = Convolution(lambda r: r**-a)
    for a in (0.99, 0.9):
        check(kernel, power(a), 1, 0, 1, 1e-12)


def test_sums_and_multiples():
    kernel = sum([np.float64(2) * PowerLaw(0.5), -Fractional(0.25) / 4]) - Prony([], [], 1) - 2
    assert kernel(5.0, 1.0) == pytest.approx(1 - 4**-1.75 / float(mp.gamma(0.25)) - 3, rel=1e-14)

    def primitive(k, r):
        return 2 * power(0.5)(k, r) - power(0.75)(k, r) / mp.gamma(0.25) / 4 - 3 * power(0)(k, r)

    check(kernel, primitive, 1, 0, 0.7, 1e-13)
    assert kernel.is_convolution and not (kernel + Kernel(np.add)).is_convolution


def test_gauss_rule_is_exact_to_its_degree_only():
    for n, is_exact in [(3, True), (4, False)]:
        found = computed(GaussRule(PowerLaw(-n)), 1, 0, 1, degree=2)
        assert np.allclose(found, exact(power(-n), 0, 1, 2), rtol=0, atol=1e-14) == is_exact


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Convolution(lambda r: 1 / r), "cannot be integrated"),
        (Convolution(lambda r: r**-1.001), "cannot be integrated"),
        (Convolution(lambda r: r**-2.5), "cannot be integrated"),
        (Kernel(lambda t, s: 1 / (t - s)), "cannot be integrated"),
        (Kernel(lambda t, s: (t - s) ** -1.5), "cannot be integrated"),
        (Convolution(lambda r: np.sqrt(0.5 - r)), "nan"),
        (Kernel(lambda t, s: np.sqrt(s - t)), "nan"),
        (Convolution(lambda r: 1 if r < 1 else 0), "np.where"),
        (Convolution(lambda r: 1j * r), "real"),
        (Kernel(lambda t, s: np.array([[t, s], [s, t]])), "matrix kernel"),
        (Convolution(lambda r: np.random.default_rng(0).random(r.shape)), "noisy"),
        (GaussRule(PowerLaw(0.5)), "singular"),
    ],
)
def test_kernels_that_cannot_be_integrated_are_refused(kernel, message):
    with pytest.raises(evodg.EvodgError, match=message):
        computed(kernel, 1, 0, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PowerLaw(1), "< 1"),
        (lambda: Fractional(0), "> 0"),
        (lambda: Kernel(lambda r: r), "Convolution"),
        (lambda: Kernel(np.exp), "Convolution"),
        (lambda: Convolution(lambda t, s: t), "Kernel"),
        (lambda: Convolution(2.0), "function"),
        (lambda: Prony([1, 2], [1]), "as many"),
        (lambda: Prony([1], [0]), "positive"),
        (lambda: Prony([np.nan], [1]), "finite"),
        (lambda: np.inf * PowerLaw(0.5), "finite"),
    ],
)
def test_wrong_parameters_are_refused(make, message):
    with pytest.raises(evodg.EvodgError, match=message):
        make()
