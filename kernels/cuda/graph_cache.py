"""Work runs launch by launch when it first comes, which lets it allocate and compile. From then on it is graphs."""

from collections.abc import Callable, Hashable

import cupy
import numpy as np

from .capture import Capture, current
from .launch import Kernel, OnDevice

HAS_GRAPHS = not cupy.cuda.runtime.is_hip  # CuPy cannot capture on ROCm
_MOST_SCALARS = 6  # as in vectors.cu
_SCALARS = np.dtype([("values", float, _MOST_SCALARS)])


class _Recording:
    def __init__(self, work: Callable[..., None], count: int, set_scalars: Kernel) -> None:
        self._set_scalars = set_scalars
        self._scalars = cupy.empty(_MOST_SCALARS)
        self._on_host = np.zeros(1, _SCALARS)
        with Capture() as self._capture:
            work(*(OnDevice(self._scalars[k:]) for k in range(count)))

    def __call__(self, *scalars: float) -> None:
        # A launch takes its parameters at once. A copy would read them later, when the host may have changed them.
        if scalars:
            self._on_host["values"][0, : len(scalars)] = scalars
            self._set_scalars.on_blocks((1,), self._on_host, self._scalars)
        for step in self._capture.steps:
            step()


class GraphCache:
    def __init__(self, set_scalars: Kernel) -> None:
        self._set_scalars = set_scalars
        self._seen: set[Hashable] = set()
        self._recordings: dict[Hashable, _Recording] = {}

    def __call__(self, key: Hashable, work: Callable[..., None], *scalars: float) -> None:
        if current.capture or key not in self._seen or not HAS_GRAPHS:
            self._seen.add(key)
            work(*scalars)
            return
        if key not in self._recordings:
            self._recordings[key] = _Recording(work, len(scalars), self._set_scalars)
        self._recordings[key](*scalars)
