"""Ranks and their collective operations. One rank needs no MPI library."""

import os
import pickle
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from ..errors import InputError, NumericalError

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_POLL_SECONDS = 0.01  # short beside any wait for a failure, and long enough to leave the core to others

_LARGEST_COLLECTIVE = 1 << 30  # bytes; before version 4, MPI counts them in 32 bits


class _TooLarge:
    """Sent in place of a value, so that all ranks learn that they must take the slower way."""


def _pickled_bytes(value: Any) -> int:
    """Arrays are counted, and not copied."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


class Communicator:
    """Wraps an mpi4py communicator; without one, it is a single rank."""

    def __init__(self, mpi: Any = None) -> None:
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        self.node_rank = 0
        self.node_size = 1
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self.mpi = mpi.Dup()
            self._alarm = mpi.Dup()  # for `all_arrive`, while other ranks may be stuck in a call on `mpi`
            self._objects = pkl5.Intracomm(self.mpi)  # no limit of 2 GB on a message

            node = mpi.Split_type(MPI.COMM_TYPE_SHARED)
            self.node_rank = node.rank
            self.node_size = node.size
            node.Free()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def barrier(self) -> None:
        """Wait until every rank has come here."""
        if self.size > 1:
            self.mpi.Barrier()

    def allgather(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        received = self.mpi.allgather(value if self._fits(value) else _TooLarge)
        return self._objects.allgather(value) if any(each is _TooLarge for each in received) else received

    def _fits(self, value: Any) -> bool:
        """Whether MPI's own collectives can bring one rank such a value from every rank."""
        return _pickled_bytes(value) * self.size < _LARGEST_COLLECTIVE

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value on the root, and an empty list elsewhere."""
        return [value] if self.size == 1 else self._objects.gather(value) or []

    def broadcast(self, value: Any) -> Any:
        return value if self.size == 1 else self._objects.bcast(value)

    def alltoall(self, values: Sequence[Any]) -> list[Any]:
        if self.size == 1:
            return list(values)
        received = self.mpi.alltoall(values if all(map(self._fits, values)) else [_TooLarge] * self.size)
        return self._objects.alltoall(values) if any(each is _TooLarge for each in received) else received

    def deal(self, values: Iterator[Any]) -> Any:
        """The root makes one value for each rank in turn, so that it never holds them all."""
        if not self.is_root:
            return self._objects.recv(source=0)
        roots_value = next(values)
        for rank, value in enumerate(values, 1):
            self._objects.send(value, dest=rank)
        return roots_value

    def in_turn(self, values: Iterable[Any]) -> Iterator[Any]:
        """On the root, every rank's values, one at a time; elsewhere nothing. None may be None."""
        if not self.is_root:
            for value in chain(values, [None]):
                self._objects.ssend(value, dest=0)
            return
        yield from values
        for rank in range(1, self.size):
            while (value := self._objects.recv(source=rank)) is not None:
                yield value

    def sum(self, value: Any) -> Any:
        return sum(self.allgather(value))

    def max(self, value: Any) -> Any:
        return max(self.allgather(value))

    def any(self, holds: Any) -> bool:
        """Whether it holds on at least one rank."""
        return self.max(bool(holds))

    def union(self, values: np.ndarray) -> np.ndarray:
        """The distinct values of all ranks' arrays (n,), in ascending order."""
        return np.unique(np.concatenate(self.allgather(np.unique(values))))

    def offset(self, count: int) -> int:
        """The sum of `count` over the lower ranks."""
        return sum(self.allgather(count)[: self.rank])

    def sum_array(self, values: np.ndarray) -> np.ndarray:
        """The sum over the ranks of arrays of one shape, in one global reduction."""
        if self.size == 1:
            return values
        total = np.empty_like(values)
        self.mpi.Allreduce(values, total)
        return total

    def max_array(self, values: np.ndarray) -> np.ndarray:
        """The same for the largest, entry by entry."""
        if self.size == 1:
            return values
        from mpi4py import MPI

        largest = np.empty_like(values)
        self.mpi.Allreduce(values, largest, MPI.MAX)
        return largest

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on any rank, it fails on all, with one message. It must hold no collective call."""
        failure: Exception | None = None
        try:
            yield
        except (InputError, NumericalError, OSError) as error:
            failure = error
        failures = [error for error in self.allgather(failure) if error is not None]
        if failures:
            raise failure if failure is not None and self.size == 1 else failures[0]

    def all_arrive(self, seconds: float) -> bool:
        """Whether every rank makes this call in time: tells a failure of all from a failure of one."""
        if self.size == 1:
            return True
        request = self._alarm.Ibarrier()
        deadline = time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True


SERIAL = Communicator()


@cache
def world() -> Communicator:
    """All the ranks that the launcher started."""
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # else MPICH's waiting ranks hog the cores
    try:
        from mpi4py import MPI

        comm = Communicator(MPI.COMM_WORLD)
        why_alone = "the launcher belongs to another MPI than the one mpi4py loaded"
    except (ImportError, RuntimeError):
        comm = SERIAL
        why_alone = "no MPI library was found (the mpich extra brings one)"

    launched = next((os.environ[name] for name in _LAUNCHER_SIZES if name in os.environ), "1")
    if comm.size == 1 and launched.isdigit() and int(launched) > 1:
        raise InputError(f"{launched} processes were launched, but each is alone: {why_alone}")
    return comm
