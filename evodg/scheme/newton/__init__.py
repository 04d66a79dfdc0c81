"""Slabs whose equations are nonlinear."""

from evodg.runtime.stats import Stopwatch
from evodg.scheme.equations import SlabEquations
from evodg.scheme.memory import MemoryTerms
from evodg.scheme.newton.equations import NonlinearEquations
from evodg.scheme.newton.iteration import Diverged
from evodg.solvers.solver import SlabSolver
from evodg.spatial.assembly import Assembly

__all__ = ["Diverged", "equations_for"]


def equations_for(
    assembly: Assembly, memory: MemoryTerms, solver: SlabSolver, stopwatch: Stopwatch, tol: float
) -> SlabEquations:
    """A problem that is linear pays nothing for Newton's method, however it was written."""
    if assembly.nonlinear:
        return NonlinearEquations(assembly, memory, solver, stopwatch, tol)
    return SlabEquations(assembly, memory, solver, stopwatch)
