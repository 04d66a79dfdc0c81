"""Errors over a sequence of resolutions, with their rates, as a table or a plot."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from evodg.analysis.norms import Errors
from evodg.errors import FileError, InputError
from evodg.runtime.arguments import one_of, real_number
from evodg.runtime.parallel import on_root

TEXT_HEADINGS = {"sup": "E_sup", "weighted": "||e||_rho"}
MATH_HEADINGS = {"sup": r"$E_{\sup}$", "weighted": r"$\|e\|_\rho$"}
LATEX_ESCAPES = str.maketrans({sign: "\\" + sign for sign in "_%&#"})


@dataclass(frozen=True)
class Convergence:
    """`errors[name][i]` belongs to `resolutions[i]`, a count such as the cells or the steps."""

    resolutions: tuple[float, ...]
    errors: Mapping[str, tuple[float, ...]]
    label: str = "N"

    def __post_init__(self) -> None:
        _check_resolutions(self.resolutions)
        for name, column in self.errors.items():
            if len(column) != len(self.resolutions):
                raise InputError(f"The error {name!r} needs one value for each resolution.")
            for n, error in zip(self.resolutions, column, strict=True):
                real_number(f"The error {name!r} at {self.label} = {n:g}", error, at_least=0)

    @property
    def rates(self) -> dict[str, tuple[float, ...]]:
        """The order p in error ~ N^(−p) between neighbouring rows; nan beside an error of zero."""
        return {
            name: tuple(
                math.log(before / after) / math.log(fine / coarse) if before and after else math.nan
                for (coarse, before), (fine, after) in pairwise(
                    zip(self.resolutions, column, strict=True)
                )
            )
            for name, column in self.errors.items()
        }

    def __str__(self) -> str:
        headings = [
            part for name in self.errors for part in (TEXT_HEADINGS.get(name, name), "rate")
        ]
        return aligned([[self.label, *headings], *self.rows()])

    def rows(self, error_format: str = ".3e", rate_format: str = ".2f") -> list[list[str]]:
        """Each resolution, followed by every error and its rate, as text."""
        columns = [[f"{n:.12g}" for n in self.resolutions]]
        for column, rates in zip(self.errors.values(), self.rates.values(), strict=True):
            columns.append([format(error, error_format) for error in column])
            columns.append(
                ["" if math.isnan(p) else format(p, rate_format) for p in (math.nan, *rates)]
            )
        return [list(row) for row in zip(*columns, strict=True)]

    def csv(self) -> str:
        """The table with all digits."""
        headings = [part for name in self.errors for part in (name, f"{name}_rate")]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [[self.label, *headings], *self.rows("", "")]
        )
        return text.getvalue()

    def latex(self) -> str:
        """The table as a `tabular`, for the package booktabs."""
        names = [MATH_HEADINGS.get(name, _escaped(name)) for name in self.errors]
        headings = [_escaped(self.label), *(part for name in names for part in (name, "rate"))]
        head, *body = (" & ".join(row) + r" \\" for row in [headings, *self.rows()])
        begin = rf"\begin{{tabular}}{{{'r' * len(headings)}}}"
        lines = [begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        return "\n".join(lines) + "\n"

    def plot(self, axes: Any = None) -> Any:
        """Draw the errors on logarithmic Matplotlib `axes`, or on new ones, and return those."""
        from matplotlib.figure import Figure

        axes = axes or Figure(figsize=(5, 4), layout="constrained").subplots()
        for name, rates in self.rates.items():
            order = f", rate {rates[-1]:.2f}" if rates and math.isfinite(rates[-1]) else ""
            errors = [error or math.nan for error in self.errors[name]]
            axes.loglog(self.resolutions, errors, "o-", label=MATH_HEADINGS.get(name, name) + order)
        axes.set_xticks(self.resolutions, [f"{n:g}" for n in self.resolutions])
        axes.set_xticks([], minor=True)
        axes.set(xlabel=self.label, ylabel="error")
        axes.grid(alpha=0.3)
        axes.legend()
        return axes

    def save(self, path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write the table (.txt, .csv, .tex) or the plot (.png, .pdf, .svg). Collective."""
        file = Path(path)
        tables = {".txt": lambda: f"{self}\n", ".csv": self.csv, ".tex": self.latex}
        suffix = file.suffix.lower()
        one_of(f"The ending of {file.name}", suffix, [*tables, ".png", ".pdf", ".svg"])

        def write() -> None:
            file.parent.mkdir(parents=True, exist_ok=True)
            if suffix in tables:
                file.write_text(tables[suffix](), encoding="utf-8")
            else:
                self.plot().figure.savefig(file, dpi=150)

        on_root(comm, f"Writing {file}", write, FileError)


def convergence_study(
    measure: Callable[[Any], Errors | Mapping[str, float] | float],
    resolutions: Iterable[float],
    *,
    label: str = "N",
) -> Convergence:
    """Call `measure(n)` for each of the increasing `resolutions`, and tabulate its errors.

    `measure` returns the result of `error_norms`, a dictionary of named errors, or one number.
    """
    if not callable(measure):
        raise InputError(f"measure must be a function of the resolution, not {measure!r:.80}.")
    counts = tuple(resolutions) if isinstance(resolutions, Iterable) else ()
    _check_resolutions(counts)
    rows = [_named(measure(n)) for n in counts]
    if any(row.keys() != rows[0].keys() for row in rows):
        raise InputError("measure must return the same errors for each resolution.")
    return Convergence(counts, {name: tuple(row[name] for row in rows) for name in rows[0]}, label)


def aligned(rows: list[list[str]]) -> str:
    """The rows as lines, with the columns aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def _named(result: Any) -> Mapping[str, float]:
    if isinstance(result, Errors):
        return result._asdict()
    return result if isinstance(result, Mapping) else {"error": result}


def _check_resolutions(resolutions: tuple[float, ...]) -> None:
    for n in resolutions:
        real_number("A resolution", n, above=0)
    if not resolutions or any(fine <= coarse for coarse, fine in pairwise(resolutions)):
        raise InputError(
            "resolutions must be increasing counts of cells or steps, such as [8, 16, 32], "
            f"not {list(resolutions)}."
        )


def _escaped(text: str) -> str:
    return text if "$" in text else text.translate(LATEX_ESCAPES)
