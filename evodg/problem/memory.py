"""A memory term: a kernel, a form and a derivative; and the Function that stands for its value."""

from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakSet

import numpy as np
import ufl
from dolfinx import fem

from evodg.errors import InputError
from evodg.kernels.base import BaseKernel
from evodg.problem.forms import checked_operator
from evodg.runtime.arguments import one_of
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import put

DERIVATIVES = (None, "riemann-liouville", "caputo", "inside")
COLLAPSED = "collapsed memory"  # names a copy that looks like a field of a value
_retired: WeakSet["Memory"] = WeakSet()  # terms outside a problem, whose last run has ended


@dataclass(frozen=True, eq=False)
class Memory:
    """The term (T_K U)(t) = ∫ K(t, s) B U(s) ds, with the bilinear `form` B.

    With `derivative="inside"` it is ∫ K(t, s) B dU(s), which counts each jump of U, the first from
    the initial value. With `"riemann-liouville"` it is ∂t T_K U, and with `"caputo"`
    ∂t T_K (U − U(0)); for a convolution, that is the same as `"inside"`.

    The integral starts at the first time of the grid, or of the problem's `past`.
    `quadrature="gauss"` integrates a smooth kernel by the paper's (q + 1)-point rule on each slab,
    in place of the adaptive one.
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
        one_of("derivative", self.derivative, DERIVATIVES)
        one_of("quadrature", self.quadrature, ("adaptive", "gauss"))
        if self.treatment == "inside" and self.quadrature == "gauss":
            raise InputError(
                'With derivative="inside", quadrature="gauss" needs a convolution. Leave it out.'
            )

    @property
    def value(self) -> fem.Function:
        """The integral of U, with the derivative applied and before the form, as a Function.

        Write stresses and fluxes with it, for `fields=` and `functionals=`. A term that is used
        only there need not be in the problem. In a loop over `march` it holds the value at the end
        of the slab, and after a run the final one. Where no run has computed it, it is NaN;
        so it is in a later `march` that does not compute it. Its first use is collective.
        """
        if not self.has_value:
            vars(self)["_value"] = MemoryValue(self, self.form.arguments()[0].ufl_function_space())
            self.offer(vars(self).get("_source"))
        return vars(self)["_value"]

    @property
    def has_value(self) -> bool:
        """Whether `value` has been used."""
        return "_value" in vars(self)

    @property
    def treatment(self) -> str | None:
        """The derivative as it is discretised."""
        is_caputo = self.derivative == "inside" and self.kernel.is_convolution
        return "caputo" if is_caputo else self.derivative

    @property
    def counts_increments(self) -> bool:
        """Whether a U that stays at its first value leaves the term zero."""
        return self.derivative in ("caputo", "inside")

    def offer(self, source: Callable[[], Floats] | None) -> None:
        """Let `value` hold these owned coefficients, which are computed only if it is used."""
        _retired.discard(self)
        vars(self)["_source"] = None if self.has_value else source
        if self.has_value:
            put(self.value, np.nan if source is None else source())

    def retire(self) -> None:
        """Note that no run moves `value` any longer."""
        _retired.add(self)


def forget_values(space: fem.FunctionSpace) -> None:
    """Blank what ended runs have left, lest a loop take it for its own. Does not communicate."""
    for term in _retired:
        if term.value.function_space == space:
            term.value.x.array[:] = np.nan


class MemoryValue(fem.Function):
    """A Function that knows whose value it is. So do its fields."""

    def __init__(self, term: Memory, space: fem.FunctionSpace, x: object = None) -> None:
        super().__init__(space, x, name="memory")
        self.term = term

    def sub(self, i: int) -> "MemoryValue":
        return MemoryValue(self.term, self.function_space.sub(i), self.x)

    def collapse(self) -> fem.Function:
        copy = super().collapse()
        copy.name = COLLAPSED
        return copy
