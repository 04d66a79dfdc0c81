"""The one rule by which the stage values of a slab are accepted, on every path."""

from typing import NamedTuple

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.solvers.system import Operator

EPSILON = float(np.finfo(float).eps)

# The residual of the best values that doubles can hold is computed as up to two EPSILON.
_ROUNDING = 4 * EPSILON
# The errors of many slabs may add up, so each gets this share of the tolerance at most.
_SLAB_SHARE = 0.01
# A field that is zero, or entries that are mere rounding, must not leave a row without a scale.
_WEAKEST = 1e-10


class Sensitivity(NamedTuple):
    """Residuals below 1 / `rows` change the components of the solution by up to `gains`."""

    rows: Floats
    gains: Floats


class Residual(NamedTuple):
    """The values that left this `vector` are accepted if `excess` is at most 1."""

    vector: Floats
    rounding: Floats
    excess: float


def measure(
    operator: Operator, rhs: Floats, values: Floats, tol: float, known: Sensitivity | None
) -> Residual:
    """The true residual, and the largest ratio of one of its rows to what is allowed there.

    Each row is held to its own scale: to the rounding of its terms, plus a share of the weakest
    field that acts in it. So no stiff row, region or large field can hide another, in any units.
    That share is at the level of rounding too, unless the sensitivity of this very matrix is
    `known`, and shows that more moves no field by `tol`.
    """
    layout = operator.layout
    vector = rhs - operator(values)
    sizes = layout.sizes(values)
    forces = operator.strength * sizes[:, None]
    weakest = np.where(operator.strength > 0, forces, np.inf).min(axis=0)
    weakest = np.maximum(weakest, _WEAKEST * forces.sum(axis=0))
    gross = operator.gross(values)
    allowed = _ROUNDING * (gross + weakest) + np.finfo(float).tiny / EPSILON
    if known is not None:
        harmless = np.divide(sizes, known.gains, where=known.gains > 0, out=sizes + np.inf).min()
        allowed += tol * np.minimum(_SLAB_SHARE * weakest, harmless / known.rows)
    return Residual(vector, EPSILON * gross, layout.largest(vector / allowed))
