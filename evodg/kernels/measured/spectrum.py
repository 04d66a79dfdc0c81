"""A modulus or a permittivity against frequency, from a table or from arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from evodg.errors import EvodgError, InputError
from evodg.kernels.measured.curve import refuse_logarithms, vector
from evodg.runtime.arrays import Complexes, Floats
from evodg.tables.headings import Heading
from evodg.tables.table import Column, Table
from evodg.tables.units import SPECTRAL_UNITS, in_hertz, spectral_unit

KINDS = ("modulus", "permittivity", "index")
_PARTS = {
    "modulus": "storage and loss moduli",
    "permittivity": "ε′ and ε″",
    "index": "n and k",
}
_REPEAT_SCATTER = 0.25  # between two measurements at one frequency, as where sweeps overlap
_SAME_FREQUENCY = 0.02  # between two units, each rounded to three digits
_BAND = 1e-40, 1e40  # Hz


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Values under the time factor exp(iωt), at ascending frequencies in Hz.

    They are storage + i loss for a modulus, and ε′ − i ε″ for a permittivity or an index.
    """

    frequencies: Floats
    values: Complexes
    kind: str
    source: str
    units: tuple[str, str]
    reading: str = ""


def is_axis(heading: Heading) -> bool:
    """Whether this heads the frequencies of a spectrum, or what stands for them."""
    if heading.dimension in ("frequency", "photon"):
        return "rate" not in heading.name.lower()
    if heading.names("wavelength") or heading.name.lower() in ("lambda", "λ"):
        return heading.dimension == "length" or heading.names("wavelength")
    return heading.names("frequency") and spectral_unit(heading.unit) in ("", "1/s")


def spectrum_from_arrays(
    frequencies: Any, values: Any, kind: str | None, unit: str | None
) -> Spectrum:
    x, y = vector("frequencies", frequencies), vector("values", values, complex)
    if len(x) != len(y):
        raise InputError(f"There are {len(x)} frequencies and {len(y)} values: give one for each.")
    if kind is None:
        raise InputError(f"Say what the values are, by kind= with one of {_listed(KINDS)}.")
    if kind == "modulus" and not y.imag.any() and y.real.any():
        raise InputError("The values are real. Give storage + 1j * loss.")
    unit = unit or "Hz"
    hertz, y = _checked(x, y, kind, unit, lambda i: f"index {i}", InputError)
    return Spectrum(hertz, y, kind, "arrays", (unit, ""))


def spectrum_from_table(
    table: Table,
    columns: Sequence[Column] | None,
    decimal: str | None,
    kind: str | None,
    unit: str | None,
) -> Spectrum:
    chosen = list(map(table.find, columns)) if columns else _obvious_columns(table, kind, decimal)
    axis, real, loss = (table.headings[j] for j in chosen)
    refuse_logarithms(table, chosen)
    kind = _kind(table, real, loss, kind)
    unit = _unit(table, axis, unit)
    _refuse_second_axis(table, chosen, decimal)
    read = table.numbers(chosen, decimal)
    (x, first, second), reading = read.values, read.reading
    with np.errstate(all="ignore"):
        if loss.names("tangent"):
            second = first * second / (100 if "%" in str(loss) else 1)
            reading += ", as tan δ"
        y = first + 1j * second
    hertz, y = _checked(x, y, kind, unit, lambda i: table.place(read.lines[i]), table.complaint)
    return Spectrum(hertz, y, kind, read.source, (unit, real.unit), reading)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def _quantity(heading: Heading) -> str | None:
    """What this is a part of, as far as its heading tells."""
    for other in ("compliance", "viscosity", "conductivity", "temperature", "strain", "polar"):
        if heading.names(other):
            return other
    if heading.names("tangent"):
        return None
    if heading.dimension == "stress" or heading.names("dynamic modulus"):
        return "modulus"
    if heading.names("permittivity", "index"):
        return "permittivity" if heading.names("permittivity") else "index"
    return heading.dimension


def _obvious_columns(table: Table, kind: str | None, decimal: str | None) -> list[int]:
    """The columns of frequency, real part and loss. Only those without names go by their place."""

    def holding(part: str) -> list[int]:
        named = enumerate(table.headings)
        found = {j: h for j, h in named if h.names(part) and not h.names("tangent")}
        own = [j for j, h in found.items() if _quantity(h) in ([kind] if kind else KINDS)]
        return own or [j for j, h in found.items() if h.names("any part") and not _quantity(h)]

    numeric = table.block.numeric_columns
    axes, real = table.where(is_axis), holding("real")
    loss = holding("imaginary") or table.where(lambda h: h.names("tangent"))[:1]
    # Instruments give a frequency in Hz beside the same in rad/s.
    axes = [j for j in axes if table.headings[j].dimension] or axes
    axes = axes[:1] + [j for j in axes[1:] if not _same_axis(table, axes[0], j, decimal)]
    if len(numeric) == 3 and numeric[0] not in real + loss:
        axes = axes or numeric[:1]
    if len(axes) == len(real) == len(loss) == 1:
        return axes + real + loss
    if len(numeric) == 3 and axes == numeric[:1]:
        refuse_logarithms(table, numeric)
        _, first, second = (table.headings[j] for j in numeric)
        if not first.text and not second.text:
            return numeric
        _kind(table, first, second, kind)  # may name the cause
    raise table.header_error(
        "it is not clear which three columns are the frequency, the real part and the loss. Pass "
        f"columns=(frequency, real, loss), by name or number, among {table.list_columns()}. The "
        "loss is in the unit of the real part, unless it is named tan delta."
    )


