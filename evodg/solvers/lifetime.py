"""PETSc objects and options with a definite lifetime."""

import itertools
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

from petsc4py import PETSc

T = TypeVar("T", bound=PETSc.Object)

_serial_numbers = itertools.count()


class Lifetime(ExitStack):
    """Destroys what it keeps when it is closed, in the same order on all ranks."""

    def keep(self, item: T) -> T:
        self.callback(item.destroy)
        return item

    def configure(self, solver: PETSc.KSP | PETSc.PC, options: Mapping[str, Any]) -> None:
        """Give `options` to `solver` alone. They stay, as inner solvers read theirs late."""
        solver.setOptionsPrefix(f"evodg{next(_serial_numbers)}_")
        database = PETSc.Options(solver.getOptionsPrefix())
        for name, value in options.items():
            database[name] = value
            self.callback(database.delValue, name)
        solver.setFromOptions()

    def preconditioner(self, matrix: PETSc.Mat, options: Mapping[str, Any]) -> PETSc.PC:
        """A PC for `matrix` that is configured, and not yet set up."""
        preconditioner = self.keep(PETSc.PC().create(matrix.comm))
        preconditioner.setOperators(matrix)
        self.configure(preconditioner, options)
        return preconditioner
