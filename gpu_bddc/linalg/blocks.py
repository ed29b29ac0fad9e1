"""Operators that are sums of many small dense blocks, built on the executor a padded batch at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backend import Array, BlockBatch
from .bundles import Bundles, bundle, places
from .executor import Executor
from .fingerprints import fingerprints
from .indexing import Groups, offsets, round_up_divide

INT16_RANGE = 32767.0
_BLOCKS_TRIED = 200  # if no two of so many are equal, the mesh is irregular and the search ends
_SMALLEST_SCALE = 1e-30  # for a row of zeros: float32 holds it, and it may be divided by


def chunks(executor: Executor, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Batches of the non-empty items among sizes (n,): alike in size, and of bounded memory as dense squares."""
    size_classes = np.ceil(executor.kernels.size_classes * np.log2(np.maximum(sizes, 1)))
    for size_class in np.unique(size_classes[sizes > 0]):
        items = np.flatnonzero((size_classes == size_class) & (sizes > 0))
        largest = int(sizes[items].max())
        items_per_chunk = max(1, executor.kernels.batch_entries // largest**2)
        yield from np.array_split(items, round_up_divide(len(items), items_per_chunk))


def dense_blocks(executor: Executor, matrix: sp.csr_array, rows: Groups, columns: Groups, chunk: np.ndarray) -> Array:
    """matrix[rows[g], columns[g]] for each group g of the chunk (count,), padded with zeros: (count, height, width).

    The matrix must be block diagonal.
    """
    width = max(1, int(columns.sizes[chunk].max()))
    return dense_rows(executor, matrix, rows.padded(chunk), width, columns.slot)


def dense_rows(executor: Executor, matrix: sp.csr_array, row_table: np.ndarray, width: int, slots: np.ndarray) -> Array:
    """The rows (count, height), of which -1 is padding, as (count, height, width). A column of slot -1 is left out."""
    padded_rows = np.flatnonzero(row_table.ravel() >= 0)
    part = matrix[row_table.ravel()[padded_rows]]
    part.sum_duplicates()  # CSR may hold an entry in several terms, and the scatter would keep the last

    column_slots = slots.take(part.indices)
    values = part.data
    flat_indices = np.repeat((padded_rows * width).astype(np.int32), np.diff(part.indptr)) + column_slots
    if column_slots.min(initial=0) < 0:
        wanted = np.flatnonzero(column_slots >= 0)
        values = values[wanted]
        flat_indices = flat_indices[wanted]

    dense = executor.zeros(row_table.size * width)
    executor.kernels.scatter(executor.array(values), executor.indices(flat_indices), dense)
    return dense.reshape(*row_table.shape, width)


def diagonals(executor: Executor, dense: Array) -> np.ndarray:
    """Of square blocks (count, size, size), on the host: (count, size)."""
    count, size, _ = dense.shape
    return executor.to_host(dense.reshape(count, size * size)[:, :: size + 1])


def transposed(dense: Array) -> Array:
    """Each of the blocks (count, height, width)."""
    return dense.swapaxes(1, 2)


class BlockProduct:
    """product(x, y, alpha, add) for a finished batch, or for its transpose."""

    def __init__(self, executor: Executor, batch: BlockBatch, is_transposed: bool = False) -> None:
        self.batch = batch
        self.bytes_read = batch.bytes_read
        self.dtype = batch.data.dtype
        self._product = executor.kernels.block_product(batch, is_transposed)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._product(x, y, alpha, add)


class _Side:
    """Collects the rows, or the columns, of the blocks."""

    def __init__(self) -> None:
        self.sizes = [np.zeros(0, np.int64)]
        self.indices = [np.zeros(0, np.int32)]
        self.scales = [np.zeros(0, np.float32)]

    def add(self, indices: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Both are padded tables (count, length). Gives the true lengths (count,)."""
        used = indices >= 0
        self.sizes.append(used.sum(axis=1))
        self.indices.append(indices[used].astype(np.int32))
        self.scales.append(scales[used])
        return self.sizes[-1]


class BlockBuilder:
    """Collects blocks. Narrow types (float32, int16) store them with rows and columns scaled to unit size.

    With `share_identical`, a bundle of blocks that equals another is not stored again.
    """

    def __init__(
        self,
        executor: Executor,
        shape: tuple[int, int],
        symmetric: bool,
        dtype: Any = np.float64,
        share_identical: bool = False,
    ) -> None:
        self._executor = executor
        self._shape = shape
        self._symmetric = symmetric
        self._dtype = np.dtype(dtype)
        self._share_identical = share_identical

        self._rows = _Side()
        self._columns = _Side()
        self._stored_numbers = [np.zeros(0, np.int64)]  # for each block that was added, the stored one that it uses
        self._number_of_fingerprint: dict[bytes, int] = {}

        self._packed = [executor.xp.zeros(0, dtype)]
        self._packed_length = 0
        self._stored_starts = np.zeros(0, np.int64)

    def add(self, dense: Array, rows: np.ndarray, columns: np.ndarray) -> None:
        """Add blocks (count, height, width) at the indices `rows` (count, height) and `columns` (count, width).

        Indices of -1 pad the tables, and zeros the blocks.
        """
        left, right = self._scales(dense)
        sizes = np.column_stack([self._rows.add(rows, left), self._columns.add(columns, right)])

        already_stored = len(self._stored_starts)
        if not self._share_identical:
            self._stored_numbers.append(already_stored + np.arange(len(rows)))
            self._store(dense, left, right, sizes)
            return

        known = self._number_of_fingerprint
        keys = fingerprints(self._executor, self._scaled(dense, left, right), sizes[:, 0], sizes[:, 1], self._dtype)
        self._stored_numbers.append(np.array([known.setdefault(key, len(known)) for key in keys]))
        numbers, first_users = np.unique(self._stored_numbers[-1], return_index=True)
        new = first_users[numbers >= already_stored]
        self._store(dense[self._executor.indices(new)], left[new], right[new], sizes[new])
        self._share_identical = len(known) < _BLOCKS_TRIED or len(known) < sum(map(len, self._stored_numbers))

    def build(self) -> BlockProduct:
        return BlockProduct(self._executor, self.batch())

    def batch(self) -> BlockBatch:
        """It uses up the builder."""
        heights = np.concatenate(self._rows.sizes)
        widths = np.concatenate(self._columns.sizes)
        stored_starts = self._stored_starts[np.concatenate(self._stored_numbers)]
        longest = self._executor.kernels.longest_panel
        bundles = bundle(heights, widths, stored_starts, self._symmetric, self._dtype.itemsize, longest)
        data, starts = self._interleaved(bundles, stored_starts, np.zeros_like(widths) if self._symmetric else widths)

        numbers, is_real = places(bundles, offsets(heights), heights.sum() + offsets(widths))
        index = np.concatenate(self._rows.indices + self._columns.indices)[numbers]
        scale = np.concatenate(self._rows.scales + self._columns.scales)[numbers] * is_real
        place_starts = offsets(bundles.heights + bundles.widths)
        return BlockBatch(self._shape, self._symmetric, data, starts, bundles.heights, place_starts, index, scale)

    def _store(self, dense: Array, left: np.ndarray, right: np.ndarray, sizes: np.ndarray) -> None:
        executor = self._executor
        heights, widths = sizes.T
        starts = offsets(heights * (heights + 1) // 2 if self._symmetric else heights * widths)
        packed = executor.xp.empty(int(starts[-1]), self._dtype)
        executor.kernels.pack_blocks(
            executor.xp.ascontiguousarray(dense),
            executor.array(1 / left.astype(float)),
            executor.array(1 / right.astype(float)),
            executor.array(sizes, np.int64),
            executor.array(starts, np.int64),
            self._symmetric,
            packed,
        )
        self._stored_starts = np.concatenate([self._stored_starts, self._packed_length + starts[:-1]])
        self._packed_length += len(packed)
        self._packed.append(packed)

    def _interleaved(self, bundles: Bundles, starts: np.ndarray, strides: np.ndarray) -> tuple[Array, np.ndarray]:
        """The bundles' data and their starts in it, from the packed blocks' starts and strides (blocks,)."""
        executor = self._executor
        panels = bundles.panels
        columns = starts[panels.block], strides[panels.block], panels.top, panels.left, panels.height, panels.width
        table = np.stack(columns, axis=2)

        numbers: dict[bytes, int] = {}
        stored_number = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in table], int)
        _, stored = np.unique(stored_number, return_index=True)
        data_starts = offsets(bundles.entries[stored])

        packed = self._joined()
        data = executor.xp.zeros(int(data_starts[-1]), self._dtype)
        on_device = partial(executor.array, dtype=np.int64)
        executor.kernels.interleave(
            packed, on_device(table[stored]), on_device(data_starts), on_device(bundles.widths[stored]), data
        )
        return data, data_starts[stored_number]

    def _joined(self) -> Array:
        """Each piece is released as it is copied."""
        packed = self._executor.xp.empty(self._packed_length, self._dtype)
        end = self._packed_length
        while self._packed:
            piece = self._packed.pop()
            packed[end - len(piece) : end] = piece
            end -= len(piece)
        return packed

    def _scales(self, dense: Array) -> tuple[np.ndarray, np.ndarray]:
        """l (count, height) and r (count, width), where dense = diag(l) B diag(r) and B fills the range of int16."""
        executor = self._executor
        count, height, width = dense.shape
        if self._dtype == np.float64:
            return np.ones((count, height), np.float32), np.ones((count, width), np.float32)

        if self._symmetric:
            # |a_ij| <= sqrt(a_ii a_jj)
            both = _as_scale(np.sqrt(np.abs(diagonals(executor, dense)) / INT16_RANGE))
            return both, both

        magnitude = abs(dense)
        left = _as_scale(executor.to_host(magnitude.max(axis=2)) / INT16_RANGE)
        magnitude = magnitude / executor.array(left)[:, :, None]
        return left, _as_scale(executor.to_host(magnitude.max(axis=1)) / INT16_RANGE)

    def _scaled(self, dense: Array, left: np.ndarray, right: np.ndarray) -> Array:
        """B, as it is stored."""
        if self._dtype == np.float64:
            return dense
        scaled = dense * self._executor.array(1 / left.astype(float))[:, :, None]
        scaled *= self._executor.array(1 / right.astype(float))[:, None, :]
        return scaled.clip(-INT16_RANGE, INT16_RANGE)


def _as_scale(sizes: np.ndarray) -> np.ndarray:
    return np.maximum(sizes, _SMALLEST_SCALE).astype(np.float32)
