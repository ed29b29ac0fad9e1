"""Launchers of the reductions, which share their scratch space."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ..layout import Array
from .launch import Kernel

_ENTRIES_PER_BLOCK = 2048
_MOST_BLOCKS = 1024  # along a row: enough to fill a large device
_ROWS_AT_ONCE = 4  # of a basis, as in reductions.cu
_CG_PRODUCTS = 9


class Reductions:
    def __init__(self, kernel: Callable[[str], Kernel]) -> None:
        self._kernels = {name: kernel(name) for name in ("dots", "cg_dots", "max_distance")}
        self._partials = cupy.zeros(0)
        self._tickets = cupy.zeros(0, np.uint32)

    def dots(self, basis: Array, x: Array, owned: Array | None, out: Array) -> None:
        self._reduce("dots", len(x), -(-len(basis) // _ROWS_AT_ONCE), out, len(basis), basis, x, owned)

    def dense_product(self, matrix: Array, x: Array, y: Array) -> None:
        self.dots(matrix, x, None, y)

    def cg_dots(self, r: Array, z: Array, w: Array, s: Array, owned: Array, out: Array) -> None:
        self._reduce("cg_dots", len(r), 1, out, r, z, w, s, owned)

    def max_distance(self, x: Array, y: Array, out: Array) -> None:
        self._reduce("max_distance", len(x), 1, out, x, y)

    def _reduce(self, name: str, size: int, groups: int, out: Array, *inputs: Any) -> None:
        blocks = min(size // _ENTRIES_PER_BLOCK + 1, _MOST_BLOCKS)
        partials = blocks * max(groups * _ROWS_AT_ONCE, _CG_PRODUCTS)
        if partials > len(self._partials):
            self._partials = cupy.empty(partials)
        if groups > len(self._tickets):
            self._tickets = cupy.zeros(groups, np.uint32)
        self._kernels[name].on_blocks((blocks, groups), size, *inputs, self._partials, self._tickets, out)
