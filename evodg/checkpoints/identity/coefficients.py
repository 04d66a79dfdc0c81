"""The Constants and Functions of a problem, as they were at the start and as they are."""

from typing import Any

import numpy as np
from dolfinx import fem

from evodg.checkpoints.identity.evidence import Evidence
from evodg.checkpoints.numbering import Cells, Numbering
from evodg.runtime.arrays import Floats, Vectors
from evodg.runtime.parallel import reduced


class Coefficient:
    """A Constant or a Function, from Python or as DOLFINx's own conditions hold it."""

    def __init__(self, label: str, given: Any, numbering: Numbering | None) -> None:
        self._label = f"{label}, by a {'Function' if numbering else 'Constant'}"
        self._given, self.numbering = given, numbering
        self._held = numbering.held if numbering else None
        self.at_start = self.now(copy=True)

    def now(self, copy: bool = False) -> Evidence:
        values = self._array.copy() if copy else self._array
        return Evidence(self._label, values, self.numbering, self._held)

    @property
    def has_changed(self) -> bool:
        """On this rank, since the start."""
        now, then = (np.asarray(own.saved) for own in (self.now(), self.at_start))
        return not np.array_equal(now, then, equal_nan=True)

    def put(self, values: Floats | Vectors) -> None:
        """Collective."""
        values = np.asarray(values)
        if self.numbering:
            owned = self._array[: self.numbering.size]
            owned[slice(None) if self._held is None else self._held] = values
            self._given.x.scatter_forward()
        elif isinstance(self._given, fem.Constant):
            self._given.value = values  # Signals may follow it.
        else:
            self._array[...] = values

    @property
    def _array(self) -> Floats:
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

    def changed(self) -> list[str]:
        """The names of those that are no longer as at the start."""
        flags = reduced(self._cells.comm, [own.has_changed for own in self.all.values()])
        return [name for name, flag in zip(self.all, flags, strict=True) if flag]
