"""Distributed vectors.

A vector is a plain array with one entry for each of the rank's ids. An id that several ranks have holds the same
value on each of them, and the lowest of them owns it. An operator computes its rank's partial sums, and one exchange
with the neighbours completes them.
"""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .backend import Array
from .comm import Communicator, Route
from .executor import Executor
from .indexing import offsets, ranges, scramble


class Space:
    """The layout of a distributed vector. `ids` are distinct int64 numbers, in any order. Collective."""

    def __init__(self, executor: Executor, comm: Communicator, ids: np.ndarray) -> None:
        self.executor, self.comm, self.ids, self.size = executor, comm, ids, len(ids)
        self.shared = _find_sharers(comm, ids) if comm.size > 1 else {}
        self.owned, self.is_shared = np.ones(self.size, bool), np.zeros(self.size, bool)
        for rank, places in self.shared.items():
            self.is_shared[places] = True
            self.owned[places] &= rank > comm.rank
        self.global_size = comm.sum(int(self.owned.sum()))
        self.counted = executor.array(self.owned, np.uint8)
        self._sums = executor.zeros(1)

    @classmethod
    def private(cls, executor: Executor, comm: Communicator, size: int) -> "Space":
        """A space in which no entry is shared."""
        return cls(executor, comm, comm.offset(size) + np.arange(size))

    def zeros(self) -> Array:
        return self.executor.zeros(self.size)

    def dots(self, basis: Array, x: Array) -> np.ndarray:
        """The products of x with the rows of `basis`, in one reduction."""
        if len(self._sums) < len(basis):
            self._sums = self.executor.zeros(2 * len(basis))
        self.executor.kernels.dots(basis, x, self.counted, self._sums)
        return self.comm.sum_array(self.executor.to_host(self._sums[: len(basis)]))

    def dot(self, x: Array, y: Array) -> float:
        return float(self.dots(x.reshape(1, self.size), y)[0])

    def norm(self, x: Array) -> float:
        return float(np.sqrt(self.dot(x, x)))

    def complete(self, x: Array) -> None:
        """Turn each rank's partial sums into the whole vector."""
        self.start_completing(x)
        self.finish_completing(x)

    def start_completing(self, x: Array) -> None:
        """Send the shared entries. The others may still change before `finish_completing`."""
        if self.shared:
            self._halo.start(x)

    def finish_completing(self, x: Array) -> None:
        if self.shared:
            self._halo.finish(x)

    @cached_property
    def _halo(self) -> "_Halo":
        return _Halo(self)

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add, starts: np.ndarray | None = None) -> np.ndarray:
        """Combine host values over the ranks that share each id, in rank order, so that all get the same bits.

        Id k has values[k], or values[starts[k]:starts[k + 1]].
        """
        if self.comm.size == 1:
            return values
        places = {**self.shared, self.comm.rank: np.flatnonzero(self.is_shared)}
        if starts is not None:
            places = {rank: ranges(starts[at], starts[at + 1] - starts[at]) for rank, at in places.items()}
        arrived = self.comm.alltoall([values[places[r]] if r in places else None for r in range(self.comm.size)])
        result, seen = values.copy(), np.zeros(len(values), bool)
        for rank, at in sorted(places.items()):
            result[at] = np.where(seen[at], operation(result[at], arrived[rank]), arrived[rank])
            seen[at] = True
        return result

    def pieces(self, graph: sp.csr_array) -> np.ndarray:
        """For each entry, the least id that the ranks' graphs connect it to."""
        count, piece = connected_components(graph, directed=False)
        names = self.ids
        while True:
            least = np.full(count, np.iinfo(np.int64).max)
            np.minimum.at(least, piece, names)
            names = self.reduce(least[piece], np.minimum)
            if not self.comm.max(bool(np.any(names != least[piece]))):
                return names

    @cached_property
    def positions(self) -> np.ndarray:
        """Each id's place among all ids in ascending order. Collective on first use."""
        width = self.comm.max(int(self.ids.max(initial=0))) // self.comm.size + 1
        route = Route(self.comm, self.ids // width)
        distinct, place = np.unique(route.send(self.ids), return_inverse=True)
        return route.reply(place + self.comm.offset(len(distinct)))

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The whole of a host vector (its last axis), in order of the ids, on every rank."""
        whole = np.zeros((*values.shape[:-1], self.global_size), values.dtype)
        for at, part in self.comm.allgather((self.positions[self.owned], values[..., self.owned])):
            whole[..., at] = part
        return whole


def _find_sharers(comm: Communicator, ids: np.ndarray) -> dict[int, np.ndarray]:
    """For each neighbour, the places of the ids that it has too, by ascending id. Ids meet at a home rank."""
    route = Route(comm, (scramble(ids) % np.uint64(comm.size)).astype(np.int64))
    arrived = route.send(np.stack([ids, np.arange(len(ids))], axis=1))
    order = np.argsort(arrived[:, 0], kind="stable")
    arrived, holder = arrived[order], route.source[order]
    _, first, counts = np.unique(arrived[:, 0], return_index=True, return_counts=True)
    first, counts = first[counts > 1], counts[counts > 1]
    me = np.repeat(ranges(first, counts), np.repeat(counts, counts))
    other = ranges(np.repeat(first, counts), np.repeat(counts, counts))
    me, other = me[me != other], other[me != other]
    place, neighbour = Route(comm, holder[me]).send(np.stack([arrived[me, 1], holder[other]], axis=1)).T
    order = np.argsort(ids[place])
    return {int(rank): place[order][neighbour[order] == rank] for rank in np.unique(neighbour)}


class _Halo:
    """Persistent requests over fixed buffers. Contributions are added in rank order, this rank's among them."""

    def __init__(self, space: Space) -> None:
        from mpi4py import MPI

        executor, comm, shared = space.executor, space.comm, np.flatnonzero(space.is_shared)
        segments = dict(sorted({**space.shared, comm.rank: shared}.items()))
        places, cuts = np.concatenate(list(segments.values())), offsets(np.array([len(s) for s in segments.values()]))
        self._kernels = kernels = executor.kernels
        self._places, self._shared = executor.indices(places), executor.indices(shared)
        self._sent, self._received, self._sums = (executor.zeros(n) for n in (len(places), len(places), len(shared)))
        entries = np.ones(len(places)), (np.searchsorted(shared, places), np.arange(len(places)))
        self._add = kernels.sparse_product(sp.csr_array(entries))
        self._outbox, self._inbox = kernels.mpi_buffer(self._sent), kernels.mpi_buffer(self._received)
        spans = {rank: slice(int(begin), int(end)) for rank, begin, end in zip(segments, cuts, cuts[1:])}
        self._own = spans.pop(comm.rank)
        self._receives = [comm.mpi.Recv_init(self._inbox[span], rank, 1) for rank, span in spans.items()]
        self._sends = [comm.mpi.Send_init(self._outbox[span], rank, 1) for rank, span in spans.items()]
        self._requests: Any = MPI.Prequest
        weakref.finalize(self, _free, self._receives + self._sends).atexit = False

    def start(self, x: Array) -> None:
        self._kernels.gather(x, self._places, self._sent)
        self._kernels.before_send(self._sent, self._outbox)  # also waits for the last reader of the inbox
        self._requests.Startall(self._receives + self._sends)

    def finish(self, x: Array) -> None:
        self._requests.Waitall(self._receives + self._sends)
        self._kernels.after_receive(self._inbox, self._received)
        self._kernels.axpby(1.0, self._sent[self._own], 0.0, self._received[self._own])
        self._add(self._received, self._sums, 1.0, False)
        self._kernels.scatter(self._sums, self._shared, x)


def _free(requests: list[Any]) -> None:
    for request in requests:
        request.free()
