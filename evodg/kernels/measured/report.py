"""How well a Prony series meets the curve that it was fitted to."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from evodg.errors import FileError
from evodg.kernels.measured.fitting import misfit_floor
from evodg.kernels.prony import Prony
from evodg.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKERS = 5000


@dataclass(frozen=True, eq=False)
class Fit:
    """The data, in the kernel's units, and the misfit. `print` it for a report.

    `units` are those of time and value as the table states them, before `scale`.
    """

    series: Prony = field(repr=False)
    times: Floats = field(repr=False)
    values: Floats = field(repr=False)
    source: str
    units: tuple[str, str]
    scale: tuple[float, float]
    notes: tuple[str, ...]

    @property
    def terms(self) -> int:
        """The number of exponentials. The constant is not counted."""
        return len(self.series.times)

    @property
    def misfit(self) -> Floats:
        """(fit − value) / value at each time."""
        blocks = np.array_split(self.times, len(self.times) // 10_000 + 1)
        fitted = np.concatenate([self.series(block, 0) for block in blocks])
        return (fitted - self.values) / np.maximum(self.values, misfit_floor(self.values))

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.misfit**2)))

    @property
    def worst(self) -> float:
        return float(np.abs(self.misfit).max())

    def __str__(self) -> str:
        lines = [
            f"Prony fit to {self.source}",
            f"{len(self.times)} points from t = {self.times[0]:.4g} to {self.times[-1]:.4g}",
            f"{self.terms} term{'s' * (self.terms != 1)} and the constant "
            f"{self.series.constant:.6g}; {self.series(0, 0):.6g} at t = 0",
            f"Relative misfit: {100 * self.rms:.3g} % rms, {100 * self.worst:.3g} % worst "
            f"(at t = {self.times[np.abs(self.misfit).argmax()]:.4g})",
        ]
        if self.values.min() < (floor := misfit_floor(self.values)):
            lines.append(f"Where the curve is below {floor:.3g}, misfits are relative to that.")
        return "\n  ".join([*lines, *self.notes])

    def plot(self, path: str | os.PathLike | None = None) -> "Figure":
        """Draw the fit against the data, and the misfit below. Save it if `path` is given."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 5), layout="constrained")
        curve, misfit = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        first, last = self.times[self.times > 0][0], self.times[-1]
        fine = np.geomspace(first, last, 600)
        if self.times[0] == 0:
            fine = np.r_[np.linspace(0, first, 20), fine]
            curve.set_xscale("symlog", linthresh=first)
        else:
            curve.set_xscale("log")
        if 0 < 100 * self.values.min() < self.values.max():
            curve.set_yscale("log")
        shown = slice(None, None, len(self.times) // _MOST_MARKERS + 1)
        curve.plot(self.times[shown], self.values[shown], "o", ms=3, color="0.6", label="data")
        curve.plot(fine, self.series(fine, 0), label=f"Prony series, {self.terms} terms")
        curve.set_title(f"{100 * self.rms:.2g} % rms, {100 * self.worst:.2g} % worst")
        curve.set_ylabel(self._label("value", 1), parse_math=False)
        curve.legend()
        misfit.axhline(0, color="0.6", linewidth=0.8)
        misfit.plot(self.times[shown], 100 * self.misfit[shown], ".", ms=3)
        misfit.set_xlabel(self._label("time", 0), parse_math=False)
        misfit.set_ylabel("misfit [%]")
        if path is not None:
            try:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=120)
            except (OSError, ValueError) as error:
                raise FileError(f"Cannot save the plot as {path}: {error}") from error
        return figure

    def _label(self, name: str, axis: int) -> str:
        unit, factor = self.units[axis], self.scale[axis]
        if not unit:
            return name
        return f"{name} [{unit}]" if factor == 1 else f"{name} [{1 / factor:g} {unit}]"


@dataclass(frozen=True, eq=False, init=False)
class FittedProny(Prony):
    """A Prony series that knows the measurements behind it."""

    fit: Fit = field(repr=False)

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.series.weights, fit.series.times, fit.series.constant)
        object.__setattr__(self, "fit", fit)
