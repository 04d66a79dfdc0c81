"""A Signal stands wherever the time may, and a time that became a number is reported."""

import gc
import math
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import mpirun
from scipy import interpolate
from small_problems import Scalar

import evodg
from evodg import Dirichlet, PointSource, Problem, Signal
from evodg.errors import CheckpointError, InputError

ode = Scalar()
t, V, load = ode.time, ode.space, ode.p * ufl.dx
SAMPLES = np.linspace(0, 1, 2001)
COSINE = interpolate.CubicSpline(SAMPLES, np.cos(3 * SAMPLES))
TIMES = np.linspace(0, 1, 9)


def in_each_place(g):
    """Problems with the signal g, each with its solution if g = cos 3t."""
    ends = [PointSource(V, x, g / 2) for x in (0, 1)]
    return {
        "load": ({"F": g * load}, lambda t: np.sin(3 * t) / 3),
        "source": ({"sources": ends}, lambda t: np.sin(3 * t) / 3),
        "coefficient": (
            {"M1": g * ode.u * ode.p * ufl.dx, "initial": g},
            lambda t: np.exp(-np.sin(3 * t) / 3),
        ),
        "boundary": ({"bcs": Dirichlet(V, value=g), "initial": 1}, lambda t: np.cos(3 * t)),
        "DOLFINx's boundary": (
            {"bcs": fem.dirichletbc(g, np.arange(2, dtype=np.int32), V), "initial": 1},
            lambda t: np.cos(3 * t),
        ),
        "callable": (
            {"bcs": Dirichlet(V, value=lambda x: float(g) + 0 * x[0]), "initial": 1},
            lambda t: np.cos(3 * t),
        ),
    }


PLACES = list(in_each_place(t))


def largest_error(place, times, q):
    terms, exact = in_each_place(Signal(t, COSINE))[place]
    problem = Problem(M0=ode.mass(), time=t, **terms)
    return max(
        abs(slab.values(s) - exact(s)).max()
        for slab in evodg.march(problem, times, q=q)
        for s in np.linspace(slab.start, slab.end, 5)
    )


@pytest.mark.parametrize(("place", "q"), [*zip(PLACES, [3, 0, 2, 1, 0, 1], strict=True)])
def test_samples_give_the_full_order(place, q, caplog):
    coarse, fine = (largest_error(place, np.linspace(0, 1, n + 1), q) for n in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(q + 1, abs=0.1)
    assert not caplog.text


@pytest.mark.parametrize("place", PLACES[:4])
def test_adaptive_steps_follow_a_signal(place):
    assert largest_error(place, evodg.Adaptive(1, 1e-7, max_step=0.5), 3) < 3e-7


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: math.nan if s > 0.5 else 1, r"test_signals.py, line \d+\) is nan at t = 0\.5"),
        (lambda s: math.sqrt(0.5 - s), r"failed at t = 0\.5\d+: ValueError"),
        (lambda s: np.ma.masked_less([1.0, -999.0], 0)[int(s > 0.5)], r"is nan at t = 0\.5"),
        (interpolate.BarycentricInterpolator(TIMES / 2, TIMES), "samples from t = 0 to 0.5, but"),
        (lambda s: [s, s], "one real number"),
        (lambda s: 1j, "one real number"),
        (interpolate.CubicSpline(TIMES / 2, TIMES), "samples from t = 0 to 0.5, but"),
        (interpolate.make_interp_spline(TIMES / 2, TIMES), "samples from t = 0 to 0.5, but"),
        (interpolate.UnivariateSpline(TIMES / 2, TIMES), "samples from t = 0 to 0.5, but"),
        (interpolate.interp1d(TIMES + 0.5, TIMES), "samples from t = 0.5 to 1.5, but"),
    ],
)
def test_a_failing_signal_is_named(place, function, message):
    terms, _ = in_each_place(Signal(t, function))[place]
    with pytest.raises(InputError, match=message):
        evodg.solve(Problem(M0=ode.mass(), time=t, **terms), TIMES)


@pytest.mark.parametrize(
    ("function", "integral"),
    [
        (interpolate.CubicSpline([0, 0.2, 0.5], [1, 1, 1], bc_type="periodic"), 1),
        (interpolate.interp1d([0, 0.5], [1, 1], bounds_error=False, fill_value=0), 0.5),
        (interpolate.interp1d([1e-15, 1 - 1e-15], [0, 1]), 0.5),
        (lambda s: s**2 + float(t), 5 / 6),
    ],
)
def test_what_holds_beyond_the_samples_may_be_given(function, integral):
    unused = Signal(t, lambda s: 1 / 0)
    solution = evodg.solve(Problem(M0=ode.mass(), F=Signal(t, function) * load), TIMES, q=2)
    np.testing.assert_allclose(solution.final.x.array, integral)
    with pytest.raises(InputError, match="ZeroDivisionError"):
        float(unused)


