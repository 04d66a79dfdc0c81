"""A state as the arrays of a file, and back again on any partition.

Each rank saves its arrays as they are, and beside them which unknown of which cell each entry is.
So writing needs neither copies nor messages, and the work falls to a reader with other ranks.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from evodg.checkpoints.file import Entry
from evodg.checkpoints.numbering import Cells, Numbering, unrolled
from evodg.checkpoints.parts import Parts
from evodg.checkpoints.transfer import Earlier, transfer
from evodg.errors import CheckpointError
from evodg.runtime.arrays import Floats, Indices, Mask, State, Vectors
from evodg.runtime.exchange import Fetch, first_of, hashed, places_of
from evodg.runtime.parallel import anywhere

_BATCH = 2**17  # About so many numbers a rank are moved at once, and stay in the cache meanwhile.
# These may differ between ranks, as each set goes with the same vectors.
_FITTED = ("weights", "residues", "floors")
_SAME = 1e-12  # Other numbers of a history say what its vectors mean, and must agree this closely.


def packed(state: State, whole: Numbering) -> tuple[dict[str, Entry], dict[str, Any]]:
    """This rank's arrays, and what the manifest must say of the `Vectors`. Collective."""
    cells, arrays, kinds, spaces = whole.cells, {}, {}, {whole: 0}
    for name, part in state.items():
        arrays[name] = part
        if isinstance(part, Vectors):
            is_nothing = isinstance(part.values, list) and not part.values
            arrays[name] = np.empty((0, 0)) if is_nothing else part.values
            space = spaces.setdefault(part.space or whole, len(spaces))
            kinds[name] = {"space": space, "is_assembled": part.is_assembled}
            if part.held is not None:
                arrays[f"held/{name}"] = part.held
    owned = cells.mesh.geometry.index_map().size_local
    arrays["mesh/nodes"] = cells.nodes[:owned]
    arrays["mesh/cells"] = cells.keys[: cells.owned]
    if any(space.turned for space in spaces):
        arrays["mesh/turns"] = cells.turns[: cells.owned]
    for number, own in enumerate(spaces):
        arrays[f"mesh/dofs/{number}"], arrays[f"mesh/sizes/{number}"] = own.table, own.size
    return {name: Entry.of(values) for name, values in arrays.items()}, kinds


