"""Sparse products in sliced ELLPACK form, one row to a lane, and sparse triangular solves."""

import numpy as np
import scipy.sparse as sp

from ..layout import LANES, Array
from .simd import fma, gather, load, prefetch, splat, store
from .threads import Team, kernel

_WINDOW = 1024  # rows are sorted by length within this many, so that a slice needs little padding


@kernel
def _fill(indptr: Array, indices: Array, data: Array, rows: Array, starts: Array) -> tuple[Array, Array]:
    columns, values = np.zeros(starts[-1], np.int32), np.zeros(starts[-1])
    for k, row in enumerate(rows):
        piece, lane = divmod(k, LANES)
        entry = indptr[row]
        for at in range(starts[piece] + lane, starts[piece + 1], LANES):
            columns[at] = indices[min(entry, indptr[row + 1] - 1)]
            if entry < indptr[row + 1]:
                values[at] = data[entry]
            entry += 1
    return columns, values


@kernel
def _product(
    begin: int,
    end: int,
    rows: Array,
    starts: Array,
    columns: Array,
    values: Array,
    x: Array,
    y: Array,
    alpha: float,
    add: bool,
) -> None:
    sums = np.empty(LANES)
    for piece in range(begin, end):
        total = splat(0.0)
        for at in range(starts[piece], starts[piece + 1], LANES):
            prefetch(values, at)
            prefetch(columns, at)
            total = fma(load(values, at), gather(x, columns, at), total)
        store(sums, 0, total)
        targets = rows[piece * LANES : (piece + 1) * LANES]
        for lane in range(len(targets)):
            y[targets[lane]] = alpha * sums[lane] + (y[targets[lane]] if add else 0.0)


class SlicedMatrix:
    def __init__(self, team: Team, matrix: sp.csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        rows = np.flatnonzero(lengths)
        rows = rows[np.lexsort((-lengths[rows], np.arange(len(rows)) // _WINDOW))].astype(np.uint32)
        starts = np.concatenate([[0], np.cumsum(LANES * lengths[rows[::LANES]], dtype=np.int64)])
        indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        columns, values = _fill(indptr, indices, np.ascontiguousarray(matrix.data, float), rows, starts)
        self._team, self._arrays = team, (rows, starts, columns, values)
        self._slices, self._traffic = len(starts) - 1, 12 * len(values)
        self._has_empty_rows = len(rows) < len(lengths)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        if self._has_empty_rows and not add:
            y.fill(0.0)
        self._team.run(_product, self._slices, self._traffic, *self._arrays, x, y, alpha, add)


@kernel
def solve_triangular(
    begin: int,
    end: int,
    starts: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    diagonal: Array,
    lower: bool,
    x: Array,
) -> None:
    first, last = starts[begin], starts[end]
    for k in range(last - first):
        row = first + k if lower else last - 1 - k
        columns, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        total = x[row]
        for entry in range(len(columns)):
            total -= values[entry] * x[np.uint32(columns[entry])]
        x[row] = total / diagonal[row]
