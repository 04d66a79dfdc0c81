"""How far rounding moves a slab's solution, measured by perturbing its equations."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.scheme.equations import SlabEquations, Trial
from evodg.spatial.assembly import Assembly
from evodg.spatial.matrices import Multiplier

_EPSILON = float(np.finfo(float).eps)


def response_to_rounding(
    assembly: Assembly, equations: SlabEquations, trial: Trial, seed: tuple[int, ...]
) -> Floats:
    """The stages' response to the solver's residual and to one ulp of each term. Collective.

    The perturbations are random, so the result is a sample: it may be too small by chance.
    """
    system, interval = trial.system, trial.interval
    couplings = [*system.couplings, *map(np.diag, np.eye(len(system.varying)))]
    terms = list(zip(couplings, system.matrices + system.varying, strict=True))
    residual = trial.rhs.copy()
    for coupling, matrix in terms:
        for row, values in zip(residual, coupling @ trial.stages, strict=True):
            row -= assembly.multiply(matrix, values)

    # Data are read at times that are rounded too.
    lateness = max(abs(interval.start), abs(interval.end)) / interval.length
    values = np.abs(trial.stages).max(axis=0)
    values += lateness * np.ptp(trial.stages, axis=0) * assembly.boundary.constrained
    sizes = np.abs(trial.loads) + lateness * np.ptp(trial.loads, axis=0)
    random = np.random.default_rng([assembly.comm.rank, *seed])
    with _without_cancellation(assembly, random):
        for coupling, matrix in terms:
            sizes += np.outer(np.abs(coupling).sum(axis=1), abs(assembly.multiply(matrix, values)))
        sizes += np.abs(equations.from_past(interval, trial.before))
    return equations.response(trial, residual + _EPSILON * _scrambled(sizes, random))


class _ScrambledProducts(Multiplier):
    """Gives each entry of a vector a random sign, so that a product is as large as its terms."""

    def __init__(self, exact: Multiplier, random: np.random.Generator) -> None:
        self._exact, self._random = exact, random

    def __call__(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        return self._exact(matrix, _scrambled(values, self._random))


@contextmanager
def _without_cancellation(assembly: Assembly, random: np.random.Generator) -> Iterator[None]:
    exact = assembly.multiply
    assembly.multiply = _ScrambledProducts(exact, random)
    try:
        yield
    finally:
        assembly.multiply = exact


def _scrambled(values: Floats, random: np.random.Generator) -> Floats:
    """`values` times ±(0.5 to 1.5). With signs alone, equal terms would often cancel exactly."""
    draws = random.uniform(-1, 1, values.shape)
    return values * (draws + np.copysign(0.5, draws))