class SavedState:
    """What `packed` made, for this run's partition of the same mesh. Collective throughout."""

    def __init__(self, parts: Parts, kinds: Mapping[str, Any], cells: Cells) -> None:
        self._parts, self._kinds, self._cells, self._comm = parts, kinds, cells, cells.comm
        self._reading = parts.reading
        self.has_same_cells = self._is_own("mesh/cells", cells.keys[: cells.owned])
        self._part = self._comm.rank if self.has_same_cells else 0  # whose plain arrays count
        self.names = list(parts.shapes(self._part))
        self._is_same: dict[tuple[int, Numbering], bool] = {}
        self._matrices: dict[tuple[int, Numbering, bool], sparse.csr_array] = {}

    def points(self) -> Floats:
        """Where the local nodes were."""
        geometry = self._cells.mesh.geometry
        owned = geometry.index_map().size_local
        if self._is_own("mesh/nodes", self._cells.nodes[:owned]):
            with self._reading():  # The ghosts are their owners' concern.
                own = self._parts.of_part(self._comm.rank, "mesh/points")
            return np.vstack([own.T, geometry.x[owned:]])
        nodes = self._parts.columns("mesh/nodes")[:, 0]
        places = self._places(hashed(nodes), hashed(self._cells.nodes))
        return Fetch(self._comm, len(nodes), places)(self._parts.columns("mesh/points"))

    def read(self, name: str, numbering: Numbering | None) -> Any:
        """A plain array, or `Vectors` on the space of this numbering."""
        if numbering is None:
            return self._plain(name)
        if not self._is_unmoved(self._kinds[name]["space"], numbering):
            return self._moved(name, numbering)
        with self._reading():
            return self._own(name, numbering)

    def state(self, prefix: str, numbering: Numbering) -> State:
        """All whose name has this prefix, as `restore` takes it."""
        names = [name for name in self.names if name.startswith(prefix)]
        if self._is_unmoved(0, numbering):
            with self._reading():  # Each rank may have arrays of its own.
                state = {
                    name: self._own(name, numbering)
                    if f"held/{name}" in self.names
                    else self._parts.of_part(self._part, name)
                    for name in names
                }
        else:
            self._parts.forget_own()
            self._check_alike(prefix)
            state = {
                name: self._moved(name, numbering) if name in self._kinds else self._plain(name)
                for name in names
            }
        return {
            name.removeprefix(prefix): (
                part.values if isinstance(part, Vectors) and part.held is None else part
            )
            for name, part in state.items()
        }

    def _plain(self, name: str) -> Any:
        with self._reading():
            is_reader = self.has_same_cells or self._comm.rank == 0
            array = self._parts.of_part(self._part, name) if is_reader else None
        return array if self.has_same_cells else self._comm.bcast(array)

    def _own(self, name: str, numbering: Numbering) -> Vectors:
        has_mask = f"held/{name}" in self.names
        held = self._parts.of_part(self._part, f"held/{name}") if has_mask else None
        return Vectors(self._parts.of_part(self._part, name), held, is_spare=True, space=numbering)

    def _is_own(self, name: str, array: np.ndarray) -> bool:
        """Whether each rank has saved just this."""
        if self._parts.count != self._comm.size:
            return False
        with self._reading():
            is_equal = np.array_equal(self._parts.of_part(self._comm.rank, name), array)
        return not anywhere(self._comm, not is_equal)

    def _is_unmoved(self, space: int, numbering: Numbering) -> bool:
        if (key := (space, numbering)) not in self._is_same:
            cells, name = self._cells, f"mesh/dofs/{space}"
            self._is_same[key] = (
                self.has_same_cells
                and self._is_own(name, numbering.table)
                and self._is_own(f"mesh/sizes/{space}", np.array(numbering.size))
                and (not numbering.turned or self._is_own("mesh/turns", cells.turns[: cells.owned]))
            )
        return self._is_same[key]

    def _check_alike(self, prefix: str) -> None:
        """Refuse vectors that mean different things on the ranks that wrote them."""
        parts, comm = self._parts, self._comm

        def outline(part: int) -> dict[str, tuple[int, ...]]:
            return {
                name: shape[:-1] if name in self._kinds else shape
                for name, shape in parts.shapes(part).items()
                if name.startswith(prefix)
            }

        first, others = outline(0), range(comm.rank, parts.count, comm.size)
        meanings = [n for n in first if "/history/" in n and n not in self._kinds]
        meanings = [name for name in meanings if not name.endswith(_FITTED)]
        with self._reading():
            known = [parts.of_part(0, name) for name in meanings] if comm.rank == 0 else None
        known = comm.bcast(known)
        with self._reading():
            is_alike = all(outline(part) == first for part in others) and all(
                np.allclose(parts.of_part(part, name), array, _SAME, 0, equal_nan=True)
                for part in others
                for name, array in zip(meanings, known, strict=True)
            )
        if anywhere(comm, not is_alike):
            raise self._refusal(
                "The ranks that wrote it held their past in different ways, as nodes of different "
                "kinds may"
            )

    def _moved(self, name: str, numbering: Numbering) -> Vectors:
        parts, comm = self._parts, self._comm
        *leading, _ = parts.shapes(0)[name]
        matrix, held = self._matrix(name, numbering), None
        sources: Indices = matrix.indices
        if f"held/{name}" in self.names:
            matrix, sources, held = self._on_held(matrix, parts.columns(f"held/{name}")[:, 0])
        count, size = math.prod(leading), matrix.shape[0]
        rows = np.empty(count * size).reshape(count, size)
        if count:
            fetch = Fetch(comm, len(parts.share(name)), sources)
            shape = size, len(sources)
            mix = sparse.csr_array((matrix.data, np.arange(len(sources)), matrix.indptr), shape)
            is_choice = len(sources) == size and (matrix.data == 1).all()
            batch = max(1, _BATCH * comm.size // max(comm.allreduce(size), 1))
            for first in range(0, count, batch):
                values = fetch(parts.columns(name, range(first, min(first + batch, count))))
                rows[first : first + batch] = (values if is_choice else mix @ values).T
        return Vectors(rows.reshape(*leading, size), held, is_spare=True, space=numbering)

    def _on_held(
        self, matrix: sparse.csr_array, mask: Mask
    ) -> tuple[sparse.csr_array, Indices, Mask]:
        """The rows that need only saved unknowns, the places of these, and which rows they are."""
        places = np.where(mask, first_of(self._comm, int(mask.sum())) + np.cumsum(mask) - 1, -1)
        sources = Fetch(self._comm, len(mask), matrix.indices)(places)
        counts = np.diff(matrix.indptr)
        rows, held = np.repeat(np.arange(len(counts)), counts), counts > 0
        held[rows[sources < 0]] = False
        return matrix[np.flatnonzero(held)], sources[held[rows]], held

    def _matrix(self, name: str, numbering: Numbering) -> sparse.csr_array:
        space = self._kinds[name]["space"]
        is_assembled = self._kinds[name]["is_assembled"] and bool(numbering.turned)
        if (key := (space, numbering, is_assembled)) not in self._matrices:
            firsts = self._of_cells(self._parts.columns(f"mesh/dofs/{space}"))
            turns = np.empty((2, 0), np.uint32)
            if numbering.turned:
                before = self._of_cells(self._parts.columns("mesh/turns"))[:, 0]
                turns = np.stack([before, self._cells.turns])
            earlier = Earlier(unrolled(firsts, numbering.space.dofmap.bs), turns)
            self._matrices[key] = transfer(numbering, earlier, is_assembled)
        return self._matrices[key]

    @cached_property
    def _of_cells(self) -> Fetch:
        keys = self._parts.columns("mesh/cells")[:, 0]
        return Fetch(self._comm, len(keys), self._places(keys, self._cells.keys))

    def _places(self, keys: Indices, wanted: Indices) -> Indices:
        places = places_of(self._comm, keys, wanted)
        if anywhere(self._comm, (places < 0).any()):
            raise self._refusal("The cells or nodes of its mesh cannot all be told apart")
        return places

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self._parts.file.path} cannot move to this partition. {cause}. It "
            f"was left untouched: resume on {self._parts.count} rank(s), as it was written."
        )
