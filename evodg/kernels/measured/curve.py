"""A relaxation curve, from a table or from arrays, checked to be one function of time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import EvodgError, InputError
from evodg.runtime.arrays import Floats, Indices
from evodg.tables.headings import Heading
from evodg.tables.table import Column, Table

_REPEAT_SCATTER = 0.05  # between two measurements at one time
_NOISE = 0.02  # of the peak: what a curve that has decayed to zero may stray by
_STRAIN_DRIFT = 0.1  # of a strain that is held


@dataclass(frozen=True, eq=False)
class Curve:
    """Values at ascending times, with their origin and the units that it states."""

    times: Floats
    values: Floats
    source: str
    units: tuple[str, str] = ("", "")
    reading: str = ""


def curve_from_arrays(times: Any, values: Any) -> Curve:
    t, y = vector("times", times), vector("values", values)
    if len(t) != len(y):
        raise InputError(f"There are {len(t)} times and {len(y)} values: give one for each.")
    order = _checked_order(t, y, lambda i: f"index {i}", InputError)
    return Curve(t[order], y[order], "arrays")


def curve_from_table(table: Table, columns: Sequence[Column] | None, decimal: str | None) -> Curve:
    chosen = _obvious_columns(table) if columns is None else list(map(table.find, columns))
    time, value = (table.headings[j] for j in chosen)
    _refuse_other_axis(table, time)
    refuse_logarithms(table, chosen)
    read = table.numbers(chosen, decimal)
    t, y = read.values
    order = _checked_order(t, y, lambda i: table.place(read.lines[i]), table.complaint)
    if value.names("compliance", "strain") or value.dimension == "compliance":
        creep = f"{str(value)!r} is named as a creep curve, and a kernel needs the modulus."
        if y[order[-1]] > y[order[0]]:
            raise table.header_error(f"{creep} Convert it first: that is not 1 / compliance.")
        table.notes.append(creep)
    if value.is_modulus and value.names("real", "imaginary") and not value.names("index"):
        table.notes.append(
            f"{str(value)!r} is named as a storage or loss modulus, and read as E(t)."
        )
    if value.names("stress"):
        _check_strain_is_held(table, value, y[order], read.lines[order], decimal)
    return Curve(t[order], y[order], read.source, (time.unit, value.unit), read.reading)


def refuse_logarithms(table: Table, columns: list[int]) -> None:
    for heading in (table.headings[j] for j in columns):
        if heading.names("logarithm"):
            raise table.header_error(
                f"{str(heading)!r} holds logarithms. Give the quantities themselves."
            )


def _check_strain_is_held(
    table: Table, stress: Heading, stresses: Floats, lines: Indices, decimal: str | None
) -> None:
    """A stress is a multiple of the modulus only while the strain stays as it is."""

    def drift(values: Floats) -> float:
        return float(np.ptp(values) / np.abs(values).max()) if values.any() else 0.0

    for j in table.where(lambda h: h.names("strain") and "rate" not in h.name.lower()):
        strains = table.glance(j, lines, decimal)
        strains = strains[np.isfinite(strains)]
        # The strain may take a while to arrive, but then the stress moves too.
        is_late = drift(strains[len(strains) // 2 :]) > _STRAIN_DRIFT
        if is_late or drift(strains) > _STRAIN_DRIFT > drift(stresses):
            raise table.header_error(
                f"{str(table.headings[j])!r} goes from {strains[0]:g} to {strains[-1]:g}, so "
                f"{str(stress)!r} is no relaxation curve. Is this a creep or a flow test? A "
                "kernel needs the stress at a strain that is held."
            )
    table.notes.append(
        f"{str(stress)!r} is a stress: the modulus is that over the strain, which scale= can apply."
    )


def vector(name: str, given: ArrayLike, dtype: type = float) -> np.ndarray:
    """Measured numbers, with NaN for those that are masked."""
    kinds, numbers = ("iuf", "real numbers") if dtype is float else ("iufc", "complex numbers")
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} must be a sequence of {numbers}: {error}") from error
    if array.ndim != 1 or array.dtype.kind not in kinds:
        raise InputError(
            f"{name} must be a sequence of {numbers}, not {array.dtype} of shape {array.shape}."
        )
    return np.where(np.ma.getmaskarray(given), np.nan, array.astype(dtype))


def _obvious_columns(table: Table) -> list[int]:
    """The columns of time and value, where the table leaves no doubt."""
    headings, numeric = table.headings, table.block.numeric_columns
    times = table.where(lambda heading: heading.is_time)
    moduli = table.where(lambda heading: heading.is_modulus)
    moduli = [j for j in moduli if not headings[j].names("stress")] or moduli
    if not times and not headings[numeric[0]].is_modulus:
        _refuse_other_axis(table, headings[numeric[0]])
    terms = any(headings[j].names("relaxation time") for j in numeric)
    first, second = (headings[j] for j in numeric[:2])
    plain_pair = len(numeric) == 2 and not second.names("some time") and not first.is_modulus
    if not times and (plain_pair or first.names("some time")):
        times = numeric[:1]
    others = [j for j in numeric if j not in times and not headings[j].other_axis]
    # Time is taken from a later column only beside a modulus: else the "header" may be a title.
    values = [j for j in moduli if j not in times] or (others if times == numeric[:1] else [])
    if len(times) == len(values) == 1 and not terms:
        return times + values
    raise table.header_error(
        "it is not clear which columns are the time and the value. Pass columns=(time, value), by "
        f"name or number, among {table.list_columns()}. For a list of Prony terms use read_prony.",
    )


def _refuse_other_axis(table: Table, heading: Heading) -> None:
    line, axis = table.block.header_line, heading.other_axis
    shown = str(heading)
    if line is None:
        # A header that could not be matched with the columns may still give the table away.
        for n, _, text in table.block.preamble[-2:]:
            if re.match(
                r"[\s\"]*(freq|omega|angular)|[^#]*[(\[]\s*(hz|rad/s)\s*[)\]]", text.lower()
            ):
                line, axis, shown = n, "frequency", text.strip()
    if axis:
        raise table.error(
            line,
            f"{shown!r} is a {axis}, and from_table needs values against time."
            + " Use from_spectrum." * (axis in ("frequency", "wavelength"))
            + " If the line is only a title, remove it." * (not heading.unit),
        )


def _checked_order(
    t: Floats, y: Floats, place: Callable[[int], str], error: Callable[[str], EvodgError]
) -> np.ndarray:
    """The order of ascending time, once the points are known to lie on one curve."""
    for i in np.flatnonzero(~np.isfinite(t) | ~np.isfinite(y))[:1]:
        raise error(f"{place(i)}: time {t[i]:g} and value {y[i]:g} must both be finite.")
    for i in np.flatnonzero(t < 0)[:1]:
        raise error(f"{place(i)}: the time {t[i]:g} is negative. Count from the start of loading.")
    if len(np.unique(t)) < 2:
        raise error(f"a curve needs values at two times or more, not at {len(np.unique(t))}.")
    peak = y.max()
    if peak <= 0 or y.min() < -_NOISE * peak:
        i = int(np.argmin(y if peak > 0 else t))
        raise error(
            f"{place(i)}: the value {y[i]:g} is not positive, as a relaxation curve is. "
            "Check the column, its sign, and that it holds no logarithms."
        )
    order = np.lexsort((-y, t))
    _, first, counts = np.unique(t[order], return_index=True, return_counts=True)
    high, low = order[first], order[first + counts - 1]
    allowed = np.maximum(_REPEAT_SCATTER * y[high], 2 * max(-float(y.min()), 0))
    for k in np.flatnonzero(y[high] - y[low] > allowed)[:1]:
        i, j = sorted((high[k], low[k]))
        raise error(
            f"{place(j)}: the time {t[j]:g} has the value {y[j]:g} here and {y[i]:g} at "
            f"{place(i)}. This is no single function of time: keep one curve, or shift the sweeps "
            "onto a master curve."
        )
    return order
