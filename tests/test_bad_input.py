"""Bad input gets an EvodgError that names the argument, before any work is lost."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from small_problems import Scalar, Wave
from ufl import dx

import evodg
from evodg import Dirichlet, Memory, PointSource, Signal, kernels

wave, other = Wave(), Scalar()
u, p, t, first = wave.u, wave.p, wave.time, wave.space.sub(0)
KERNEL = kernels.PowerLaw(0.5)
TAGS = mesh.meshtags(wave.mesh, 1, np.arange(4, dtype=np.int32), np.ones(4, dtype=np.int32))

PROBLEMS = [
    (lambda: {"M0": p * dx}, "M0 must be a bilinear"),
    (lambda: {"M1": u * p}, "M1 .* no measure"),
    (lambda: {"M1": 3}, "M1 must be a bilinear"),
    (lambda: {"A": u * u * p * dx}, "A .* linear in every term"),
    (lambda: {"A": u * p * dx + p * dx}, "A .* linear in every term"),
    (lambda: {"F": u * p * dx}, "F must be a linear"),
    (lambda: {"F": u * dx}, "F must be a linear"),
    (lambda: {"M1": other.mass()}, "M1 .* another space"),
    (lambda: {"M0": (1 + t) * u * p * dx}, "M0 must not contain `time`"),
    (lambda: {"memory": [Memory(KERNEL, t * u * p * dx)]}, r"memory\[0\] .* into the kernel"),
    (lambda: {"memory": [KERNEL]}, "memory must be a list of evodg.Memory"),
    (lambda: {"memory": [Memory(np.exp, wave.mass())]}, "kernels.Convolution"),
    (lambda: {"memory": [Memory(KERNEL, wave.mass(), "Caputo")]}, "Did you mean 'caputo'"),
    (lambda: {"memory": [Memory(KERNEL, u * p * dx(2, subdomain_data=TAGS))]}, r"dx\(2\).*empty"),
    (lambda: {"memory": [Memory(KERNEL, u * p * dx(1))]}, "subdomain_data"),
    (lambda: {"memory": [Memory(kernels.Convolution(np.reciprocal), wave.mass())]}, r"memory\[0\]"),
    (lambda: {"M0": None, "A": None, "memory": []}, "at least one"),
    (lambda: {"time": 0.0}, "time must be"),
    (lambda: {"names": ["u"]}, "names must be 2"),
    (lambda: {"names": ["u", "u"]}, "different"),
    (lambda: {"bcs": [Dirichlet(other.space)]}, r"bcs\[0\] is not on the space"),
    (lambda: {"bcs": [Dirichlet(wave.space.sub(0).collapse()[0])]}, "collapsed"),
    (lambda: {"bcs": [Dirichlet(wave.space.sub(0), [])]}, "empty"),
    (lambda: {"bcs": [Dirichlet(wave.space.sub(0), [99])]}, "no facets"),
    (lambda: {"bcs": [Dirichlet(wave.space.sub(0), 1.0)]}, "value="),
    (lambda: {"bcs": [Dirichlet(wave.space.sub(0), value=np.nan)]}, r"bcs\[0\] is not finite"),
    (lambda: {"bcs": [Dirichlet(u)]}, "function space"),
    (lambda: {"bcs": [Dirichlet(first, value=lambda t: np.sin(t))]}, "x alone.*Signal"),
    (lambda: {"bcs": [Dirichlet(first, value=lambda x, t: t)]}, "missing.*x alone"),
    (lambda: {"bcs": [Dirichlet(first, [0.5])]}, "coordinates go in points="),
    (lambda: {"bcs": [Dirichlet(first, [0], points=[0])]}, "not both"),
    (lambda: {"bcs": [Dirichlet(first, points=[])]}, "points .* empty"),
    (lambda: {"bcs": [Dirichlet(first, points=[0.3])]}, r"no node.*\[0\.25\]"),
    (lambda: {"bcs": [Dirichlet(first, points=[0, 2])]}, r"point 1 of bcs\[0\].* outside"),
    (lambda: {"sources": [(0.5, 1)]}, "list of evodg.PointSource"),
    (lambda: {"sources": PointSource(p, 0.5, 1)}, "PointSource must be a function space"),
    (lambda: {"sources": PointSource(other.space, 0.5, 1)}, r"sources\[0\] is not on the space"),
    (lambda: {"sources": PointSource(first, 1.001, 1)}, r"sources\[0\] .* outside the mesh"),
    (lambda: {"sources": PointSource(first, "left", 1)}, "1 to 3 coordinates"),
    (lambda: {"sources": PointSource(first, [t], 1)}, "cannot move"),
    (lambda: {"sources": PointSource(first, 0.5, [1, 2])}, r"shape \(2,\), but"),
    (lambda: {"sources": PointSource(wave.space, 0.5, 1)}, "Name one field"),
    (lambda: {"sources": PointSource(first, 0.5, np.sin)}, "Wrap a function of time"),
    (lambda: {"sources": PointSource(first, 0.5, 1j)}, "no ComplexValue"),
    (lambda: {"sources": PointSource(first, 0.5, fem.Function(other.space))}, "no Function"),
    (lambda: {"sources": PointSource(first, 0.5, ufl.ln(-t))}, r"sources\[0\] is not finite"),
    (lambda: {"M0": Signal(t, np.exp) * u * p * dx}, "M0 must not .* a Signal"),
    (lambda: {"memory": Memory(KERNEL, Signal(t, np.exp) * u * p * dx)}, "a Signal. Move"),
    (lambda: {"F": Signal(fem.Constant(wave.mesh, 0.0), np.exp) * p * dx}, "another Constant"),
    (lambda: {"F": Signal(t - 1, np.exp) * p * dx}, "Put shifts into the function"),
    (lambda: {"F": Signal(t, ufl.sin(t)) * p * dx}, "without calling it"),
    (lambda: {"F": Signal(t, [0, 1]) * p * dx}, "CubicSpline"),
    (lambda: {"initial": [np.inf, 0]}, "initial .* not finite"),
    (lambda: {"initial": [lambda x: 1 / 0, 0]}, "initial failed: ZeroDivisionError"),
    (lambda: {"M1": wave.mass(np.nan)}, "M1 .* not finite"),
    (lambda: {"F": ufl.sin(3 * fem.Constant(wave.mesh, np.inf)) * p * dx}, "F is not finite"),
    (lambda: {"M0": wave.mass(1, 0), "A": None, "memory": []}, "singular"),
]


@pytest.mark.parametrize(("changes", "message"), PROBLEMS, ids=[m for _, m in PROBLEMS])
def test_wrong_problem(changes, message):
    with pytest.raises(evodg.EvodgError, match=message):
        evodg.solve(wave.problem(**changes()), [0, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": -1}, "q must be"),
        ({"q": 1.5}, "q must be"),
        ({"q": 13}, "from 0 to 12"),
        ({"rho": -1}, "rho must be"),
        ({"rho": 1000}, "limit is 100"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 1e-16, "history": "fast"}, "cannot reach tol"),
        ({"history": "quick"}, "history must be"),
        ({"solver": "lu"}, "solver must be"),
        ({"petsc_options": "-ksp_type gmres"}, "petsc_options must be"),
        ({"checkpoint_every": 0}, "checkpoint_every must be"),
        ({"checkpoint": True}, "checkpoint must be"),
    ],
)
def test_march_refuses_wrong_options_before_its_first_slab(options, message):
    with pytest.raises(evodg.EvodgError, match=message):
        evodg.march(wave.problem(), [0, 1], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "last"}, "keep must be"),
        ({"probes": [0.5]}, "evodg.Probes"),
        ({"output": "a.xdmf", "checkpoint": "a.h5"}, "same file"),
    ],
)
def test_wrong_options_of_solve(options, message):
    with pytest.raises(evodg.EvodgError, match=message):
        evodg.solve(wave.problem(), [0, 1], **options)


@pytest.mark.parametrize(
    ("options", "cure"), [({"history": "direct"}, 'history="fast"'), ({"keep": "all"}, "output=")]
)
def test_storage_beyond_the_machine_is_refused_with_the_estimate(options, cure):
    rod = Scalar(cells=200_000)
    problem = evodg.Problem(M0=rod.mass(), memory=[rod.caputo(0.5)])
    with pytest.raises(evodg.EvodgError, match=rf"14,901\.2 GiB.*{cure}"):
        evodg.solve(problem, np.linspace(0, 1, 10**6 + 1), q=9, **options)


def test_a_solution_that_blows_up_is_an_error():
    problem = evodg.Problem(M0=other.mass(), M1=other.mass(-1000), initial=1)
    with pytest.raises(evodg.EvodgError, match=r"t = 0\.7"), np.errstate(all="ignore"):
        evodg.solve(problem, np.linspace(0, 1, 1001), q=2)


def test_terms_without_effect_are_reported():
    with pytest.warns(UserWarning, match=r"memory\[0\] has no effect"):
        evodg.solve(wave.problem(memory=[Memory(KERNEL, wave.mass(0, 0))]), [0, 1])
