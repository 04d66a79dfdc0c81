"""Known fields that drive a recorder as `solve` does, with no form to compile."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import evodg

NAMES = ['p < 1 & "q"', "vitesse/é", "jump"]


def exact(t, x):
    """A quadratic, a linear vector, and a jump at x = 1/2 that has no value on that line."""
    return [(1 + t) * x[0] ** 2 + x[1], t * np.array([x[1] + 1, x[0]]), t * np.sign(x[0] - 0.5)]


def problem_on(domain, elements, names=()):
    element = basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0]
    W = fem.functionspace(domain, element)
    mass = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    return evodg.Problem(M0=mass, names=names, time=fem.Constant(domain, 0.0))


def three_fields(n=4, names=NAMES, comm=MPI.COMM_WORLD):
    kinds = [("P", 2), ("RT", 2), ("DG", 0)]
    elements = [basix.ufl.element(family, "triangle", k) for family, k in kinds]
    return problem_on(mesh.create_unit_square(comm, n, max(n // 2, 1)), elements, names)


@dataclass
class KnownSlab:
    space: fem.FunctionSpace
    fields: object
    index: int
    start: float
    end: float

    def __call__(self, t):
        assert self.start <= t <= self.end
        function = fem.Function(self.space)
        count = self.space.num_sub_spaces if self.space.ufl_element().is_mixed else 0
        for i, field in enumerate([function.sub(i) for i in range(count)] or [function]):
            field.interpolate(lambda x, i=i: self.fields(t, x)[i])
        return function


def drive(recorder, problem, times, fields=exact, resume=0, stop=None):
    """Record the slabs from number `resume` up to `stop`."""
    slabs = [KnownSlab(problem.space, fields, i, *times[i : i + 2]) for i in range(len(times) - 1)]
    try:
        resume_at = times[resume] if resume else None
        recorder.open(problem, slabs[0](times[0]), times[0], times[-1], resume_at)
        for slab in slabs[resume:stop]:
            recorder.record(slab)
    finally:
        recorder.close()
    return recorder
