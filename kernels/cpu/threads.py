"""Kernels are serial functions of a range that release the GIL; a team of threads shares the range out."""

import threading
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..layout import RUN
from .barrier import ABANDONED, new_barrier
from .compiling import inlined
from .worker import Worker

_BYTES_PER_THREAD = 600_000  # handing a job over costs about as much as streaming half of this


@inlined
def tile_at(place: int, member: int, members: int) -> np.uint32:
    """A member's tiles, in order. The members take turns at runs of them. An unsigned index needs no test."""
    return np.uint32(place + RUN * (place // RUN * (members - 1) + member))


def _places_below(tile: int, member: int, members: int) -> int:
    turns, rest = divmod(tile, RUN * members)
    return RUN * turns + min(max(rest - RUN * member, 0), RUN)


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
        self.barrier = new_barrier(size)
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
        cuts = [count * k // members for k in range(members + 1)]
        return self.run_each([partial(function, begin, end, *arguments) for begin, end in zip(cuts, cuts[1:])])

    def run_on_tiles(
        self, function: Callable[..., Any], tiles: range, due: np.ndarray, traffic_of_each: float, *arguments: Any
    ) -> list[Any]:
        """Call function(begin, end, member, members, *arguments) on the tiles that `tile_at` gives each member.

        Only the `due` ones (tiles,) take any work. Those are spread evenly enough, and a tile stays in one core's cache
        from kernel to kernel. The `barrier` may be among the arguments.
        """
        members = self.members_for(traffic_of_each * np.count_nonzero(due)) if self.shares else 1
        if members == 1 or not self._in_use.acquire(blocking=False):
            return [function(tiles.start, tiles.stop, 0, 1, *arguments)]
        try:
            places = [[_places_below(end, k, members) for end in (tiles.start, tiles.stop)] for k in range(members)]
            jobs = [partial(function, *places[k], k, members, *arguments) for k in range(members)]
            return self._share_out(jobs, they_meet=any(each is self.barrier for each in arguments))
        finally:
            self._in_use.release()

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

    def _share_out(self, jobs: Sequence[Callable[[], Any]], they_meet: bool = False) -> list[Any]:
        while len(self._workers) < len(jobs) - 1:
            self._workers.append(Worker())
        workers = self._workers[: len(jobs) - 1]
        if they_meet:
            self.barrier.fill(0)
        began, worked = time.perf_counter(), time.thread_time()
        try:
            for worker, job in zip(workers, jobs[1:]):
                worker.post(partial(self._abandon_on_failure, job) if they_meet else job)
            first = jobs[0]()
            worked = time.thread_time() - worked
        except BaseException:
            self.barrier[ABANDONED] = 1
            raise
        finally:
            for worker in workers:
                worker.wait()
        if not they_meet:  # where waiting would count as work
            self._account.book(len(jobs) * worked - (time.perf_counter() - began))
        return [first, *(worker.result() for worker in workers)]

    def _abandon_on_failure(self, job: Callable[[], Any]) -> Any:
        try:
            return job()
        except BaseException:
            self.barrier[ABANDONED] = 1
            raise


def _dismiss(workers: list[Worker]) -> None:
    for worker in workers:
        worker.post(None)
