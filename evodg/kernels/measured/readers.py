"""Kernels from a measured relaxation curve, or from a list of Prony terms."""

import logging
import os
import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import InputError
from evodg.kernels.measured.curve import curve_from_arrays, curve_from_table
from evodg.kernels.measured.fitting import fit_prony
from evodg.kernels.measured.report import Fit, FittedProny
from evodg.kernels.prony import Prony
from evodg.runtime.arguments import real_number, whole_number
from evodg.tables.table import Column, Table

logger = logging.getLogger(__name__)

_POOR_RMS, _POOR_WORST = 0.02, 0.1
_PLAIN_UNITS = {"", "-", "1", "s", "sec", "Pa"}


class PoorFitWarning(UserWarning):
    """No non-negative Prony series of the allowed length comes close to the data."""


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
) -> FittedProny:
    """A non-negative Prony series fitted to `from_table(path)` or `from_table(times, values)`.

    `columns` names or numbers (from 0) the time and the value. Units are reported, never
    applied: `scale` gives the factors for times and values. The series is shortened for as long
    as its rms relative misfit is within `tol`, or within a tenth of the least that the data allow.
    The result's `.fit` holds the report and draws the plot.
    """
    tol = real_number("tol", tol, at_least=0, below=1)
    if max_terms is not None:
        max_terms = whole_number("max_terms", max_terms, at_least=1)
    factors = _factors(scale)
    if isinstance(source, str | os.PathLike):
        if values is not None:
            raise InputError("With a file, choose the values by columns=(time, value).")
        table = Table.read(source, encoding)
        curve = curve_from_table(table, columns, decimal)
        notes = _announce(table, curve.units, scale)
    elif values is None or (columns, decimal, encoding) != (None, None, None):
        raise InputError(
            "from_table takes a path, or two arrays (times, values). The options columns, decimal "
            "and encoding go with a path."
        )
    else:
        curve, notes = curve_from_arrays(source, values), []
    times, measured = factors[0] * curve.times, factors[1] * curve.values
    series = Prony(*fit_prony(times, measured, tol, max_terms))
    fit = Fit(series, times, measured, curve.source, curve.units, factors, tuple(notes))
    logger.info("%s", fit)
    if fit.rms > max(_POOR_RMS, tol) or fit.worst > max(_POOR_WORST, 5 * tol):
        warnings.warn(
            f"The fit is poor. {_cause(fit, max_terms)}\n{fit}", PoorFitWarning, stacklevel=2
        )
    return FittedProny(fit)


def read_prony(
    path: str | os.PathLike,
    *,
    weights: Column,
    times: Column,
    constant: float | None = None,
    instantaneous: float | None = None,
    scale: tuple[float, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Prony:
    """The Prony series whose terms are the rows of a table, in the columns named or numbered.

    The long-time value is `constant`, or a row with the time `inf`. With `instantaneous`, the
    weights are shares of that value at r = 0, and the rest of it is the constant. `scale` gives
    factors for the times and for the whole kernel.
    """
    time_factor, value_factor = _factors(scale)
    table = Table.read(path, encoding)
    columns = [table.find(times), table.find(weights)]
    lines, (tau, w) = table.numbers(columns, decimal)
    for i in np.flatnonzero((tau <= 0) | (w < 0) | np.isinf(w))[:1]:
        raise table.error(
            lines[i],
            f"a term needs a time > 0 and a finite weight >= 0, not {tau[i]:g} and {w[i]:g}.",
        )
    lasting = np.isinf(tau)
    if constant is not None and (instantaneous is not None or lasting.any()):
        raise InputError("constant is already fixed by instantaneous, or by a row with time inf.")
    if instantaneous is None:
        rest = real_number("constant", 0 if constant is None else constant)
        if constant is None:
            _note_stated_modulus(table)
    else:
        value_factor *= real_number("instantaneous", instantaneous, above=0)
        if w.sum() > 1.001:  # shares are rounded when they are printed
            raise table.error(
                None, f"the weights add up to {w.sum():g}, so are no shares of `instantaneous`."
            )
        rest = max(1 - w.sum(), 0)
    time_unit, value_unit = (table.layout.headings[j].unit for j in columns)
    _announce(table, (time_unit, value_unit), scale)
    order = [i for i in np.lexsort((w, tau)) if not lasting[i]]
    return Prony(
        value_factor * w[order], time_factor * tau[order], value_factor * (rest + w[lasting].sum())
    )


def _factors(scale: tuple[float, float] | None) -> tuple[float, float]:
    if scale is None:
        return 1.0, 1.0
    if not isinstance(scale, tuple | list) or len(scale) != 2:
        raise InputError(f"scale must be a pair of factors (time, value), not {scale!r}.")
    return real_number("scale[0]", scale[0], above=0), real_number("scale[1]", scale[1], above=0)


def _note_stated_modulus(table: Table) -> None:
    for line, text in table.layout.preamble.items():
        if re.search(r"\b[EGK]_?(0|inf|∞)\b.*\d", text):
            table.notes.append(
                f"Line {line} ({text.strip()!r}) is not applied: pass instantaneous= or constant=."
            )


def _announce(table: Table, units: tuple[str, str], scale: tuple[float, float] | None) -> list[str]:
    """Log what the table says beside its numbers, aloud where it may surprise, and return it."""
    for note in table.notes:
        logger.warning("%s: %s", table.path, note)
    if not any(units):
        return table.notes
    note = f"The table's units are {units[0] or '?'} (time) and {units[1] or '?'} (value)."
    if scale is None:
        note += " The numbers are used as they stand; scale=(time, value) converts them."
    elif tuple(scale) != (1, 1):
        note += f" Times are multiplied by {scale[0]:g}, and values by {scale[1]:g}."
    expected = scale is not None or _PLAIN_UNITS.issuperset(units)
    logger.log(logging.INFO if expected else logging.WARNING, "%s: %s", table.path, note)
    return [*table.notes, note]


def _cause(fit: Fit, max_terms: int | None) -> str:
    half = len(fit.values) // 2
    if fit.values[half:].mean() > 1.02 * fit.values[:half].mean():
        return (
            "The values rise, and a relaxation curve falls: is this a creep compliance, or a "
            "function of frequency?"
        )
    if fit.terms == max_terms:
        return f"Allow more terms than max_terms={max_terms}."
    return (
        "The data scatter, hold several curves, or do not fall as a sum of decaying exponentials "
        "does. Look at kernel.fit.plot('fit.png')."
    )
