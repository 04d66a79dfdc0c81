"""A Prony series whose terms are the rows of a table."""

import re
from dataclasses import dataclass, field

import numpy as np

from evodg.errors import InputError
from evodg.kernels.prony import Prony
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Floats
from evodg.tables.table import Column, Table

_ROUNDED_SUM = 1.001  # shares are rounded when they are printed


@dataclass(frozen=True, eq=False, init=False)
class ListedProny(Prony):
    """A Prony series that can say how it was read."""

    reading: str = field(repr=False)

    def __init__(self, weights: Floats, times: Floats, constant: float, reading: str) -> None:
        super().__init__(weights, times, constant)
        object.__setattr__(self, "reading", reading)


def lists_terms(table: Table) -> bool:
    """Whether a column is named as the times of Prony terms are."""
    return bool(table.where(lambda h: h.names("relaxation time") and h.dimension != "length"))


def terms_from_table(
    table: Table,
    times: Column | None,
    weights: Column | None,
    decimal: str | None,
    constant: float | None,
    instantaneous: float | None,
    factors: tuple[float, float],
) -> tuple[ListedProny, list[str]]:
    """The series, and the units of its times and weights."""
    columns = _columns(table, times, weights)
    read = table.numbers(columns, decimal)
    (tau, w), (time_factor, value_factor) = read.values, factors
    for i in np.flatnonzero((tau <= 0) | (w < 0) | np.isinf(w))[:1]:
        raise table.error(
            read.lines[i],
            f"a term needs a time > 0 and a finite weight >= 0, not {tau[i]:g} and {w[i]:g}.",
        )
    for row in table.block.inner_comments[:1]:
        table.notes.append(
            f"The comment {row.text.strip()[:40]!r} ({table.place(row.line)}) stands between the "
            "rows. Those on both sides are taken as terms of one series."
        )
    if table.is_deck:
        if not w.any():
            raise table.error(None, 'all these shares are zero. weights= is "g" or "k" (bulk).')
        tau, w = tau[w > 0], w[w > 0]
        if constant is None and instantaneous is None:
            instantaneous = 1.0
            table.notes.append(
                "The terms are shares, so the kernel is 1 at t = 0: pass instantaneous=."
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
        if w.sum() > _ROUNDED_SUM:
            raise table.error(
                None, f"the weights add up to {w.sum():g}, so are no shares of `instantaneous`."
            )
        rest = max(1 - w.sum(), 0)
    order = [i for i in np.lexsort((w, tau)) if not lasting[i]]
    lines = [f"Prony terms from {read.source}", *read.reading.splitlines(), *table.notes]
    rest = value_factor * (rest + w[lasting].sum())
    series = ListedProny(
        value_factor * w[order], time_factor * tau[order], rest, "\n  ".join(lines)
    )
    return series, [table.headings[j].unit for j in columns]


def _columns(table: Table, times: Column | None, weights: Column | None) -> list[int]:
    """The columns of times and weights: as given, or where the header leaves no doubt."""
    if table.is_deck:  # Manuals write g_i, k_i and tau_i.
        times, weights = (
            c.removesuffix("_i") if isinstance(c, str) else c for c in (times, weights)
        )
    if times is None:
        taus = table.where(lambda h: h.names("relaxation time"))
        # A plain time and a modulus are more likely a relaxation curve.
        if not taus and (weights is not None or table.where(lambda h: h.names("term"))):
            taus = table.where(lambda h: h.names("some time") or h.is_time)
    else:
        taus = [table.find(times)]
    if weights is not None or table.is_deck:
        others = [table.find("g" if weights is None else weights)]
    else:
        named = table.where(lambda h: h.text and not h.names("counter"))
        others = [j for j in named if j not in taus]
    if len(taus) == len(others) == 1:
        return taus + others
    raise table.header_error(
        "it is not clear which columns are the times and the weights. Pass times= and weights=, "
        f"by name or number, among {table.list_columns()}. For a measured curve use from_table."
    )


def _note_stated_modulus(table: Table) -> None:
    for line, _, text in table.block.preamble:
        if re.search(r"\b[EGK]_?(0|inf|∞)\b.*\d", text):
            table.notes.append(
                f"{table.place(line).capitalize()} ({text.strip()!r}) is not applied: pass "
                "instantaneous= or constant=."
            )
