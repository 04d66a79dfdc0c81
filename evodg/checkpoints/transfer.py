"""The matrix that takes a space's unknowns from one partition to another.

Each unknown is taken from one cell that holds it. Those of Lagrange elements only move. Those of
Raviart–Thomas and Nédélec elements follow the orientation of edges and faces, which depends on
the partition. With DOLFINx's transformation T of a cell, coefficients c are Tᵀ c on the reference
cell, and the values b of a linear form are T⁻¹ b.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from evodg.checkpoints.numbering import Numbering, cell_dofs
from evodg.runtime.arrays import Indices

_BATCH = 256  # The orientations whose dense matrices are held at once.
_ROUNDING = 1e-11  # Entries are of order one. Those this close to a whole number are that number.


class Earlier(NamedTuple):
    """How each of this rank's cells stood on the other partition."""

    dofs: Indices  # the global numbers, as [cell, unknown]
    turns: Indices  # before, and now, as [2, cell]


def transfer(numbering: Numbering, earlier: Earlier, is_assembled: bool) -> sparse.csr_array:
    """It has a row for each owned entry, and a column for each global unknown as it was."""
    table = cell_dofs(numbering.space)
    dofs, places = np.unique(table, return_index=True)
    dofs, places = dofs[dofs < numbering.size], places[dofs < numbering.size]
    cells, slots = np.divmod(places, table.shape[1])
    entries, is_plain = [], np.ones(len(dofs), dtype=bool)
    for leaf in numbering.turned if len(dofs) else ():
        own = (cell_dofs(leaf)[0][:, None] == table[0]).argmax(axis=1)  # its slots in a cell
        within = np.full(table.shape[1], -1)
        within[own] = np.arange(len(own))
        if not len(chosen := np.flatnonzero(within[slots] >= 0)):
            continue
        is_plain[chosen] = False
        pairs, which = np.unique(earlier.turns[:, cells[chosen]], axis=1, return_inverse=True)
        blocks = _blocks(leaf.element, len(own), pairs, is_assembled)
        rows = blocks[which.ravel() * len(own) + within[slots[chosen]]].tocoo()
        chosen = chosen[rows.row]
        entries.append((rows.data, dofs[chosen], earlier.dofs[cells[chosen], own[rows.col]]))
    moved = earlier.dofs[cells[is_plain], slots[is_plain]]
    entries.append((np.ones(len(moved)), dofs[is_plain], moved))
    values, targets, sources = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (targets, sources)), (numbering.size, numbering.total))


def _blocks(element: Any, size: int, pairs: Indices, is_assembled: bool) -> sparse.csr_array:
    """A cell's matrix for each pair of turns, one below the other."""
    blocks = []
    for first in range(0, pairs.shape[1], _BATCH):
        before, now = np.ascontiguousarray(pairs[:, first : first + _BATCH], np.uint32)
        matrices = np.tile(np.eye(size), (len(now), 1, 1))
        element.Tt_apply(matrices.reshape(-1), before, size)
        element.Tt_inv_apply(matrices.reshape(-1), now, size)
        if is_assembled:
            matrices = np.linalg.inv(matrices).transpose(0, 2, 1)
        whole = np.rint(matrices)
        matrices = np.where(np.abs(matrices - whole) < _ROUNDING, whole, matrices)
        blocks.append(sparse.csr_array(matrices.reshape(-1, size)))
    return sparse.vstack(blocks, format="csr")
