"""Products with a ragged batch of packed dense blocks: one stream of memory, each entry read once.

layout.py describes the panels. A *side* is the rows or the columns of a batch: (starts, index, scale).
"""

from functools import partial
from typing import Any

import numpy as np

from ..layout import LANES, Array, block_starts
from .simd import CACHE_LINE, aligned_empty, fma, lane_sum, load, prefetch, splat, store
from .threads import Team, inlined, kernel, reduction
from .vectors import combine

_FRACTION_BITS = 8  # the prefetches' position is a fixed-point number, since it moves by part of a vector
_BYTES_PER_ACCESS = 24  # that stream in the time of one row's gather or scatter
_TINY = 1e-300  # keeps the size of an input of zeros from being zero

Side = tuple[Array, Array, Array]


@kernel
def _pack(dense: Array, heights: Array, widths: Array, symmetric: bool, data: Array) -> None:
    position = 0
    for block in range(len(heights)):
        padding = -heights[block] % LANES
        for top in range(-padding, heights[block], LANES):
            stored_columns = top + LANES if symmetric else widths[block]
            for j in range(stored_columns):
                for i in range(top, top + LANES):
                    data[position] = dense[block, i, j] if i >= 0 else 0
                    position += 1


def pack(dense: Array, rows: np.ndarray, columns: np.ndarray, symmetric: bool, dtype: Any) -> tuple[Array, np.ndarray]:
    starts = block_starts(rows, columns, symmetric)
    data = np.empty(starts[-1], dtype)
    _pack(np.ascontiguousarray(dense), rows.astype(np.int64), columns.astype(np.int64), symmetric, data)
    return data, starts[:-1]


