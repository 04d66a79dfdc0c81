"""How far rounding moves a slab's solution, measured by perturbing its equations."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from evodg.runtime.arrays import Floats
from evodg.scheme.equations import Trial
from evodg.spatial.assembly import Assembly

_EPSILON = float(np.finfo(float).eps)
# Times in a row, as shares of a slab: so close that a smooth load's curvature is below rounding.
_NEIGHBOURS = np.sqrt(_EPSILON) * np.arange(6)
# The shares of a long step at which data are examined after a start, since a ramp may be brief.
EARLY = 1e-3, 1e-8, 1e-13
# At each there are two rows of times, since a switch can spoil one. Even spacing might keep step
# with the stairs.
_OFFSETS = np.sqrt(np.arange(12))
_PLACES = np.outer([1, 1.7], 1 + 1e-4 * _OFFSETS)
_ROUGH = linalg.null_space(np.vander(_OFFSETS, 5).T).T  # Of smooth data it leaves only rounding.
_CANCELLED = 30  # Data that jitter by so many of their ulps are what is left of larger terms.


class Stairs(NamedTuple):
    """The size of the terms that cancel in each load and boundary value, as in 1 − exp(−t).

    Such data rise in stairs. A slab that is thinner than one sees no jitter, nor their true slope.
    """

    loads: Floats | float = 0.0
    values: Floats | float = 0.0

    @classmethod
    def after(cls, start: float, length: float, assembly: Assembly) -> "Stairs":
        """Collective."""
        sizes = np.zeros((2, assembly.size))
        for delay in (length * share for share in EARLY):
            if delay < np.sqrt(_EPSILON) * abs(start):  # The times would be stairs themselves.
                break
            times = start + delay * _PLACES.ravel()
            assembly.impose(times, values := np.zeros((len(times), assembly.size)))
            for own, data in zip(sizes, (assembly.load(times), values), strict=True):
                jitter = np.abs(_ROUGH @ data.reshape(*_PLACES.shape, assembly.size))
                terms = 2 * jitter.max(axis=1).min(axis=0) / _EPSILON
                np.maximum(own, terms * (terms > _CANCELLED * np.abs(data).max(axis=0)), out=own)
        return cls(*sizes)


def rounding_of(trial: Trial, assembly: Assembly, seed: tuple[int, ...], stairs: Stairs) -> Floats:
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
    values = np.abs(trial.stages).max(axis=0) + stairs.values
    values += lateness * np.ptp(trial.stages, axis=0) * assembly.boundary.constrained
    sizes = np.abs(trial.loads) + stairs.loads + lateness * np.ptp(trial.loads, axis=0)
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
