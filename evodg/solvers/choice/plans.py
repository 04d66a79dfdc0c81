"""The ways to precondition a stage system, and the order in which they are tried."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from evodg.runtime.resources import total_memory
from evodg.solvers.choice.plan import Plan, Request
from evodg.solvers.choice.reduced import with_basis
from evodg.solvers.choice.structure import Structure
from evodg.solvers.layout import Layout
from evodg.solvers.preconditioners.block import Block, Dense
from evodg.solvers.preconditioners.cycles import is_displacement
from evodg.solvers.preconditioners.decoupled import Decoupled
from evodg.solvers.preconditioners.factors import SerialLU, mumps
from evodg.solvers.preconditioners.incomplete import IncompleteLU
from evodg.solvers.preconditioners.multigrid import Multigrid
from evodg.solvers.system import Operator

_DENSE_ROWS = 256  # Up to here sparse matrices are mere overhead.
SMALL = 5_000  # Up to this many unknowns, factors are so cheap that they go to rounding.
# By dimension, the unknowns in space up to which the serial factors are faster than MUMPS's,
_SERIAL_UP_TO = {1: 2_000_000, 2: 300_000, 3: 5_000}
# those from which ILU is faster than factors on one rank, if it converges,
_ITERATIVE_FROM = {1: math.inf, 2: 1_000_000, 3: 20_000}
# those from which multigrid is as fast as one real factorisation, for other fields and for solids,
_MULTIGRID_FROM = {1: (math.inf, math.inf), 2: (2e6, 4e6), 3: (100_000, 350_000)}
# and the rows whose factors take 4 GiB, with the power of the memory that they grow with.
_FACTORS_FIT = {1: (20_000_000, 1.0), 2: (3_000_000, 0.9), 3: (300_000, 0.75)}
_SHARE_FOR_FACTORS = 0.5  # of the memory. The rest is for the mesh, the matrices and the history.

# The iterations for a slab, as long as a plan has a better one behind it, and where it has none.
_DIRECT, _ILU, _MULTIGRID = (40, 200), (120, 5000), (100, 600)
# What building and trying a preconditioner costs in iterations, as measured. For factors by nested
# dissection it is c N^p with this (c, p) in each dimension, and at least the equilibration's share.
_FACTORS_PRICE = {1: (0.0, 0.0), 2: (0.3, 1 / 2), 3: (0.07, 2 / 3)}
_LEAST_PRICE, _ITERATIVE_PRICE = 30.0, 60.0
_SINGLE = 0.5  # One real matrix for all stages has this share of the price.


def plans(operator: Operator, request: Request, structure: Structure) -> list[Plan]:
    """What to try. Each plan takes over where the one before it fails."""
    layout, stages, method = operator.layout, operator.stages, request.method
    size, dimension, ranks = layout.size, layout.dimension, layout.comm.size
    if method == "block":  # It is the reference, so its factors are never left to age.
        return [_block(request.options or {}, price=0.0)]
    if method == "decoupled":
        in_turn = [_in_turn(layout)] if operator.system.varying else []
        return [*_factors(layout, _DIRECT[1]), *in_turn]
    if method == "auto" and ranks == 1 and stages * size <= _DENSE_ROWS:
        return [Plan("block", "one dense matrix", Dense, 0.0, _DIRECT[1])]

    memory, (rows, power) = total_memory(layout.comm), _FACTORS_FIT[dimension]
    room = 0 if method == "iterative" else rows * (_SHARE_FOR_FACTORS * memory / 2**32) ** power
    # Multigrid is slow for solids, the more so as they near incompressibility.
    is_solid = any(map(is_displacement, layout.fields.spaces))
    ilu = [] if structure.is_stiff else [_ilu(_ILU[0])]
    if min(stages, 2) * size > room:
        plain = [*ilu, _multigrid(_MULTIGRID[1]), _ilu(_ILU[1])]
    else:
        plain = _factors(layout, _DIRECT[1])
        if stages * size <= room:
            plain = [*_factors(layout, _DIRECT[0]), _block({}, _price_of_factors(layout))]
        # ILU gains from each rank, and factors about from the square root of their number.
        if size >= _ITERATIVE_FROM[dimension] / math.sqrt(ranks):
            plain = [*ilu, *([] if is_solid else [_multigrid(_MULTIGRID[0])]), *plain]

    # On equal steps, ILU and the factors of a plane problem are as cheap as the basis itself,
    # and any preconditioner is cheaper than a basis that has to follow a moving load.
    is_cheap = request.is_load_moving or (dimension < 3 if plain[0].is_direct else bool(ilu))
    is_cheap &= not request.is_drifting
    pays = size > SMALL and dimension > 1 and not (structure.is_wave or is_cheap)
    if not (pays or method == "reduced"):
        return plain
    if operator.system.carriers and plain[0].is_direct:  # Newton's Jacobians fit no basis.
        return [*map(_single, _factors(layout, _DIRECT[0])), *plain]
    if operator.system.varying:
        return plain
    is_mixed = len(layout.fields.spaces) > 1
    if size <= room and (is_mixed or size < _MULTIGRID_FROM[dimension][is_solid]):
        return [*with_basis(_factors(layout, _DIRECT[1]), operator, request, memory), *plain]
    return [*with_basis([_multigrid(_MULTIGRID[1])], operator, request, memory), *plain]


def _price_of_factors(layout: Layout) -> float:
    factor, power = _FACTORS_PRICE[layout.dimension]
    return max(_LEAST_PRICE, factor * layout.size**power)


def _block(options: Mapping[str, Any], price: float) -> Plan:
    description = f"all stages in one matrix, with {'petsc_options' if options else 'MUMPS'}"
    build = partial(Block, options, list(options))
    return Plan("block", description, build, price, _DIRECT[0], is_direct=not options)


def _factors(layout: Layout, iterations: int) -> list[Plan]:
    price = _price_of_factors(layout)
    serial = Plan("decoupled", "serial factors", partial(Decoupled, SerialLU()), price, iterations)
    parallel = Plan("decoupled", "MUMPS's factors", partial(Decoupled, mumps), price, iterations)
    is_modest = layout.comm.size == 1 and layout.size <= _SERIAL_UP_TO[layout.dimension]
    return [serial, parallel] if is_modest else [parallel]


def _single(plan: Plan) -> Plan:
    about, price = f"{plan.description} of one real matrix", _SINGLE * plan.price
    build = partial(plan.build, is_single=True)  # type: ignore[call-arg]
    return replace(plan, description=about, build=build, price=price, is_single=True)


def _in_turn(layout: Layout) -> Plan:
    """For matrices that have no useful mean, as when a penalty is switched on within a slab."""
    build, price = partial(Decoupled, mumps, is_in_turn=True), _price_of_factors(layout)
    return Plan("decoupled", "MUMPS's factors for each stage in turn", build, price, _DIRECT[1])


def _ilu(iterations: int) -> Plan:
    build = partial(Decoupled, IncompleteLU())
    return Plan("iterative", "GMRES with ILU", build, _ITERATIVE_PRICE, iterations, False)


def _multigrid(iterations: int) -> Plan:
    build = partial(Decoupled, Multigrid)
    return Plan("iterative", "GMRES with multigrid", build, _ITERATIVE_PRICE, iterations, False)
