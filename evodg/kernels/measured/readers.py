"""Kernels from a measured curve or spectrum, or from a list of Prony terms."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import InputError
from evodg.kernels.measured.curve import curve_from_arrays, curve_from_table
from evodg.kernels.measured.fitting import OVERSHOOT, fit_moduli, fit_prony
from evodg.kernels.measured.oscillators import fit_permittivity
from evodg.kernels.measured.report import Fit, FittedPoles, FittedProny, SpectrumFit
from evodg.kernels.measured.spectrum import (
    KINDS,
    is_axis,
    spectrum_from_arrays,
    spectrum_from_table,
)
from evodg.kernels.measured.susceptibility import Term
from evodg.kernels.measured.terms import ListedProny, lists_terms, terms_from_table
from evodg.kernels.prony import Prony
from evodg.runtime.arguments import one_of, real_number, whole_number
from evodg.runtime.arrays import Complexes
from evodg.runtime.ranks import log_once, warn_once
from evodg.tables.files import read_table
from evodg.tables.headings import Heading
from evodg.tables.table import Column, Table
from evodg.tables.units import SPECTRAL_UNITS, spectral_unit

logger = logging.getLogger(__name__)

# The rms and the worst misfit that earn a warning. A spectrum gives two numbers that causality
# ties together, and good measurements disagree with it by a few per cent.
_POOR_CURVE, _POOR_SPECTRUM = (0.02, 0.1), (0.05, 0.25)
# A loss is lost in the misfit if, at a tenth of the points, its own error is above this and above
# ten times the rms misfit. Fewer points may be noise.
_POOR_LOSS = 0.25
_PLAIN_UNITS = {"", "-", "1", "s", "sec", "Pa"}
_SMALLEST_PART = 1e-6  # of |value|: a part that passes through zero has no relative misfit


class PoorFitWarning(UserWarning):
    """No passive kernel with the allowed number of terms comes close to the data."""


def from_table(
    source: str | os.PathLike | ArrayLike,
    values: ArrayLike | None = None,
    *,
    columns: Sequence[Column] | None = None,
    scale: tuple[float, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    tol: float = 1e-3,
    max_terms: int | None = None,
    sheet: str | None = None,
) -> FittedProny:
    """A non-negative Prony series fitted to `from_table(path)` or `from_table(times, values)`.

    `columns` names or numbers (from 0) the time and the value, and `sheet` a workbook's sheet.
    Units are reported, never applied: `scale` gives the factors for times and values. The series
    is shortened for as long as its rms relative misfit is within `tol`, or within a tenth of the
    least that the data allow. The result's `.fit` holds the report and draws the plot.
    """
    tol, max_terms, factors = *_limits(tol, max_terms), _factors(scale)
    if isinstance(source, str | os.PathLike):
        _check_columns(columns, values, "a pair", "time", "value")
        table = read_table(
            source, _suits(columns, lambda h: h.is_time), sheet=sheet, encoding=encoding
        )
        curve = curve_from_table(table, columns, decimal)
        notes = _announce(table, dict(zip(("time", "value"), curve.units, strict=True)), scale)
    else:
        _check_arrays("from_table", "times", values, columns, decimal, encoding, sheet)
        curve, notes = curve_from_arrays(source, values), []
    times, measured = factors[0] * curve.times, factors[1] * curve.values
    series = Prony(*fit_prony(times, measured, tol, max_terms))
    notes += _overshoot(curve.source, series, float(measured.max()))
    fit = Fit(
        series, times, measured, curve.source, curve.units, factors, tuple(notes), curve.reading
    )
    _judge(fit, _POOR_CURVE, tol, max_terms)
    return FittedProny(series, fit)


def from_spectrum(
    source: str | os.PathLike | ArrayLike,
    values: ArrayLike | None = None,
    *,
    kind: str | None = None,
    unit: str | None = None,
    columns: Sequence[Column] | None = None,
    scale: tuple[float, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    tol: float = 1e-3,
    max_terms: int | None = None,
    sheet: str | None = None,
    by_parts: bool = False,
) -> FittedProny | FittedPoles:
    """A passive kernel fitted to `from_spectrum(path)` or `from_spectrum(frequencies, values)`.

    `kind="modulus"` takes storage and loss moduli, and gives the relaxation modulus as a `Prony`.
    `"permittivity"` takes ε′ and ε″, and `"index"` n and k. Both give the susceptibility χ as
    `Poles`, with ε = `χ.fit.instantaneous + χ.laplace(1j * omega)`. The loss may have either sign.

    Arrays are in Hz, and a file must state its unit, unless `unit` does: "rad/s", "GHz", "nm",
    "eV" and so on. The kernel's time is in seconds. `columns` are (frequency, real part, loss).
    The misfit is relative to |value|; with `by_parts`, that of each part is relative to the part.
    The other options, and the result's `.fit`, are as for `from_table`.
    """
    tol, max_terms, factors = *_limits(tol, max_terms), _factors(scale)
    unit = spectral_unit(unit) if isinstance(unit, str) else unit
    one_of("kind", kind, (*KINDS, None))
    one_of("unit", unit, (*SPECTRAL_UNITS, None))
    if isinstance(source, str | os.PathLike):
        _check_columns(columns, values, "a triple", "frequency", "real", "loss")
        table = read_table(source, _suits(columns, is_axis), sheet=sheet, encoding=encoding)
        spectrum = spectrum_from_table(table, columns, decimal, kind, unit)
        notes = _announce(table, {"value": spectrum.units[1]}, scale)
    else:
        _check_arrays("from_spectrum", "frequencies", values, columns, decimal, encoding, sheet)
        spectrum, notes = spectrum_from_arrays(source, values, kind, unit), []
    hertz, measured = factors[0] * spectrum.frequencies, factors[1] * spectrum.values
    sizes = _sizes(measured, by_parts)
    data = 2 * math.pi * hertz, measured, sizes, tol, max_terms
    model: Prony | tuple[Term, ...]
    if spectrum.kind == "modulus":
        model = Prony(*fit_moduli(*data))
        instantaneous = float(model(0, 0))
        notes += _overshoot(spectrum.source, model, np.abs(measured).max())
    else:
        model, instantaneous = fit_permittivity(*data)
    origin = spectrum.source, spectrum.units, factors, tuple(notes), spectrum.reading
    fit = SpectrumFit(model, instantaneous, hertz, measured, sizes, *origin)
    if not by_parts and fit.loss_error(0.9) > max(_POOR_LOSS, 10 * fit.rms):
        note = (
            "Where the loss is small, the fit misses it. If that matters, pass by_parts=True, or "
            "fit a narrower band."
        )
        log_once(logger, logging.WARNING, f"The fit to {spectrum.source}: {note}")
        fit = replace(fit, notes=(*fit.notes, note))
    _judge(fit, _POOR_SPECTRUM, tol, max_terms)
    return FittedProny(model, fit) if isinstance(model, Prony) else FittedPoles(model, fit)


def read_prony(
    path: str | os.PathLike,
    *,
    weights: Column | None = None,
    times: Column | None = None,
    constant: float | None = None,
    instantaneous: float | None = None,
    scale: tuple[float, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    material: str | int | None = None,
) -> ListedProny:
    """The Prony series whose terms are the rows of a table, in the columns named or numbered.

    The long-time value is `constant`, or a row with the time `inf`. With `instantaneous`, the
    weights are shares of that value at r = 0, and the rest of it is the constant. `scale` gives
    factors for the times and for the whole kernel.

    An input deck of Abaqus or ANSYS gives the shares of its `material`: those of shear, or with
    `weights="k"` of bulk. `instantaneous` is then 1 by default.
    """
    factors, named = _factors(scale), [c for c in (times, weights) if isinstance(c, str)]
    table = read_table(
        path,
        lambda table: table.has(named) if named else lists_terms(table),
        sheet=sheet,
        material=material,
        encoding=encoding,
    )
    series, units = terms_from_table(
        table, times, weights, decimal, constant, instantaneous, factors
    )
    _announce(table, dict(zip(("time", "value"), units, strict=True)), scale)
    log_once(logger, logging.INFO, series.reading)
    return series


def _limits(tol: float, max_terms: int | None) -> tuple[float, int | None]:
    most = None if max_terms is None else whole_number("max_terms", max_terms, at_least=1)
    return real_number("tol", tol, at_least=0, below=1), most


def _factors(scale: tuple[float, float] | None) -> tuple[float, float]:
    if scale is None:
        return 1.0, 1.0
    if not isinstance(scale, tuple | list) or len(scale) != 2:
        raise InputError(f"scale must be a pair of factors (time, value), not {scale!r}.")
    return real_number("scale[0]", scale[0], above=0), real_number("scale[1]", scale[1], above=0)


def _check_columns(columns: object, values: object, count: str, *names: str) -> None:
    wanted = f"({', '.join(names)})"
    if values is not None:
        raise InputError(f"With a file, choose the values by columns={wanted}.")
    if columns is not None and not (
        isinstance(columns, tuple | list) and len(columns) == len(names)
    ):
        raise InputError(f"columns must be {count} {wanted}, not {columns!r}.")


def _check_arrays(name: str, axis: str, values: object, *options: object) -> None:
    if values is None or any(option is not None for option in options):
        raise InputError(
            f"{name} takes a path, or two arrays ({axis}, values). The options columns, decimal, "
            "encoding and sheet go with a path."
        )


def _suits(
    columns: Sequence[Column] | None, is_wanted: Callable[[Heading], bool]
) -> Callable[[Table], bool]:
    """Among several sheets, the test for the one that has the named columns, or else the axis."""
    named = [column for column in columns or () if isinstance(column, str)]
    return lambda table: table.has(named) if named else bool(table.where(is_wanted))


def _sizes(values: Complexes, by_parts: bool) -> Complexes:
    """What the misfits of the real and the imaginary parts are divided by."""
    if not by_parts:
        return np.abs(values) * (1 + 1j) / math.sqrt(2)
    real, imaginary = np.maximum(np.abs([values.real, values.imag]), _SMALLEST_PART * abs(values))
    return real + 1j * imaginary


def _announce(table: Table, units: dict[str, str], scale: tuple[float, float] | None) -> list[str]:
    """Log what the table says beside its numbers, aloud where it may surprise, and return it."""
    for note in table.notes:
        log_once(logger, logging.WARNING, f"{table.origin}: {note}")
    if not any(units.values()):
        return list(table.notes)
    stated = " and ".join(f"{unit or '?'} ({name})" for name, unit in units.items())
    note = f"The table's units are {stated}."
    if scale is None:
        note += " The numbers are used as they stand; scale= converts them."
    elif tuple(scale) != (1, 1):
        note += f" The first column is multiplied by {scale[0]:g}, and values by {scale[1]:g}."
    expected = scale is not None or _PLAIN_UNITS.issuperset(units.values())
    log_once(logger, logging.INFO if expected else logging.WARNING, f"{table.origin}: {note}")
    return [*table.notes, note]


def _overshoot(source: str, series: Prony, largest: float) -> list[str]:
    """A note, logged too, if the value at t = 0 lies far above the data."""
    ratio = series(0, 0) / largest
    if ratio <= OVERSHOOT:
        return []
    note = (
        f"The value at t = 0 is an extrapolation, to {ratio:.3g} times the largest datum. Do not "
        "rely on the response to faster loads than were measured."
    )
    log_once(logger, logging.WARNING, f"The fit to {source}: {note}")
    return [note]


def _judge(
    fit: Fit | SpectrumFit, poor: tuple[float, float], tol: float, max_terms: int | None
) -> None:
    log_once(logger, logging.INFO, str(fit))
    if fit.rms > max(poor[0], tol) or fit.worst > max(poor[1], 5 * tol):
        warn_once(PoorFitWarning(f"The fit is poor. {_cause(fit, max_terms)}\n{fit}"), stacklevel=3)


def _cause(fit: Fit | SpectrumFit, max_terms: int | None) -> str:
    half = len(fit.values) // 2
    if isinstance(fit, Fit) and fit.values[half:].mean() > 1.02 * fit.values[:half].mean():
        return (
            "The values rise, and a relaxation curve falls: is this a creep compliance, or a "
            "function of frequency?"
        )
    if fit.terms == max_terms:
        return f"Allow more terms than max_terms={max_terms}."
    if isinstance(fit, SpectrumFit):
        return (
            "The data scatter, or their two parts are not those of one passive medium: are the "
            "columns in order, and the sweeps well shifted? Look at kernel.fit.plot('fit.png')."
        )
    return (
        "The data scatter, hold several curves, or do not fall as a sum of decaying exponentials "
        "does. Look at kernel.fit.plot('fit.png')."
    )
