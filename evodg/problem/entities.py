"""Numbers of vertices, edges, facets or cells that know which of these they are."""

from typing import Any

import numpy as np

MIXED = -1  # the dimension of a union of different kinds
_SET_OPERATIONS = (np.append, np.concatenate, np.hstack, np.intersect1d, np.setdiff1d, np.union1d)


class Entities(np.ndarray):
    """An array of a rank's entity numbers, with their `dim`. Parts and unions of it keep that."""

    dim: int | None = None

    @classmethod
    def of(cls, dim: int | None, numbers: np.ndarray) -> "Entities":
        entities = numbers.view(cls)
        entities.dim = dim
        return entities

    def __array_finalize__(self, source: Any) -> None:
        self.dim = getattr(source, "dim", None)

    def __array_wrap__(self, result: Any, *_: Any) -> Any:
        """What is computed from the numbers is plain."""
        return np.asarray(result)[()]

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, arguments, options)
        if function not in _SET_OPERATIONS or not isinstance(result, np.ndarray):
            return result
        return Entities.of(dimension(arguments), result)


def dimension(given: Any) -> int | None:
    """That of the Entities in `given`, which may be nested in lists. None if there are none."""
    if isinstance(given, list | tuple):
        dims = set(map(dimension, given)) - {None}
        return MIXED if len(dims) > 1 else next(iter(dims), None)
    return given.dim if isinstance(given, Entities) else None