@reduction
def _magnitude(values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += abs(values[j])
    return total


@inlined
def _prefetch_plan(entries: int, vector_accesses: int, itemsize: int) -> tuple[int, int]:
    """Memory must not idle during a block's gather and scatter, so they prefetch up to half of its entries.

    Gives the entries to prefetch for each of their accesses, and (in fixed point) for each column of a panel.
    """
    per_access = min(max(LANES, CACHE_LINE // itemsize), entries // (2 * vector_accesses + 1))
    remaining = entries - vector_accesses * per_access
    per_column = (LANES << _FRACTION_BITS) * remaining // max(entries, 1)
    return per_access, per_column


@kernel
def _product(
    begin: int,
    end: int,
    data: Array,
    starts: Array,
    rows: Side,
    columns: Side,
    symmetric: bool,
    largest: int,
    units: Array,
    x: Array,
    y: Array,
    alpha: float,
    add: bool,
) -> None:
    """y[row index] += alpha diag(row scale) block diag(column scale) x[column index], for the blocks begin to end.

    Without `add`, y is cleared first. `units` holds 0 and 1 in the type of the arithmetic.
    No block has more than `largest` rows or columns.
    """
    row_starts, row_index, row_scale = rows
    column_starts, column_index, column_scale = columns
    zero = splat(units[0])
    one = splat(units[1])
    if not add:
        for i in range(len(y)):
            y[i] = 0.0

    staged = np.empty(largest)  # in float64, on its way from x or to y
    padded_x = aligned_empty(largest + LANES, units)
    padded_y = aligned_empty(largest + LANES, units)
    mirrored = aligned_empty(LANES * largest if symmetric else 0, units)  # a vector of partial sums for each column

    for block in range(begin, end):
        height = row_starts[block + 1] - row_starts[block]
        width = column_starts[block + 1] - column_starts[block]
        padding = -height % LANES
        position = starts[block]
        entries = (height + padding) * (width // 2 + LANES if symmetric else width)
        per_access, per_column = _prefetch_plan(entries, width + height, data.itemsize)
        ahead = position + (height * per_access if block > begin else 0)  # the last scatter has come about this far

        # Gather diag(column scale) x.
        index = column_index[column_starts[block] : column_starts[block + 1]]
        scale = column_scale[column_starts[block] : column_starts[block + 1]]
        for j in range(width):
            prefetch(data, ahead + j * per_access)
            staged[j] = x[index[j]] * scale[j]
        ahead = (ahead + width * per_access) << _FRACTION_BITS

        # Divide it by its size, which keeps it within the range of float32.
        size = _TINY + _magnitude(staged[:width])
        shrink = 1 / size
        store(padded_x, 0, zero)
        block_x = padded_x[padding : padding + width]
        for j in range(width):
            block_x[j] = staged[j] * shrink

        # Multiply, a panel at a time.
        for top in range(0, height + padding, LANES):
            # Two sums take turns, which hides the latency of one.
            even = zero
            odd = zero
            first_plain = 0
            end_plain = width
            if symmetric:
                # A column to the left of the diagonal tile also stands for a row above it.
                first_plain = max(top - padding, 0)
                end_plain = top + LANES - padding
                panel_x = load(padded_x, top)
                for j in range(first_plain):
                    prefetch(data, ahead >> _FRACTION_BITS)
                    ahead += per_column
                    column = load(data, position)
                    position += LANES
                    even, odd = odd, fma(column, splat(block_x[j]), even)
                    store(mirrored, LANES * j, fma(column, panel_x, load(mirrored, LANES * j)))
                for j in range(first_plain, end_plain):
                    store(mirrored, LANES * j, zero)
            plain_x = block_x[first_plain:end_plain]
            for j in range(len(plain_x)):
                prefetch(data, ahead >> _FRACTION_BITS)
                ahead += per_column
                even, odd = odd, fma(load(data, position), splat(plain_x[j]), even)
                position += LANES
            store(padded_y, top, fma(even, one, odd))

        block_y = padded_y[padding : padding + height]
        if symmetric:
            for i in range(height):
                block_y[i] += lane_sum(load(mirrored, LANES * i))

        # Undo the division, and add alpha diag(row scale) times the result to y.
        index = row_index[row_starts[block] : row_starts[block + 1]]
        scale = row_scale[row_starts[block] : row_starts[block + 1]]
        factor = size * alpha
        for i in range(height):
            staged[i] = factor * scale[i] * block_y[i]
        for i in range(height):
            prefetch(data, position + i * per_access)
            y[index[i]] += staged[i]


class BlockProduct:
    def __init__(self, team: Team, batch: Any) -> None:
        self._team = team

        # Unsigned indices spare numba its check for negative ones.
        rows = batch.rows.starts, batch.rows.index.view(np.uint32), batch.rows.scale
        columns = batch.columns.starts, batch.columns.index.view(np.uint32), batch.columns.scale
        heights = np.diff(batch.rows.starts)
        widths = np.diff(batch.columns.starts)
        largest = int(max(heights.max(initial=0), widths.max(initial=0)))
        units = np.array([0, 1], np.float64 if batch.data.dtype == np.float64 else np.float32)
        arguments = batch.data, batch.starts, rows, columns, batch.symmetric, largest, units

        # Blocks differ in size, so each thread gets as many bytes and not as many blocks.
        traffic = batch.data.itemsize * block_starts(heights, widths, batch.symmetric)
        traffic += _BYTES_PER_ACCESS * (batch.rows.starts + batch.columns.starts)
        members = min(team.members_for(traffic[-1]), max(len(heights), 1))
        cuts = [*np.searchsorted(traffic, traffic[-1] * np.arange(members) / members).tolist(), len(heights)]
        self._pieces = [partial(_product, begin, end, *arguments) for begin, end in zip(cuts, cuts[1:])]

        # Threads must not add into the same entry, so all but the first have a result of their own.
        self._partial_sums = np.empty((members - 1, batch.shape[0]))
        self._ones = np.ones(members - 1)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        first, *others = self._pieces
        if not others:
            first(x, y, alpha, add)
            return
        jobs = [partial(piece, x, sums, alpha, False) for piece, sums in zip(others, self._partial_sums)]
        self._team.run_each([partial(first, x, y, alpha, add), *jobs])
        self._team.run(combine, len(y), y.nbytes * (len(others) + 2), self._partial_sums, self._ones, y)
