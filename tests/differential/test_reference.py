"""The reference against exact solutions, and the comparison against planted errors."""

from dataclasses import replace
from random import Random

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
import ufl
from differential import reference
from differential.cases import draw
from differential.coefficients import draw_units
from differential.comparison import Run, sample, verdict, worst_error
from differential.convolution import Weights
from differential.families import FAMILIES
from differential.problems import build
from dolfinx import fem, mesh
from scipy.special import erfcx, gamma

import evodg
from evodg import kernels
from evodg.errors import KernelError, SolverError
from evodg.temporal.radau import radau

SHORT_LATE_STEPS = np.concatenate([[0, 0.1, 0.5], 0.5 + np.geomspace(1e-11, 0.5, 7)])


class Line:
    """P1 on (0, 1), with one mass form and one load Σ c t^e (1 + x) for all tests."""

    def __init__(self):
        self.mesh = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        self.space = fem.functionspace(self.mesh, ("P", 1))
        self.time = fem.Constant(self.mesh, 0.0)
        self.shape = fem.Function(self.space)
        self.shape.interpolate(lambda x: 1 + x[0])
        self.test = ufl.TestFunction(self.space)
        self.mass = ufl.TrialFunction(self.space) * self.test * ufl.dx

    def error(self, exact, times, q, powers, rho=0.0, start=0.0, **operators):
        """At the ends of the slabs, for the solution exact(t) (1 + x)."""
        terms = np.array([*powers.items(), *[(0, 0)] * (4 - len(powers))], dtype=float)
        c, initial = fem.Constant(self.mesh, terms), fem.Function(self.space)
        load = sum(c[k, 1] * self.time ** c[k, 0] for k in range(4)) * self.shape * self.test
        initial.x.array[:] = start * self.shape.x.array
        problem = evodg.Problem(F=load * ufl.dx, time=self.time, initial=initial, **operators)
        ends = reference.solve(problem, times, q, rho).stages[:, -1]
        return np.abs(ends - np.outer(exact(times[1:]), self.shape.x.array)).max(axis=1)


@pytest.mark.parametrize("rho", [0, 2])
def test_a_polynomial_is_exact_with_singular_memory_and_moving_boundary_values(rho):
    line = Line()
    errors = line.error(
        np.square,
        SHORT_LATE_STEPS,
        q=2,
        rho=rho,
        powers={1: 2, 3: 1, 2.3: 2 / gamma(3.3)},
        M0=line.mass,
        M1=line.time * line.mass,
        memory=[evodg.Memory(kernels.Fractional(0.3), line.mass)],
        bcs=[evodg.Dirichlet(line.space, lambda x: x[0] < 1e-9, line.time**2 * line.shape)],
    )
    assert errors.max() < 1e-13


@pytest.mark.parametrize(
    "kernel, derivative, powers, exact",
    [
        (kernels.Prony([1], [1]), "riemann-liouville", {0: 1}, lambda t: 1 + t),
        (kernels.Prony([1], [1]), "caputo", {0: 1}, lambda t: 4 + t),
        (kernels.Kernel(lambda t, s: 1 + t * s), "caputo", {0: 1, 2: 1.5}, lambda t: 4 + 0 * t),
    ],
)
def test_derivatives_of_memory_keep_their_digits_on_short_late_steps(
    kernel, derivative, powers, exact
):
    line = Line()
    memory = [evodg.Memory(kernel, line.mass, derivative)]
    errors = line.error(exact, SHORT_LATE_STEPS, 3, powers, start=3.0, memory=memory)
    # Only in extended precision does a kernel of two variables change over 1e-11.
    assert errors.max() < (1e-12 if kernel.is_convolution else 1e-7)


def test_fractional_relaxation_converges_with_order_q_plus_one():
    line = Line()
    memory = [evodg.Memory(kernels.Fractional(0.5), line.mass, "caputo")]
    coarse, fine = (
        line.error(lambda t: erfcx(t**0.5), times, 2, {}, start=1, A=line.mass, memory=memory)[-1]
        for times in (evodg.graded(1, 20, 6), evodg.graded(1, 40, 6))
    )
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("offset", [1e-12, 1e-4, 0.3])
def test_the_change_of_a_singular_history_agrees_with_mpmath(offset):
    grid, nodes = np.array([0, 0.5, 0.75]), np.tile(radau(2).nodes, (2, 1))
    squares = (grid[:-1, None] + np.diff(grid)[:, None] * nodes) ** 2
    change = np.sum(Weights(kernels.PowerLaw(0.25), grid, nodes).change(offset) * squares)

    def history(t):
        return t**2.75 * mpmath.betainc(3, 0.75, 0, 0.75 / t)

    with mpmath.workdps(40):
        start = mpmath.mpf(0.75)
        assert abs(change / float(history(start + offset) - history(start)) - 1) < 1e-12


def test_units_change_the_numbers_of_a_case_but_not_its_solution():
    def fields_without_units(kind):
        units = draw_units(Random(0), kind, FAMILIES[case.family].si)
        problem, times, options = build(replace(case, units=units), MPI.COMM_SELF)
        values = sample(problem.space, reference.solve(problem, times, **options).stages)
        return [field / unit for field, unit in zip(values, units.fields, strict=True)]

    case = draw(6)
    plain = fields_without_units("plain")
    for kind in ("SI", "extreme"):
        assert worst_error(fields_without_units(kind), plain) < 1e-10


def test_a_large_field_does_not_hide_a_small_one():
    truth = [np.array([1e20, 0]), np.array([1e-20, 0])]
    assert worst_error([truth[0], truth[1] + 1e-27], truth) == pytest.approx(1e-7)


@pytest.mark.parametrize(
    "solver, messages, raised, error, expected",
    [
        ("auto", [], None, 1e-9, "agreed"),
        ("auto", [], None, np.nan, "FAILED"),
        ("auto", ["slow"], None, 1e-7, "FAILED"),
        ("auto", ["is ill-conditioned"], None, 1e-7, "said so"),
        ("auto", ["is ill-conditioned"], SolverError(), np.nan, "said so"),
        ("auto", ["is singular"], SolverError(), np.nan, "FAILED"),
        ("iterative", ["did not converge"], SolverError(), np.nan, "refused"),
        ("decoupled", ["did not converge"], SolverError(), np.nan, "FAILED"),
        ("iterative", ["overflows"], KernelError(), np.nan, "FAILED"),
        ("iterative", [], None, 1e-7, "FAILED"),
    ],
)
def test_only_agreement_or_an_admission_passes(solver, messages, raised, error, expected):
    assert verdict(solver, Run(None, None, messages, raised), error) == expected
