"""Launches are captured into CUDA graphs. Whatever the host must do in between ends one graph, and starts the next."""

import threading
from collections.abc import Callable
from typing import Any

import cupy

Step = Callable[[], object]


class Capture:
    """Within `with`, nothing runs. Afterwards its `steps` do the work, on whichever stream is current then."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._arrays: list[Any] = []  # a graph holds only their addresses
        self._put_off: list[Step] = []
        self._stream = cupy.cuda.Stream(non_blocking=True)

    def __enter__(self) -> "Capture":
        self._stream.__enter__()
        self._stream.begin_capture()
        current.capture = self
        return self

    def __exit__(self, *failure: Any) -> None:
        current.capture = None
        try:
            self._end_graph()
        finally:
            self._stream.__exit__(*failure)

    def _end_graph(self) -> None:
        self.steps += [self._stream.end_capture().launch, *self._put_off]
        self._put_off = []

    def keep(self, arrays: Any) -> None:
        """Before each launch or copy."""
        self._arrays.append(arrays)
        if self._put_off:
            self._end_graph()
            self._stream.begin_capture()

    def put_off(self, action: Step) -> None:
        """Until before the next launch. Actions that follow one another then have no empty graph between them."""
        self._put_off.append(action)

    def add(self, action: Step) -> None:
        self.put_off(action)
        self.keep(None)


class _Current(threading.local):
    capture: Capture | None = None


current = _Current()


def aside(action: Step) -> None:
    if current.capture:
        current.capture.add(action)
    else:
        action()


def use(arrays: Any) -> None:
    if current.capture:
        current.capture.keep(arrays)
