"""How large a reduced basis may be, and what it may cost."""

from dataclasses import replace

from evodg.solvers.acceptance import ADDING
from evodg.solvers.choice.plan import Plan, Request
from evodg.solvers.reduced.basis import Basis
from evodg.solvers.reduced.reach import Reach
from evodg.solvers.system import Operator

_SHARE_FOR_BASIS = 0.1  # of the memory
_BASIS = (24, 64)  # The fewest vectors that are of use, and the most that repay their products.
_FINEST = 1e-12  # Sums over a basis round too much for a smaller tol.
# By dimension, what a real factorisation costs in new vectors, as a share of a plain plan's price,
_REAL_PRICE = {1: 0.15, 2: 0.15, 3: 0.4}
# and the new vectors for each stage that cost as much as a slab without a basis, if the matrix
# stays and if it drifts.
_WORTH = {1: (1, 3), 2: (1, 6), 3: (1, 20)}
_WORTH_IN_CYCLES = 100
_WORTH_IF_MOVING = 2  # A load that moves needs as many again in every slab.
_CYCLES_PRICE = 10  # Multigrid always solves for the present matrix, so a new one gains little.
_SAVINGS = 3  # One slab may use what so many others have not needed,
_START = (40, 100)  # and at least what an empty basis needs for a few loads.
# A resumed run must meet the unbroken one to tol with a new basis, so it counts as this long.
_RESUMED = 4 * ADDING
_LEAD = 5  # Factors that are off by so much still gain a digit in every 2.5 vectors.


def with_basis(real: list[Plan], operator: Operator, request: Request, memory: float) -> list[Plan]:
    """The plans that widen one basis by these for a real matrix, if it fits."""
    layout, is_direct = operator.layout, real[0].is_direct
    # Each vector may have a test vector.
    capacity = min(int(_SHARE_FOR_BASIS * memory / (16 * layout.size)), _BASIS[1])
    worth = _WORTH[layout.dimension][request.is_drifting] if is_direct else _WORTH_IN_CYCLES
    worth = min(worth, _WORTH_IF_MOVING) if is_direct and request.is_load_moving else worth
    worth *= operator.stages
    savings = max(_SAVINGS * worth, _START[request.is_drifting])
    basis = Basis(capacity, worth, savings, Reach(may_wait=request.is_drifting))
    basis.slabs = _RESUMED * request.is_resumed
    return [
        replace(
            plan,
            method="iterative" if request.method == "iterative" else "reduced",
            description=f"a reduced basis, widened by {plan.description}",
            price=plan.price * (_REAL_PRICE[layout.dimension] if is_direct else _CYCLES_PRICE),
            basis=basis,
            lead=_LEAD if is_direct and request.is_drifting else 1.0,
        )
        for plan in real
        if capacity >= _BASIS[0] and request.tol >= _FINEST
    ]
