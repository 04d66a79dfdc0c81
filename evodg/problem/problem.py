"""The equation (∂t M0 + M1 + A + T_K) U = F, as the user's forms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from evodg.errors import InputError
from evodg.problem.conditions import Dirichlet
from evodg.problem.forms import checked_form, checked_operator, depends_on
from evodg.problem.memory import Memory
from evodg.problem.past import Past
from evodg.problem.pitfalls import warn_of_pitfalls
from evodg.problem.sources import PointSource
from evodg.problem.time.signals import Signal, constants_in, is_clock
from evodg.problem.unknown import Parts, contains, sorted_parts
from evodg.runtime import compat
from evodg.runtime.constants import followers, reads


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Problem:
    """(∂t M0 + M1 + A + Σ memory) U = F, on the one function space of its forms.

    `M0`, `M1` and `A` are bilinear forms, and `F` is a linear one. Each may be left out, and M0 may
    be singular. `sources` are loads at points. `time` is the Constant that stands for t in M1, A,
    F, the sources and the boundary values; a Python function of t goes there as a `Signal`.
    `initial` is one value for the whole space, or a list with one for each field: a Function, a
    UFL expression, a callable of x, a number, or None for zero. `names` label the fields in output.
    `past` prescribes U before the start.

    `unknown` is a Function that stands for the solution in M0, M1, A, F and memory forms, in any
    nonlinear way. M0 = m(U) means ∂t m(U), and a memory form b(U) means ∫ K(t, s) b(U(s)) ds. A run
    never reads its values, and leaves in it the solution at the end of each slab.
    `changing` lists the Constants and Functions of M1 and A that a loop changes between slabs.
    """

    M0: ufl.Form | None = None
    M1: ufl.Form | None = None
    A: ufl.Form | None = None
    memory: Sequence[Memory] = ()
    F: ufl.Form | None = None
    sources: Sequence[PointSource] = ()
    time: fem.Constant | None = None
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    initial: Any = None
    past: Past | None = None
    names: Sequence[str] = ()
    unknown: fem.Function | None = None
    changing: Sequence[fem.Constant | fem.Function] = ()

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("M0", "M1", "A"):
            put(name, checked_operator(name, getattr(self, name)))
        put("F", checked_form("F", self.F, 1))
        coefficients = fem.Constant | fem.Function
        put(
            "changing", _tuple_of("changing", self.changing, coefficients, "Constants or Functions")
        )
        put("memory", _tuple_of("memory", self.memory, Memory, "evodg.Memory(kernel, form)"))
        put("bcs", _tuple_of("bcs", self.bcs, (Dirichlet, fem.DirichletBC), "evodg.Dirichlet(...)"))
        put("sources", _tuple_of("sources", self.sources, PointSource, "evodg.PointSource(...)"))
        if not isinstance(self.past, Past | None):
            raise InputError(f"past must be an evodg.Past(times, value), not {self.past!r:.80}.")
        if self.forms.keys() <= {"F"}:
            raise InputError("A Problem needs at least one of M0, M1, A and memory.")
        self._check_spaces()
        self._check_unknown()
        if self.time is None and self.signals:
            put("time", self.signals[0].time)
        self._check_time()
        put("names", self._checked_names())
        warn_of_pitfalls(self)

    @property
    def forms(self) -> dict[str, ufl.Form]:
        """All forms that are present, under the names that messages use."""
        forms = {"M0": self.M0, "M1": self.M1, "A": self.A}
        forms |= {f"memory[{i}]": term.form for i, term in enumerate(self.memory)} | {"F": self.F}
        return {name: form for name, form in forms.items() if form is not None}

    @cached_property
    def parts(self) -> Parts:
        """The integrals of the forms, as bilinear forms, nonlinear forms and loads."""
        return sorted_parts(self.forms, self.unknown)

    @property
    def space(self) -> fem.FunctionSpace:
        return next(iter(self.forms.values())).arguments()[0].ufl_function_space()

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return self.space.mesh

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @cached_property
    def constants(self) -> list[fem.Constant]:
        """All Constants in the forms, sources and values, with `time` and the Signals."""
        amplitudes = [source.amplitude for source in self.sources]
        values = [self.initial, *([self.past.value, self.past.initial] if self.past else [])]
        return constants_in(*self.forms.values(), amplitudes, self.boundary_values, values)

    @property
    def signals(self) -> list[Signal]:
        return [constant for constant in self.constants if isinstance(constant, Signal)]

    @property
    def boundary_values(self) -> list[Any]:
        """The value of each condition. Of DOLFINx's own, only `time` and its Signals are known."""
        moving = [self.time, *followers(self.time).values()] if is_clock(self.time) else []
        return [
            bc.value if isinstance(bc, Dirichlet) else [c for c in moving if c._cpp_object is bc.g]
            for bc in self.bcs
        ]

    def set_time(self, t: float) -> None:
        """Make `time` and its Signals stand for the time t. It neither fails nor communicates."""
        if self.time is not None:
            self.time.value = t
            reads(self.time).clear()  # Who reads a running time means that moment.

    def is_changing(self, form: ufl.Form | ufl.Integral) -> bool:
        """Whether `form` has one of the coefficients that are declared as `changing`."""
        return any(contains(form, coefficient) for coefficient in self.changing)

    def __repr__(self) -> str:
        return f"<Problem for {', '.join(self.names)} with {', '.join(self.forms)}>"

    def _check_spaces(self) -> None:
        space, first = self.space, next(iter(self.forms))
        if not isinstance(space, fem.FunctionSpace) or len(space.component()):
            raise InputError(
                f"{first} must be on a whole space from dolfinx.fem.functionspace. For the fields "
                "of a mixed space W, use ufl.TrialFunctions(W) and ufl.TestFunctions(W)."
            )
        if not dolfinx.default_scalar_type == self.mesh.geometry.x.dtype == np.float64:
            raise InputError("evodg needs a real build of DOLFINx, and a mesh in double precision.")
        for name, form in self.forms.items():
            for argument in form.arguments():
                own = argument.ufl_function_space()
                if not (isinstance(own, fem.FunctionSpace) and own == space):
                    raise InputError(
                        f"{name} has a trial or test function on another space than the test "
                        f"function of {first}. All forms must share one (mixed) function space."
                    )
        for name, items in (("bcs", self.bcs), ("sources", self.sources)):
            for index, item in enumerate(items):
                own = item.function_space if isinstance(item, fem.DirichletBC) else item.space
                if not compat.contains(space, own):
                    raise InputError(
                        f"{name}[{index}] is not on the space W of the forms. Use W or W.sub(i), "
                        "and not a collapsed or a separately made space."
                    )

    def _check_unknown(self) -> None:
        if (unknown := self.unknown) is not None:
            if not (isinstance(unknown, fem.Function) and unknown.function_space == self.space):
                raise InputError(
                    "unknown must be a Function on the whole space W of the forms, "
                    f"fem.Function(W), not {unknown!s:.80}. Take its fields with ufl.split."
                )
            if contains(self.initial, unknown):
                raise InputError(
                    "initial must not contain `unknown`, which each run overwrites. To start from "
                    "its present values, pass initial=U.copy()."
                )
            if contains(self.boundary_values, unknown) or any(
                isinstance(bc, fem.DirichletBC)
                and getattr(bc.g, "x", None) is unknown._cpp_object.x
                for bc in self.bcs
            ):
                raise InputError(
                    "The value of a Dirichlet condition must not contain `unknown`. Impose such a "
                    "condition through an integral over ds in M1."
                )
            if contains(self.changing, unknown):
                raise InputError("`unknown` must not be among the coefficients in `changing`.")
        if not (self.parts.linear or self.parts.nonlinear):
            raise InputError("The solution drops out of all forms of the Problem.")
        for name, form in self.forms.items():
            if name not in ("M1", "A", "F") and self.is_changing(form):
                raise InputError(
                    f"{name} has a coefficient that is declared as `changing`, but only those of "
                    "M1, A and F may change. Make that coefficient a field of the solution."
                )

    def _check_time(self) -> None:
        if self.time is None:
            return
        if not is_clock(self.time):
            raise InputError(
                f"time must be a scalar such as fem.Constant(mesh, 0.0), not {self.time!r:.80}."
            )
        if any(signal.time is not self.time for signal in self.signals):
            raise InputError(
                "A Signal is a function of another Constant than the problem's `time`. Use one "
                "Constant t, in Signal(t, ...) and in Problem(time=t)."
            )
        if self.M0 is not None and depends_on(self.M0, self.time):
            raise InputError(
                "M0 must not contain `time` or a Signal. Write ∂t (m(t) U) as m ∂t U + m′ U and "
                "divide by m, or take m(t) U as the unknown, so that `time` stands in M1 or A."
            )
        for index, term in enumerate(self.memory):
            if depends_on(term.form, self.time):
                raise InputError(
                    f"The form of memory[{index}] must not contain `time` or a Signal. Move that "
                    "factor into the kernel: kernels.Kernel(lambda t, s: ...)."
                )

    def _checked_names(self) -> tuple[str, ...]:
        count = self.space.num_sub_spaces if self.space.ufl_element().is_mixed else 1
        names = _tuple_of("names", self.names, str, "strings")
        if not names:
            return ("u",) if count == 1 else tuple(f"u{i}" for i in range(count))
        if len(names) != count or len(set(names)) != count or not all(map(str.strip, names)):
            raise InputError(
                f"names must be {count} different, non-empty name(s), one for each field, "
                f"not {list(names)}."
            )
        return names


def _tuple_of(name: str, given: Any, kinds: Any, example: str) -> tuple[Any, ...]:
    """`given`, which is None, one item or several, as a tuple."""
    if given is None:
        return ()
    single = isinstance(given, kinds) or not hasattr(given, "__iter__")
    items = (given,) if single else tuple(given)
    for item in items:
        if not isinstance(item, kinds):
            raise InputError(f"{name} must be a list of {example}, not of {type(item).__name__}.")
    return items
