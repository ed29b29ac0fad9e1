"""Products with a batch of dense blocks in two launches: tiles of bounded size, then the sum of their results."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from ..layout import LANES, Array, Product
from .launch import Kernel

_TILE = 128


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For counts[k] items in group k: each item's group, and its number within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class BlockProduct:
    def __init__(self, kernel: Kernel, sparse_product: Callable[[sp.csr_array], Product], batch: Any) -> None:
        rows, columns, symmetric = batch.rows, batch.columns, int(batch.symmetric)
        heights, widths = np.diff(rows.starts), np.diff(columns.starts)
        down, across = -(-heights // _TILE), -(-widths // _TILE)
        block, number = _counted(down * across)
        top, left = (_TILE * k for k in np.divmod(number, across[block]))
        padding = -heights[block] % LANES
        height = np.minimum(_TILE, heights[block] + padding - top)
        stored = left < top + height - padding if symmetric else np.ones(len(block), bool)
        block, top, left, padding, height = (values[stored] for values in (block, top, left, padding, height))
        outputs = height + symmetric * np.minimum(_TILE, widths[block] - left)
        sides = batch.starts[block], columns.starts[block], padding, widths[block]
        tiles = np.stack([*sides, top // LANES, height // LANES, left, np.cumsum(outputs) - outputs], axis=1)

        tile, slot = _counted(outputs)
        mirrored = slot >= height[tile]
        row = np.where(mirrored, left[tile] + slot - height[tile], top[tile] + slot - padding[tile])
        used = np.flatnonzero((row >= 0) & ~(mirrored & (row >= (top + height - padding - LANES)[tile])))
        at = rows.starts[block[tile[used]]] + row[used]
        self._sum = sparse_product(
            sp.csr_array((rows.scale[at].astype(float), (rows.index[at], used)), (batch.shape[0], len(slot)))
        )
        self._arrays = (
            cupy.array(tiles.astype(np.int64)),
            batch.data,
            cupy.array(columns.index),
            cupy.array(columns.scale),
        )
        self._kernel, self._tiles, self._symmetric, self._partial = kernel, len(tiles), symmetric, cupy.zeros(len(slot))

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._kernel.on_blocks((self._tiles,), *self._arrays, x, self._partial, self._symmetric)
        self._sum(self._partial, y, alpha, add)
