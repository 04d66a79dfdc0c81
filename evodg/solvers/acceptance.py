"""The one rule by which the stage values of a slab are accepted, on every path."""

from typing import NamedTuple

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.solvers.system import Operator

EPSILON = float(np.finfo(float).eps)

# The residual of the best values that doubles can hold is computed as up to two EPSILON.
ROUNDING = 4 * EPSILON
UNDERFLOW = float(np.finfo(float).tiny) / EPSILON  # Smaller numbers have lost digits.
# Only the worst pattern of signs has the full gain, so a slab may use this multiple of its share.
_WORST_CASE = 10
_QUIET = 1e-3  # A region whose values are below this share of the largest is held to its own.
_FAINTEST = 1e-14  # Rows must have some scale where the solution is zero, as ahead of a pulse.
# Where the error is measured too, a row may be perturbed by this share of `tol`.
BACKWARD = 0.1
ADDING = 20  # Errors add up, so after so many slabs each has an ever smaller share of `tol`.


class Sensitivity(NamedTuple):
    """Residuals below 1 / `rows` change the components of the solution by up to `gains`."""

    rows: Floats
    gains: Floats


class Allowance:
    """The residual that each row allows, for components of these `sizes`.

    Each row is held to its own scale: it allows the rounding of its terms, and a share of the
    weakest field that acts in it, which shrinks where the values are small. So no stiff row, region
    or large field hides another, in any units. That share is rounding too, unless the sensitivity
    of this very matrix is `known`: then it is up to `tol`, if that keeps each field within `tol`.
    Rounding counts as larger by `backward`, for a caller who measures the error as well.
    """

    def __init__(
        self,
        sizes: Floats,
        strength: Floats,
        acting: Floats,
        faintest: Floats,
        tol: float = 0.0,
        known: Sensitivity | None = None,
        backward: float = 0.0,
    ) -> None:
        sizes, self._backward = np.maximum(sizes, UNDERFLOW), backward
        self.total = total = sizes @ strength + UNDERFLOW
        self._weakest = weakest = np.minimum((acting * sizes[:, None]).min(axis=0), total)
        self._share = ROUNDING * weakest
        if known is not None:
            harmless = np.divide(sizes, known.gains, where=known.gains > 0, out=sizes + np.inf)
            more = np.minimum(weakest, _WORST_CASE * harmless.min() / known.rows)
            self._share = self._share + tol * more
        self._slope = self._share / (_QUIET * total)
        self._floor = _FAINTEST * (ROUNDING + backward + tol) * (sizes @ faintest) + UNDERFLOW

    def __call__(self, gross: Floats) -> Floats:
        """For rows whose terms add up to `gross` before they cancel."""
        allowed = np.minimum(gross * self._slope, self._share)
        allowed += (ROUNDING + self._backward) * gross + self._floor
        if self._backward:  # This share fades faster, since no error of a faint region is measured.
            loudness = np.minimum(gross / (_QUIET * self.total), 1)
            allowed += self._backward * self._weakest * loudness**2
        return allowed


def measure(
    operator: Operator,
    rhs: Floats,
    values: Floats,
    tol: float,
    known: Sensitivity | None,
    backward: float = 0.0,
) -> tuple[Floats, float]:
    """The true residual, and its largest ratio to the `Allowance`. A ratio to 1 is accepted."""
    layout, residual = operator.layout, rhs - operator(values)
    rows = layout.sizes(values), operator.strength, operator.acting, operator.faintest
    allowance = Allowance(*rows, tol, known, backward)

    def excess(residual: Floats, gross: Floats) -> float:
        allowed = allowance(gross)
        return layout.largest(np.divide(residual, allowed, out=allowed))

    # An upper bound of |K| |values| refuses most residuals without any product.
    least = excess(np.abs(residual).max(axis=0), operator.spread * allowance.total)
    return residual, least if least > 1 else excess(residual, operator.gross(values))
