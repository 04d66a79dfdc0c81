"""Adaptive steps, against exact solutions. The error is the largest over all times."""

import numpy as np
import pytest
from small_problems import Scalar

import evodg
from evodg import Adaptive, kernels

TOLERANCES = [(1e-3, 1), (1e-5, 2), (1e-8, 3)]


def largest_error(solution, exact):
    return max(
        np.abs(slab.values(t) - exact(t)).max()
        for slab in solution.slabs
        for t in slab.start + (slab.end - slab.start) * np.array([1e-3, 0.4, 1])
    )


def subdiffusion(cells=16):
    """D^½ u = u'', and the exact solution of its discretisation in space."""
    rod, angle = Scalar(cells), np.pi / cells
    rate = 6 * cells**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    mode = np.sin(np.pi * rod.space.tabulate_dof_coordinates()[:, 0])
    problem = evodg.Problem(
        M1=rod.stiffness(),
        memory=rod.caputo(0.5),
        bcs=evodg.Dirichlet(rod.space),
        initial=lambda x: np.sin(np.pi * x[0]),
    )
    return problem, lambda t: kernels.MittagLeffler(0.5, rate**-2)(t, 0) * mode


@pytest.mark.parametrize(("tol", "q"), TOLERANCES)
@pytest.mark.parametrize("alpha", [0.25, 0.9])
def test_fractional_relaxation(alpha, tol, q):
    ode, exact = Scalar(), kernels.MittagLeffler(alpha, 7 ** (-1 / alpha))
    problem = evodg.Problem(M1=ode.mass(7), memory=ode.caputo(alpha), initial=1)
    solution = evodg.solve(problem, Adaptive(1, tol=tol), q=q, keep="all")
    assert tol / 100 < largest_error(solution, lambda t: exact(t, 0)) < 10 * tol
    assert solution.times[-1] == 1


@pytest.mark.parametrize(("tol", "q"), TOLERANCES)
def test_subdiffusion(tol, q):
    problem, exact = subdiffusion()
    solution = evodg.solve(problem, Adaptive(1, tol=tol), q=q, keep="all")
    assert largest_error(solution, exact) < 10 * tol


def test_subdiffusion_needs_under_a_tenth_of_the_uniform_steps():
    problem, exact = subdiffusion()
    solution = evodg.solve(problem, Adaptive(1, tol=1e-6), q=2, keep="all")
    assert largest_error(solution, exact) < 1e-6
    # The first of ten times as many uniform steps is already far off.
    first = evodg.solve(problem, [0, 0.1 / solution.stats.steps], q=2, keep="all")
    assert largest_error(first, exact) > 1e-3


@pytest.mark.parametrize(("tol", "q"), TOLERANCES)
@pytest.mark.parametrize("breakpoints", [(), (0.37,)])
def test_a_switched_load(breakpoints, tol, q):
    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), M1=ode.mass(), F=ode.switch(0.37, 1, 0), time=ode.time)
    solution = evodg.solve(problem, Adaptive(1, tol, breakpoints), q=q, keep="all")

    def exact(t):
        return (1 - np.exp(-min(t, 0.37))) * np.exp(min(0.37 - t, 0))

    assert largest_error(solution, exact) < 10 * tol
    assert set(breakpoints) <= set(solution.times)


def test_a_cusp_too_sharp_for_double_precision_is_passed_with_a_warning(caplog):
    ode, relaxation = Scalar(), kernels.MittagLeffler(0.4, 1.0)
    problem = evodg.Problem(
        M1=ode.mass(), memory=ode.caputo(0.4), F=ode.switch(0.37, 0, 1), time=ode.time
    )
    solution = evodg.solve(problem, Adaptive(1, tol=1e-7), q=3)
    np.testing.assert_allclose(solution.final.x.array, 1 - relaxation(1, 0.37), atol=1e-7)
    assert caplog.text.count("tol is not met") == 1


def test_a_thin_layer_in_the_memory_is_seen():
    """u' + ∫ exp(−r/ε)/ε u ds = 0 lags behind exp(−t) by about ε."""
    ode, epsilon = Scalar(), 1e-5
    memory = evodg.Memory(kernels.Prony([1 / epsilon], [epsilon]), ode.mass())
    solution = evodg.solve(
        evodg.Problem(M0=ode.mass(), memory=memory, initial=1), Adaptive(1, 1e-8), q=4
    )
    fast, slow = sorted(np.roots([epsilon, 1, 1]))
    np.testing.assert_allclose(
        solution.final.x.array, fast / (fast - slow) * np.exp(slow), atol=1e-7
    )


def test_a_jump_needs_a_breakpoint_and_else_gives_its_time():
    ode = Scalar()
    problem = evodg.Problem(M1=ode.mass(), F=ode.switch(0.37, 1, 2), time=ode.time)
    solution = evodg.solve(problem, Adaptive(1, breakpoints=[0.37]), keep="all")
    assert largest_error(solution, lambda t: 1 + (t > 0.37)) < 1e-12
    assert solution.stats.rejected_steps == 0
    with pytest.raises(evodg.EvodgError, match=r"collapsed .* at t = 0\.3(7|69999).*breakpoints"):
        evodg.solve(problem, Adaptive(1))


def test_rejected_steps_leave_no_trace():
    problem, _ = subdiffusion()
    adaptive = evodg.solve(problem, Adaptive(1, tol=1e-4), q=2)
    replayed = evodg.solve(problem, adaptive.times, q=2, history="direct")
    assert adaptive.stats.rejected_steps > 0
    np.testing.assert_allclose(adaptive.final.x.array, replayed.final.x.array, atol=1e-11)


def test_the_step_changes_rarely():
    ode = Scalar()
    spring = evodg.Memory(400 * kernels.PowerLaw(0), ode.mass())
    problem = evodg.Problem(M0=ode.mass(), memory=spring, initial=1)
    solution = evodg.solve(problem, Adaptive(4, tol=1e-5), q=3, solver="block")
    np.testing.assert_allclose(solution.final.x.array, np.cos(80), atol=1e-4)
    assert solution.stats.factorisations < solution.stats.steps / 10


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"T": -1}, "T"),
        ({"T": 1, "tol": 0}, "tol"),
        ({"T": 1, "breakpoints": [2]}, "breakpoints"),
        ({"T": 1, "start": 1}, "T must be a finite number > 1"),
        ({"T": 3, "start": 2, "breakpoints": [1]}, "breakpoints"),
        ({"T": 1, "atol": 1e-9}, "atol must map names"),
        ({"T": 1, "atol": {"u": -1}}, r"atol\['u'\]"),
    ],
)
def test_wrong_requests_are_refused(arguments, name):
    with pytest.raises(evodg.EvodgError, match=name):
        Adaptive(**arguments)
