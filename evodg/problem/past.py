"""A prescribed history of the solution."""

from dataclasses import dataclass, field
from typing import Any

from evodg.errors import InputError
from evodg.temporal.grids import checked_grid


@dataclass(frozen=True, eq=False)
class Past:
    """U before the run, for `Problem(past=...)`: `value` on the grid `times`.

    `times` must end where the run starts. `value` is given like an initial value, and may contain
    the problem's `time`. It is taken as a polynomial of the run's degree q in each step, and may
    jump at the grid points. The problem's initial value is by default the last one of the past.

    All memory integrals then start at `times[0]`. For "inside" and "caputo", `initial` is the value
    from which U jumps there. By default there is no jump; `initial=0` loads a fresh material.
    "riemann-liouville" always counts the jump from zero.
    """

    times: Any
    value: Any
    initial: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        try:
            grid = checked_grid(self.times)
        except InputError as error:
            raise InputError(f"In Past(times, value): {error}") from error
        grid.flags.writeable = False
        object.__setattr__(self, "times", grid)
