"""Streams, events and graphs; and the counts of what the host has asked for."""

import os
from collections import Counter, deque
from itertools import count

from cupy_backends.cuda.api.runtime import CUDARuntimeError

INVALID_VALUE = 1
OUT_OF_MEMORY = 2
INVALID_CONFIGURATION = 9
INVALID_DEVICE = 101
ILLEGAL_ADDRESS = 700
NOT_DURING_CAPTURE = 900

counts = Counter()
"""`calls` give the device work, ask about it or wait for it. `waits` are those that found it busy."""

_IS_EAGER = os.environ.get("SIMULATED_GPU_EAGER") == "1"
_handles = count(16)


def refusal(status, reason):
    error = CUDARuntimeError(status)
    error.args = (f"{error}: {reason}",)
    return error


class Handles(dict):
    def add(self, thing):
        handle = next(_handles)
        self[handle] = thing
        return handle

    def __missing__(self, handle):
        raise refusal(INVALID_VALUE, "an unknown handle")


class Stream:
    """No stream waits for another, not even for the default one."""

    def __init__(self):
        self.captured = None
        self.submitted = 0
        self._pending = deque()
        self._last_work = 0

    @property
    def finished(self):
        return self.submitted - len(self._pending)

    def submit(self, work):
        if self.captured is not None:
            self.captured.append(work)
            return
        self.note(work)
        self._last_work = self.submitted

    def note(self, bookkeeping):
        """In the stream's order, but no work that a host would wait for."""
        self._pending.append(bookkeeping)
        self.submitted += 1
        if _IS_EAGER:
            self.run_until(self.submitted)

    def wait(self, position=None):
        refuse_during_capture("a wait")
        counts["waits"] += self.finished < min(self._last_work, position or self.submitted)
        self.run_until(self.submitted if position is None else position)

    def run_until(self, position):
        while self.finished < position:
            self._pending.popleft()()


streams = Handles({0: Stream()})
streams[1] = streams[0]  # its other name
events = Handles()
graphs = Handles()


def refuse_during_capture(what):
    if any(stream.captured is not None for stream in streams.values()):
        raise refusal(NOT_DURING_CAPTURE, f"{what} during a graph's capture")
