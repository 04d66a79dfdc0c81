"""Fits of spectra whose media are known."""

import numpy as np
import pytest
from scipy.constants import c, e, h
from scipy.optimize import nnls

from evodg.errors import EvodgError
from evodg.kernels import Poles, PoorFitWarning, Prony, from_spectrum

pytestmark = pytest.mark.filterwarnings("error")

F = np.geomspace(1e-4, 1e3, 70)
SOLID = Prony([2, 3, 1], [0.01, 1, 50], constant=1)


def moduli(series, f):
    z = 2j * np.pi * np.outer(f, series.times)
    return series.constant + z / (1 + z) @ series.weights


def metal(f):
    s = 2j * np.pi * f / 1e15
    return 3 + 170 / (s * (s + 0.1)) + 20 / (s**2 + 0.9 * s + 16) + 9 / (s**2 + 0.3 * s + 49)


def noisy(values, level):
    return values * (1 + level * np.random.default_rng(2).normal(size=(len(values), 2)) @ [1, 1j])


@pytest.mark.parametrize("second, pascal", [(1, 1), (1e-12, 1e9), (1e8, 1e-6)])
@pytest.mark.parametrize("constant", [0, 1])
def test_moduli_give_their_terms_in_any_units(second, pascal, constant):
    values = pascal * moduli(Prony(SOLID.weights, SOLID.times, constant), F)
    kernel = from_spectrum(F / second, values if constant else values.conj(), kind="modulus")
    assert isinstance(kernel, Prony)
    np.testing.assert_allclose(kernel.times, second * SOLID.times, rtol=1e-7)
    np.testing.assert_allclose(kernel.weights, pascal * SOLID.weights, rtol=1e-7)
    assert kernel.constant == pytest.approx(pascal * constant, rel=1e-7, abs=0)
    assert kernel.fit.instantaneous == pytest.approx(pascal * (6 + constant))


def test_a_master_curve_is_met_as_by_plain_least_squares_with_fewer_terms():
    f = np.geomspace(1e-8, 1e8, 160)
    z = (2j * np.pi * f) ** 0.3
    values = noisy(80 + 9000 * z / (1 + z), 0.02)
    z = 1j * np.outer(f, np.geomspace(1e-10, 1e10, 120))
    basis, target = np.c_[z / (1 + z), f**0] / abs(values)[:, None], values / abs(values)
    design = np.r_[basis.real, basis.imag]
    norms = np.linalg.norm(design, axis=0)
    plain, residual = nnls(design / norms, np.r_[target.real, target.imag], maxiter=10_000)
    kernel = from_spectrum(f, values, kind="modulus")
    rms = np.sqrt(np.mean(abs(moduli(kernel, f) / values - 1) ** 2))
    assert kernel.fit.rms == pytest.approx(rms)
    assert rms <= 1.1 * residual / np.sqrt(len(f))
    assert kernel.fit.terms < 0.6 * np.count_nonzero(plain)
    assert kernel.constant > 60


def test_a_small_loss_is_pointed_out_and_met_by_parts(caplog):
    values = moduli(Prony(SOLID.weights, SOLID.times, 1e4), F)
    kernel = from_spectrum(F, values, kind="modulus", by_parts=True)
    assert not caplog.text
    from_spectrum(F, values, kind="modulus")
    assert "by_parts=True" in caplog.text
    np.testing.assert_allclose(moduli(kernel, F).imag, values.imag, rtol=5e-3)


@pytest.mark.parametrize(
    "unit, axis",
    [
        (None, lambda f: f),
        ("rad/s", lambda f: 2 * np.pi * f),
        ("µm", lambda f: 1e6 * c / f),
        ("eV", lambda f: h * f / e),
        ("cm-1", lambda f: f / c / 100),
    ],
)
def test_an_index_gives_its_lines_on_any_axis(unit, axis):
    f, between = np.geomspace(1.5e14, 1.5e15, 60), np.geomspace(1e13, 1e16, 500)
    chi = from_spectrum(axis(f), np.sqrt(metal(f)).conj(), kind="index", unit=unit)
    assert isinstance(chi, Poles)
    assert [term.kind for term in chi.terms] == ["Drude", "Lorentz", "Lorentz"]
    for kernel in chi, Poles(chi.residues, chi.poles):
        epsilon = chi.fit.instantaneous + kernel.laplace(2j * np.pi * between)
        np.testing.assert_allclose(epsilon, metal(between), rtol=1e-6)


def test_salt_water_with_noise_gets_its_two_terms():
    f = np.geomspace(1e7, 1e11, 60)
    s = 2j * np.pi * f
    chi = from_spectrum(f, noisy(5 + 73 / (1 + 8e-12 * s) + 1e10 / s, 0.01), kind="permittivity")
    np.testing.assert_allclose(chi.poles, [-1 / 8e-12, 0], rtol=0.02)
    np.testing.assert_allclose(chi.residues, [73 / 8e-12, 1e10], rtol=0.02)


def test_data_with_gain_give_a_passive_fit_and_a_warning():
    f = np.geomspace(1.5e14, 1.5e15, 60)
    s = 2j * np.pi * f / 1e15
    with pytest.warns(PoorFitWarning, match="passive medium"):
        chi = from_spectrum(f, metal(f) - 12 / (s**2 + 0.4 * s + 30), kind="permittivity")
    everywhere = 1j * np.geomspace(1e5, 1e25, 20_000)
    assert (chi.laplace(everywhere).imag <= 0).all()
    assert chi.fit.instantaneous > 0


def test_max_terms_holds_and_the_plot_shows_both_parts():
    f = np.geomspace(1.5e14, 1.5e15, 60)
    with pytest.warns(PoorFitWarning, match="max_terms=2"):
        chi = from_spectrum(f, metal(f), kind="permittivity", max_terms=2)
    assert chi.fit.terms == 2
    real, _, loss, fitted = chi.fit.plot().axes[0].lines
    np.testing.assert_allclose(real.get_ydata() - 1j * loss.get_ydata(), metal(f))
    s = 2j * np.pi * fitted.get_xdata()
    np.testing.assert_allclose(fitted.get_ydata(), -chi.laplace(s).imag)


@pytest.mark.parametrize(
    "f, values, options, message",
    [
        ([1, 2], [1 + 1j, 2 + 1j], {"kind": None}, "kind="),
        ([1, 2], [1 + 1j, 2 + 1j], {"unit": "mhz"}, "unit must be"),
        ([1, 2], [1, 2], {}, "are real"),
        ([0, 2], [1 + 1j, 2 + 1j], {}, "index 0: .*no positive frequency"),
        ([1, 2], [1j, np.nan], {}, "index 1: .*finite"),
        ([1, 2], [-3 + 1j, 1j], {}, "negative"),
        ([1, 2, 1], [1j, 2j, 3j], {}, "no single spectrum"),
        ([1, 2, 3], [1j, 2j], {}, "3 frequencies and 2 values"),
    ],
)
def test_bad_arguments(f, values, options, message):
    with pytest.raises(EvodgError, match=message):
        from_spectrum(f, values, **{"kind": "modulus"} | options)
