"""Compiling and launching. Every integer argument is a `long long`, and every real one a `double`."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import cupy

OPTIONS = ("--std=c++17",)
THREADS = 256  # in a block, as reductions.cu assumes


def sources() -> dict[str, str]:
    return {path.stem: path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.cu"))}


@cache
def _module(code: str, device: int) -> Any:
    return cupy.RawModule(code=code, options=OPTIONS)


class Kernel:
    """It runs on the device that was current when it was made. CuPy keeps what it compiles on disk."""

    def __init__(self, code: str, name: str, threads: int = THREADS) -> None:
        self._function: Callable[..., None] = _module(code, cupy.cuda.runtime.getDevice()).get_function(name)
        self._threads = threads

    def on_blocks(self, grid: tuple[int, ...], *arguments: Any) -> None:
        if all(grid):
            self._function(grid, (self._threads,), arguments)

    def on_threads(self, count: int, *arguments: Any) -> None:
        self.on_blocks((-(-count // self._threads),), *arguments)
