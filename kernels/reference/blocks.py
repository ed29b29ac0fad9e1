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
    rows = batch.rows
    columns = batch.columns
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

    def add(values: np.ndarray, i: np.ndarray, j: np.ndarray) -> None:
        parts.append((values * rows.scale[i] * columns.scale[j], rows.index[i], columns.index[j]))

    for block, start in enumerate(batch.starts):
        top, bottom = rows.starts[block : block + 2]
        left, right = columns.starts[block : block + 2]
        i, j, mirrored = _entries(bottom - top, right - left, batch.symmetric)
        values = batch.data[start : start + len(i)].astype(float)
        real = i >= 0
        add(values[real], top + i[real], left + j[real])
        add(values[mirrored], top + j[mirrored], left + i[mirrored])
    data, i, j = map(np.concatenate, zip(*parts))
    return sp.csr_array((data, (i, j)), shape=batch.shape)
