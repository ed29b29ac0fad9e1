"""Operators that are sums of many small dense blocks, built on the executor a padded batch at a time."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .backend import Array, BlockBatch, BlockSide
from .executor import Executor
from .fingerprints import fingerprints
from .indexing import Groups, offsets

INT16_RANGE = 32767.0
_SMALLEST_SCALE = 1e-30  # for a row of zeros: float32 holds it, and it may be divided by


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
    """product(x, y, alpha, add) for a finished batch."""

    def __init__(self, executor: Executor, batch: BlockBatch) -> None:
        self.bytes_read = batch.bytes_read
        self.dtype = batch.data.dtype
        self._product = executor.kernels.block_product(batch)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._product(x, y, alpha, add)


class _SideBuilder:
    """Collects the rows, or the columns, of a batch."""

    def __init__(self) -> None:
        self._sizes = [np.zeros(0, int)]
        self._indices = [np.zeros(0, np.int32)]
        self._scales = [np.zeros(0, np.float32)]

    def add(self, indices: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Both are padded tables (count, length). Gives the true lengths (count,)."""
        used = indices >= 0
        self._sizes.append(used.sum(axis=1))
        self._indices.append(indices[used].astype(np.int32))
        self._scales.append(scales[used])
        return self._sizes[-1]

    def build(self) -> BlockSide:
        starts = offsets(np.concatenate(self._sizes))
        return BlockSide(starts, np.concatenate(self._indices), np.concatenate(self._scales))


class BlockBuilder:
    """Collects blocks. Narrow types (float32, int16) store them with rows and columns scaled to unit size.

    With `share`, a block that equals an earlier one is not stored again.
    """

    def __init__(
        self, executor: Executor, shape: tuple[int, int], symmetric: bool, dtype: Any = np.float64, share: bool = False
    ) -> None:
        self._executor = executor
        self._shape = shape
        self._symmetric = symmetric
        self._dtype = np.dtype(dtype)
        self._share = share

        self._rows = _SideBuilder()
        self._columns = _SideBuilder()
        self._stored_numbers = [np.zeros(0, np.int64)]  # for each block that was added, the stored one that it uses
        self._number_of_fingerprint: dict[bytes, int] = {}

        self._packed = [executor.xp.zeros(0, dtype)]
        self._packed_length = 0
        self._stored_starts = np.zeros(0, np.int64)

    def add(self, dense: Array, rows: np.ndarray, columns: np.ndarray) -> None:
        """Add blocks (count, height, width) at the indices `rows` (count, height) and `columns` (count, width).

        Indices of -1 pad the tables, and zeros the blocks.
        """
        dense, row_scales, column_scales = self._scaled(dense)
        heights = self._rows.add(rows, row_scales)
        widths = self._columns.add(columns, column_scales)

        already_stored = len(self._stored_starts)
        if not self._share:
            self._stored_numbers.append(already_stored + np.arange(len(rows)))
            self._store(dense, heights, widths)
            return

        known = self._number_of_fingerprint
        keys = fingerprints(self._executor, dense, heights, widths, self._dtype)
        self._stored_numbers.append(np.array([known.setdefault(key, len(known)) for key in keys]))
        numbers, first_users = np.unique(self._stored_numbers[-1], return_index=True)
        new = first_users[numbers >= already_stored]
        dense = dense[self._executor.indices(new)]
        self._store(dense, heights[new], widths[new])

    def build(self) -> BlockProduct:
        rows = self._rows.build()
        columns = rows if self._symmetric else self._columns.build()
        starts = self._stored_starts[np.concatenate(self._stored_numbers)]
        batch = BlockBatch(self._shape, self._symmetric, self._joined_data(), starts, rows, columns)
        return BlockProduct(self._executor, batch)

    def _store(self, dense: Array, heights: np.ndarray, widths: np.ndarray) -> None:
        if self._dtype == np.int16:
            dense = self._executor.xp.rint(dense)
        data, starts = self._executor.kernels.pack_blocks(dense, heights, widths, self._symmetric, self._dtype)
        self._stored_starts = np.concatenate([self._stored_starts, self._packed_length + starts])
        self._packed_length += len(data)
        self._packed.append(data)

    def _joined_data(self) -> Array:
        """Each piece is released as it is copied, so that the data is never held twice."""
        data = self._executor.xp.empty(self._packed_length, self._dtype)
        end = self._packed_length
        while self._packed:
            piece = self._packed.pop()
            data[end - len(piece) : end] = piece
            end -= len(piece)
        return data

    def _scaled(self, dense: Array) -> tuple[Array, np.ndarray, np.ndarray]:
        """B, l (count, height) and r (count, width), where dense = diag(l) B diag(r) and B fills the range of int16."""
        executor = self._executor
        count, height, width = dense.shape
        if self._dtype == np.float64:
            return dense, np.ones((count, height), np.float32), np.ones((count, width), np.float32)

        if self._symmetric:
            # |a_ij| <= sqrt(a_ii a_jj)
            left = _as_scale(np.sqrt(np.abs(diagonals(executor, dense)) / INT16_RANGE))
            right = left
        else:
            magnitude = abs(dense)
            left = _as_scale(executor.to_host(magnitude.max(axis=2)) / INT16_RANGE)
            magnitude = magnitude / executor.array(left)[:, :, None]
            right = _as_scale(executor.to_host(magnitude.max(axis=1)) / INT16_RANGE)

        scaled = dense * executor.array(1 / left.astype(float))[:, :, None]
        scaled *= executor.array(1 / right.astype(float))[:, None, :]
        # Rounding noise over a zero diagonal is huge.
        return scaled.clip(-INT16_RANGE, INT16_RANGE), left, right


def _as_scale(sizes: np.ndarray) -> np.ndarray:
    return np.maximum(sizes, _SMALLEST_SCALE).astype(np.float32)
