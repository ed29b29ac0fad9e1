"""Packed dense blocks, entry by entry."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..layout import LANES, block_starts


@lru_cache(maxsize=256)
def _entries(rows: int, columns: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row (negative in the padding) and column of each stored entry, and whether it also stands for its mirror."""
    first_rows = np.arange(-(-rows % LANES), rows, LANES)
    first, column, lane = np.meshgrid(first_rows, np.arange(columns), np.arange(LANES), indexing="ij")
    stored = column < (first + LANES if symmetric else columns)
    return (first + lane)[stored], column[stored], (symmetric & (column < first))[stored]


def pack(
    dense: np.ndarray, rows: np.ndarray, columns: np.ndarray, symmetric: bool, dtype: Any
) -> tuple[np.ndarray, np.ndarray]:
    starts = block_starts(rows, columns, symmetric)
    data = np.empty(starts[-1], dtype)
    for block, start, shape in zip(dense, starts, zip(rows, columns)):
        i, j, _ = _entries(*shape, symmetric)
        data[start : start + len(i)] = np.where(i >= 0, block[np.maximum(i, 0), j], 0)
    return data, starts[:-1]


def to_sparse(batch: Any) -> sp.csr_array:
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    rows, columns = batch.rows, batch.columns
    for b, start in enumerate(batch.starts):
        top, left = rows.starts[b], columns.starts[b]
        i, j, mirrored = _entries(rows.starts[b + 1] - top, columns.starts[b + 1] - left, batch.symmetric)
        values = batch.data[start : start + len(i)].astype(float)
        for keep, row, column in ((i >= 0, top + i, left + j), (mirrored, top + j, left + i)):
            row, column = row[keep], column[keep]
            scaled = values[keep] * rows.scale[row] * columns.scale[column]
            parts.append((scaled, rows.index[row], columns.index[column]))
    data, i, j = map(np.concatenate, zip(*parts))
    return sp.csr_array((data, (i, j)), shape=batch.shape)
