"""`evodg fit`: read a file as what it holds, print the terms and the misfit, and save the plot."""

import inspect
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from evodg.errors import InputError
from evodg.kernels.measured import readers
from evodg.kernels.measured.report import FittedPoles, save, summary
from evodg.kernels.measured.spectrum import is_axis
from evodg.kernels.measured.terms import ListedProny, lists_terms
from evodg.kernels.prony import Prony
from evodg.runtime.ranks import world
from evodg.tables.files import read_table
from evodg.tables.table import Table


def fit_file(path: Path, folder: Path, options: dict[str, Any]) -> None:
    """`options` are the command's, under the names that the readers have for them."""
    read = _reader(path, options)
    if read is not readers.from_spectrum:
        options.pop("kind", None)
    if read is readers.read_prony and len(options.get("columns", ())) == 2:
        options["times"], options["weights"] = options.pop("columns")
    for name in sorted(options.keys() - inspect.signature(read).parameters.keys())[:1]:
        raise InputError(
            f"{path} is read by {read.__name__}, and this --{name.replace('_', '-')} does not go "
            "with that. Leave it out, or choose another --kind."
        )
    # The report has all that would be logged.
    level = readers.logger.level
    readers.logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", readers.PoorFitWarning)
            kernel = read(path, **options)
    finally:
        readers.logger.setLevel(level)
    if world()[0] > 0:
        return
    is_list = isinstance(kernel, ListedProny)
    print(
        f"{kernel.reading}\n  {summary(kernel)}" if is_list else kernel.fit,
        *_terms(kernel),
        sep="\n",
    )
    for warning in caught:
        print(str(warning.message).splitlines()[0])
    picture = folder / f"{path.stem}_fit.png"
    if is_list:
        _plot(kernel, picture)
    else:
        kernel.fit.plot(picture)
    print(f"Wrote {picture}")


def _reader(path: Path, options: dict[str, Any]) -> Callable[..., Any]:
    """The function that the options call for, or else the table's header."""
    kind, columns = options.get("kind"), options.get("columns", ())
    if kind:
        by_kind: dict[str, Any] = {"relaxation": readers.from_table, "prony": readers.read_prony}
        return by_kind.get(kind, readers.from_spectrum)
    if "unit" in options or len(columns) == 3:
        return readers.from_spectrum

    def is_known(table: Table) -> bool:
        if named := [column for column in columns if isinstance(column, str)]:
            return table.has(named)
        return lists_terms(table) or bool(table.where(lambda h: h.is_time or is_axis(h)))

    where = {name: options.get(name) for name in ("sheet", "material", "encoding")}
    table = read_table(path, is_known, **where)
    if lists_terms(table) or "instantaneous" in options:
        return readers.read_prony
    # Beside a time, a bare F or w is more likely a force or a deflection.
    has_time = table.where(lambda h: h.is_time)
    is_spectrum = not columns and table.where(lambda h: is_axis(h) and (h.unit or not has_time))
    return readers.from_spectrum if is_spectrum else readers.from_table


def _terms(kernel: Prony | FittedPoles) -> list[str]:
    if isinstance(kernel, FittedPoles):
        return ["Terms, with ω and γ in rad/s:", *(f"  {term}" for term in kernel.terms)]
    rows = zip([*kernel.times, np.inf], [*kernel.weights, kernel.constant], strict=True)
    return [f"{'tau':>16}{'weight':>16}", *(f"{tau:16.8g}{weight:16.8g}" for tau, weight in rows)]


def _plot(series: Prony, path: Path) -> None:
    from matplotlib.figure import Figure

    times = series.times if len(series.times) else np.ones(1)
    t = np.geomspace(times.min() / 100, times.max() * 100, 600)
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(t, series(t, 0))
    axes.set(xlabel="time", ylabel="value", title=summary(series))
    save(figure, path)
