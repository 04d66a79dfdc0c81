"""Sizes of corrections and residuals, field by field and free of units."""

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.solvers.layout import Layout


class Norms:
    """Norms in the equilibrated system, whose field g enters field f with `couplings[f, g]`."""

    def __init__(
        self, layout: Layout, rows: Floats, columns: Floats, stages: Floats, couplings: Floats
    ) -> None:
        self._layout = layout
        self._stages = stages[:, None]
        self._couplings = couplings
        membership = layout.field == np.arange(len(layout.spaces))[:, None]
        self._of_values = membership / np.where(columns > 0, columns, np.inf) ** 2
        self._of_residuals = membership * rows**2

    def _by_field(self, weights: Floats, values: Floats) -> Floats:
        return np.sqrt(self._layout.total(weights @ np.einsum("ij,ij->j", values, values)))

    def of_values(self, values: Floats) -> Floats:
        return self._by_field(self._of_values, values)

    def of_residual(self, residual: Floats) -> Floats:
        return self._by_field(self._of_residuals, residual / self._stages)

    def yardsticks(self, values: Floats) -> Floats:
        """What errors are measured against. A field that vanishes borrows from its sources."""
        sizes = self.of_values(values)
        return sizes + 0.01 * self._couplings @ sizes

    def weights(self, yardsticks: Floats) -> Floats:
        """The weight of each unknown in the squared relative error."""
        return np.where(yardsticks > 1e-100, yardsticks, np.inf) ** -2 @ self._of_values
