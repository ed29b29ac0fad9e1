"""Rows of arrays that travel to other ranks during the set-up.

A row's distance, (destination - source) mod ranks, is covered one digit at a time (Bruck). So a rank talks to at most
7 others in each of log8(ranks) hops, wherever its rows go.
"""

import numpy as np

from .comm import Communicator
from .indexing import offsets, stable_order

_RADIX = 8


class _Hop:
    """Row k of n moves on by steps[k] strides."""

    def __init__(self, comm: Communicator, steps: np.ndarray, stride: int) -> None:
        self._comm = comm
        self._order = stable_order(steps)
        shifts = range(0, min(_RADIX * stride, comm.size), stride)
        self._ahead = [(comm.rank + shift) % comm.size for shift in shifts]
        self._behind = [(comm.rank - shift) % comm.size for shift in shifts]

        leaving = np.bincount(steps, minlength=len(shifts))
        one_each = np.arange(len(shifts) + 1)
        arriving = self._move(leaving, self._ahead, one_each, self._behind, one_each)
        self._leaving = offsets(leaving)
        self._arriving = offsets(arriving)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        return self._move(rows.take(self._order, axis=0), self._ahead, self._leaving, self._behind, self._arriving)

    def back(self, answers: np.ndarray) -> np.ndarray:
        returned = self._move(np.ascontiguousarray(answers), self._behind, self._arriving, self._ahead, self._leaving)
        return _unsorted(returned, self._order)

    def _move(
        self, rows: np.ndarray, targets: list[int], starts: np.ndarray, sources: list[int], new_starts: np.ndarray
    ) -> np.ndarray:
        """The first target and the first source are this rank."""
        moved = np.empty((new_starts[-1], *rows.shape[1:]), rows.dtype)
        outboxes = {rank: rows[start:end] for rank, start, end in zip(targets, starts, starts[1:])}
        inboxes = {rank: moved[start:end] for rank, start, end in zip(sources, new_starts, new_starts[1:])}
        inboxes.pop(self._comm.rank)[:] = outboxes.pop(self._comm.rank)
        self._comm.swap(outboxes, inboxes)
        return moved


class Route:
    """Sends row k of an array to rank destination[k], and brings answers back. All methods are collective.

    With a `destination` (n,) here and m rows arriving, `source` (m,) is the rank that each of those came from. It
    ascends, and the rows from one rank keep their order. An array must have the same type on all ranks.
    """

    def __init__(self, comm: Communicator, destination: np.ndarray) -> None:
        self._hops: list[_Hop] = []
        distance = ((destination - comm.rank) % comm.size).astype(np.int32)
        stride = 1
        while stride < comm.size:
            self._hops.append(_Hop(comm, distance // stride % _RADIX, stride))
            distance = self._hops[-1].forward(distance)
            stride *= _RADIX

        self.source = (comm.rank - distance) % comm.size
        if self._hops:
            self._by_source = stable_order(self.source)
            self.source = self.source[self._by_source]

    @classmethod
    def by_hash(cls, comm: Communicator, hashes: np.ndarray) -> "Route":
        """Rows with equal hashes (n,) of uint64 meet on one rank, and the ranks get equal shares."""
        return cls(comm, (hashes % np.uint64(comm.size)).astype(np.int32))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """From this rank's rows (n, ...) to those that arrive here (m, ...). One rank gets the same array."""
        for hop in self._hops:
            rows = hop.forward(rows)
        return rows.take(self._by_source, axis=0) if self._hops else rows

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """From an answer to each row that arrived (m, ...) to the answers to this rank's rows (n, ...)."""
        if self._hops:
            answers = _unsorted(answers, self._by_source)
        for hop in reversed(self._hops):
            answers = hop.back(answers)
        return answers


def _unsorted(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The inverse of rows -> rows[order]."""
    result = np.empty(rows.shape, rows.dtype)
    result[order] = rows
    return result
