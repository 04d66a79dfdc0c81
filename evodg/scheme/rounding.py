"""How far rounding moves a slab's solution, measured by perturbing its equations."""

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.scheme.equations import Trial
from evodg.spatial.assembly import Assembly

_EPSILON = float(np.finfo(float).eps)
# Times in a row, as shares of a slab: so close that a smooth load's curvature is below rounding.
_NEIGHBOURS = np.sqrt(_EPSILON) * np.arange(6)


def rounding_of(trial: Trial, assembly: Assembly, seed: tuple[int, ...]) -> Floats:
    """The residual of `trial`, and one ulp of each of its terms with a random sign. Collective.

    The response to it is a sample of the stages' noise, and may be too small by chance.
    """
    system, interval = trial.system, trial.interval
    random = np.random.default_rng([assembly.comm.rank, *seed])

    def scrambled(values: Floats) -> Floats:
        # With signs alone, equal terms would often cancel exactly.
        draws = random.uniform(-1, 1, values.shape)
        return values * (draws + np.copysign(0.5, draws))

    def gross(matrix: PETSc.Mat, values: Floats) -> Floats:
        """About the size of the terms in each row of the product, however they cancel."""
        return np.abs(assembly.multiply(matrix, scrambled(values)))

    # Data are read at times that are rounded too.
    lateness = max(abs(interval.start), abs(interval.end)) / interval.length
    values = np.abs(trial.stages).max(axis=0)
    values += lateness * np.ptp(trial.stages, axis=0) * assembly.boundary.constrained
    sizes = np.abs(trial.loads) + lateness * np.ptp(trial.loads, axis=0)
    if assembly.is_load_varying:
        # Terms that cancel inside the load, as balanced phases do, show only in its jitter.
        place = np.random.default_rng(seed).uniform(0.25, 0.75)
        nearby = assembly.load(interval.at(interval.length * (place + _NEIGHBOURS)))
        sizes += np.abs(np.diff(nearby, 2, axis=0)).max(axis=0) / (2 * _EPSILON)
    if assembly.mass is not None:
        sizes += np.outer(
            np.abs(interval.rule.lift) / interval.length, gross(assembly.mass, trial.before)
        )
    for matrix, history in trial.past:
        sizes += gross(matrix, np.abs(history).max(axis=0))

    residual = trial.rhs.copy()
    sizes += trial.nonlinear.sizes if trial.nonlinear else 0.0
    for coupling, matrix in zip(
        system.all_couplings, system.matrices + system.varying, strict=True
    ):
        sizes += np.outer(np.abs(coupling).sum(axis=1), gross(matrix, values))
        for row, combined in zip(residual, coupling @ trial.stages, strict=True):
            row -= assembly.multiply(matrix, combined)
    return residual + _EPSILON * scrambled(sizes)
