import numpy as np
import pytest
import ufl
from dolfinx import fem
from small_problems import Scalar
from ufl import dS, ds, dx

import evodg
from evodg.spatial.loads.amplitudes import Amplitudes
from evodg.spatial.loads.load import Load

rod = Scalar(cells=3)
t, p, (x,), c = rod.time, rod.p, ufl.SpatialCoordinate(rod.mesh), rod.constant(2)
TIMES = np.array([0, 0.1, 0.4, 0.5, 0.9])
slow, fast = evodg.Signal(t, np.cos), evodg.Signal(t, lambda s: np.sin(9 * s))
pair = fem.Constant(rod.mesh, (2.0, -1.0))
# Each with how often it is assembled.
LOADS = {
    "steady": (c * x * p * dx, 1),
    "product": (-ufl.sin(c * t) * ufl.exp(x) * ufl.erf(t) ** 1.5 * p * dx, 1),
    "cancelling": ((ufl.sin(5 * t + 0.3) - np.sin(0.3)) * p * dx, 1),
    "switch": (ufl.conditional(ufl.And(t > 0.2, t <= 0.5), c * x, 1 / (1 + t)) * p * dx, 2),
    "overflowing pulse": (x / ufl.cosh(3000 * (t - 0.5)) * p * dx, 1),
    "one factor twice": (slow * p * dx + slow * x * p("+") * dS, 1),
    "sum": ((slow * x + fast * c) * p * dx - x * p * ds, 3),
    "vector": (ufl.inner(ufl.as_vector([slow * pair[1], x]), pair * p) * dx, 2),
    "region": (ufl.conditional(x < 0.5, fast, 0) * p * dx, 1),
    "travelling": (ufl.cos(fast - x) * p * dx, 5),
    "infinite behind a switch": (ufl.conditional(t > 1, x / rod.constant(0), t) * p * dx, 2 + 5),
}


@pytest.mark.parametrize("name", LOADS)
def test_a_load_is_that_of_dolfinx_however_it_is_reused(name, monkeypatch):
    form, expected_count = LOADS[name]
    compiled, plain, calls = fem.form(form), fem.assemble_vector, []
    monkeypatch.setattr(fem, "assemble_vector", lambda *given: calls.append(plain(*given)))
    load = Load(evodg.Problem(M0=rod.mass(), F=form, time=t), form)
    for c.value in (2, 3):
        found = load(TIMES)
        assert c.value == 3 or len(calls) == expected_count
        for t.value, row in zip(TIMES, found, strict=True):
            np.testing.assert_allclose(row, plain(compiled).array, rtol=1e-13, atol=1e-16)


def test_amplitudes_are_what_compiled_code_gives():
    s = t + 0.05
    unary = ufl.sqrt, ufl.exp, ufl.ln, ufl.erf, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh
    scalars = [f(s) for f in (*unary, ufl.tanh, ufl.asin, ufl.acos, ufl.atan, ufl.sign)]
    scalars += [f(s, c / 7) for f in (ufl.atan2, ufl.min_value, ufl.max_value)]
    scalars += [ufl.conditional(f(t, 0.4), 1, s) for f in (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.ne)]
    scalars += [ufl.conditional(ufl.Not(ufl.Or(t < 0.2, ufl.eq(t, 0.5))), pair, s * pair)[1]]
    scalars += [abs(s - 0.5) ** s, ufl.bessel_J(1, s), ufl.bessel_Y(0, s), ufl.dot(pair, s * pair)]
    compiled = fem.Expression(ufl.as_vector(scalars), np.zeros((1, 1)), comm=rod.mesh.comm)
    found = Amplitudes(scalars, t)(TIMES)
    for t.value, row in zip(TIMES, found, strict=True):
        expected = compiled.eval(rod.mesh, np.zeros(1, dtype=np.int32)).ravel()
        np.testing.assert_allclose(row, expected, rtol=1e-13)
