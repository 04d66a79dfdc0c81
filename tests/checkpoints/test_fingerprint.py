"""Any change to the statement of a problem is noticed, and mere rounding is not."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix import LagrangeVariant
from basix.ufl import element
from dolfinx import fem, mesh
from small_problems import Scalar
from ufl import ds, dx

import evodg
from evodg import Dirichlet, Memory, PointSource, Signal, kernels
from evodg.errors import CheckpointError

rod = Scalar(6)
u, p, t, V = rod.u, rod.p, rod.time, rod.space
CELLS = fem.functionspace(rod.mesh, ("DG", 0))
TIMES = np.linspace(0, 1, 5)


def function(space, values):
    made = fem.Function(space)
    made.x.array[:] = values
    return made


def pulse(height):
    """It covers the first stage of the second slab, and little else."""
    return ufl.conditional(abs(t - 1 / 3) < 1e-7, height, 0)


def tagged(cell):
    tags = mesh.meshtags(rod.mesh, 1, np.array([cell], np.int32), 1)
    return u * p * ufl.Measure("dx", subdomain_data=tags)(1)


def at_end(end):
    tags = mesh.meshtags(rod.mesh, 0, mesh.locate_entities(rod.mesh, 0, lambda x: x[0] == end), 1)
    return p * ufl.Measure("ds", subdomain_data=tags)(1)


def own_condition(value):
    return fem.dirichletbc(value, np.array([0], np.int32), *[V] * isinstance(value, fem.Constant))


# What the message must say, and the terms of the problem for the number 1 and for 2.
CHANGES = {
    "a Constant beside a penalty": (
        r"M1 and A, by a Constant \(then 1, now 2\)",
        lambda c: {"M1": rod.mass(c) + rod.constant(1e30) * u * p * ds},
    ),
    "the twelfth digit": ("M1", lambda c: {"M1": rod.mass(1 + 1e-12 * c)}),
    "an entry beside a penalty": (
        "by a Function",
        lambda c: {"M1": function(CELLS, [1e30, 1e30, c, 1e30, 1, 1]) * u * p * dx},
    ),
    "a coefficient under a penalty that is added to it": (
        "by a Function",
        lambda c: {"M1": function(CELLS, c + 1e12 * (np.arange(6) > 3)) * u * p * dx},
    ),
    "the larger of two numbers that are nearly alike": (
        "by a number",
        lambda c: {"F": ufl.conditional(t < 1e9, t - 1e9, 1e9 + 0.01 * c) * p * dx},
    ),
    "a pulse in a Python function": (
        "boundary values",
        lambda c: {"bcs": Dirichlet(V, None, lambda x: c * (0.3 < t.value < 0.35))},
    ),
    "two Constants exchanged": (
        "M1",
        lambda c: {"M1": rod.mass(c) + rod.constant(3 - c) * u * p * ds},
    ),
    "a tagged cell": ("M1", lambda c: {"M1": tagged(c)}),
    "a tagged facet": ("load F", lambda c: {"F": at_end(c - 1)}),
    "a pulse's Constant": (
        "boundary values",
        lambda c: {"bcs": Dirichlet(V, None, pulse(rod.constant(c)))},
    ),
    "a source's number": ("sources", lambda c: {"sources": PointSource(V, 0.3, pulse(1.5 * c))}),
    "a source's formula": (
        "sources",
        lambda c: {"sources": PointSource(V, 0.3, pulse([ufl.sin, ufl.cos][c - 1](t)))},
    ),
    "a source's place": ("place of sources", lambda c: {"sources": PointSource(V, 0.3 * c, 1)}),
    "a Signal's pulse": (
        "a Signal",
        lambda c: {"F": Signal(t, lambda s: c * (abs(s - 1 / 3) < 1e-7)) * p * dx},
    ),
    "a held node": ("Dirichlet dofs", lambda c: {"bcs": Dirichlet(V, points=[c / 6])}),
    "a boundary function": ("boundary", lambda c: {"bcs": Dirichlet(V, None, lambda x: c * x[0])}),
    "DOLFINx's Constant": ("boundary", lambda c: {"bcs": own_condition(rod.constant(c))}),
    "DOLFINx's Function": ("boundary", lambda c: {"bcs": own_condition(function(V, c))}),
    "an initial function": (
        "initial value",
        lambda c: {"initial": lambda x: np.where(x[0] < 0.4, 1e30, c)},
    ),
    "a faint Prony term": (
        "kernel",
        lambda c: {"memory": Memory(kernels.Prony([1e-14 * c, 1], [1, 2]), rod.mass())},
    ),
    "a Python kernel": (
        "kernel",
        lambda c: {"memory": Memory(kernels.Convolution(lambda r: np.exp(-c * r)), rod.mass())},
    ),
    "a past": (
        "past",
        lambda c: {
            "memory": rod.caputo(0.5),
            "past": evodg.Past([-1, -0.5, 0], lambda x: c * x[0] * (t.value < -0.5)),
        },
    ),
}


def solve(terms, times, path):
    return evodg.solve(evodg.Problem(M0=rod.mass(), time=t, **terms), times, checkpoint=path)


@pytest.mark.filterwarnings("ignore:.*`time`")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_refused_and_the_same_statement_is_not(change, tmp_path):
    (message, terms), path = CHANGES[change], tmp_path / "run.ckpt"
    solve(terms(1), TIMES[:3], path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=f"another run.*{message}"):
        solve(terms(2), TIMES, path)
    assert path.read_bytes() == before
    assert solve(terms(1), TIMES, path).stats.resumed_at == 0.5


@pytest.mark.filterwarnings("ignore:.*`time`")
def test_the_rounding_of_a_parallel_solve_is_no_change(tmp_path):
    """It swamps the zeros, and may turn a factor of one, which UFL drops, into a number."""

    def terms(noise):
        values = np.array([0, 0, 0, 1, 2, 3, 4]) + noise * np.cos(3 * np.arange(7))
        source = PointSource(V, 0.3, (1 + noise / 1e3) * t + 0.7 * (1 + noise / 1e3))
        return {"initial": function(V, values), "sources": source}

    solve(terms(0), TIMES[:3], tmp_path / "run.ckpt")
    assert solve(terms(1e-12), TIMES, tmp_path / "run.ckpt").stats.resumed_at == 0.5


def test_another_variant_of_an_element_is_refused(tmp_path):
    def run(variant):
        line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
        space = fem.functionspace(line, element("P", "interval", 3, variant))
        mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * dx
        evodg.solve(evodg.Problem(M0=mass), TIMES, checkpoint=tmp_path / "run.ckpt")

    run(LagrangeVariant.equispaced)
    with pytest.raises(CheckpointError, match="the elements"):
        run(LagrangeVariant.gll_warped)


@pytest.mark.parametrize("changed", ["point", "functional", "field"])
def test_a_series_is_not_continued_with_another_meaning(changed, tmp_path):
    U = fem.Function(V)
    problem = evodg.Problem(M0=rod.mass(), F=rod.constant(1) * p * dx, unknown=U)

    def run(times, **numbers):
        point, functional, field = (numbers.get(n, 0.25) for n in ("point", "functional", "field"))
        probes = evodg.Probes(tmp_path / "a.csv", {"a": [point]}, {"b": rod.mass(functional)})
        output = evodg.Output(tmp_path / "a.xdmf", fields={"c": rod.constant(field) * U})
        return evodg.solve(problem, times, probes=probes, output=output, checkpoint=tmp_path / "a")

    run(TIMES[:3])
    with pytest.raises(CheckpointError, match="records as .*move that file away"):
        run(TIMES, **{changed: 0.75})
    assert len(run(TIMES[:4]).probes.times) == 4
    (tmp_path / ("a.xdmf" if changed == "field" else "a.csv")).unlink()
    assert run(TIMES, **{changed: 0.75}).stats.resumed_at == TIMES[3]
