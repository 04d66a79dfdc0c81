"""Problems for many tests. They share their forms, since compiling is most of a test's time."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, graph, mesh
from ufl import dx

import evodg
from evodg import kernels
from evodg.runtime.compat import ghosting_partitioner


class Scalar:
    """Forms on P1 whose factors are Constants. With a uniform start they make an ODE."""

    def __init__(self, cells=1, comm=MPI.COMM_SELF):
        self.mesh = mesh.create_unit_interval(comm, cells)
        self.space = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.p = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.time = self.constant(0)

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def mass(self, factor=1):
        return self.constant(factor) * self.u * self.p * dx

    def stiffness(self, factor=1):
        return self.constant(factor) * self.u.dx(0) * self.p.dx(0) * dx

    def switch(self, at, before, after):
        """A load that is `before` while t < `at`."""
        at, before, after = map(self.constant, (at, before, after))
        return ufl.conditional(self.time < at, before, after) * self.p * dx

    def caputo(self, alpha):
        return evodg.Memory(kernels.Fractional(1 - alpha), self.mass(), derivative="caputo")


class Wave:
    """The paper's system on P2 × P2."""

    def __init__(self, cells=4, comm=MPI.COMM_SELF):
        # ParMETIS, the default of some builds, fails on a single cell.
        scotch = ghosting_partitioner(graph.partitioner_scotch())
        self.mesh = mesh.create_unit_interval(comm, cells, partitioner=scotch)
        self.space = fem.functionspace(self.mesh, mixed_element([element("P", "interval", 2)] * 2))
        self.u, self.v = u, v = ufl.TrialFunctions(self.space)
        self.p, self.w = p, w = ufl.TestFunctions(self.space)
        self.time = fem.Constant(self.mesh, 0.0)
        self.A = (u.dx(0) * w - v * p.dx(0)) * dx

    def mass(self, first=1, second=1):
        a, b = (fem.Constant(self.mesh, float(factor)) for factor in (first, second))
        return (a * self.u * self.p + b * self.v * self.w) * dx

    def problem(self, **changes):
        """Waves with a convolution on one field and a kernel of variable order on the other."""
        variable = kernels.Kernel(lambda t, s: (t - s) ** -(0.4 + 0.2 * np.sin(t)))
        arguments = {
            "M0": self.mass(),
            "A": self.A,
            "memory": [
                evodg.Memory(kernels.PowerLaw(0.75), self.mass(1, 0)),
                evodg.Memory(variable, self.mass(0, 1)),
            ],
            "F": ufl.sin(3 * self.time) * self.p * dx,
            "time": self.time,
            "bcs": [evodg.Dirichlet(self.space.sub(0))],
            "initial": [lambda x: np.sin(np.pi * x[0]), None],
        }
        return evodg.Problem(**arguments | changes)
