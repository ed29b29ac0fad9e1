"""Compiling and launching. An integer argument is a `long long`, and a real one a `double` or a `Scalar`."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from ..layout import Array
from .capture import use

OPTIONS = ("--std=c++17",)
THREADS = 256  # in a block, as reductions.cu and sparse.cu assume

_HERE = Path(__file__).parent
_SCALAR = np.dtype([("address", np.uint64), ("value", float)])  # as in common.cuh


class OnDevice:
    """Stands for the first entry of an array, whatever that is when a kernel runs."""

    def __init__(self, array: Array) -> None:
        self.address = array.data.ptr


def scalar(number: float | OnDevice) -> np.ndarray:
    return np.array([(number.address, 0.0) if isinstance(number, OnDevice) else (0, number)], _SCALAR)


def sources() -> dict[str, str]:
    return {path.stem: path.read_text("utf-8") for path in sorted(_HERE.glob("*.cu"))}


def whole_text(code: str) -> str:
    return (_HERE / "common.cuh").read_text("utf-8") + code


@cache
def _module(code: str, device: int) -> Any:
    return cupy.RawModule(code=whole_text(code), options=OPTIONS)


class Kernel:
    """It runs on the device that was current when it was made. CuPy keeps what it compiles on disk."""

    def __init__(self, code: str, name: str, threads: int = THREADS) -> None:
        self._function: Callable[..., None] = _module(code, cupy.cuda.runtime.getDevice()).get_function(name)
        self._threads = threads

    def on_blocks(self, grid: tuple[int, ...], *arguments: Any) -> None:
        if all(grid):
            use(arguments)
            self._function(grid, (self._threads,), arguments)

    def on_threads(self, count: int, *arguments: Any) -> None:
        self.on_blocks((-(-count // self._threads),), *arguments)
