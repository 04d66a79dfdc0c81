"""The Constants and Functions of a problem, as they were at the start and as they are."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from dolfinx import fem

from evodg.checkpoints.identity.evidence import Evidence
from evodg.checkpoints.numbering import Cells, Numbering
from evodg.runtime.arrays import Floats, State, Vectors
from evodg.runtime.parallel import reduced


class Coefficient:
    """A Constant or a Function, from Python or as DOLFINx's own conditions hold it."""

    def __init__(self, label: str, given: Any, numbering: Numbering | None) -> None:
        self._label = f"{label}, by a {'Function' if numbering else 'Constant'}"
        self._given, self.numbering = given, numbering
        self._held = numbering.held if numbering else None
        self.at_start = self.now(copy=True)

    def now(self, copy: bool = False) -> Evidence:
        values = self.array.copy() if copy else self.array
        return Evidence(self._label, values, self.numbering, self._held)

    def differs_from(self, then: Floats | Vectors) -> bool:
        """On this rank."""
        return not np.array_equal(np.asarray(self.now().saved), np.asarray(then), equal_nan=True)

    def put(self, values: Floats | Vectors) -> None:
        """Collective."""
        values = np.asarray(values)
        if self.numbering:
            owned = self.array[: self.numbering.size]
            owned[slice(None) if self._held is None else self._held] = values
            self._given.x.scatter_forward()
        elif isinstance(self._given, fem.Constant):
            self._given.value = values  # Signals may follow it.
        else:
            self.array[...] = values

    @property
    def array(self) -> Floats:
        return self._given.x.array if self.numbering else self._given.value


class Coefficients:
    """Each one once, under a name from the first place that has it. Collective throughout."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self.all: dict[str, Coefficient] = {}
        self._names: dict[Any, str] = {}
        self._numberings: dict[Any, Numbering] = {}

    def numbering(self, space: Any) -> Numbering:
        """That of a C++ function space."""
        if space not in self._numberings:
            self._numberings[space] = Numbering(self._cells, space)
        return self._numberings[space]

    def numbering_of(self, given: Any) -> Numbering | None:
        """That of a Function, and None for a Constant."""
        space = getattr(getattr(given, "_cpp_object", given), "function_space", None)
        return None if space is None else self.numbering(space)

    def add(self, name: str, label: str, given: Any) -> str:
        """Returns the name under which it is known."""
        compiled = getattr(given, "_cpp_object", given)
        if compiled not in self._names:
            self._names[compiled] = name
            self.all[name] = Coefficient(label, given, self.numbering_of(given))
        return self._names[compiled]

    @property
    def at_start(self) -> State:
        return {name: own.at_start.saved for name, own in self.all.items()}

    def changed(self, since: State | None = None, but: Sequence[Floats] = ()) -> list[str]:
        """The names of those that are no longer as then, or as at the start.

        Those that lie in the arrays `but` are left out.
        """
        then = self.at_start | (since or {})
        flags = [
            own.differs_from(then[name]) and not any(np.shares_memory(own.array, a) for a in but)
            for name, own in self.all.items()
        ]
        return list(compress(self.all, reduced(self._cells.comm, flags)))