def test_samples_may_fall_short_by_rounding_but_not_by_a_gap():
    single = np.linspace(0, 0.7, 8, dtype=np.float32)
    assert Signal(t, interpolate.CubicSpline(single, single))(0.7) == pytest.approx(0.7)
    decades = np.geomspace(1e-10, 1, 41)
    with pytest.raises(InputError, match="samples from t = 1e-10"):
        Signal(t, interpolate.PchipInterpolator(decades, decades**-0.9))(1e-12)


def test_a_value_in_the_place_of_the_facets_is_refused():
    for value in (Signal(t, np.cos), 2 * t, fem.Function(V)):
        with pytest.raises(InputError, match="goes in value="):
            Dirichlet(V, value)


def test_a_signal_may_be_called():
    g = Signal(t, math.cos)
    assert g(t) is g and g("+") == ufl.classes.PositiveRestricted(g)
    np.testing.assert_allclose(g(TIMES), np.cos(TIMES))
    with pytest.raises(InputError, match="shifts"):
        g(t - 1)


def test_a_signal_lives_as_long_as_something_needs_it():
    compiled, passing = fem.form(Signal(t, np.cos) * load), Signal(t, np.sin)
    evodg.solve(Problem(M0=ode.mass(), F=passing * load), [0, 1])
    passing = weakref.ref(passing)
    gc.collect()
    t.value = 0.3
    assert fem.assemble_vector(compiled).array.sum() == pytest.approx(np.cos(0.3))
    assert passing() is None


def test_signals_in_functionals_and_exact_solutions():
    problem = Problem(M0=ode.mass(), F=Signal(t, lambda s: 2 * s) * load, time=t)
    probes = evodg.Probes(functionals={"work": Signal(t, np.cos) * load}, times=[0, 0.3, 1])
    solution = evodg.solve(problem, TIMES, q=2, probes=probes, keep="all")
    np.testing.assert_allclose(probes["work"], probes.times**2 * np.cos(probes.times))
    errors = evodg.analysis.error_norms(solution, Signal(t, lambda s: s**2 + s))
    assert errors == pytest.approx((1, 3**-0.5))


@pytest.mark.parametrize("place", PLACES[:4])
def test_a_checkpoint_notices_one_changed_sample(place, tmp_path):
    def solve(values, times, **options):
        terms, _ = in_each_place(Signal(t, interpolate.interp1d(SAMPLES, values)))[place]
        return evodg.solve(Problem(M0=ode.mass(), time=t, **terms), times, **options)

    values, path = np.cos(SAMPLES), tmp_path / "run.ckpt"
    solve(values, TIMES[:5], checkpoint=path)
    with pytest.raises(CheckpointError, match="a Signal"):
        solve(values + np.eye(1, len(SAMPLES), 700)[0], TIMES, checkpoint=path)
    resumed = solve(values, TIMES, checkpoint=path)
    assert resumed.stats.resumed_at == 0.5
    np.testing.assert_allclose(resumed.final.x.array, solve(values, TIMES).final.x.array, 1e-13)


def test_a_checkpoint_notices_a_short_pulse_of_a_source(tmp_path):
    def solve(height):
        source = PointSource(V, 0.3, ufl.conditional(abs(t - 0.75) < 0.001, height, 0))
        problem = Problem(M0=ode.mass(), sources=source, time=t)
        return evodg.solve(problem, TIMES, checkpoint=tmp_path / "run.ckpt")

    solve(1)
    with pytest.raises(CheckpointError, match="amplitudes of the sources"):
        solve(2)


def test_the_unweighted_form_keeps_sources_signals_and_pins():
    g = Signal(t, COSINE)
    pin, source = Dirichlet(V, value=g, points=[0]), PointSource(V, 0.7, g)
    problem = Problem(M0=ode.mass(), bcs=pin, sources=source, initial=1)
    plain = evodg.solve(evodg.analysis.unweighted(problem, 2), TIMES, q=4).final.x.array
    np.testing.assert_allclose(np.exp(2) * plain, evodg.solve(problem, TIMES, q=4).final.x.array)
    moving = Dirichlet(V, value=lambda x: g.value + x[0])
    with pytest.raises(InputError, match="reads the time"):
        evodg.analysis.unweighted(Problem(M0=ode.mass(), bcs=moving, time=t), 2)


@pytest.mark.parametrize(
    "freeze",
    [
        lambda: np.interp(t, SAMPLES, 1 + SAMPLES),
        lambda: COSINE(t / 2).item(),
        lambda: math.cos(2 * t),
        lambda: np.cos(t.value),
        lambda: math.exp(Signal(t, np.cos)),
    ],
)
def test_a_frozen_time_is_reported_beside_a_proper_one(freeze, caplog):
    t.value = 0
    Problem(M0=ode.mass(), F=(freeze() + t) * load, time=t)
    assert f"test_signals.py, line {freeze.__code__.co_firstlineno}: lambda" in caplog.text
    assert "evodg.Signal" in caplog.text


