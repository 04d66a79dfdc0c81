"""The numerical choices of a run, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from evodg.errors import InputError
from evodg.history.fast import MIN_TOL
from evodg.runtime.arguments import one_of, real_number, whole_number
from evodg.solvers.solver import METHODS
from evodg.temporal.radau import MAX_DEGREE


@dataclass(frozen=True)
class Settings:
    """The arguments of `march` that decide what is computed."""

    q: int
    rho: float
    history: str
    tol: float
    solver: str
    petsc_options: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", whole_number("q", self.q, at_least=0, at_most=MAX_DEGREE))
        object.__setattr__(self, "rho", real_number("rho", self.rho, at_least=0))
        object.__setattr__(self, "tol", real_number("tol", self.tol, above=0, below=1))
        one_of("history", self.history, ("auto", "direct", "fast"))
        one_of("solver", self.solver, METHODS)
        if not isinstance(self.petsc_options, Mapping | None):
            raise InputError(
                'petsc_options must be a dictionary such as {"pc_factor_mat_solver_type": '
                f'"superlu_dist"}}, not {self.petsc_options!r:.80}.'
            )
        if self.history == "fast" and self.tol < MIN_TOL:
            raise InputError(
                f"The fast history cannot reach tol = {self.tol:g} in double precision. Ask for "
                f'{MIN_TOL:g} or more, or use history="direct".'
            )

    def history_for(self, steps: int | None, unknowns: int) -> str:
        """ "direct" or "fast", for so many steps (None if they are not known) and unknowns."""
        if self.history != "auto":
            return self.history
        if self.tol < MIN_TOL:
            return "direct"
        if steps is None:
            return "fast"
        # Compression holds some hundred vectors itself, and costs a little at each step.
        vectors = steps * (self.q + 1)
        return "direct" if vectors <= 200 or (steps < 1000 and vectors * unknowns < 1e6) else "fast"