def _same_axis(table: Table, first: int, second: int, decimal: str | None) -> bool:
    """Whether two columns hold the same frequencies, in whatever units."""
    lines = np.array([row.line for row in table.block.rows])
    x, y = (table.glance(j, lines, decimal) for j in (first, second))
    units = [_stated_unit(table.headings[j]) for j in (first, second)]
    if all(unit in SPECTRAL_UNITS for unit in units):
        x, y = in_hertz(x, units[0]), in_hertz(y, units[1])
    return not (np.abs(x - y) > _SAME_FREQUENCY * np.abs(x)).any()


def _refuse_second_axis(table: Table, chosen: list[int], decimal: str | None) -> None:
    """Digitised curves give each part its own frequencies, in the column before it."""
    axis, left, right = chosen[0], *sorted(chosen[1:])
    for j in table.where(is_axis):
        if axis < left < j == right - 1 and not _same_axis(table, axis, j, decimal):
            raise table.header_error(
                f"column {table.label(right)} has frequencies of its own in column {j}. "
                "Interpolate both parts to the same ones, and pass the arrays."
            )


def _kind(table: Table, real: Heading, loss: Heading, kind: str | None) -> str:
    """What the values are. The headings must not say otherwise."""
    kind = kind or next((own for own in map(_quantity, (real, loss)) if own in KINDS), None)
    if kind is None:
        raise table.header_error(
            f"nothing says what the values are. Pass kind= with one of {_listed(KINDS)}."
        )
    for heading, other in (real, ("imaginary", "tangent")), (loss, ("real",)):
        own = _quantity(heading)
        if own not in (kind, None) or heading.names(*other):
            raise table.header_error(
                f"kind={kind!r} takes {_PARTS[kind]}, in this order, and {str(heading)!r} does not "
                "fit there. "
                + (f"Pass kind={own!r}, or" if own in KINDS and own != kind else "Convert it, or")
                + f" choose columns= among {table.list_columns()}."
            )
    if kind != "modulus" and loss.names("loss factor"):
        raise table.header_error(
            f"of a dielectric, {str(loss)!r} may be ε″ or tan δ. Name it eps'' or tan delta."
        )
    if real.dimension and loss.dimension and real.unit != loss.unit:
        raise table.header_error(f"{str(real)!r} and {str(loss)!r} must be in one unit.")
    return kind


def _stated_unit(axis: Heading) -> str:
    stated = spectral_unit(axis.unit)
    if axis.names("angular"):
        # An angular frequency in Hz is a slip, and in 1/s means rad/s.
        return "rad/s" if stated in ("1/s", "rad/s") else ""
    return stated


def _unit(table: Table, axis: Heading, given: str | None) -> str:
    """The unit of the first column. It is never guessed."""
    if not is_axis(axis) and (axis.is_time or axis.other_axis not in (None, "frequency")):
        raise table.header_error(
            f"{str(axis)!r} is a {axis.other_axis or 'time'}, and from_spectrum needs values "
            "against frequency." + " Use from_table." * axis.is_time
        )
    stated = _stated_unit(axis)
    if given is None and stated not in SPECTRAL_UNITS:
        raise table.header_error(
            f"the unit of {repr(str(axis)) if str(axis) else 'the frequencies'} is not clear, and "
            f"is never guessed. Pass unit= with one of {_listed(list(SPECTRAL_UNITS))}."
        )
    if given and stated in SPECTRAL_UNITS and given != stated:
        table.notes.append(f"The table says {stated}, and unit={given!r} overrules it.")
    return given or stated


def _checked(
    x: Floats,
    y: Complexes,
    kind: str,
    unit: str,
    place: Callable[[int], str],
    error: Callable[[str], EvodgError],
) -> tuple[Floats, Complexes]:
    """Ascending frequencies in Hz and their values, if the points are one spectrum."""
    for i in np.flatnonzero(~np.isfinite(x) | ~np.isfinite(y) | (y == 0))[:1]:
        raise error(f"{place(i)}: {x[i]:g} {unit} and {y[i]:g} must be finite, and not zero.")
    hertz = in_hertz(np.where(x > 0, x, np.nan), unit)
    for i in np.flatnonzero(~((hertz > _BAND[0]) & (hertz < _BAND[1])))[:1]:
        raise error(f"{place(i)}: {x[i]:g} {unit} is no positive frequency. Leave the point out.")
    if len(np.unique(x)) < 2:
        raise error(f"a spectrum needs two frequencies or more, not {len(np.unique(x))}.")
    if kind != "permittivity":
        for i in np.flatnonzero(y.real < -_REPEAT_SCATTER * np.abs(y))[:1]:
            raise error(
                f"{place(i)}: the first of {_PARTS[kind]} is negative, {y[i].real:g}. "
                "Check the kind, the columns, and that they hold no logarithms."
            )
    order = np.argsort(hertz, kind="stable")
    for k in np.flatnonzero(np.diff(hertz[order]) == 0):
        i, j = order[k : k + 2]
        if abs(y[i] - y[j]) > _REPEAT_SCATTER * max(abs(y[i]), abs(y[j])):
            raise error(
                f"{place(j)}: {x[j]:g} {unit} has the value {y[j]:g} here and {y[i]:g} at "
                f"{place(i)}. This is no single spectrum: keep one sweep, or shift the sweeps "
                "onto a master curve."
            )
    # Fields differ in the sign of the loss. One sign holds for all points, so noise keeps its own.
    y = y[order] if np.sum(y.imag / np.abs(y)) >= 0 else y[order].conj()
    return hertz[order], {"modulus": y, "permittivity": y.conj(), "index": y.conj() ** 2}[kind]
