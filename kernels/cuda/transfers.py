"""Copies between the host and the device. Those of a Mirror go through pinned memory, so a graph can hold them."""

from collections.abc import Callable
from functools import partial

import cupy
import cupyx
import numpy as np
from cupy.cuda import runtime

from ..layout import Array
from .capture import aside, current, use

_MOST_STAGED_BYTES = 1 << 20  # a larger copy takes longer than a wait for the device


def to_device(array: np.ndarray) -> Array:
    """`cupy.array` need not wait, but pins a buffer for each power of two in size, which its pool keeps for good."""
    if current.capture:
        raise RuntimeError("a captured graph would upload whatever CuPy's staging buffer holds by then")
    array = np.asarray(array, order="C")
    if array.nbytes <= _MOST_STAGED_BYTES:
        return cupy.array(array)

    copy = cupy.empty(array.shape, array.dtype)
    copy.set(array)
    cupy.cuda.get_current_stream().synchronize()  # the caller may change the array now
    return copy


class Mirror:
    def __init__(self, array: Array) -> None:
        self.array = array
        self.host = cupyx.zeros_pinned(array.shape, array.dtype)

    def upload(self) -> None:
        self._copy(self.array.data.ptr, self.host.ctypes.data, runtime.memcpyHostToDevice)

    def download(self) -> None:
        self._copy(self.host.ctypes.data, self.array.data.ptr, runtime.memcpyDeviceToHost)

    def _copy(self, target: int, source: int, kind: int) -> None:
        """An array's own `get` and `set` refuse during a capture, since they cannot know that the memory is pinned."""
        if self.host.size:
            use(self)
            runtime.memcpyAsync(target, source, self.host.nbytes, kind, cupy.cuda.get_current_stream().ptr)


class Relay:
    """The host starts its part only in `receive`, so the device has been given its other work by then."""

    def __init__(self, sent: Array, received: Array, is_staged: bool) -> None:
        self._mirrors = (Mirror(sent), Mirror(received)) if is_staged else None
        self.outbox, self.inbox = (mirror.host for mirror in self._mirrors) if self._mirrors else (sent, received)
        self._is_packed = cupy.cuda.Event(disable_timing=True)

    def send(self, start: Callable[[], object]) -> None:
        self._start = start
        if self._mirrors:
            self._mirrors[0].download()
        if current.capture:
            current.capture.put_off(self._is_packed.record)
        else:
            self._is_packed.record()

    def receive(self, finish: Callable[[], object]) -> None:
        aside(partial(self._hand_over, self._start, finish))
        if self._mirrors:
            self._mirrors[1].upload()

    def _hand_over(self, start: Callable[[], object], finish: Callable[[], object]) -> None:
        self._is_packed.synchronize()  # the last reader of the inbox came before, too
        start()
        finish()
