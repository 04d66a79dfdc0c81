"""Numbers by which a checkpoint knows its run, and how far rounding may move them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from evodg.checkpoints.numbering import Numbering
from evodg.runtime.arrays import Floats, Mask, Vectors
from evodg.runtime.parallel import anywhere, reduced

# An entry may differ by this share of itself: a script may have computed it by a parallel solve.
_SLACK = 1e-10
_SLACK_OF_NUMBERS = 1e-13  # On the same ranks, even a sum over them gives nearly the same number.
_IN_CELL = 1e-14  # Interpolation rounds an entry by this share of the largest in its cell.
_NOISE = 32  # One near zero may be off by this many times what the entries that agree are off.


@dataclass(frozen=True, eq=False)
class Evidence:
    """Values that are compared entry by entry, so that none hides behind a larger one.

    Attributes:
        label: What differs if they do.
        values: With a `numbering`, one or more arrays of a Function on it. Ghosts may be left out.
        held: The owned entries that count, if not all.
        floor: A difference that means nothing, in values that were computed and not given.
    """

    label: str
    values: Floats
    numbering: Numbering | None = None
    held: Mask | None = None
    floor: Floats | float | None = None

    @property
    def saved(self) -> Floats | Vectors:
        if self.numbering is None:
            return self.values
        owned = self.values[..., : self.numbering.size]
        held = owned if self.held is None else owned[..., self.held]
        return Vectors(held, self.held, space=self.numbering)

    def difference(self, then: Floats | Vectors, comm: MPI.Comm, is_unmoved: bool) -> str | None:
        """In words, if `then` was saved of other values. Collective."""
        if isinstance(then, Vectors):
            assert self.numbering
            return None if self._fits(then, self.numbering) else self.label
        now, found = self.values, None
        if then.shape != now.shape:
            found = self.label
        elif self.floor is not None:
            found = self.label if _is_off(then, now, self.floor, MPI.COMM_SELF).any() else None
        else:
            slack = _SLACK_OF_NUMBERS if is_unmoved else _SLACK
            for i in np.flatnonzero(_is_off(then, now, 0.0, MPI.COMM_SELF, slack))[:1]:
                found = f"{self.label} (then {then.flat[i]:.15g}, now {now.flat[i]:.15g})"
        return comm.bcast(found) or self.label if anywhere(comm, found) else None

    def _fits(self, saved: Vectors, numbering: Numbering) -> bool:
        comm, size = numbering.cells.comm, numbering.size
        held, was_held = (np.ones(size, bool) if m is None else m for m in (self.held, saved.held))
        now = self.values[..., :size]
        is_other = np.shape(saved.values)[:-1] != now.shape[:-1] or (held != was_held).any()
        if anywhere(comm, is_other):
            return False
        then, is_off = now.copy(), False
        then[..., held] = saved.values
        if not anywhere(comm, not np.array_equal(then, now, equal_nan=True)):
            return True
        # The last entry stands for the ghosts that are left out.
        sizes = np.nan_to_num(np.abs(np.atleast_2d(self.values)), posinf=0).max(axis=0, initial=0)
        sizes = np.append(sizes, 0.0)
        for table in numbering.fields:
            table, nearby = np.minimum(table, len(sizes) - 1), np.zeros_like(sizes)
            np.maximum.at(nearby, table, sizes[table].max(axis=1, keepdims=True))
            dofs = np.unique(table[table < size])
            old, new = then[..., dofs], now[..., dofs]
            is_off |= bool(_is_off(old, new, _IN_CELL * nearby[dofs], comm).any())
            # A whole region may be rounding only if it has both signs, as no coefficient has.
            with np.errstate(invalid="ignore"):
                is_swamped = np.abs(old - new) > _SLACK * nearby[dofs]
            swamped = np.append(old[is_swamped], new[is_swamped])
            is_off |= anywhere(comm, (swamped > 0).any()) != anywhere(comm, (swamped < 0).any())
        return not anywhere(comm, is_off)


def _is_off(
    then: Floats, now: Floats, floor: Floats | float, comm: MPI.Comm, slack: float = _SLACK
) -> Mask:
    """Which entries differ by more than rounding. Collective.

    Rounding that swamps a small entry shows in the large ones too. So where those are the same to
    the last bit, as a penalty is, a small one has no excuse.
    """
    with np.errstate(invalid="ignore"):
        is_equal = (then == now) | (np.isnan(then) & np.isnan(now))
        gaps = np.where(is_equal, 0.0, np.abs(then - now))
        is_close = is_equal | (gaps < slack * np.abs(then))
    noise = reduced(comm, gaps[is_close].max(initial=0.0), MPI.MAX)
    return ~(is_close | (gaps <= np.maximum(floor, _NOISE * noise)))
