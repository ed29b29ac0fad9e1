"""Any number of ranks in one process, with counts of what each sends and holds.

Each rank is a thread, and only one runs at a time, until it has to wait. So the memory that Python traces in its turns
is its own. Whatever passes between ranks is copied, and a message that does not fit its buffer is an error.
"""

import pickle
import threading
import tracemalloc
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate
from typing import Any
from unittest.mock import patch

import numpy as np

from gpu_bddc.linalg.comm import Buffers, Communicator, Repeated

# In Python 3.11, all instances share a cached property's lock, and a rank that waits inside one would block the others.
# One that is made meanwhile, by an import, keeps its own for later.
_NO_LOCK = property(lambda _: nullcontext(), lambda self, lock: vars(self).update(lock=lock))


@dataclass
class Counts:
    """Of one rank. Messages and bytes are those sent and received. A collective counts the bytes of its result."""

    messages: int = 0
    bytes: int = 0
    collectives: int = 0
    exchanges: int = 0  # waits for a batch of messages
    held: int = 0  # bytes, if memory is traced
    peak: int = 0


class DeadlockError(RuntimeError):
    """Every rank that has not finished is waiting."""


class _Stopped(BaseException):
    """Ends a rank because another has failed."""


class _Machine:
    """Passes the turn from rank to rank, and keeps the mail."""

    def __init__(self, size: int) -> None:
        self.counts = [Counts() for _ in range(size)]
        self.failure: BaseException | None = None
        self._turns = [threading.Semaphore(0) for _ in range(size)]
        self._ready = deque(range(size))
        self._waiting: dict[int, Any] = {}
        self._mail: dict[tuple[int, Any], deque] = defaultdict(deque)
        self._bytes_in_mail = 0
        self._traced_before = 0
        self._mail_before = 0

    def post(self, rank: int, box: Any, letter: Any, size: int = 0) -> None:
        self._mail[rank, box].append((letter, size))
        self._bytes_in_mail += size
        if self._waiting.get(rank) == box:
            del self._waiting[rank]
            self._ready.append(rank)

    def fetch(self, rank: int, box: Any) -> Any:
        if (rank, box) not in self._mail:
            self._waiting[rank] = box
            self.end_turn(rank)
            self.begin_turn(rank)
        letter, size = self._mail[rank, box].popleft()
        self._bytes_in_mail -= size
        if not self._mail[rank, box]:
            del self._mail[rank, box]
        return letter

    def begin_turn(self, rank: int) -> None:
        self._turns[rank].acquire()
        self._restart_account()
        if self.failure is not None:
            raise _Stopped

    def end_turn(self, rank: int) -> None:
        self.settle_account(rank)
        self.pass_turn()

    def pass_turn(self) -> None:
        if not self._ready and self._waiting:
            self.failure = self.failure or DeadlockError(f"ranks wait for {dict(list(self._waiting.items())[:4])}")
            self._ready.extend(self._waiting)
            self._waiting.clear()
        if self._ready:
            self._turns[self._ready.popleft()].release()

    def _restart_account(self) -> None:
        tracemalloc.reset_peak()
        self._traced_before = tracemalloc.get_traced_memory()[0]
        self._mail_before = self._bytes_in_mail

    def settle_account(self, rank: int) -> None:
        if tracemalloc.is_tracing():
            traced, peak = tracemalloc.get_traced_memory()
            counts = self.counts[rank]
            counts.peak = max(counts.peak, counts.held + peak - self._traced_before)
            counts.held += traced - self._traced_before - (self._bytes_in_mail - self._mail_before)
            self._restart_account()


