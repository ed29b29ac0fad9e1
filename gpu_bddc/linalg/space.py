"""Distributed vectors.

A vector is a plain array with one entry for each of the rank's ids. An id that several ranks have holds the same
value on each of them, and the lowest of them owns it. An operator computes its rank's partial sums, and a halo
sum adds them up.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .backend import Array
from .comm import Communicator
from .executor import Executor
from .halo import Halo, find_neighbours
from .indexing import ranges
from .pieces import least_names
from .slices import positions


class Space:
    """The layout of a distributed vector. Collective.

    ids         (size,)   distinct int64 numbers, in any order
    is_shared   (size,)   whether another rank has this id too
    owned       (size,)   whether no lower rank has it
    counted     (size,)   `owned` in the executor's memory, for the kernels that reduce
    shared                for each neighbouring rank, the indices of the ids that it has too, by ascending id
    """

    def __init__(
        self, executor: Executor, comm: Communicator, ids: np.ndarray, shared: dict[int, np.ndarray] | None = None
    ) -> None:
        self.executor = executor
        self.comm = comm
        self.ids = ids
        self.size = len(ids)

        if shared is None:
            shared = find_neighbours(comm, ids) if comm.size > 1 else {}
        self.shared = shared
        self.is_shared = np.zeros(self.size, bool)
        self.owned = np.ones(self.size, bool)
        for neighbour, indices in self.shared.items():
            self.is_shared[indices] = True
            self.owned[indices] &= comm.rank < neighbour

        self.global_size = comm.sum(int(self.owned.sum()))
        self.counted = executor.array(self.owned, np.uint8)
        self._sums = executor.zeros(1)

    @classmethod
    def private(cls, executor: Executor, comm: Communicator, size: int) -> "Space":
        """A space in which no entry is shared."""
        return cls(executor, comm, comm.offset(size) + np.arange(size), shared={})

    def part(self, indices: np.ndarray) -> "Space":
        """The space of these entries (n,). It takes only one exchange with the neighbours to find."""
        new_index = np.full(self.size, -1)
        new_index[indices] = np.arange(len(indices))
        ours = {rank: new_index[entries] for rank, entries in self.shared.items()}
        theirs = self._swapped({rank: entries >= 0 for rank, entries in ours.items()})
        both = {rank: entries[(entries >= 0) & theirs[rank]] for rank, entries in ours.items()}
        shared = {rank: entries for rank, entries in both.items() if len(entries)}
        return Space(self.executor, self.comm, self.ids[indices], shared)

    def _swapped(self, outboxes: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        inboxes = {rank: np.empty_like(outbox) for rank, outbox in outboxes.items()}
        self.comm.swap(outboxes, inboxes)
        return inboxes

    def zeros(self) -> Array:
        return self.executor.zeros(self.size)

    def dots(self, basis: Array, x: Array) -> np.ndarray:
        """The products (k,) of x with the rows of `basis` (k, size), in one reduction."""
        if len(self._sums) < len(basis):
            self._sums = self.executor.zeros(2 * len(basis))
        self.executor.kernels.dots(basis, x, self.counted, self._sums)
        return self.comm.sum_array(self.executor.to_host(self._sums[: len(basis)]))

    def own_square(self, x: Array, out: Array) -> None:
        """out[0] = this rank's part of x . x."""
        self.executor.kernels.dots(x.reshape(1, self.size), x, self.counted, out)

    def dot(self, x: Array, y: Array) -> float:
        return float(self.dots(x.reshape(1, self.size), y)[0])

    def norm(self, x: Array) -> float:
        return float(np.sqrt(self.dot(x, x)))

    def halo_sum(self, x: Array) -> None:
        """Turn each rank's partial sums into the whole vector."""
        self.start_halo_sum(x)
        self.finish_halo_sum(x)

    def start_halo_sum(self, x: Array) -> None:
        """Send the shared entries. The others may still change before `finish_halo_sum`."""
        if self.shared:
            self._halo.start(x)

    def finish_halo_sum(self, x: Array) -> None:
        if self.shared:
            self._halo.finish(x)

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.executor, self.comm, self.shared, self.is_shared)

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add, starts: np.ndarray | None = None) -> np.ndarray:
        """Combine host values over the ranks that share each id, in rank order, so that all get the same bits.

        Id k has values[k] of (size, ...); or, with `starts` (size + 1,), it has values[starts[k]:starts[k + 1]].
        Their type must be the same on all ranks that have any.
        """
        if not self.shared:
            return values
        indices_of = {**self.shared, self.comm.rank: np.flatnonzero(self.is_shared)}
        if starts is not None:
            lengths = np.diff(starts)
            indices_of = {rank: ranges(starts[indices], lengths[indices]) for rank, indices in indices_of.items()}

        arrived = self._swapped({rank: values.take(indices_of[rank], axis=0) for rank in self.shared})
        arrived[self.comm.rank] = values[indices_of[self.comm.rank]]

        result = values.copy()
        begun = np.zeros(values.shape, bool)
        for rank, indices in sorted(indices_of.items()):
            combined = operation(result[indices], arrived[rank])
            result[indices] = np.where(begun[indices], combined, arrived[rank])
            begun[indices] = True
        return result

    def pieces(self, graph: sp.csr_array) -> np.ndarray:
        """For each entry, the least id that the ranks' graphs (size, size) connect it to. Collective."""
        count, piece = connected_components(graph, directed=False)
        names = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(names, piece, self.ids)
        touching, at_border = np.unique(piece[self.is_shared], return_inverse=True)

        def least_nearby(of_touching: np.ndarray) -> np.ndarray:
            at_entries = np.zeros(self.size, np.int64)
            at_entries[self.is_shared] = of_touching[at_border]
            least = of_touching.copy()
            np.minimum.at(least, at_border, self.reduce(at_entries, np.minimum)[self.is_shared])
            return least

        names[touching] = least_names(self.comm, names[touching], least_nearby)
        return names[piece]

    @cached_property
    def positions(self) -> np.ndarray:
        """Each id's position (size,) among all ids in ascending order. Collective on first use."""
        return positions(self.comm, self.ids)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """From host values (..., size) to the whole (..., global_size), in order of the ids, on every rank."""
        whole = np.zeros((*values.shape[:-1], self.global_size), values.dtype)
        for places, part in self.comm.allgather((self.positions[self.owned], values[..., self.owned])):
            whole[..., places] = part
        return whole
