import dataclasses

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.integrate import quad
from scipy.special import gamma
from small_problems import Scalar, Wave

import evodg
from evodg import Memory, kernels
from evodg.analysis import error_norms, unweighted
from evodg.analysis.spectrum import operator_norm, smallest_eigenvalue

TIMES = np.linspace(0, 2, 17)


@given(st.integers(1, 60), st.floats(-2, 2), st.sampled_from([1e-12, 1, 1e10]), st.integers(0, 99))
def test_eigenvalues_agree_with_lapack(size, shift, scale, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, size, size))
    mass = b @ b.T + size * np.eye(size)
    matrix = scale * (a + a.T + shift * mass)
    found = smallest_eigenvalue(sparse.csr_matrix(matrix), sparse.csr_matrix(mass))
    assert found == pytest.approx(linalg.eigvalsh(matrix, mass)[0], rel=1e-7, abs=0)
    identity = sparse.identity(size, format="csr")
    assert operator_norm(sparse.csr_matrix(a), identity, identity) == pytest.approx(
        linalg.norm(a, 2)
    )


@pytest.mark.parametrize(("a", "rho"), [(0.001, 0.5), (0.5, 1), (0.75, 4), (0.999, 2)])
def test_norm_of_a_power_law_on_a_long_interval(a, rho):
    ode = Scalar(3)
    problem = evodg.Problem(M0=ode.mass(), memory=Memory(kernels.PowerLaw(a), ode.mass()))
    report = evodg.check(problem, np.linspace(0, 100, 11), rho=rho)
    assert report.kernel_norm == pytest.approx(gamma(1 - a) * rho ** (a - 1), rel=1e-8)
    assert report.smallest_rho == pytest.approx(gamma(1 - a) ** (1 / (2 - a)), rel=1e-5)
    assert report.semidiscrete_norm == np.inf and "singular at s = t" in str(report)


def test_constants_of_a_wave_with_fading_memory():
    wave, kernel = Wave(), kernels.Prony([1], [0.5])
    memory = [Memory(kernel, wave.mass(3, 0)), Memory(kernel, wave.mass(0, 2))]
    problem = wave.problem(M0=wave.mass(1, 2), M1=wave.mass(0.5, -1), memory=memory)
    report = evodg.check(problem, np.linspace(0, 20, 2001), q=1, rho=2)
    assert report.m0_symmetric and report.m0_nonnegative and report.a_skew
    assert (report.gamma, report.kernel_norm) == pytest.approx((2.5, 0.75))
    assert report.semidiscrete_norm == pytest.approx(0.75, rel=0.03)
    assert report.well_posed and report.convergent
    assert report.stability_bound == pytest.approx(1 / 1.75)
    # 2ρ − 1 = 3 / (ρ + 2), and then half of it.
    assert report.smallest_rho == pytest.approx(1, rel=1e-5)
    assert report.smallest_semidiscrete_rho == pytest.approx((73**0.5 - 3) / 4, rel=0.01)
    assert not evodg.check(problem, TIMES, rho=0.9).well_posed


def test_semidiscrete_norm_of_a_constant_is_the_sum_of_the_weights():
    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), memory=Memory(kernels.PowerLaw(0), ode.mass()))
    # With q = 0 there is one node at each end, and the largest sum has s at the first.
    weight = (np.exp(2) - 1) / 2
    found = evodg.check(problem, [0, 1, 2], q=0, rho=1).semidiscrete_norm
    assert found == pytest.approx(weight * (1 + np.exp(-1)))


@pytest.mark.parametrize(
    ("f", "norm"),
    [
        (
            lambda t, s: s / np.sqrt(t - s),
            quad(lambda u: 2 * (2 - u * u) * np.exp(-u * u), 0, 2**0.5),
        ),
        (lambda t, s: (2 - s) / np.sqrt(t - s), quad(lambda u: 4 * np.exp(-u * u), 0, 2**0.5)),
    ],
    ids=["largest over the past", "largest over the future"],
)
def test_norm_of_a_kernel_that_is_no_convolution(f, norm):
    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), memory=Memory(kernels.Kernel(f), ode.mass()))
    assert evodg.check(problem, TIMES, rho=1).kernel_norm == pytest.approx(norm[0], rel=1e-7)


def test_gamma_of_diffusion_is_the_first_eigenvalue():
    rod = Scalar(2000)
    problem = evodg.Problem(M1=rod.stiffness(), bcs=evodg.Dirichlet(rod.space))
    assert evodg.check(problem, TIMES).gamma == pytest.approx(np.pi**2, rel=1e-6)
    free = evodg.check(dataclasses.replace(problem, bcs=()), TIMES)
    assert free.gamma == 0 and free.smallest_rho is None and not free.well_posed


