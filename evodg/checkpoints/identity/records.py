"""What the output and the probes record, which a resumed run must not change within a file."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from evodg.checkpoints.identity.coefficients import Coefficient
from evodg.checkpoints.identity.evidence import Evidence
from evodg.checkpoints.identity.fingerprint import Fingerprint
from evodg.checkpoints.identity.formulas import Formula
from evodg.problem.problem import Problem
from evodg.scheme.slab import Slab


class Recorder(Protocol):
    """As `Output` and `Probes`. `statements` has what each name stands for, as for a `Formula`."""

    @property
    def path(self) -> Path | None: ...

    @property
    def statements(self) -> dict[str, Any]: ...

    def record(self, slab: Slab) -> None: ...

    def secure(self) -> None: ...


class Series(NamedTuple):
    """One name in one file. A checkpoint keeps its `digest` under `key`, and its `evidence`."""

    key: str
    path: Path
    label: str
    digest: str
    evidence: dict[str, Evidence]


def recorded(
    recorders: Sequence[Recorder], problem: Problem, fingerprint: Fingerprint
) -> Iterator[Series]:
    """All that goes to files. Collective."""
    for path, statements in ((own.path, own.statements) for own in recorders if own.path):
        for name, statement in statements.items():
            key, formula = f"{path.name}/{name}", Formula(statement, problem, fingerprint.cells)
            label = f"what {path} records as {name!r} (move that file away to begin it anew)"
            digest, evidence = formula.digest, {f"{key}/numbers": Evidence(label, formula.bounds)}
            for index, given in enumerate(formula.coefficients):
                numbering = fingerprint.coefficients.numbering_of(given)
                evidence[f"{key}/{index}"] = Coefficient(label, given, numbering).at_start
                digest += f" {numbering and (numbering.total, len(numbering.table))}"
            yield Series(key, path, label, digest, evidence)
