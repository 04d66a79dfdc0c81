"""A relaxation curve, from a table or from arrays, checked to be one function of time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import EvodgError, InputError
from evodg.runtime.arrays import Floats
from evodg.tables.headings import Heading
from evodg.tables.table import Column, Table

_REPEAT_SCATTER = 0.05  # between two measurements at one time
_NOISE = 0.02  # of the peak: what a curve that has decayed to zero may stray by


@dataclass(frozen=True, eq=False)
class Curve:
    """Values at ascending times, with their origin and the units that it states."""

    times: Floats
    values: Floats
    source: str
    units: tuple[str, str] = ("", "")


def curve_from_arrays(times: ArrayLike, values: ArrayLike) -> Curve:
    t, y = _real_vector("times", times), _real_vector("values", values)
    if len(t) != len(y):
        raise InputError(f"There are {len(t)} times and {len(y)} values: give one for each.")
    order = _checked_order(t, y, lambda i: f"index {i}", InputError)
    return Curve(t[order], y[order], "arrays")


def curve_from_table(table: Table, columns: Sequence[Column] | None, decimal: str | None) -> Curve:
    if columns is None:
        chosen = _obvious_columns(table)
    elif isinstance(columns, tuple | list) and len(columns) == 2:
        chosen = [table.find(column) for column in columns]
    else:
        raise InputError(f"columns must be a pair (time, value), not {columns!r}.")
    time, value = (table.layout.headings[j] for j in chosen)
    _refuse_other_axis(table, time)
    for heading in (time, value):
        if heading.is_logarithm:
            raise table.error(
                table.layout.header_line,
                f"{str(heading)!r} holds logarithms. Give the times and values themselves.",
            )
    lines, (t, y) = table.numbers(chosen, decimal)
    order = _checked_order(t, y, lambda i: f"line {lines[i]}", table.complaint)
    names = [repr(table.layout.headings[j].text or j) for j in chosen]
    source = f"{table.path} (columns {names[0]} and {names[1]})"
    return Curve(t[order], y[order], source, (time.unit, value.unit))


def _real_vector(name: str, given: ArrayLike) -> Floats:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} must be a sequence of real numbers: {error}") from error
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a sequence of real numbers, not {array.dtype} of shape {array.shape}."
        )
    return np.where(np.ma.getmaskarray(given), np.nan, array.astype(float))


def _obvious_columns(table: Table) -> list[int]:
    """The columns of time and value, where the table leaves no doubt."""
    headings, numeric = table.layout.headings, table.layout.numeric_columns
    # A column named as time or modulus is meant, even if it cannot be read.
    times = [j for j in numeric if headings[j].is_time]
    times = times or [j for j, heading in enumerate(headings) if heading.is_time]
    moduli = [j for j in numeric if headings[j].is_modulus]
    moduli = moduli or [j for j, heading in enumerate(headings) if heading.is_modulus]
    if not times and not headings[numeric[0]].is_modulus:
        _refuse_other_axis(table, headings[numeric[0]])
    terms = any(headings[j].is_relaxation_time for j in numeric)
    first, second = (headings[j] for j in numeric[:2])
    plain_pair = len(numeric) == 2 and not second.mentions_time and not first.is_modulus
    if not times and (plain_pair or first.mentions_time):
        times = numeric[:1]
    others = [j for j in numeric if j not in times and not headings[j].other_axis]
    # Time is taken from a later column only beside a modulus: else the "header" may be a title.
    values = [j for j in moduli if j not in times] or (others if times == numeric[:1] else [])
    if len(times) == len(values) == 1 and not terms:
        return times + values
    raise table.error(
        table.layout.header_line,
        "it is not clear which columns are the time and the value. Pass columns=(time, value), by "
        f"name or number, among {table.list_columns()}. For a list of Prony terms use read_prony.",
    )


def _refuse_other_axis(table: Table, heading: Heading) -> None:
    layout, line, axis = table.layout, table.layout.header_line, heading.other_axis
    shown = str(heading)
    if line is None:
        # A header that could not be matched with the columns may still give the table away.
        for n, text in list(layout.preamble.items())[-2:]:
            if re.match(
                r"[\s\"]*(freq|omega|angular)|[^#]*[(\[]\s*(hz|rad/s)\s*[)\]]", text.lower()
            ):
                line, axis, shown = n, "a frequency", text.strip()
    if axis:
        cure = " Convert storage and loss moduli to Prony terms first, and use read_prony."
        raise table.error(
            line,
            f"{shown!r} is {axis}, and a kernel needs values against time."
            + cure * (axis == "a frequency")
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
