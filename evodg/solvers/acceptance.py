"""The one rule by which the stage values of a slab are accepted, on every path."""

from typing import NamedTuple

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.solvers.system import Operator

EPSILON = float(np.finfo(float).eps)

# The residual of the best values that doubles can hold is computed as up to two EPSILON.
_ROUNDING = 4 * EPSILON
_UNDERFLOW = float(np.finfo(float).tiny) / EPSILON  # Smaller numbers have lost digits.
# Only the worst pattern of signs has the full gain, so a slab may use this multiple of its share.
_WORST_CASE = 10
# A field that is zero, or entries that are mere rounding, must not leave a row without a scale.
_WEAKEST = 1e-10


class Sensitivity(NamedTuple):
    """Residuals below 1 / `rows` change the components of the solution by up to `gains`."""

    rows: Floats
    gains: Floats


def measure(
    operator: Operator, rhs: Floats, values: Floats, tol: float, known: Sensitivity | None
) -> tuple[Floats, float]:
    """The true residual, and its largest ratio to what its row allows. A ratio to 1 is accepted.

    Each row is held to its own scale: it allows the rounding of its terms, and a share of the
    weakest field that acts in it. So no stiff row, region or large field can hide another, in any
    units. That share is rounding too, unless the sensitivity of this very matrix is `known`: then
    it is `tol`, or as much less as it takes to keep the error of each field near `tol`.
    """
    layout = operator.layout
    residual = rhs - operator(values)
    sizes = layout.sizes(values)
    forces = operator.strength * sizes[:, None]
    weakest = np.where(operator.strength > 0, forces, np.inf).min(axis=0)
    total = forces.sum(axis=0)
    weakest = np.minimum(np.maximum(weakest, _WEAKEST * total), total)
    allowed = _ROUNDING * weakest + _UNDERFLOW
    if known is not None:
        harmless = np.divide(sizes, known.gains, where=known.gains > 0, out=sizes + np.inf).min()
        allowed = allowed + tol * np.minimum(weakest, _WORST_CASE * harmless / known.rows)
    excess = layout.largest(residual / allowed)
    # The terms' own rounding takes products to find, so only where its upper bound would suffice.
    if excess > 1 >= layout.largest(residual / (allowed + _ROUNDING * operator.spread * total)):
        excess = layout.largest(residual / (allowed + _ROUNDING * operator.gross(values)))
    return residual, excess
