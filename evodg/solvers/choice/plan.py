"""What a run asks of the solver, and one way to serve it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import Equilibration, Product
from evodg.solvers.reduced.basis import Basis

METHODS = ("auto", "block", "decoupled", "iterative", "reduced")


@dataclass(frozen=True)
class Plan:
    """A preconditioner, the `price` of building it in iterations, and those allowed in a slab."""

    method: str
    description: str
    build: Callable[[Equilibration, Lifetime], Product]
    price: float
    iterations: int
    is_direct: bool = True
    basis: Basis | None = None  # With one, the preconditioner is that of a real matrix,
    lead: float = 1.0  # which is built ahead of the drift by this factor.
    is_single: bool = False  # One real matrix stands for all stages.

    @property
    def share(self) -> float:
        """A slab's share of the tolerance. GMRES's errors have no fixed sign, and add up slowly."""
        return 0.01 if self.is_direct else 0.1


class Request(NamedTuple):
    """What the user asks for, and what is known of the steps to come."""

    method: str = "auto"
    options: Mapping[str, Any] | None = None
    tol: float = 1e-10
    is_drifting: bool = False  # The matrix changes in most of them.
    is_load_moving: bool = False  # The load is no short sum of products g(t) f(x).
    is_resumed: bool = False
