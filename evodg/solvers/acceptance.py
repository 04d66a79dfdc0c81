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
_QUIET = 1e-3  # A region whose values are below this share of the largest is held to its own.
_FAINTEST = 1e-14  # Rows must have some scale where the solution is zero, as ahead of a pulse.


class Sensitivity(NamedTuple):
    """Residuals below 1 / `rows` change the components of the solution by up to `gains`."""

    rows: Floats
    gains: Floats


def measure(
    operator: Operator,
    rhs: Floats,
    values: Floats,
    tol: float,
    known: Sensitivity | None,
    backward: float = 0.0,
) -> tuple[Floats, float]:
    """The true residual, and its largest ratio to what its row allows. A ratio to 1 is accepted.

    Each row is held to its own scale: it allows the rounding of its terms, and a share of the
    weakest field that acts in it, which shrinks where the values are small. So no stiff row, region
    or large field hides another, in any units. That share is rounding too, unless the sensitivity
    of this very matrix is `known`: then it is up to `tol`, if that keeps each field within `tol`.
    Rounding counts as larger by `backward`, for a caller who measures the error as well.
    """
    layout, rounding = operator.layout, _ROUNDING + backward
    residual = rhs - operator(values)
    sizes = np.maximum(layout.sizes(values), _UNDERFLOW)
    total = sizes @ operator.strength + _UNDERFLOW
    weakest = np.minimum((operator.acting * sizes[:, None]).min(axis=0), total)
    share = _ROUNDING * weakest
    if known is not None:
        harmless = np.divide(sizes, known.gains, where=known.gains > 0, out=sizes + np.inf).min()
        share = share + tol * np.minimum(weakest, _WORST_CASE * harmless / known.rows)
    slope, floor = share / (_QUIET * total), _FAINTEST * (rounding + tol) * total + _UNDERFLOW

    def excess(residual: Floats, gross: Floats) -> float:
        allowed = np.minimum(gross * slope, share)
        allowed += rounding * gross + floor
        if backward:  # This share fades faster, since no error of a faint region is measured.
            allowed += backward * weakest * np.minimum(gross / (_QUIET * total), 1) ** 2
        return layout.largest(np.divide(residual, allowed, out=allowed))

    # An upper bound of |K| |values| refuses most residuals without any product.
    least = excess(np.abs(residual).max(axis=0), operator.spread * total)
    return residual, least if least > 1 else excess(residual, operator.gross(values))
