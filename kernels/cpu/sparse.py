"""Sparse products in sliced ELLPACK form, one row to a lane, and sparse triangular solves.

A *slice* is LANES rows, padded to the length of its longest, and stored so that their k-th entries are one vector.
"""

import numpy as np
import scipy.sparse as sp

from ..layout import LANES, Array
from .compiling import kernel
from .simd import fma, gather, load, prefetch, splat, store
from .threads import Team

BYTES_PER_ENTRY = 12  # a value and its column
_WINDOW = 1024  # rows are sorted by length within this many, so that a slice needs little padding


@kernel
def _fill(indptr: Array, indices: Array, data: Array, rows: Array, starts: Array) -> tuple[Array, Array]:
    """From CSR to the columns and values of the slices, which hold the `rows` and begin at `starts` (slices + 1,)."""
    columns = np.zeros(starts[-1], np.uint32)
    values = np.zeros(starts[-1])
    for k, row in enumerate(rows):
        number, lane = divmod(k, LANES)
        entry = indptr[row]
        last_entry = indptr[row + 1] - 1
        for position in range(starts[number] + lane, starts[number + 1], LANES):
            columns[position] = indices[min(entry, last_entry)]  # padding repeats a column that is in the cache
            if entry <= last_entry:
                values[position] = data[entry]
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
    """y = alpha A x (+ y), on the rows of the slices begin to end."""
    sums = np.empty(LANES)
    for number in range(begin, end):
        total = splat(0.0)
        for position in range(starts[number], starts[number + 1], LANES):
            prefetch(values, position)
            prefetch(columns, position)
            total = fma(load(values, position), gather(x, columns, position), total)
        store(sums, 0, total)

        targets = rows[number * LANES : (number + 1) * LANES]
        for lane in range(len(targets)):
            y[targets[lane]] = alpha * sums[lane] + (y[targets[lane]] if add else 0.0)


class SlicedMatrix:
    def __init__(self, team: Team, matrix: sp.csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        rows = np.flatnonzero(lengths)
        window = np.arange(len(rows)) // _WINDOW
        rows = rows[np.lexsort((-lengths[rows], window))].astype(np.uint32)

        longest_of_slice = lengths[rows[::LANES]]
        starts = np.concatenate([[0], np.cumsum(LANES * longest_of_slice, dtype=np.int64)])
        indptr = matrix.indptr.astype(np.int64)
        indices = matrix.indices.astype(np.int32, copy=False)
        columns, values = _fill(indptr, indices, np.ascontiguousarray(matrix.data, float), rows, starts)

        self._team = team
        self._arrays = rows, starts, columns, values
        self._slices = len(starts) - 1
        self._traffic = BYTES_PER_ENTRY * len(values)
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
    """Substitution in place, in the independent diagonal blocks begin to end of a strictly triangular CSR matrix."""
    first_row = starts[begin]
    end_row = starts[end]
    for k in range(end_row - first_row):
        row = first_row + k if lower else end_row - 1 - k
        columns = indices[indptr[row] : indptr[row + 1]]
        values = data[indptr[row] : indptr[row + 1]]
        # x_i = (b_i - sum of a_ij x_j) / a_ii
        total = x[row]
        for entry in range(len(columns)):
            total -= values[entry] * x[np.uint32(columns[entry])]
        x[row] = total / diagonal[row]
