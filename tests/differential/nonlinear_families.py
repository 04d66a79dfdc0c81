"""Nonlinear equations in random units. A family's forms compile once, since all is Constants."""

from typing import NamedTuple

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import avg, dot, inner, jump

# The dimension, and each field's family, degree and whether it is a vector.
SPACES = {
    "reaction": (2, [("P", 1, False)]),
    "enthalpy": (1, [("P", 2, False)]),
    "westervelt": (1, [("P", 2, False), ("DG", 1, False)]),
    "fung": (2, [("P", 1, True)]),
    "species": (1, [("P", 1, False)] * 3),
    "burgers": (1, [("DG", 1, False)]),
    "kerr": (2, [("N1curl", 1, False), ("DG", 0, False)]),
    "p-laplace": (3, [("P", 1, False)]),
}


class Forms(NamedTuple):
    """All are linear forms in U. `held` is the Dirichlet value of the first field at x = 0."""

    M0: ufl.Form | None
    M1: ufl.Form
    B: ufl.Form
    F: ufl.Form
    held: object = None


class Family:
    """One family on a mesh. Each field, each equation, time and length have a unit of their own."""

    def __init__(self, name, random, comm, is_scaled):
        dimension, fields = SPACES[name]

        def unit(decades):
            return 10 ** random.uniform(-decades, decades) if is_scaled else 1.0

        self.period, length = unit(9), unit(4)
        cells = int(random.integers(*{1: (5, 40), 2: (3, 9), 3: (2, 4)}[dimension]))
        make = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
        self.mesh = domain = make[dimension - 1](comm, *[cells] * dimension)
        domain.geometry.x[:] *= length
        elements = [
            element(family, domain.basix_cell(), degree, shape=(dimension,) if is_vector else None)
            for family, degree, is_vector in fields
        ]
        self.is_mixed = len(elements) > 1
        whole = mixed_element(elements) if self.is_mixed else elements[0]
        self.space = fem.functionspace(domain, whole)
        self.U, self.time = fem.Function(self.space), self.constant(0)
        test = ufl.TestFunction(self.space)
        self.units = [self.constant(unit(9)) for _ in fields]
        values, tests = (ufl.split(f) if self.is_mixed else [f] for f in (self.U, test))
        self.fields = [value / own for value, own in zip(values, self.units, strict=True)]
        self.tests = [self.constant(unit(9)) * each for each in tests]
        self.L, self.T = self.constant(length), self.constant(self.period)
        self.x, self.t = ufl.SpatialCoordinate(domain) / self.L, self.time / self.T
        self.a, self.b, self.c = (self.constant(10 ** random.uniform(-1.5, 0)) for _ in "abc")
        self.stiff = self.constant(10 ** random.uniform(-2, 2))
        self.dx = ufl.dx(degree=4)
        self.forms = getattr(self, name.replace("-", "_"))()
        self.initial = fem.Function(self.space)
        start, wave = random.choice([0, 0.3]), random.uniform(1, 4) / length
        for index, own in enumerate(self.units):
            target = self.initial.sub(index) if self.is_mixed else self.initial
            count = dimension if fields[index][2] or fields[index][0] == "N1curl" else 1
            size = start * float(own.value) * (0.2 if name == "fung" else 1)
            target.interpolate(lambda x, n=count, size=size: [size * np.sin(wave * x[0]) ** 2] * n)

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def grad(self, f):
        return self.L * ufl.grad(f)

    def reaction(self):
        (u,), (w,), dx = self.fields, self.tests, self.dx
        radiation = self.L * self.b * (abs(u) ** 3 * u - 0.1) * w * ufl.ds(degree=5)
        M1 = self.stiff * inner(self.grad(u), self.grad(w)) * dx + radiation
        F = self.a * (u - u**3) * w * dx + ufl.sin(3 * self.t) * self.x[1] * w * dx
        return Forms(u * w * dx, M1, self.c * ufl.sinh(u) * w * dx, F)

    def enthalpy(self):
        (u,), (w,), dx = self.fields, self.tests, self.dx
        flux = inner(self.grad(u), self.grad(w))
        M0 = u * w * dx + self.a * ufl.tanh(3 * u) * w * dx
        M1 = self.stiff * ufl.exp(self.b * u * self.t) * flux * dx
        held = ufl.conditional(self.t < 0.43, 1, 0.2)
        return Forms(M0, M1, self.c * (1 + u**2) * flux * dx, self.x[0] * w * dx, held)

    def westervelt(self):
        (p, v), (phi, w), dx = self.fields, self.tests, self.dx
        M0 = (p * phi + v * w) * dx - 0.05 * self.a * p**2 * phi * dx
        M1 = (self.grad(p)[0] * w - v * self.grad(phi)[0]) * dx + self.L * p * phi * ufl.ds
        F = self.b * ufl.cos(5 * self.t) * w * dx
        return Forms(M0, M1, self.c * p * phi * dx, F, ufl.sin(6 * self.t))

    def fung(self):
        (u,), (w,), dx = self.fields, self.tests, self.dx
        strain = ufl.sym(self.grad(u))
        work = inner(strain, self.grad(w)) + ufl.tr(strain) * ufl.tr(self.grad(w))
        B = ufl.exp(self.a * inner(strain, strain)) * work * dx
        F = 0.3 * self.b * self.t * w[1] * dx
        return Forms(None, work * dx, B, F, ufl.as_vector([0.2 * ufl.sin(2 * self.t), 0 * self.t]))

    def species(self):
        """The third is in equilibrium with the other two."""
        (u, v, z), (p, w, r), dx = self.fields, self.tests, self.dx
        M1 = self.b * (inner(self.grad(u), self.grad(p)) + inner(self.grad(v), self.grad(w))) * dx
        M1 += (z + z**3 - u * v - u) * r * dx + self.stiff * (u**3 - v) * (p - w) * dx
        F = (1 + self.t * self.x[0] - self.a * z) * p * dx
        return Forms((u * p + v * w) * dx, M1, self.c * (v + u * v**2) * w * dx, F)

    def burgers(self):
        (u,), (w,), dx, n = self.fields, self.tests, self.dx, ufl.FacetNormal(self.mesh)[0]
        flux = avg(u**2) / 2 * n("+") + (1 + avg(abs(u))) * jump(u) / 2
        M1 = -(u**2) / 2 * self.grad(w)[0] * dx + self.L * flux * jump(w) * ufl.dS
        M1 += self.L * (ufl.max_value(u * n, 0) * u / 2 + (u - self.a * self.t)) * w * ufl.ds
        return Forms(u * w * dx, M1, self.c * u * w * dx, self.b * ufl.sin(4 * self.x[0]) * w * dx)

    def kerr(self):
        (E, H), (e, h), dx = self.fields, self.tests, self.dx
        cubic = dot(E, E) * dot(E, e) * dx
        M1 = self.L * (ufl.curl(E) * h - H * ufl.curl(e)) * dx
        F = ufl.sin(4 * self.t) * self.x[0] * e[1] * dx
        return Forms((dot(E, e) + H * h) * dx + self.a * cubic, M1, self.c * cubic, F)

    def p_laplace(self):
        (u,), (w,), dx = self.fields, self.tests, self.dx
        slope = self.grad(u)
        M1 = (0.01 + inner(slope, slope)) ** self.a * inner(slope, self.grad(w)) * dx
        B = self.c * (u + u**3) * w * dx
        return Forms(u * w * dx, M1, B, (1 + self.t * self.x[2]) * w * dx, 0.5 * self.t**2)