class VirtualCommunicator(Communicator):
    """Replaces the calls of MPI. `members` are the machine's ranks that it joins."""

    def __init__(self, machine: _Machine, members: Sequence[int], rank: int) -> None:
        super().__init__()
        self.rank = rank
        self.size = len(members)  # each as if on a machine of its own
        self._machine = machine
        self._members = members
        self._name = hash(tuple(members))
        self._counts = machine.counts[members[rank]]

    def counts(self) -> Counts:
        """Since the last call, on all of this rank's communicators."""
        self._machine.settle_account(self._members[self.rank])
        counts = replace(self._counts)
        vars(self._counts).update(vars(Counts(held=counts.held, peak=counts.held)))
        return counts

    def _post(self, rank: int, kind: str, letter: Any, size: int = 0) -> None:
        self._machine.post(self._members[rank], (self._name, kind, self.rank), letter, size)

    def _fetch(self, rank: int, kind: str) -> Any:
        return self._machine.fetch(self._members[self.rank], (self._name, kind, rank))

    def _count(self, size: int, messages: int = 1) -> None:
        self._counts.messages += messages
        self._counts.bytes += size

    def _collective(
        self, name: str, value: Any, results: Callable[[list[Any]], Any], each_its_own: bool = False
    ) -> Any:
        """The root does the work for all."""
        if self.size == 1:
            return results([value])[0] if each_its_own else results([value])
        self._post(0, name, value)
        if self.is_root:
            self._post_results(name, results, each_its_own)
        pickled = self._fetch(0, f"result of {name}")
        self._counts.collectives += 1
        self._count(len(pickled), messages=0)
        return pickle.loads(pickled)

    def _post_results(self, name: str, results: Callable[[list[Any]], Any], each_its_own: bool) -> None:
        values = [self._fetch(rank, name) for rank in range(self.size)]
        found = results(values)
        pickles = map(pickle.dumps, found) if each_its_own else [pickle.dumps(found)] * self.size
        for rank, pickled in enumerate(pickles):
            self._post(rank, f"result of {name}", pickled)

    def barrier(self) -> None:
        self._collective("barrier", None, lambda _: None)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        return self._collective("broadcast", value, lambda values: values[root])

    def combine(self, value: Any, operation: Callable[[Any, Any], Any]) -> Any:
        return self._collective("combine", value, partial(reduce, operation))

    def allgather(self, value: Any) -> list[Any]:
        self._count(0, 2 * (self.size - 1))
        return self._collective("allgather", value, list)

    def gather(self, value: Any) -> list[Any]:
        return list(self.in_turn(value))

    def alltoall(self, values: Sequence[Any]) -> list[Any]:
        self._count(0, 2 * (self.size - 1))
        return self._collective("alltoall", values, lambda rows: list(map(list, zip(*rows))), each_its_own=True)

    def offset(self, count: int) -> int:
        return self._collective("offset", int(count), lambda counts: [0, *accumulate(counts[:-1])], each_its_own=True)

    def _reduce(self, values: np.ndarray, operation: str) -> np.ndarray:
        def reduced(arrays: list[np.ndarray]) -> np.ndarray:
            for array in arrays:
                _require_alike(array, values)
            return reduce({"sum": np.add, "max": np.maximum}[operation], arrays)

        return self._collective(operation, values, reduced)

    def send(self, value: Any, rank: int) -> None:
        pickled = pickle.dumps(value)
        self._count(len(pickled))
        self._post(rank, "object", pickled, len(pickled))
        del pickled
        self._fetch(rank, "receipt")

    def receive(self, rank: int) -> Any:
        pickled = self._fetch(rank, "object")
        self._post(rank, "receipt", None)
        self._count(len(pickled))
        return pickle.loads(pickled)

    def swap(self, outboxes: Buffers, inboxes: Buffers) -> None:
        self._send_arrays("swap", outboxes)
        self._receive_arrays("swap", inboxes)

    def repeated(self, outboxes: Buffers, inboxes: Buffers) -> Repeated:
        return Repeated(partial(self._send_arrays, "again", outboxes), partial(self._receive_arrays, "again", inboxes))

    def _send_arrays(self, kind: str, outboxes: Buffers) -> None:
        for rank, array in outboxes.items():
            if array.size:
                self._count(array.nbytes)
                self._post(rank, kind, array.copy(), array.nbytes)

    def _receive_arrays(self, kind: str, inboxes: Buffers) -> None:
        self._counts.exchanges += bool(inboxes)
        for rank, array in inboxes.items():
            if array.size:
                arrived = self._fetch(rank, kind)
                _require_alike(arrived, array)
                self._count(array.nbytes)
                array[...] = arrived

    def _split(self, ranks: tuple[int, ...]) -> Communicator | None:
        self.barrier()
        members = [self._members[rank] for rank in ranks]
        return VirtualCommunicator(self._machine, members, ranks.index(self.rank)) if self.rank in ranks else None


def _require_alike(found: np.ndarray, expected: np.ndarray) -> None:
    if (found.dtype, found.shape) != (expected.dtype, expected.shape):
        raise TypeError(f"{found.dtype} {found.shape} was sent where {expected.dtype} {expected.shape} is expected")


def on_ranks(size: int, work: Callable[[VirtualCommunicator], Any]) -> list[Any]:
    """Each rank's result of work(comm). The first failure is raised."""
    machine = _Machine(size)
    results = [None] * size

    def main(rank: int) -> None:
        try:
            machine.begin_turn(rank)
            results[rank] = work(VirtualCommunicator(machine, range(size), rank))
        except BaseException as error:
            machine.failure = machine.failure or error
        machine.end_turn(rank)

    threads = [threading.Thread(target=main, args=(rank,), daemon=True) for rank in range(size)]
    with patch.object(cached_property, "lock", _NO_LOCK, create=True):
        for thread in threads:
            thread.start()
        machine.pass_turn()
        for thread in threads:
            thread.join()
    if machine.failure is not None:
        raise machine.failure
    return results
