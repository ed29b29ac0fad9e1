"""A thread that takes a job within microseconds. One that sleeps would need as long to wake as most kernels run.

Between jobs it spins for a while without the GIL, and only then sleeps. The GIL still orders all that Python reads.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ..caching import cached_jit
from ..layout import Array

_POSTED = 0
_FINISHED = 16  # on another cache line

# In calls of sched_yield, which take under a microsecond, and give way if the cores are too few.
_SPINS = 4000
_HEAD_START = 12  # for the caller to enter its own kernel. A thread that finds the GIL taken falls asleep on it.

give_way = types.ExternalFunction("sched_yield", types.int32())


@cached_jit(nogil=True)
def _signal_and_spin(counts: Array, raised: int, value: int, awaited: int, least: int, delay: int) -> bool:
    """Set one count. Whether another then reaches `least` in time."""
    counts[raised] = value
    for _ in range(_SPINS):
        if counts[awaited] >= least:
            for _ in range(delay):
                give_way()
            return True
        give_way()
    return False


class Worker:
    """`post` and `wait` take turns."""

    def __init__(self) -> None:
        self._counts = np.zeros(2 * _FINISHED, np.int64)
        self._job: Callable[[], Any] | None = None
        self._outcome: tuple[Any, BaseException | None] = None, None
        self._is_asleep = False
        self._alarm = threading.Event()
        threading.Thread(target=self._serve, daemon=True).start()

    def post(self, job: Callable[[], Any] | None) -> None:
        """None ends the thread."""
        self._job = job
        self._counts[_POSTED] += 1
        if self._is_asleep:
            self._alarm.set()

    def wait(self) -> None:
        posted = int(self._counts[_POSTED])
        while not _signal_and_spin(self._counts, _POSTED, posted, _FINISHED, posted, 0):
            pass

    def result(self) -> Any:
        """After `wait`."""
        value, error = self._outcome
        if error is not None:
            raise error
        return value

    def _serve(self) -> None:
        finished = 0
        while True:
            if not _signal_and_spin(self._counts, _FINISHED, finished, _POSTED, finished + 1, _HEAD_START):
                self._sleep(finished)
            if self._job is None:
                return
            try:
                self._outcome = self._job(), None
            except BaseException as error:  # it belongs to the caller
                self._outcome = None, error
            self._job = None  # it holds the caller's arrays
            finished += 1

    def _sleep(self, finished: int) -> None:
        self._is_asleep = True
        while self._counts[_POSTED] == finished:
            self._alarm.wait()
            self._alarm.clear()
        self._is_asleep = False
