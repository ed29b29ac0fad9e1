"""Products with a batch of dense blocks in two launches: tiles of bounded size, then the sum of their results."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from ..layout import LANES, Array, Product
from .launch import Kernel

_TILE = 128  # rows and columns, as in blocks.cu


def _enumerate_groups(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For counts[k] items in group k: each item's group, and its number within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    group_starts = np.cumsum(counts) - counts
    return group, np.arange(len(group)) - group_starts[group]


class _Tiles:
    """The stored tiles of a batch. All arrays are (tiles,), and rows count from the top of a block's padding.

    A tile's outputs are the sums of its rows and then, if it is symmetric, those of its columns.
    """

    def __init__(self, batch: Any) -> None:
        self._batch = batch
        heights = np.diff(batch.rows.starts)
        widths = np.diff(batch.columns.starts)
        tiles_down = -(-heights // _TILE)
        tiles_across = -(-widths // _TILE)

        block, number = _enumerate_groups(tiles_down * tiles_across)
        top = _TILE * (number // tiles_across[block])
        left = _TILE * (number % tiles_across[block])
        padding = -heights[block] % LANES
        height = np.minimum(_TILE, heights[block] + padding - top)
        stored = left < top + height - padding if batch.symmetric else np.ones(len(block), bool)

        self._block = block[stored]
        self._top = top[stored]
        self._left = left[stored]
        self._padding = padding[stored]
        self._height = height[stored]
        self._block_width = widths[self._block]
        self.outputs = self._height + int(batch.symmetric) * np.minimum(_TILE, self._block_width - self._left)

    def table(self) -> np.ndarray:
        """(tiles, 8), as `tile_product` reads it."""
        fields = [
            self._batch.starts[self._block],
            self._batch.columns.starts[self._block],
            self._padding,
            self._block_width,
            self._top // LANES,
            self._height // LANES,
            self._left,
            np.cumsum(self.outputs) - self.outputs,
        ]
        return np.stack(fields, axis=1).astype(np.int64)

    def summation(self) -> sp.csr_array:
        """The matrix that scales all outputs and adds them into the result."""
        rows = self._batch.rows
        tile, slot = _enumerate_groups(self.outputs)
        is_mirrored = slot >= self._height[tile]
        direct_row = self._top[tile] + slot - self._padding[tile]
        mirrored_row = self._left[tile] + slot - self._height[tile]
        row = np.where(is_mirrored, mirrored_row, direct_row)

        # No column from the top of a tile's last panel on is mirrored.
        last_panel_top = self._top + self._height - self._padding - LANES
        is_empty = is_mirrored & (row >= last_panel_top[tile])
        used = np.flatnonzero((row >= 0) & ~is_empty)

        batch_rows = rows.starts[self._block[tile[used]]] + row[used]
        entries = rows.scale[batch_rows].astype(float), (rows.index[batch_rows], used)
        return sp.csr_array(entries, (self._batch.shape[0], len(slot)))


class BlockProduct:
    def __init__(self, kernel: Kernel, sparse_product: Callable[[sp.csr_array], Product], batch: Any) -> None:
        tiles = _Tiles(batch)
        self._kernel = kernel
        self._tile_count = len(tiles.outputs)
        self._symmetric = int(batch.symmetric)
        self._arrays = (
            cupy.array(tiles.table()),
            batch.data,
            cupy.array(batch.columns.index),
            cupy.array(batch.columns.scale),
        )
        self._outputs = cupy.zeros(int(tiles.outputs.sum()))
        self._sum = sparse_product(tiles.summation())

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._kernel.on_blocks((self._tile_count,), *self._arrays, x, self._outputs, self._symmetric)
        self._sum(self._outputs, y, alpha, add)
