"""The ways to precondition a stage system, and the order in which they are tried."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from evodg.runtime.resources import total_memory
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.block import Block, Dense
from evodg.solvers.preconditioners.decoupled import Decoupled, SpatialMethod
from evodg.solvers.preconditioners.factors import SerialLU, mumps
from evodg.solvers.preconditioners.incomplete import IncompleteLU
from evodg.solvers.preconditioners.multigrid import Multigrid
from evodg.solvers.preconditioners.scaling import Equilibration, Product

_DENSE_ROWS = 256  # Up to here sparse matrices are mere overhead.
# By dimension, the unknowns in space up to which the serial factors are faster than MUMPS's,
_SERIAL_UP_TO = {1: 2_000_000, 2: 300_000, 3: 5_000}
# those from which ILU is faster than factors on one rank, if it converges,
_ITERATIVE_FROM = {1: math.inf, 2: 1_000_000, 3: 20_000}
# and the rows whose factors take 4 GiB, with the power of the memory that they grow with.
_FACTORS_FIT = {1: (20_000_000, 1.0), 2: (3_000_000, 0.9), 3: (300_000, 0.75)}
_SHARE_FOR_FACTORS = 0.5  # of the memory. The rest is for the mesh, the matrices and the history.

# The iterations for a slab: before the next plan takes over, and where none is left.
_FACTORS_TRIED, _ILU_TRIED, _MULTIGRID_TRIED = 40, 120, 100
_FACTORS_AT_MOST, _ILU_AT_MOST, _MULTIGRID_AT_MOST = 200, 5000, 600
_ITERATIVE_PRICE = 60  # Setting up ILU or multigrid and trying it takes about so many iterations.


@dataclass(frozen=True)
class Plan:
    """A preconditioner, the `price` of building it in iterations, and those allowed in a slab."""

    method: str
    description: str
    build: Callable[[Equilibration, Lifetime], Product]
    price: float
    iterations: int
    is_direct: bool = True

    @property
    def share(self) -> float:
        """A slab's share of the tolerance. GMRES's errors have no fixed sign, and add up slowly."""
        return 0.01 if self.is_direct else 0.1


def plans(layout: Layout, stages: int, method: str, options: Mapping[str, Any]) -> list[Plan]:
    """What to try for the user's `method`. Each plan takes over where the one before it fails."""
    size, dimension, ranks = layout.size, layout.dimension, layout.comm.size
    # Nested dissection: the work of factorising over that of solving, fitted to measurements.
    price = max(30.0, {1: 0.0, 2: 0.3 * size ** (1 / 2), 3: 0.07 * size ** (2 / 3)}[dimension])

    def block(price: float) -> list[Plan]:
        tool = "the given petsc_options" if options else "MUMPS"
        build = partial(Block, options, list(options))
        return [Plan("block", f"all stages in one matrix, with {tool}", build, price, 60, not options)]

    def factors(iterations: int) -> list[Plan]:
        is_modest = ranks == 1 and size <= _SERIAL_UP_TO[dimension]
        tools = [("serial factors", SerialLU())] * is_modest + [("MUMPS's factors", mumps)]
        return [decoupled("decoupled", *tool, price, iterations) for tool in tools]

    def decoupled(method: str, name: str, tool: SpatialMethod, price: float, most: int) -> Plan:
        build = partial(Decoupled, tool)
        return Plan(method, f"decoupled stages, with {name}", build, price, most, method == "decoupled")

    def iterative(ilu: int, multigrid: int) -> list[Plan]:
        tools = [
            ("GMRES and ILU", IncompleteLU(), ilu),
            ("GMRES and multigrid", Multigrid, multigrid),
        ]
        return [decoupled("iterative", n, tool, _ITERATIVE_PRICE, most) for n, tool, most in tools]

    without_factors = iterative(_ILU_TRIED, _MULTIGRID_AT_MOST) + iterative(_ILU_AT_MOST, 0)[:1]
    if method != "auto":
        # The block system is the reference, so its factors are never left to age.
        chosen = {"block": block(0.0), "decoupled": factors(_FACTORS_AT_MOST)}
        return chosen.get(method, without_factors)
    if ranks == 1 and stages * size <= _DENSE_ROWS:
        return [Plan("block", "one dense matrix", Dense, 0.0, _FACTORS_TRIED)]
    rows, power = _FACTORS_FIT[dimension]
    room = rows * (_SHARE_FOR_FACTORS * total_memory(layout.comm) / 2**32) ** power
    if min(stages, 2) * size > room:
        return without_factors
    fits_whole = stages * size <= room
    direct = factors(_FACTORS_TRIED) + block(price) if fits_whole else factors(_FACTORS_AT_MOST)
    # ILU gains from each rank, and factors about from their square root.
    if size < _ITERATIVE_FROM[dimension] / math.sqrt(ranks):
        return direct
    return iterative(_ILU_TRIED, _MULTIGRID_TRIED) + direct
