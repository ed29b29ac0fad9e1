"""The exchange with the neighbours that turns partial sums into whole ones."""

from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from .backend import Array
from .comm import Communicator
from .executor import Executor
from .indexing import ranges, scramble, stable_order
from .route import Route


def find_neighbours(comm: Communicator, ids: np.ndarray) -> dict[int, np.ndarray]:
    """For each rank that has some of these ids (n,) too, their indices here, by ascending id. Collective."""
    # All holders of an id report to one home rank, with the index that it has for them.
    to_home = Route.by_hash(comm, scramble(ids))
    reported_ids = to_home.send(ids.astype(np.int64))
    by_id = stable_order(reported_ids)
    reported_indices = to_home.send(np.arange(len(ids), dtype=np.int32))[by_id]
    holders = to_home.source[by_id]

    # The home tells each holder of every other.
    told, other = _pairs_of_equals(reported_ids[by_id])
    to_holders = Route(comm, holders[told])
    indices, neighbours = to_holders.send(np.stack([reported_indices[told], holders[other]], axis=1)).T

    ascending = np.argsort(ids[indices])
    indices = indices[ascending].astype(np.int64)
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


class Exchange:
    """Sends parts of the vector `sent` to some ranks, and fills parts of `received` from some, again and again.

    `outgoing` and `incoming` give the sizes of the parts by rank, in their order. This rank's own part is copied.
    """

    def __init__(
        self, executor: Executor, comm: Communicator, outgoing: dict[int, int], incoming: dict[int, int]
    ) -> None:
        self._kernels = executor.kernels
        self.sent = executor.zeros(sum(outgoing.values()))
        self.received = executor.zeros(sum(incoming.values()))
        self._relay = self._kernels.relay(self.sent, self.received, for_messages=True)

        out_spans = _spans(outgoing)
        in_spans = _spans(incoming)
        self._own_sent = self.sent[out_spans.pop(comm.rank, slice(0))]
        self._own_received = self.received[in_spans.pop(comm.rank, slice(0))]
        outboxes = {rank: self._relay.outbox[span] for rank, span in out_spans.items()}
        self._messages = comm.repeated(outboxes, {rank: self._relay.inbox[span] for rank, span in in_spans.items()})

    def start(self) -> None:
        self._relay.send(self._messages.start)

    def finish(self) -> None:
        self._relay.receive(self._messages.wait)
        self._kernels.axpby(1.0, self._own_sent, 0.0, self._own_received)


def _spans(sizes: dict[int, int]) -> dict[int, slice]:
    return {
        rank: slice(end - size, end) for (rank, size), end in zip(sizes.items(), accumulate(sizes.values())) if size
    }


class Halo:
    """Its buffers have a segment for each neighbour and one for this rank.

    Segments are added in rank order, so that every rank gets the same bits. `shared` gives each neighbour's indices
    in a vector, and `is_shared` (n,) marks them all.
    """

    def __init__(
        self, executor: Executor, comm: Communicator, shared: dict[int, np.ndarray], is_shared: np.ndarray
    ) -> None:
        self._kernels = executor.kernels
        all_shared = np.flatnonzero(is_shared)
        segments = dict(sorted({**shared, comm.rank: all_shared}.items()))
        packed = np.concatenate(list(segments.values()))
        self._packed = executor.indices(packed)
        self._all_shared = executor.indices(all_shared)

        sizes = {rank: len(segment) for rank, segment in segments.items()}
        self._exchange = Exchange(executor, comm, sizes, sizes)
        self._sums = executor.zeros(len(all_shared))
        sum_of_entry = np.searchsorted(all_shared, packed)
        addition = sp.csr_array((np.ones(len(packed)), (sum_of_entry, np.arange(len(packed)))))
        self._add_segments = self._kernels.sparse_product(addition)

    def start(self, x: Array) -> None:
        self._kernels.gather(x, self._packed, self._exchange.sent)
        self._exchange.start()

    def finish(self, x: Array) -> None:
        self._exchange.finish()
        self._add_segments(self._exchange.received, self._sums, 1.0, False)
        self._kernels.scatter(self._sums, self._all_shared, x)
