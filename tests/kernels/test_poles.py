"""Resonant kernels, against the matrix exponential of their oscillator and against mpmath."""

from mpi4py import MPI

import mpmath as mp
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import expm

import evodg
from evodg.errors import InputError
from evodg.kernels import ColeCole, Lorentz, Poles, Prony
from evodg.kernels.quadrature import Pieces

DAMPINGS = [0, 0.01, 1.9, 2 - 1e-13, 2, 2 + 1e-13, 2 + 4e-11, 2 + 6e-11, 2.5, 1e4]


def moments(kernel, lag, width, degree):
    piece = Pieces(*np.array([[lag + width], [width], [lag], [width]], dtype=float))
    return kernel.moments(piece, degree)[0]


def exact_moments(residues, poles, lag, width, degree):
    """∫ exp(−z u) P_n(1 − 2u) du over (0, 1) is exp(−z/2) times a spherical Bessel function."""

    def moment(p, n):
        x = -mp.mpmathify(p) * width / 2
        bessel = x**n / mp.fac2(2 * n + 1) * mp.hyp0f1(n + 1.5, x**2 / 4)
        return width * mp.exp(p * mp.mpf(lag) - x) * bessel

    terms = list(zip(residues, poles, strict=True))
    return [float(mp.re(sum(c * moment(p, n) for c, p in terms))) for n in range(degree + 1)]


@pytest.mark.parametrize("omega", [1, 2.0**50])
@pytest.mark.parametrize("damping", DAMPINGS)
def test_lorentz_and_its_modes_are_the_oscillator(omega, damping):
    kernel, x = Lorentz(omega, damping * omega), np.array([1e-9, 0.3, 2, 11])
    with mp.workdps(40):
        exact = [omega * float(mp.expm(mp.matrix([[0, 1], [-1, -damping]]) * r)[0, 1]) for r in x]
    np.testing.assert_allclose(kernel(x / omega, 0), exact, rtol=1e-13)
    residues, poles = kernel.modes
    assert len(poles) + np.count_nonzero(poles.imag) == 2
    from_modes = (np.exp(np.outer(x / omega, poles)) @ residues).real
    np.testing.assert_allclose(from_modes, exact, rtol=0, atol=1e-10 * max(exact))


@pytest.mark.parametrize("damping", [0, 0.01, 2, 2 + 1e-13, 2.5])
@pytest.mark.parametrize("lag, width", [(0, 1e-9), (0, 1), (3, 49), (0, 51), (0.5, 2.0**20)])
def test_moments_of_lorentz_over_any_number_of_periods(damping, lag, width):
    with mp.workdps(80):
        half = mp.mpf(damping) / 2
        offset = mp.sqrt(half**2 - 1) + mp.mpf("1e-25")
        terms = [1 / (2 * offset), -1 / (2 * offset)], [offset - half, -offset - half]
        exact = exact_moments(*terms, lag, width, 5)
    found = moments(Lorentz(1, damping), lag, width, 5)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-12 * np.abs(exact).max())


@pytest.mark.parametrize("degree", [0, 8, 24])
@pytest.mark.parametrize("width", [0.5, 15, 17, 90, 100, 4096])
def test_moments_of_poles(degree, width):
    terms = [1 - 2j, 0.5j, 3], [3j, -0.25 - 2j, -1]
    with mp.workdps(40):
        exact = exact_moments(*terms, 1, width, degree)
    np.testing.assert_allclose(moments(Poles(*terms), 1, width, degree), exact, rtol=0, atol=3e-12)


def test_sums_and_multiples_give_their_modes():
    rational = 2 * Poles([1j, 1j, 4 + 9j], [-1 + 2j, -1 - 3j, -2]) - Prony([3], [0.5]) + 7
    residues, poles = rational.modes
    assert dict(zip(poles, residues, strict=True)) == {-2: 5, -1 + 2j: 2j, -1 + 3j: -2j, 0: 7}
    mixed = rational + 3 * ColeCole(0.5, 1)
    modes, rest = mixed.split_modes()
    assert mixed.modes is None and rational.split_modes()[1] is None
    assert Poles(*modes)(0.7, 0) + rest(0.7, 0) == pytest.approx(mixed(0.7, 0), rel=1e-14)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Poles([1], [0.1 + 1j]), "would grow"),
        (lambda: Poles([1, 2], [-1]), "2 residues and 1 poles"),
        (lambda: Poles([np.nan], [-1]), "finite"),
        (lambda: Lorentz(0, 1), "omega"),
        (lambda: Lorentz(1, -1), "gamma"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_two_lines_in_a_run_meet_the_matrix_exponential():
    """(u + χ * u)′ + u = 0, with polarisations p″ + γ p′ + ω² p = ω² Δε u."""
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 1), ("P", 1))
    mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    chi = 2 * Lorentz(3, 0) + 0.5 * Lorentz(2, 4)
    memory = evodg.Memory(chi, mass, derivative="riemann-liouville")
    problem = evodg.Problem(M0=mass, M1=mass, memory=[memory], initial=1.0)
    found = evodg.solve(problem, np.linspace(0, 6, 121), q=3).final.x.array
    system = [
        [-1, 0, -1, 0, -1],
        [0, 0, 1, 0, 0],
        [18, -9, 0, 0, 0],
        [0, 0, 0, 0, 1],
        [2, 0, 0, -4, -4],
    ]
    np.testing.assert_allclose(found, expm(6 * np.array(system))[0, 0], rtol=1e-8)


def test_a_real_part_that_is_only_rounding_is_zero():
    assert Poles([1], [1e-17 + 3j]).poles == [3j]
    with pytest.raises(InputError, match="positive real part"):
        Poles([1], [1e-17 + 3e-17j])


def test_a_complex_factor_is_refused_with_the_cure():
    kernel = Lorentz(3, 1)
    for combine in lambda: 1j * kernel, lambda: kernel + np.complex128(2j), lambda: kernel / 1j:
        with pytest.raises(InputError, match="Kernels are real.*Poles"):
            combine()
