"""PDEs with memory on FEniCSx: (∂t M0 + M1 + A + T_K) U = F, by discontinuous Galerkin in time."""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from evodg.errors import EvodgError, MissingDependencyError
from evodg.runtime.constants import watch_constants

# This starts MPI, without which the DOLFINx wheel cannot be imported.
with suppress(ImportError):
    import_module("evodg.runtime.parallel").abort_on_lone_errors()
watch_constants()

if TYPE_CHECKING:
    from evodg import analysis, kernels, systems
    from evodg.analysis.wellposedness import check
    from evodg.driver import march, solve
    from evodg.meshes.reading import read_mesh
    from evodg.output.probes import Probes
    from evodg.output.xdmf import Output
    from evodg.pictures.drawing import animate, plot
    from evodg.problem.conditions import Dirichlet, Reaction
    from evodg.problem.memory import Memory
    from evodg.problem.past import Past
    from evodg.problem.problem import Problem
    from evodg.problem.sources import PointSource
    from evodg.problem.time.signals import Signal
    from evodg.scheme.slab import Slab
    from evodg.scheme.solution import Solution
    from evodg.temporal.adaptive import Adaptive
    from evodg.temporal.grids import graded

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Dirichlet",
    "EvodgError",
    "Memory",
    "Output",
    "Past",
    "PointSource",
    "Probes",
    "Problem",
    "Reaction",
    "Signal",
    "Slab",
    "Solution",
    "analysis",
    "animate",
    "check",
    "graded",
    "kernels",
    "march",
    "plot",
    "read_mesh",
    "solve",
    "systems",
]

# Names load on first use, so that kernels and grids work without DOLFINx.
_HOMES = {
    "Adaptive": "temporal.adaptive",
    "Dirichlet": "problem.conditions",
    "Memory": "problem.memory",
    "Output": "output.xdmf",
    "Past": "problem.past",
    "PointSource": "problem.sources",
    "Probes": "output.probes",
    "Problem": "problem.problem",
    "Reaction": "problem.conditions",
    "Signal": "problem.time.signals",
    "Slab": "scheme.slab",
    "Solution": "scheme.solution",
    "animate": "pictures.drawing",
    "check": "analysis.wellposedness",
    "graded": "temporal.grids",
    "march": "driver",
    "plot": "pictures.drawing",
    "read_mesh": "meshes.reading",
    "solve": "driver",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'evodg' has no attribute {name!r}")
    if name not in ("kernels", "graded", "Adaptive"):
        _require_dolfinx()
    module = import_module(f"evodg.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


def _require_dolfinx() -> None:
    missing = [name for name in ("dolfinx", "petsc4py") if find_spec(name) is None]
    version = "" if missing else import_module("dolfinx").__version__
    if missing or tuple(map(int, version.split(".")[:2])) < (0, 9):
        found = f"{missing[0]} is not installed" if missing else f"this is DOLFINx {version}"
        raise MissingDependencyError(
            f"evodg needs DOLFINx 0.9 or later with petsc4py, but {found}. On Linux x86-64 with "
            'Python 3.12 or later: pip install "evodg[fenicsx]". With conda: conda install -c '
            "conda-forge fenics-dolfinx mpich. On Debian 13: apt install python3-dolfinx "
            "python3-dolfinx-real."
        )