def coupled(wave, matrix, units):
    """The form of a 2 × 2 matrix, for fields in these units."""
    factors = fem.Constant(wave.mesh, np.outer(units, units) * matrix)
    U, V = ufl.TrialFunction(wave.space), ufl.TestFunction(wave.space)
    return ufl.inner(factors * U, V) * ufl.dx


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e3, 1e3), (1e12, 1e-12), (1e-9, 3e5)])
def test_signs_and_symmetry_are_judged_in_any_units(units):
    wave, square = Wave(7), np.outer([1, 0.8], [1, 0.8])

    def report(**matrices):
        forms = {name: coupled(wave, np.array(m), units) for name, m in matrices.items()}
        return evodg.check(evodg.Problem(**forms), [0, 1])

    singular = report(M0=square)
    assert singular.m0_nonnegative and singular.gamma == 0 and not singular.well_posed
    assert not report(M0=square - 1e-9 * np.eye(2)).m0_nonnegative
    assert not report(M0=[[1, 1e-6], [1e-6, 0]]).m0_nonnegative
    assert not report(M0=[[1, 1e-6], [0, 1]]).m0_symmetric
    assert report(M0=square, A=[[0, 1], [-1, 0]]).a_skew
    assert not report(M0=square, A=[[0, 1], [-1, 1e-6]]).a_skew

    regular = report(M0=square, M1=np.eye(2))
    (a, b), (_, c) = np.outer(units, units) * (square + np.eye(2))
    largest = (a + c + np.hypot(a - c, 2 * b)) / 2
    assert regular.well_posed
    assert regular.gamma == pytest.approx((a * c - b * b) / largest, rel=1e-7, abs=0)


def test_what_lies_outside_the_theorem_is_named():
    wave, rod = Wave(), Scalar(4)
    cases = {
        "not non-negative": wave.problem(M0=wave.mass(1e10, -1e-10), memory=[]),
        "not symmetric": wave.problem(M0=wave.mass() + wave.A, memory=[]),
        "not skew": wave.problem(A=wave.A + wave.mass(0, 1e-6), memory=[]),
        "under a time derivative": evodg.Problem(M1=rod.mass(), memory=rod.caputo(0.5)),
        "stiffness form": evodg.Problem(memory=Memory(kernels.PowerLaw(0.5), rod.stiffness())),
    }
    for reason, problem in cases.items():
        report = evodg.check(problem, TIMES)
        assert reason in " ".join(report.outside) and "Outside the theorem" in str(report)
        assert not report.well_posed and report.stability_bound == np.inf


@settings(max_examples=10)
@given(st.floats(0, 0.9), st.floats(-2, 2), st.floats(0, 1), st.floats(1.1, 3), st.integers(0, 2))
def test_solutions_obey_the_stability_bound(a, weight, m0, excess, q):
    wave = Wave()
    memory = [Memory((weight or 1) * kernels.PowerLaw(a), wave.mass())]
    problem = wave.problem(M0=wave.mass(1, 1 + m0), memory=memory, initial=None)
    rho = 0.1 + excess * evodg.check(problem, TIMES).smallest_rho
    times = np.linspace(0, min(2, 8 / rho), 33)
    bound = evodg.check(problem, times, q=q, rho=rho).stability_bound
    solution = evodg.solve(problem, times, q=q, rho=rho, keep="all")
    size = error_norms(solution, [lambda t, x: 0 * x[0]] * 2).weighted
    load = quad(lambda t: np.sin(3 * t) ** 2 * np.exp(-2 * rho * t), 0, times[-1])[0] ** 0.5
    assert 0 < size <= bound * load < np.inf


@pytest.mark.parametrize("derivative", [None, "riemann-liouville"])
def test_weighted_and_unweighted_forms_converge_to_one_solution(derivative):
    wave, rho, gaps = Wave(), 1.5, []
    smooth = kernels.Kernel(lambda t, s: t * s)
    problem = wave.problem(
        memory=[
            Memory(kernels.Prony([2], [1]), wave.mass(1, 0), derivative),
            Memory(smooth, wave.mass()),
        ],
        bcs=[evodg.Dirichlet(wave.space.sub(0), value=1)],
        initial=[1, None],
    )
    for steps in (32, 64):
        times = np.linspace(0, 1, steps + 1)
        weighted = evodg.solve(problem, times, q=2, rho=rho).final.x.array
        plain = evodg.solve(unweighted(problem, rho), times, q=2).final.x.array
        gaps.append(np.abs(weighted - np.exp(rho) * plain).max())
    assert gaps[1] < min(gaps[0] / 8, 1e-5)


def test_a_caputo_term_with_an_initial_value_has_no_unweighted_form():
    ode = Scalar()
    with pytest.raises(evodg.EvodgError, match="Caputo"):
        unweighted(evodg.Problem(memory=ode.caputo(0.5), initial=1), 1.0)
