"""Looking things up in arrays that are spread over the ranks, of which none holds the whole."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from evodg.runtime.arrays import Indices


class Route:
    """Sends item i to the rank `targets[i]`, and brings answers back. Collective throughout.

    Items lie along the first axis of an array.
    """

    def __init__(self, comm: MPI.Comm, targets: Indices) -> None:
        self._comm, self._order = comm, np.argsort(targets, kind="stable")
        self._back = np.empty_like(self._order)
        self._back[self._order] = np.arange(len(targets))
        self._sent = np.bincount(targets, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, items: np.ndarray) -> np.ndarray:
        """The items that arrive here."""
        return self._exchange(items[self._order], self._sent, self._received)

    def answer(self, answers: np.ndarray) -> np.ndarray:
        """From an answer to each item that has arrived, that to each item that was sent."""
        return self._exchange(answers, self._received, self._sent).take(self._back, axis=0)

    def _exchange(self, items: np.ndarray, sent: Indices, received: Indices) -> np.ndarray:
        if self._comm.size == 1:
            return items
        arrived = np.empty((received.sum(), *items.shape[1:]), items.dtype)
        width = math.prod(items.shape[1:])
        outgoing = np.ascontiguousarray(items).reshape(-1)
        self._comm.Alltoallv([outgoing, sent * width], [arrived.reshape(-1), received * width])
        return arrived


class Fetch:
    """Gets the entries `wanted` of arrays of which each rank has the next `count`. Collective."""

    def __init__(self, comm: MPI.Comm, count: int, wanted: Indices) -> None:
        ends, self._is_alone = np.cumsum(comm.allgather(count)), comm.size == 1
        self._route = Route(comm, np.searchsorted(ends, wanted, side="right"))
        self._asked = self._route.send(wanted.astype(np.int64)) - (ends[comm.rank] - count)

    def __call__(self, own: np.ndarray) -> np.ndarray:
        answers = own.take(self._asked, axis=0)
        return answers if self._is_alone else self._route.answer(answers)


def first_of(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the ranks before this one. Collective."""
    return sum(comm.allgather(count)[: comm.rank])


def even_share(comm: MPI.Comm, total: int) -> range:
    """This rank's part of so many items."""
    return range(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)


def places_of(comm: MPI.Comm, keys: Indices, wanted: Indices) -> Indices:
    """Where each `wanted` key is among the `keys` of all ranks, or -1 unless it is there once.

    Keys must be evenly scattered, as those from `hashed` are. Collective.
    """
    ranks = np.uint64(comm.size)
    listing, asking = (Route(comm, (own % ranks).astype(np.intp)) for own in (keys, wanted))
    places = listing.send(first_of(comm, len(keys)) + np.arange(len(keys)))
    known, first, counts = np.unique(listing.send(keys), return_index=True, return_counts=True)
    asked = asking.send(wanted)
    answers = np.full(len(asked), -1)
    if len(known):
        nearest = np.minimum(np.searchsorted(known, asked), len(known) - 1)
        is_found = (known[nearest] == asked) & (counts[nearest] == 1)
        answers[is_found] = places[first[nearest[is_found]]]
    return asking.answer(answers)


def hashed(*columns: Any) -> Indices:
    """A key of 64 bits for each row of these integers. Checkpoints store it: it must not change."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:  # Each is stirred in as by the generator SplitMix64.
        keys += np.asarray(column).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
            keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys
