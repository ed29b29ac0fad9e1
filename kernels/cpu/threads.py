"""Kernels are serial functions of a range that release the GIL; a team of threads shares the range out."""

import threading
import time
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


# In seconds
_MOST_CREDIT = 0.05
_MOST_DEBT = 0.01
_PAUSES = (0.02, 2.0)  # the first and the longest


class _Account:
    """The time that sharing has saved. On a busy machine it costs time, and then pauses, each time for longer."""

    def __init__(self) -> None:
        self._credit = 0.0
        self._pause = _PAUSES[0]
        self._resumes = 0.0

    def allows_sharing(self) -> bool:
        return time.perf_counter() >= self._resumes

    def book(self, saved: float) -> None:
        self._credit = min(self._credit + saved, _MOST_CREDIT)
        if self._credit == _MOST_CREDIT:
            self._pause = _PAUSES[0]
        elif self._credit < -_MOST_DEBT:
            self._resumes = time.perf_counter() + self._pause
            self._credit, self._pause = 0.0, min(2 * self._pause, _PAUSES[1])


class Team:
    def __init__(self, size: int) -> None:
        self.size = size
        self._workers: list[Worker] = []
        self._in_use = threading.Lock()
        self._account = _Account()
        weakref.finalize(self, _dismiss, self._workers)

    @property
    def shares(self) -> bool:
        """Whether other threads would take part in a job now."""
        return self.size > 1 and self._account.allows_sharing()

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
        members = self.members_for(traffic_of_each * np.count_nonzero(busy)) if self.shares else 1
        if members == 1:
            function(0, len(busy), *arguments)
            return
        items = np.flatnonzero(busy)
        firsts = [int(items[len(items) * k // members]) for k in range(1, members)]
        self._run_pieces(function, [0, *firsts, len(busy)], arguments)

    def _run_pieces(self, function: Callable[..., Any], cuts: list[int], arguments: tuple[Any, ...]) -> list[Any]:
        return self.run_each([partial(function, begin, end, *arguments) for begin, end in zip(cuts, cuts[1:])])

    def run_each(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """One job on each of as many threads, of which the caller's is the first. A second caller works alone.

        So does the first while the cores are busy. The jobs stay the same, and so do the results.
        """
        if not self.shares or not self._in_use.acquire(blocking=False):
            return [job() for job in jobs]
        try:
            return self._share_out(jobs)
        finally:
            self._in_use.release()

    def _share_out(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        while len(self._workers) < len(jobs) - 1:
            self._workers.append(Worker())
        workers = self._workers[: len(jobs) - 1]
        began, worked = time.perf_counter(), time.thread_time()
        for worker, job in zip(workers, jobs[1:]):
            worker.post(job)
        try:
            first = jobs[0]()
            worked = time.thread_time() - worked
        finally:
            for worker in workers:
                worker.wait()
        self._account.book(len(jobs) * worked - (time.perf_counter() - began))
        return [first, *(worker.result() for worker in workers)]


def _dismiss(workers: list[Worker]) -> None:
    for worker in workers:
        worker.post(None)
