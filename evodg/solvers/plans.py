"""The ways to invert a stage system, and the order in which they are tried."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from evodg.solvers.block import BlockInverse
from evodg.solvers.decoupled import DecoupledInverse
from evodg.solvers.factors import Factoriser
from evodg.solvers.incomplete import IncompleteLU
from evodg.solvers.krylov import KrylovMethod
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.multigrid import Multigrid
from evodg.solvers.refinement import Inverse
from evodg.solvers.system import StageSystem

# By dimension: the unknowns in space from which Krylov methods are tried first,
_ITERATIVE_FROM = {1: float("inf"), 2: 1_000_000, 3: 20_000}
# and the rows whose factors take about 4 GiB, which each rank is assumed to have.
_FACTORS_FIT = {1: 20_000_000, 2: 3_000_000, 3: 300_000}


@dataclass(frozen=True)
class Plan:
    """An inverse, the `price` of building it in sweeps, and the sweeps that it is allowed."""

    method: str
    description: str
    build: Callable[[StageSystem, Lifetime], Inverse]
    price: float
    max_sweeps: int = 60


def plans(layout: Layout, stages: int, method: str, options: Mapping[str, Any]) -> list[Plan]:
    """What to try for the user's `method`. Each plan takes over where the one before it fails."""
    size, dimension = layout.size, layout.dimension
    # Nested dissection: the work of factorising over that of solving, fitted to measurements.
    price = max(20.0, {1: 0.0, 2: 0.15 * size ** (1 / 2), 3: 0.07 * size ** (2 / 3)}[dimension])

    def block(price: float) -> Plan:
        build = partial(BlockInverse, layout, options, list(options))
        tool = "the given petsc_options" if options else "MUMPS"
        return Plan("block", f"all stages in one matrix, with {tool}", build, price)

    def decoupled(max_sweeps: int) -> Plan:
        build = partial(DecoupledInverse, layout, Factoriser())
        return Plan("decoupled", "decoupled stages, with sparse factors", build, price, max_sweeps)

    def iterative(name: str, krylov: KrylovMethod) -> Plan:
        description = f"decoupled stages, with GMRES and {name}"
        return Plan("iterative", description, partial(DecoupledInverse, layout, krylov), price=10.0)

    def ilu(patience: int) -> Plan:
        return iterative("ILU", KrylovMethod(IncompleteLU, patience))

    def multigrid(patience: int) -> Plan:
        return iterative("multigrid", KrylovMethod(Multigrid, patience))

    without_factors = [ilu(60), multigrid(300), ilu(2000)]
    if method != "auto":
        # The block system is the reference, so its factors are never left to age.
        chosen = {"block": [block(0.0)], "decoupled": [decoupled(100)]}
        return chosen.get(method, without_factors)
    room = _FACTORS_FIT[dimension] * layout.comm.size ** (2 / 3)
    direct = [decoupled(30), block(price)] if stages * size <= room else [decoupled(100)]
    if size < _ITERATIVE_FROM[dimension]:
        return direct
    return [ilu(60), multigrid(40), *direct] if 2 * size <= room else without_factors
