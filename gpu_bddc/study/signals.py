"""SIGTERM and SIGUSR1 are noted when they come, and acted on between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..linalg import Communicator


class Signals:
    def __init__(self) -> None:
        self._caught: set[int] = set()

    @contextmanager
    def listening(self) -> Iterator["Signals"]:
        """Python lets only its main thread listen."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGUSR1) if on_main_thread else ()
        previous = {number: signal.signal(number, lambda caught, _: self._caught.add(caught)) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def poll(self, comm: Communicator) -> tuple[bool, bool]:
        """Whether any rank was told to save a checkpoint, and whether to stop then. Collective."""
        stop, save = comm.sum_array(np.array([signal.SIGTERM in self._caught, bool(self._caught)], float))
        if save:
            self._caught.discard(signal.SIGUSR1)
        return bool(save), bool(stop)
