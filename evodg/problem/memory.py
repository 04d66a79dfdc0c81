"""A memory term: a kernel, a form and a derivative."""

from dataclasses import dataclass, field

import ufl

from evodg.errors import InputError
from evodg.kernels.base import BaseKernel
from evodg.problem.forms import checked_operator
from evodg.runtime.arguments import one_of


@dataclass(frozen=True, eq=False)
class Memory:
    """The term (T_K U)(t) = ∫ K(t, s) B U(s) ds, with the bilinear `form` B.

    With `derivative="riemann-liouville"` it is ∂t T_K U, and with `"caputo"` ∂t T_K (U − U(0)).
    The integral starts at the first time of the grid. `quadrature="gauss"` integrates a smooth
    kernel by the paper's (q + 1)-point rule on each slab, in place of the adaptive one.
    """

    kernel: BaseKernel
    form: ufl.Form
    derivative: str | None = None
    quadrature: str = field(default="adaptive", kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, BaseKernel):
            raise InputError(
                f"The kernel of Memory must come from evodg.kernels, not be a "
                f"{type(self.kernel).__name__}. Wrap a function as kernels.Kernel(f) for f(t, s) "
                "or kernels.Convolution(f) for f(t − s); the form comes second."
            )
        if checked_operator("The form of Memory", self.form) is None:
            raise InputError(
                "The form of Memory is zero. Leave the term out, or put the factor on its kernel."
            )
        one_of("derivative", self.derivative, (None, "riemann-liouville", "caputo"))
        one_of("quadrature", self.quadrature, ("adaptive", "gauss"))
