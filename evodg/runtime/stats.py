"""What a run did, and how long it took."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple


class Unmet(NamedTuple):
    """A stretch of time (start, end] in which `Adaptive` did not meet its tolerance in a field."""

    field: str
    start: float
    end: float
    error: float  # the largest estimate, relative to the field's size there; 1 is no correct digit

    def __str__(self) -> str:
        return (
            f"tol is not met in {self.field} from t = {self.start:.9g} for a time of "
            f"{self.end - self.start:.3g}: the relative error is up to {self.error:.1e}"
        )


@dataclass(frozen=True)
class Stats(Mapping[str, Any]):
    """Counts and times of a run, as attributes or as a mapping.

    Steps count from the start of the grid, and seconds from this rank's call.
    """

    unknowns: int  # in space, on all ranks together
    steps: int
    rejected_steps: int
    resumed_at: float | None
    history: str  # "direct", "fast", or "none" without memory
    history_methods: tuple[str, ...]  # for each term: "direct", "exponentials" or "panels"
    history_vectors: int  # the most that one term has held
    solver: str
    factorisations: int
    iterations: int
    seconds: dict[str, float]
    unmet: tuple[Unmet, ...] = ()
    newton_iterations: int = 0
    jacobians: int = 0  # how often the nonlinear forms were linearised at the stages of a slab
    basis_vectors: int = 0  # the most that the reduced solver has held

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    def __str__(self) -> str:
        rejected = f" ({self.rejected_steps} rejected)" if self.rejected_steps else ""
        lines = [f"{self.steps} steps{rejected}, {self.unknowns} unknowns in space"]
        if self.history_methods:
            methods = ", ".join(dict.fromkeys(self.history_methods))
            lines.append(f"history: {self.history} ({methods}), {self.history_vectors} vectors")
        basis = f", {self.basis_vectors} basis vectors" if self.basis_vectors else ""
        lines.append(
            f"solver: {self.solver}, {self.factorisations} factorisations, "
            f"{self.iterations} iterations{basis}"
        )
        if self.jacobians:
            lines.append(f"Newton: {self.newton_iterations} iterations, {self.jacobians} Jacobians")
        lines.append("seconds: " + ", ".join(f"{k} {s:.3g}" for k, s in self.seconds.items()))
        return "\n".join([*lines, *map(str, self.unmet)])


class Stopwatch:
    """Adds up the time spent in `with stopwatch(activity):` blocks."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._seconds = dict.fromkeys(("setup", "assembly", "history", "solve", "output"), 0.0)

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._seconds[activity] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        return self._seconds | {"total": time.perf_counter() - self._started}
