"""Orders of convergence for the gradient, the divergence and the curl, with memory.

The exact solution of (∂t + A + T_K) U = F is U = (exp(λt) - 1) Φ(x). Its essential trace is
imposed on half of the boundary and its natural trace on the other half, so both kinds of data move.
Whatever varies is a Constant, so that the forms are compiled once for each element.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import evodg
from evodg import kernels, systems

KERNELS = {"smooth": kernels.Convolution(lambda r: np.exp(-r)), "singular": kernels.PowerLaw(0.5)}
ELEMENTS = [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)]


def profile(field, x, wavy, shift):
    """Linear in x, plus `wavy` times a wave."""
    k = np.array([[1.3, -0.9, 0.7], [0.8, 1.4, -1.1], [-1.2, 0.6, 1.0]])[:, : len(x)]
    phases = [ufl.dot(ufl.as_vector(row), x) + shift for row in k.tolist()]
    components = [phase / 4 + wavy * ufl.sin(2 * phase) for phase in phases]
    return ufl.as_vector(components[: len(x)]) if field.ufl_shape else components[2]


def strong_A(operator, u, v):
    if operator != "curl":
        return ufl.div(v), ufl.grad(u)
    return -ufl.curl(v), ufl.curl(u)


class Manufactured:
    def __init__(self, operator, dim, k, n):
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        domain = create(MPI.COMM_WORLD, *[n] * dim)
        system = getattr(systems, operator)(domain, k)
        t, rate, wavy, singular = (fem.Constant(domain, 1.0) for _ in range(4))
        self.t, self.rate, self.wavy, self.singular = t, rate, wavy, singular
        x = ufl.SpatialCoordinate(domain)
        shapes = [profile(field, x, wavy, 0.3 + i) for i, field in enumerate(system.trial)]

        growth = ufl.exp(rate * t)
        g = growth - 1
        memory = (1 - singular) * ((growth - ufl.exp(-t)) / (rate + 1) - 1 + ufl.exp(-t))
        memory += singular * growth * ufl.sqrt(np.pi / rate) * ufl.erf(ufl.sqrt(rate * t))
        memory -= singular * 2 * ufl.sqrt(t)
        dx = ufl.dx(degree=2 * k + 2)
        F = sum(
            ufl.inner((rate * growth + memory) * shape + g * derivative, test) * dx
            for shape, derivative, test in zip(
                shapes, strong_A(operator, *shapes), system.test, strict=True
            )
        )
        essential, natural = shapes[::-1] if operator == "div" else shapes
        F += system.natural(g * natural, ufl.ds(degree=2 * k + 2))
        bc = system.essential(lambda x: np.isclose(x[:dim], 0).any(axis=0), g * essential)
        mass = system.mass()
        self.problems = {
            name: evodg.Problem(
                M0=mass, A=system.A, memory=[evodg.Memory(kernel, mass)], F=F, time=t, bcs=[bc]
            )
            for name, kernel in KERNELS.items()
        }
        self.U = fem.Function(system.space)
        misses = [field - g * shape for field, shape in zip(ufl.split(self.U), shapes, strict=True)]
        self.squared_error = fem.form(sum(ufl.inner(miss, miss) for miss in misses) * dx)

    def error(self, kernel, q, steps, rate=1.0, wavy=1.0):
        """The largest L² error in space, at the start and the end of the slabs."""
        self.singular.value, self.rate.value, self.wavy.value = kernel == "singular", rate, wavy
        largest = 0.0
        for slab in evodg.march(self.problems[kernel], np.linspace(0, 1, steps + 1), q=q):
            for t in (slab.start, slab.end):
                self.U.x.array[:], self.t.value = slab(t).x.array, t
                largest = max(largest, np.sqrt(fem.assemble_scalar(self.squared_error)))
        return largest


@pytest.mark.parametrize("dim, k", ELEMENTS)
@pytest.mark.parametrize("operator", ["grad", "div", "curl"])
def test_order_is_the_lesser_of_k_and_q_plus_one(operator, dim, k):
    sizes = (6, 12) if dim == 2 else (3, 6) if k == 1 else (2, 4)
    cases = [Manufactured(operator, dim, k, n) for n in sizes]
    for kernel in KERNELS:
        for q in (0, 1) if k < 3 else (1, 2):
            coarse, fine = (
                case.error(kernel, q, 2 * n) for case, n in zip(cases, sizes, strict=True)
            )
            order = np.log2(coarse / fine)
            print(f"{operator} {dim}D k={k} q={q} {kernel}: {order:.2f}")
            assert -0.2 < order - min(k, q + 1) < 0.6, (kernel, q)


@pytest.mark.parametrize("operator", ["grad", "div", "curl"])
def test_time_order_with_moving_boundary_data(operator):
    case = Manufactured(operator, dim=2, k=2, n=3)  # which holds a linear Φ exactly
    for q in range(4):
        coarse, fine = (case.error("singular", q, steps, wavy=0.0) for steps in (16, 32))
        print(f"{operator} in time, q={q}: {np.log2(coarse / fine):.2f}")
        assert np.log2(coarse / fine) == pytest.approx(q + 1, abs=0.15)


@pytest.mark.parametrize("dim, k", ELEMENTS)
@pytest.mark.parametrize("operator", ["grad", "div", "curl"])
def test_A_is_skew_to_rounding(operator, dim, k):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[2] * dim)
    domain.geometry.x[:, :dim] += np.random.default_rng(0).uniform(-0.1, 0.1, (3**dim, dim))
    A = fem.assemble_matrix(fem.form(getattr(systems, operator)(domain, k).A)).to_dense()
    assert abs(A + A.T).max() < 1e-14 * abs(A).max()
