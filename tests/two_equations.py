"""Two ordinary equations whose forms are compiled once, for tests of adaptive steps."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

import evodg
from evodg import Problem

cell = mesh.create_unit_interval(MPI.COMM_SELF, 1)
W = fem.functionspace(cell, mixed_element([element("DG", "interval", 0)] * 2))
TRIAL, TEST, time = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Constant(cell, 0.0)
IDENTITY = np.eye(2)


def constant(value):
    return fem.Constant(cell, np.array(value, dtype=float))


def matrix(entries):
    return ufl.inner(constant(entries) * TRIAL, TEST) * ufl.dx


def pair(**parts):
    """Two ordinary equations, for the fields a and b."""
    return Problem(time=time, names=["a", "b"], **parts)


def errors(solution, exact, after=-np.inf):
    """Of each field, against its largest value, in the slabs from the time `after` on."""
    slabs = [slab for slab in solution.slabs if slab.start >= after]
    points = [(s, s.start + x * (s.end - s.start)) for s in slabs for x in (0.01, 0.5, 1)]
    true = np.array([exact(t) for _, t in points])
    return np.abs([s.values(t) for s, t in points] - true).max(axis=0) / np.abs(true).max(axis=0)


def solve(problem, times, q=3, **options):
    return evodg.solve(problem, times, q=q, keep="all", **options)
