"""The exchange with the neighbours that turns partial sums into whole ones."""

import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backend import Array
from .comm import Communicator
from .executor import Executor
from .indexing import offsets, ranges, scramble
from .route import Route

_TAG = 1  # one serves all halos, since the ranks start them in the same order


def find_neighbours(comm: Communicator, ids: np.ndarray) -> dict[int, np.ndarray]:
    """For each rank that has some of these ids (n,) too, their indices here, by ascending id. Collective."""
    # All holders of an id report to one home rank, with the index that it has for them.
    to_home = Route.by_hash(comm, scramble(ids))
    reports = to_home.send(np.stack([ids, np.arange(len(ids))], axis=1))
    by_id = np.argsort(reports[:, 0], kind="stable")
    reported_ids, reported_indices = reports[by_id].T
    holders = to_home.source[by_id]

    # The home tells each holder of every other.
    told, other = _pairs_of_equals(reported_ids)
    to_holders = Route(comm, holders[told])
    indices, neighbours = to_holders.send(np.stack([reported_indices[told], holders[other]], axis=1)).T

    ascending = np.argsort(ids[indices])
    indices = indices[ascending]
    neighbours = neighbours[ascending]
    return {int(rank): indices[neighbours == rank] for rank in np.unique(neighbours)}


def _pairs_of_equals(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) with i != j and ordered[i] == ordered[j], for a sorted array."""
    _, starts, counts = np.unique(ordered, return_index=True, return_counts=True)
    starts = starts[counts > 1]
    counts = counts[counts > 1]
    partners = np.repeat(counts, counts)
    i = np.repeat(ranges(starts, counts), partners)
    j = ranges(np.repeat(starts, counts), partners)
    return i[i != j], j[i != j]


class Halo:
    """Persistent requests over fixed buffers, which have a segment for each neighbour and one for this rank.

    Segments are added in rank order, so that every rank gets the same bits. `shared` gives each neighbour's indices
    in a vector, and `is_shared` (n,) marks them all.
    """

    def __init__(
        self, executor: Executor, comm: Communicator, shared: dict[int, np.ndarray], is_shared: np.ndarray
    ) -> None:
        from mpi4py import MPI

        self._requests: Any = MPI.Prequest
        self._kernels = executor.kernels

        all_shared = np.flatnonzero(is_shared)
        segments = dict(sorted({**shared, comm.rank: all_shared}.items()))
        packed = np.concatenate(list(segments.values()))
        self._packed = executor.indices(packed)
        self._all_shared = executor.indices(all_shared)

        self._sent = executor.zeros(len(packed))
        self._received = executor.zeros(len(packed))
        self._sums = executor.zeros(len(all_shared))
        self._outbox = self._kernels.mpi_buffer(self._sent)
        self._inbox = self._kernels.mpi_buffer(self._received)

        sum_of_entry = np.searchsorted(all_shared, packed)
        addition = sp.csr_array((np.ones(len(packed)), (sum_of_entry, np.arange(len(packed)))))
        self._add_segments = self._kernels.sparse_product(addition)

        cuts = offsets(np.array([len(segment) for segment in segments.values()])).tolist()
        spans = {rank: slice(begin, end) for rank, begin, end in zip(segments, cuts, cuts[1:])}
        self._own_span = spans.pop(comm.rank)
        receives = [comm.mpi.Recv_init(self._inbox[span], rank, _TAG) for rank, span in spans.items()]
        sends = [comm.mpi.Send_init(self._outbox[span], rank, _TAG) for rank, span in spans.items()]
        self._messages = receives + sends
        weakref.finalize(self, _free, self._messages).atexit = False

    def start(self, x: Array) -> None:
        self._kernels.gather(x, self._packed, self._sent)
        self._kernels.before_send(self._sent, self._outbox)  # also waits for the last reader of the inbox
        self._requests.Startall(self._messages)

    def finish(self, x: Array) -> None:
        self._requests.Waitall(self._messages)
        self._kernels.after_receive(self._inbox, self._received)
        self._kernels.axpby(1.0, self._sent[self._own_span], 0.0, self._received[self._own_span])
        self._add_segments(self._received, self._sums, 1.0, False)
        self._kernels.scatter(self._sums, self._all_shared, x)


def _free(requests: list[Any]) -> None:
    for request in requests:
        request.free()
