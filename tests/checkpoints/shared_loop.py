"""Three marches of u′ = load in one loop, which breaks in the turn that its argument names.

The first runs out early, and the others are asked in another order than they were made in.
"""

import sys

from mpi4py import MPI

import numpy as np
from small_problems import Scalar
from ufl import dx

import evodg

rod = Scalar(6, MPI.COMM_WORLD)
load = rod.constant(1)
problem = evodg.Problem(M0=rod.mass(), F=load * rod.p * dx)
a, c, b = (
    evodg.march(problem, np.arange(steps + 1.0), checkpoint=name, checkpoint_every=1)
    for name, steps in (("a", 2), ("c", 6), ("b", 6))
)
while True:
    next(a, None)
    load.value *= 2
    for slab in next(b), next(c):
        np.testing.assert_allclose(slab.stages[-1], 2 ** (slab.end + 1) - 2, rtol=1e-12)
    if slab.index == int(sys.argv[1]):
        break
