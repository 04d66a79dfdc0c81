"""What the output and the probes record, which a resumed run must not change within a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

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


class Records:
    """Each series has a key, and for it a digest, its evidence and its file. Collective."""

    def __init__(
        self, recorders: Sequence[Recorder], problem: Problem, fingerprint: Fingerprint
    ) -> None:
        self.digests: dict[str, str] = {}
        self.evidence: dict[str, dict[str, Evidence]] = {}
        self.labels: dict[str, str] = {}
        self.paths: dict[str, Path] = {}
        for path, statements in ((own.path, own.statements) for own in recorders if own.path):
            for name, statement in statements.items():
                key, formula = f"{path.name}/{name}", Formula(statement, problem, fingerprint.cells)
                label = f"what {path} records as {name!r} (move that file away to begin it anew)"
                own = {f"{key}/numbers": Evidence(label, formula.bounds)}
                for index, given in enumerate(formula.coefficients):
                    numbering = fingerprint.coefficients.numbering_of(given)
                    own[f"{key}/{index}"] = Coefficient(label, given, numbering).at_start
                    formula.digest += f" {numbering and (numbering.total, len(numbering.table))}"
                self.digests[key], self.evidence[key] = formula.digest, own
                self.labels[key], self.paths[key] = label, path