def test_a_time_that_is_frozen_after_the_problem_is_stated(caplog):
    problem = Problem(M0=ode.mass(), F=t * load, time=t)
    evodg.solve(problem, TIMES, probes=evodg.Probes(functionals={"f": (float(t) * 0 + 1) * load}))
    assert "plain number" in caplog.text


def test_a_time_that_is_frozen_inside_a_functional(caplog):
    probes = evodg.Probes(functionals={"f": lambda u: (float(t) * 0 + 1) * u * ufl.dx})
    evodg.solve(Problem(M0=ode.mass(), F=t * load, time=t), TIMES, probes=probes)
    assert caplog.text.count("plain number") == 1


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("place", ["load", "boundary", "DOLFINx's boundary", "Constant"])
def test_a_time_that_is_frozen_into_a_coefficient(place, is_late, caplog):
    f, c = fem.Function(V), fem.Constant(V.mesh, 1.0)
    terms = {
        "load": {"F": f * ode.p * ufl.dx},
        "boundary": {"bcs": Dirichlet(V, value=2 * f)},
        "DOLFINx's boundary": {"bcs": fem.dirichletbc(f, np.arange(2, dtype=np.int32))},
        "Constant": {"F": c * load},
    }[place]

    def freeze():
        if place == "Constant":
            c.value = math.cos(t)
        else:
            f.interpolate(lambda x: math.cos(t) + x[0])

    if not is_late:
        freeze()
    problem = Problem(M0=ode.mass(), sources=PointSource(V, 0.5, t), time=t, **terms)
    if is_late:
        freeze()
    evodg.solve(problem, [0, 1])
    assert caplog.text.count("plain number") == 1


def test_a_print_on_its_line_does_not_hide_a_frozen_time(caplog):
    F = (math.cos(t) + t) * load; print(F)  # noqa: E702  # fmt: skip
    Problem(M0=ode.mass(), F=F, time=t)
    assert "plain number" in caplog.text


def test_a_convergence_study_that_reads_the_time_passes_in_silence(caplog):
    def exact(x):
        return np.exp(t.value) + 0 * x[0]

    initial, final = fem.Function(V), fem.Function(V)
    for q in (2, 3):
        t.value = 0
        initial.interpolate(exact)
        problem = Problem(M0=ode.mass(), F=Signal(t, lambda _: math.exp(t)) * load, initial=initial)
        solution = evodg.solve(problem, TIMES + float(t), q=q)
        final.interpolate(exact)
        np.testing.assert_allclose(solution.final.x.array, final.x.array, rtol=1e-8)
        expected = math.exp(t)
        np.testing.assert_allclose(evodg.solve(problem, TIMES, q=q).final.x.array, expected, 1e-8)
    assert not caplog.text


def test_a_constant_that_the_loop_steps_is_no_forgotten_time(caplog):
    time = fem.Constant(V.mesh, 0.0)
    for slab in evodg.march(Problem(M0=ode.mass(), F=time * load), [0, 1, 2]):
        time.value = slab.end
    np.testing.assert_allclose(slab.stages[-1], 1)
    assert not caplog.text


def test_a_time_that_is_unused_or_undeclared_is_reported(caplog):
    Problem(M0=ode.mass(), F=load, time=t)
    assert "occurs in no form" in caplog.text
    t.value = 0
    Problem(M0=ode.mass(), F=t * load)
    assert "time=t" in caplog.text


def test_proper_uses_of_the_value_of_time_pass_in_silence(caplog):
    t.value[...] = 0
    print("Starting at", float(t))
    moving, seen = Dirichlet(V, value=lambda x: math.sin(t) + t.value * x[0]), []
    for _ in range(2):
        for slab in evodg.march(Problem(M0=ode.mass(), bcs=moving, time=t), TIMES):
            seen.append(float(t) - slab.end)
        np.testing.assert_allclose(slab.stages[-1], math.sin(1) + V.mesh.geometry.x[:, 0])
    assert not any(seen) and not caplog.text


def test_it_is_seen_also_where_dolfinx_is_imported_first():
    script = (
        "from mpi4py import MPI; from dolfinx import fem; import evodg, math, ufl\n"
        "from small_problems import Scalar; ode = Scalar(); t = ode.time\n"
        "F = (t + math.cos(t)) * ode.p * ufl.dx; evodg.Problem(M0=ode.mass(), F=F, time=t)"
    )
    assert "plain number" in mpirun(1, "-c", script)
