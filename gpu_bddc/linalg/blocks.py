"""Operators that are sums of many small dense blocks, built on the executor a padded batch at a time."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .backend import Array, BlockBatch, BlockSide
from .executor import Executor
from .indexing import Groups, entry_rows, offsets

INT16_RANGE = 32767.0


def dense_blocks(executor: Executor, matrix: sp.csr_array, rows: Groups, columns: Groups, chunk: np.ndarray) -> Array:
    """matrix[rows[g], columns[g]] for each group g of the chunk, padded with zeros. The matrix is block diagonal."""
    table = rows.padded(chunk)
    places = np.flatnonzero(table.ravel() >= 0)
    part = matrix[table.ravel()[places]]
    width, slots = max(1, int(columns.sizes[chunk].max())), columns.slot[part.indices]
    flat = (places[entry_rows(part)] * width + slots)[slots >= 0]
    dense = executor.zeros(table.size * width)
    executor.kernels.scatter(executor.array(part.data[slots >= 0]), executor.indices(flat), dense)
    return dense.reshape(*table.shape, width)


def diagonals(executor: Executor, dense: Array) -> np.ndarray:
    count, size, _ = dense.shape
    return executor.to_host(dense.reshape(count, size * size)[:, :: size + 1])


class BlockProduct:
    """product(x, y, alpha, add) for a finished batch."""

    def __init__(self, executor: Executor, batch: BlockBatch) -> None:
        self.bytes_read, self.dtype = batch.bytes_read, batch.data.dtype
        self._product = executor.kernels.block_product(batch)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._product(x, y, alpha, add)


class BlockBuilder:
    """Collects blocks. Narrow types (float32, int16) store them with rows and columns scaled to unit size."""

    def __init__(
        self, executor: Executor, shape: tuple[int, int], symmetric: bool, dtype: Any = np.float64, share: bool = False
    ) -> None:
        self._executor, self._shape, self._symmetric, self._dtype = executor, shape, symmetric, np.dtype(dtype)
        self._known: dict[bytes, int] | None = {} if share else None
        self._data = [executor.xp.zeros(0, dtype)]
        self._starts, self._length = np.zeros(0, np.int64), 0  # of the stored blocks
        self._stored_as = [np.zeros(0, np.int64)]
        self._sides = [[(np.zeros(0, int), np.zeros(0, np.int32), np.zeros(0, np.float32))] for _ in range(2)]

    def add(self, dense: Array, rows: np.ndarray, columns: np.ndarray) -> None:
        """Add dense[b] at the places rows[b] and columns[b]. Places of -1 pad the tables, and zeros the blocks."""
        executor, sizes = self._executor, [(side >= 0).sum(axis=1) for side in (rows, columns)]
        dense, *scales = self._narrowed(dense)
        for parts, side, size, scale in zip(self._sides, (rows, columns), sizes, scales):
            parts.append((size, side[side >= 0].astype(np.int32), scale[side >= 0]))
        stored_as = len(self._starts) + np.arange(len(rows))
        if self._known is not None:
            stored_as = np.array([self._known.setdefault(key, len(self._known)) for key in self._keys(dense, sizes)])
            numbers, first = np.unique(stored_as, return_index=True)
            new = first[numbers >= len(self._starts)]
            dense, sizes = dense[executor.indices(new)], [size[new] for size in sizes]
        if self._dtype == np.int16:
            dense = executor.xp.rint(dense)
        data, starts = executor.kernels.pack_blocks(dense, sizes[0], sizes[1], self._symmetric, self._dtype)
        self._starts, self._length = np.concatenate([self._starts, self._length + starts]), self._length + len(data)
        self._data.append(data)
        self._stored_as.append(stored_as)

    def build(self) -> BlockProduct:
        sides = []
        for parts in self._sides[: 1 if self._symmetric else 2]:
            sizes, index, scale = map(np.concatenate, zip(*parts))
            sides.append(BlockSide(offsets(sizes), index, scale))
        data, end = self._executor.xp.empty(self._length, self._dtype), self._length
        while self._data:  # each piece is released as it is copied
            piece = self._data.pop()
            data[end - len(piece) : end] = piece
            end -= len(piece)
        starts = self._starts[np.concatenate(self._stored_as)]
        return BlockProduct(self._executor, BlockBatch(self._shape, self._symmetric, data, starts, sides[0], sides[-1]))

    def _narrowed(self, dense: Array) -> tuple[Array, np.ndarray, np.ndarray]:
        executor, (count, height, width) = self._executor, dense.shape
        if self._dtype == np.float64:
            return dense, np.ones((count, height), np.float32), np.ones((count, width), np.float32)

        def as_scale(sizes: np.ndarray) -> np.ndarray:
            return np.maximum(sizes, 1e-30).astype(np.float32)

        if self._symmetric:  # |a_ij| <= sqrt(a_ii a_jj)
            left = right = as_scale(np.sqrt(np.abs(diagonals(executor, dense)) / INT16_RANGE))
        else:
            magnitude = abs(dense)
            left = as_scale(executor.to_host(magnitude.max(axis=2)) / INT16_RANGE)
            right = as_scale(executor.to_host((magnitude / executor.array(left)[:, :, None]).max(axis=1)) / INT16_RANGE)
        scaled = dense / (executor.array(left)[:, :, None] * executor.array(right)[:, None, :])
        return scaled.clip(-INT16_RANGE, INT16_RANGE), left, right  # rounding noise over a zero diagonal is huge

    def _keys(self, dense: Array, sizes: list[np.ndarray]) -> list[bytes]:
        """Fingerprints from random probes: equal for blocks that agree to the precision of the storage.

        The logarithms of the rows' sizes are probed too, or large rows would hide differences in small ones.
        """
        executor, (_, height, width) = self._executor, dense.shape
        left, right = (
            executor.array(np.random.default_rng(k).normal(size=(n, 2))) for k, n in enumerate([height, width])
        )
        probes = executor.to_host(left.T @ (dense @ right)).reshape(len(dense), 4)
        magnitude = np.ceil(np.log2(np.abs(probes).max(axis=1) + 1e-300))
        digits = np.rint(
            probes * 2.0 ** ((38 if self._dtype == np.float64 else 26) - magnitude[:, None]).clip(max=1000)
        )
        rows = executor.to_host(abs(dense).max(axis=2))
        logs = np.log2(np.maximum(rows / (rows.max(axis=1, keepdims=True) + 1e-300), 1e-14) / 1e-14)
        profile = np.rint(2.0**26 * logs @ np.random.default_rng(2).normal(size=height))
        return [row.tobytes() for row in np.column_stack([digits + 0.0, profile + 0.0, magnitude, *sizes])]
