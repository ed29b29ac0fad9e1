"""Bundles of dense blocks, entry by entry. gpu_bddc.linalg.backend says what each function does."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..layout import INT16_RANGE, LANES, Array


def pack(dense: Array, left: Array, right: Array, sizes: Array, starts: Array, symmetric: bool, packed: Array) -> None:
    scaled = dense * left[:, :, None] * right[:, None, :]
    if packed.dtype != np.float64:
        scaled = scaled.clip(-INT16_RANGE, INT16_RANGE)

    i, j = np.indices(dense.shape[1:])
    stored = (i < sizes[:, 0, None, None]) & (j < sizes[:, 1, None, None])
    if symmetric:
        scaled[:, i == j] /= 2
        stored &= j <= i
    packed[:] = np.rint(scaled[stored]) if packed.dtype == np.int16 else scaled[stored]


def _entries(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column (vectors, 1) of each vector of a bundle, in the order of the memory."""
    strip, column, lower = np.indices((height // 2, width or height, 2))
    stored = column < (width or 2 * strip + 2)
    return (2 * strip + lower)[stored][:, None], column[stored][:, None]


def interleave(packed: Array, panels: Array, starts: Array, widths: Array, data: Array) -> None:
    for lanes, start, bundle_width in zip(panels, starts, widths):
        block_start, stride, top, left, height, width = lanes.T
        i, j = _entries(height.max() + height.max() % 2, bundle_width)
        row = top + i
        column = left + j
        exists = (i < height) & (j < width) & ((stride > 0) | (column <= row))
        source = block_start + np.where(stride, row * stride, row * (row + 1) // 2) + column
        data[start : start + exists.size] = (exists * packed[exists * source]).ravel()


def to_sparse(batch: Any) -> sp.csr_array:
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for start, first, height, width in zip(batch.starts, batch.place_starts, batch.heights, batch.widths):
        i, j = _entries(height, width)
        rows = first + i[:, 0]
        columns = first + (height if width else 0) + j[:, 0]
        values = batch.data[start : start + LANES * len(i)].reshape(-1, LANES).astype(float)
        values = values * batch.scale[rows] * batch.scale[columns]
        parts.append((values[values != 0], batch.index[rows][values != 0], batch.index[columns][values != 0]))
    data, i, j = map(np.concatenate, zip(*parts))
    stored = sp.csr_array((data, (i, j)), shape=batch.shape)
    return stored + stored.T if batch.symmetric else stored
