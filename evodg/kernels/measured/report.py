"""How well a kernel meets the curve or the spectrum that it was fitted to."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import FileError
from evodg.kernels.measured.fitting import misfit_floor
from evodg.kernels.measured.susceptibility import Term
from evodg.kernels.poles import Poles
from evodg.kernels.prony import Prony
from evodg.runtime.arrays import Complexes, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKERS = 5000


def save(figure: "Figure", path: str | os.PathLike) -> None:
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    except (OSError, ValueError) as error:
        raise FileError(f"Cannot save the plot as {path}: {error}") from error


def counted(terms: int) -> str:
    return f"{terms} term{'s' * (terms != 1)}"


def summary(series: Prony) -> str:
    return (
        f"{counted(len(series.times))} and the constant {series.constant:.6g}; "
        f"{series(0, 0):.6g} at t = 0"
    )


class Report(ABC):
    """What the fits of curves and spectra share. `print` one for its report."""

    units: tuple[str, str]
    scale: tuple[float, float]

    @property
    @abstractmethod
    def misfit(self) -> np.ndarray:
        """The relative misfit at each point."""

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.abs(self.misfit) ** 2)))

    @property
    def worst(self) -> float:
        return float(np.abs(self.misfit).max())

    def plot(self, path: str | os.PathLike | None = None) -> "Figure":
        """Draw the fit against the data, and the misfit below. Save it if `path` is given."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 5), layout="constrained")
        curve, misfit = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        misfit.axhline(0, color="0.6", linewidth=0.8)
        self._draw(curve, misfit, slice(None, None, len(self.misfit) // _MOST_MARKERS + 1))
        curve.set_title(f"{100 * self.rms:.3g} % rms, {100 * self.worst:.3g} % worst")
        curve.legend()
        misfit.set_ylabel("misfit [%]")
        if path is not None:
            save(figure, path)
        return figure

    @abstractmethod
    def _draw(self, curve: "Axes", misfit: "Axes", shown: slice) -> None: ...

    def _misfit_line(self, places: Floats, place: str) -> str:
        return (
            f"Relative misfit: {100 * self.rms:.3g} % rms, {100 * self.worst:.3g} % worst "
            f"(at {place.format(places[np.abs(self.misfit).argmax()])})"
        )

    def _label(self, name: str, axis: int) -> str:
        unit, factor = self.units[axis], self.scale[axis]
        if not unit:
            return name
        return f"{name} [{unit}]" if factor == 1 else f"{name} [{1 / factor:g} {unit}]"


@dataclass(frozen=True, eq=False)
class Fit(Report):
    """A curve, in the kernel's units, and the misfit.

    `units` are those of time and value as the table states them, before `scale`.
    """

    series: Prony = field(repr=False)
    times: Floats = field(repr=False)
    values: Floats = field(repr=False)
    source: str
    units: tuple[str, str]
    scale: tuple[float, float]
    notes: tuple[str, ...]
    reading: str = field(default="", repr=False)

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

    def __str__(self) -> str:
        lines = [
            f"Prony fit to {self.source}",
            *self.reading.splitlines(),
            f"{len(self.times)} points from t = {self.times[0]:.4g} to {self.times[-1]:.4g}",
            summary(self.series),
            self._misfit_line(self.times, "t = {:.4g}"),
        ]
        if self.values.min() < (floor := misfit_floor(self.values)):
            lines.append(f"Where the curve is below {floor:.3g}, misfits are relative to that.")
        return "\n  ".join([*lines, *self.notes])

    def _draw(self, curve: "Axes", misfit: "Axes", shown: slice) -> None:
        first, last = self.times[self.times > 0][0], self.times[-1]
        fine = np.geomspace(first, last, 600)
        if self.times[0] == 0:
            fine = np.r_[np.linspace(0, first, 20), fine]
            curve.set_xscale("symlog", linthresh=first)
        else:
            curve.set_xscale("log")
        if 0 < 100 * self.values.min() < self.values.max():
            curve.set_yscale("log")
        curve.plot(self.times[shown], self.values[shown], "o", ms=3, color="0.6", label="data")
        curve.plot(fine, self.series(fine, 0), label=f"Prony series, {counted(self.terms)}")
        curve.set_ylabel(self._label("value", 1), parse_math=False)
        misfit.plot(self.times[shown], 100 * self.misfit[shown], ".", ms=3)
        misfit.set_xlabel(self._label("time", 0), parse_math=False)


@dataclass(frozen=True, eq=False)
class SpectrumFit(Report):
    """A spectrum, at frequencies in Hz and under the time factor exp(iωt), and the misfit.

    `values` are storage + i loss, or ε′ − i ε″ (also for an index). `instantaneous` is the limit at
    high frequencies: the modulus at t = 0, or ε∞.
    """

    model: Prony | tuple[Term, ...] = field(repr=False)
    instantaneous: float
    frequencies: Floats = field(repr=False)
    values: Complexes = field(repr=False)
    sizes: Complexes = field(repr=False)
    source: str
    units: tuple[str, str]
    scale: tuple[float, float]
    notes: tuple[str, ...]
    reading: str = field(repr=False)

    @property
    def terms(self) -> int:
        """The number of exponentials, or of lines and other terms. The constant is not counted."""
        return len(self.model.times if isinstance(self.model, Prony) else self.model)

    def at(self, frequencies: ArrayLike) -> Complexes:
        """The fitted modulus or permittivity, at any frequencies in Hz."""
        s = 2j * np.pi * np.asarray(frequencies)
        if isinstance(self.model, Prony):
            terms = zip(self.model.weights, self.model.times, strict=True)
            return sum((w * s / (s + 1 / tau) for w, tau in terms), self.model.constant + 0 * s)
        return self.instantaneous + _susceptibility(self.model, s)

    @property
    def misfit(self) -> Complexes:
        """(fit − value) / |value| at each frequency, unless the fit was made `by_parts`."""
        error = self.at(self.frequencies) - self.values
        return (error.real / self.sizes.real + 1j * error.imag / self.sizes.imag) / np.sqrt(2)

    def loss_error(self, quantile: float) -> float:
        """The loss's own relative error that this share of the lossy points stays within."""
        lossy = self.values.imag != 0
        share = self.at(self.frequencies[lossy]).imag / self.values.imag[lossy]
        return float(np.quantile(abs(share - 1), quantile)) if lossy.any() else 0.0

    def __str__(self) -> str:
        band = f"{self.frequencies[0]:.4g} to {self.frequencies[-1]:.4g} Hz"
        if isinstance(self.model, Prony):
            name, terms = "Prony", summary(self.model)
        else:
            name, terms = "Passive", f"{counted(self.terms)} and ε∞ = {self.instantaneous:.6g}"
        lines = [
            f"{name} fit to {self.source}",
            *self.reading.splitlines(),
            f"{len(self.values)} points from {band}, given in {self.units[0]}",
            terms,
            self._misfit_line(self.frequencies, "{:.4g} Hz"),
        ]
        if self.values.imag.any():
            median, worst = (100 * self.loss_error(quantile) for quantile in (0.5, 1))
            lines.append(f"The loss alone: {median:.3g} % in the median, {worst:.3g} % worst")
        return "\n  ".join([*lines, *self.notes])

    def _draw(self, curve: "Axes", misfit: "Axes", shown: slice) -> None:
        f, is_modulus = self.frequencies[shown], isinstance(self.model, Prony)
        fine = np.union1d(np.geomspace(f[0], f[-1], 2000), f)
        names, sign = (("storage", "loss"), 1) if is_modulus else (("ε′", "ε″"), -1)
        arrays = self.values[shown], self.at(fine), 100 * self.misfit[shown]
        for name, factor, colour in zip(names, (1, -1j * sign), ("C0", "C1"), strict=True):
            data, fitted, error = ((factor * array).real for array in arrays)
            curve.plot(f, data, "o", ms=3, color=colour, alpha=0.4, label=name)
            curve.plot(fine, fitted, color=colour, label=f"fit, {counted(self.terms)}")
            misfit.plot(f, error, ".", ms=3, color=colour)
        curve.set_xscale("log")
        both = np.r_[self.values.real, sign * self.values.imag]
        if is_modulus or both.min() > 0:
            curve.set_yscale("log")
        elif np.abs(both).max() > 30:
            curve.set_yscale("symlog", linthresh=1)
        curve.set_ylabel(
            self._label("modulus" if is_modulus else "permittivity", 1), parse_math=False
        )
        misfit.set_xlabel("frequency [Hz]")


@dataclass(frozen=True, eq=False, init=False)
class FittedProny(Prony):
    """A Prony series that knows the measurements behind it."""

    fit: Fit | SpectrumFit = field(repr=False)

    def __init__(self, series: Prony, fit: Fit | SpectrumFit) -> None:
        super().__init__(series.weights, series.times, series.constant)
        object.__setattr__(self, "fit", fit)


@dataclass(frozen=True, eq=False, init=False)
class FittedPoles(Poles):
    """A susceptibility that knows its `terms`, and the measurements behind it."""

    terms: tuple[Term, ...] = field(repr=False)
    fit: SpectrumFit = field(repr=False)

    def __init__(self, terms: tuple[Term, ...], fit: SpectrumFit) -> None:
        super().__init__(*sum((term.kernel() for term in terms), Poles([], [])).split_modes()[0])
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "fit", fit)

    def _transform(self, s: Complexes) -> Complexes:
        # Term by term, so that not even rounding gives the loss the wrong sign.
        return _susceptibility(self.terms, s)


def _susceptibility(terms: tuple[Term, ...], s: Complexes) -> Complexes:
    return sum((term.weight * term.shape(s) for term in terms), np.zeros_like(s))
