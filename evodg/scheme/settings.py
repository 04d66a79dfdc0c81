"""The numerical choices of a run, checked."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from evodg.errors import InputError
from evodg.history.fast import MIN_TOL
from evodg.runtime.arguments import one_of, real_number, whole_number
from evodg.solvers.choice.plan import METHODS
from evodg.temporal.radau import MAX_DEGREE

_FAMILIES = ("ksp_", "pc_", "mat_", "sub_", "mg_", "fieldsplit_", "redundant_", "telescope_")
_COMMON = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "pc_type", "pc_factor_mat_solver_type")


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
        object.__setattr__(self, "petsc_options", _checked_options(self.petsc_options))
        if self.petsc_options and self.solver not in ("auto", "block"):
            raise InputError(
                f"petsc_options apply to the block system, so they exclude solver={self.solver!r}. "
                "Leave out one of the two."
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


def _checked_options(options: Any) -> dict[str, Any] | None:
    """`petsc_options` as a dictionary, with names that have no leading dash."""
    if options is None:
        return None
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(
            'petsc_options must be a dictionary such as {"pc_factor_mat_solver_type": '
            f'"superlu_dist"}}, not {options!r:.80}.'
        )
    checked = {name.lstrip("-"): value for name, value in options.items()}
    for name in checked:
        close = difflib.get_close_matches(name, _COMMON, n=1, cutoff=0.9)
        if not name.startswith(_FAMILIES) or " " in name or close not in ([], [name]):
            hint = f"Did you mean {close[0]!r}?" if close else "Names start like 'ksp_' or 'pc_'."
            raise InputError(f"petsc_options has {name!r}, which is no option of a solver. {hint}")
    return checked
