"""Products with a ragged batch of packed dense blocks: one stream of memory, each entry read once."""

from typing import Any

import numpy as np

from ..layout import LANES, Array, block_starts, summation
from .simd import fma, lane_sum, load, prefetch, splat, store
from .sparse import SlicedMatrix
from .threads import Team, kernel, reduction


@kernel
def _pack(dense: Array, rows: Array, columns: Array, symmetric: bool, data: Array) -> None:
    at = 0
    for b in range(len(rows)):
        for first in range(-(-rows[b] % LANES), rows[b], LANES):
            for j in range(first + LANES if symmetric else columns[b]):
                for i in range(first, first + LANES):
                    data[at] = dense[b, i, j] if i >= 0 else 0
                    at += 1


def pack(dense: Array, rows: np.ndarray, columns: np.ndarray, symmetric: bool, dtype: Any) -> tuple[Array, np.ndarray]:
    starts = block_starts(rows, columns, symmetric)
    data = np.empty(starts[-1], dtype)
    _pack(np.ascontiguousarray(dense), rows.astype(np.int64), columns.astype(np.int64), symmetric, data)
    return data, starts[:-1]


@kernel
def _aligned(count: int, like: Array) -> Array:
    """Scratch space that starts on a cache line."""
    raw = np.empty(count + LANES, like.dtype)
    skip = np.intp((64 - raw.ctypes.data % 64) % 64) // raw.itemsize
    return raw[skip : skip + count]


@reduction
def _magnitude(values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += abs(values[j])
    return total


@kernel
def _product(
    begin: int,
    end: int,
    data: Array,
    starts: Array,
    rows: tuple[Array, Array, Array],
    columns: tuple[Array, Array, Array],
    symmetric: bool,
    largest: int,
    units: Array,
    x: Array,
    y: Array,
    alpha: float,
) -> None:
    """y[rows] += alpha * block @ x[columns], in the arithmetic of `units`, which holds 0 and 1."""
    zero, one = splat(units[0]), splat(units[1])
    gathered = np.empty(largest)
    source, result = _aligned(largest + LANES, units), _aligned(largest + LANES, units)
    mirrored = _aligned(LANES * largest if symmetric else 0, units)  # lane-wise sums of the transposed product
    for b in range(begin, end):
        index, scale = columns[1][columns[0][b] : columns[0][b + 1]], columns[2][columns[0][b] : columns[0][b + 1]]
        width, height = len(index), rows[0][b + 1] - rows[0][b]
        padding = -height % LANES
        size = 1e-300  # dividing by the input's size keeps it within the range of float32
        # Memory must not idle during the gather and the scatter, so they take their share of the prefetching.
        at, length = starts[b], (height + padding) * (width // 2 + LANES if symmetric else width)
        stride = min(max(LANES, 64 // data.itemsize), length // (2 * (width + height) + 1))
        ahead = at + (height * stride if b > begin else 0)
        for j in range(width):
            prefetch(data, ahead + j * stride)
            gathered[j] = x[index[j]] * scale[j]
        size += _magnitude(gathered[:width])
        ahead += width * stride
        pace = (LANES << 8) * (length - (width + height) * stride) // max(length, 1)
        ahead <<= 8
        source[:LANES] = 0
        values, shrink = source[padding : padding + width], 1 / size
        for j in range(width):
            values[j] = gathered[j] * shrink
        for top in range(0, height + padding, LANES):
            even, odd = zero, zero  # two sums in turn hide the latency of one
            left, right = (max(top - padding, 0), top + LANES - padding) if symmetric else (0, width)
            if symmetric:
                panel = load(source, top)
                for j in range(left):
                    prefetch(data, ahead >> 8)
                    ahead += pace
                    column = load(data, at)
                    even, odd = odd, fma(column, splat(values[j]), even)
                    store(mirrored, LANES * j, fma(column, panel, load(mirrored, LANES * j)))
                    at += LANES
                for j in range(left, right):
                    store(mirrored, LANES * j, zero)
            rest = values[left:right]
            for j in range(len(rest)):
                prefetch(data, ahead >> 8)
                ahead += pace
                even, odd = odd, fma(load(data, at), splat(rest[j]), even)
                at += LANES
            store(result, top, fma(even, one, odd))
        index, scale = rows[1][rows[0][b] : rows[0][b + 1]], rows[2][rows[0][b] : rows[0][b + 1]]
        values, size = result[padding : padding + height], size * alpha
        for i in range(height if symmetric else 0):
            values[i] += lane_sum(load(mirrored, LANES * i))
        for i in range(height):
            gathered[i] = size * scale[i] * values[i]
        for i in range(height):
            prefetch(data, at + i * stride)
            y[index[i]] += gathered[i]


class BlockProduct:
    def __init__(self, team: Team, batch: Any) -> None:
        self._team, self._count, self._traffic = team, len(batch.starts), batch.bytes_read
        rows, columns = [(side.starts, side.index.view(np.uint32), side.scale) for side in (batch.rows, batch.columns)]
        self._sum = None
        if team.members_for(self._traffic) > 1:  # threads must not add into the same entry
            self._sum = SlicedMatrix(team, summation(batch))
            self._unsummed = np.zeros(len(rows[1]))
            rows = (rows[0], np.arange(len(rows[1]), dtype=np.uint32), rows[2])
        largest = int(max(np.diff(side[0]).max(initial=0) for side in (rows, columns)))
        units = np.array([0, 1], np.float64 if batch.data.dtype == np.float64 else np.float32)
        self._arguments = (batch.data, batch.starts, rows, columns, batch.symmetric, largest, units)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        target = y if self._sum is None else self._unsummed
        if self._sum is not None or not add:
            target.fill(0.0)
        self._team.run(_product, self._count, self._traffic, *self._arguments, x, target, alpha)
        if self._sum is not None:
            self._sum(target, y, 1.0, add)
