"""Kernels are serial functions of a range that release the GIL; a team of threads shares the range out."""

import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np

from ..caching import cached_jit
from .worker import Worker

kernel = cached_jit(nogil=True, error_model="numpy", fastmath={"contract"})
subroutine = numba.njit(error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = numba.njit(inline="always")
# A sum becomes vector code only if its order may change.
reduction = cached_jit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})

_BYTES_PER_THREAD = 600_000  # handing a job over costs about as much as streaming half of this


class Team:
    def __init__(self, size: int) -> None:
        self.size = size
        self._workers: list[Worker] = []
        self._in_use = threading.Lock()
        weakref.finalize(self, _dismiss, self._workers)

    def members_for(self, traffic: float) -> int:
        """How many threads it pays to wake for so many bytes."""
        return max(1, min(self.size, int(traffic // _BYTES_PER_THREAD)))

    def run(self, function: Callable[..., Any], count: int, traffic: float, *arguments: Any) -> list[Any]:
        """Call function(begin, end, *arguments) on pieces of range(count), given the bytes that it moves in all."""
        members = self.members_for(traffic) if self.size > 1 else 1
        if members == 1:
            return [function(0, count, *arguments)]
        return self._run_pieces(function, [count * k // members for k in range(members + 1)], arguments)

    def run_where(
        self, function: Callable[..., Any], busy: np.ndarray, traffic_of_each: float, *arguments: Any
    ) -> None:
        """The same for items of which only the `busy` (count,) take any work. Each thread gets as many of those."""
        members = self.members_for(traffic_of_each * np.count_nonzero(busy)) if self.size > 1 else 1
        if members == 1:
            function(0, len(busy), *arguments)
            return
        items = np.flatnonzero(busy)
        firsts = [int(items[len(items) * k // members]) for k in range(members)]
        self._run_pieces(function, [*firsts, len(busy)], arguments)

    def _run_pieces(self, function: Callable[..., Any], cuts: list[int], arguments: tuple[Any, ...]) -> list[Any]:
        return self.run_each([partial(function, begin, end, *arguments) for begin, end in zip(cuts, cuts[1:])])

    def run_each(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """One job on each of as many threads, of which the caller's is the first. A second caller works alone."""
        if not self._in_use.acquire(blocking=False):
            return [job() for job in jobs]
        try:
            return self._share_out(jobs)
        finally:
            self._in_use.release()

    def _share_out(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        while len(self._workers) < len(jobs) - 1:
            self._workers.append(Worker())
        workers = self._workers[: len(jobs) - 1]
        for worker, job in zip(workers, jobs[1:]):
            worker.post(job)
        try:
            first = jobs[0]()
        finally:
            for worker in workers:
                worker.wait()
        return [first, *(worker.result() for worker in workers)]


def _dismiss(workers: list[Worker]) -> None:
    for worker in workers:
        worker.post(None)
