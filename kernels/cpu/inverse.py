"""Inverses of small dense matrices: blocked Gauss-Jordan with partial pivoting, in place.

The work matrix is cut into *strips* of LANES columns, and has the shape (strips, n, LANES), so that a pass streams.
A *panel* is the columns whose pivots are taken in one pass.
"""

import numpy as np

from ..layout import LANES, Array
from .compiling import inlined, kernel, subroutine
from .simd import aligned_zeros, fma, load, splat, store

PANEL = 8  # columns: each entry that is loaded then gets eight multiply-adds. `_update` is written out for it.


def invert(begin: int, end: int, dense: Array, scales: Array, out: Array) -> bool:
    """Whether the blocks begin to end were all regular. dense, out: (blocks, size, size). scales: (blocks, size)."""
    size = dense.shape[1]
    work = aligned_zeros((size + LANES) * size, np.float64)
    scratch = work, np.empty((PANEL, size)), np.empty(size), *np.empty((3, size), np.int64)
    return _invert(begin, end, dense, scales, out, *scratch)


@kernel
def _invert(
    begin: int,
    end: int,
    dense: Array,
    scales: Array,
    out: Array,
    work: Array,
    panel: Array,
    scale: Array,
    used: Array,
    pivot_rows: Array,
    column: Array,
) -> bool:
    size = dense.shape[1]
    for block in range(begin, end):
        n = 0
        for i in range(size):
            if scales[block, i] != 0:
                used[n] = i
                scale[n] = scales[block, i]
                column[n] = n
                n += 1
        strips = -(-n // LANES)
        matrix = work[: strips * n * LANES].reshape(strips, n, LANES)

        # B = diag(scale) A diag(scale)
        for i in range(n):
            store(work, ((strips - 1) * n + i) * LANES, splat(0.0))
            row = dense[block, used[i]]
            for j in range(n):
                matrix[j // LANES, i, j % LANES] = row[used[j]] * scale[i] * scale[j]

        for first in range(0, n, PANEL):
            if not _eliminate(matrix, work, first, panel, pivot_rows):
                return False

        # Swaps of the rows of B are swaps of the columns of its inverse, in reverse order.
        for k in range(n - 1, -1, -1):
            column[k], column[pivot_rows[k]] = column[pivot_rows[k]], column[k]

        # A^-1 = diag(scale) B^-1 diag(scale)
        for i in range(n):
            row = out[block, used[i]]
            for j in range(n):
                row[used[j]] = matrix[column[j] // LANES, i, column[j] % LANES] * scale[i] * scale[j]
    return True


@inlined
def _largest_from(column: Array, first: int) -> int:
    """The row of the largest entry, from `first` down."""
    best = first
    largest = 0.0
    for i in range(first, len(column)):
        if abs(column[i]) > largest:
            best = i
            largest = abs(column[i])
    return best


@subroutine
def _eliminate(matrix: Array, flat: Array, first: int, panel: Array, pivot_rows: Array) -> bool:
    """Pivot on the columns from `first` on, copied to the rows of `panel` (PANEL, size); then update all others."""
    strips, n, _ = matrix.shape
    width = min(PANEL, n - first)
    strip, lane = divmod(first, LANES)
    for i in range(n):
        for c in range(PANEL):
            panel[c, i] = matrix[strip, i, lane + c]

    for c in range(width):
        k = first + c
        column = panel[c, :n]
        best = _largest_from(column, k)
        if not abs(column[best]) > 0:
            return False

        pivot_rows[k] = best
        if best != k:
            for s in range(strips):
                for j in range(LANES):
                    matrix[s, k, j], matrix[s, best, j] = matrix[s, best, j], matrix[s, k, j]
            for d in range(width):
                panel[d, k], panel[d, best] = panel[d, best], panel[d, k]

        # In the panel's other columns, a_kd /= a_kk and a_id -= a_ik a_kd.
        reciprocal = 1 / column[k]
        for d in range(width):
            if d != c:
                other = panel[d, :n]
                factor = other[k] * reciprocal
                for i in range(n):
                    other[i] -= factor * column[i]
                other[k] = factor

        # In the pivot's own, a_ik /= -a_kk and a_kk = 1 / a_kk.
        for i in range(n):
            column[i] *= -reciprocal
        column[k] = reciprocal

    for s in range(strips):
        _update(flat[s * n * LANES : (s + 1) * n * LANES], first, width, panel)
    for i in range(n):
        for c in range(width):
            matrix[strip, i, lane + c] = panel[c, i]
    return True


@subroutine
def _update(strip: Array, first: int, width: int, panel: Array) -> None:
    """Take the pivot rows out of a flat strip (n LANES,), and add panel^T times them.

    The panel's rows beyond `width` are zero, so the last pivot row may stand in for those that are missing.
    """
    start = first * LANES
    last = (first + width - 1) * LANES
    row0 = load(strip, start)
    row1 = load(strip, min(start + LANES, last))
    row2 = load(strip, min(start + 2 * LANES, last))
    row3 = load(strip, min(start + 3 * LANES, last))
    row4 = load(strip, min(start + 4 * LANES, last))
    row5 = load(strip, min(start + 5 * LANES, last))
    row6 = load(strip, min(start + 6 * LANES, last))
    row7 = load(strip, last)
    for position in range(start, last + LANES, LANES):
        store(strip, position, splat(0.0))

    for i in range(len(strip) // LANES):
        total = load(strip, i * LANES)
        total = fma(row0, splat(panel[0, i]), total)
        total = fma(row1, splat(panel[1, i]), total)
        total = fma(row2, splat(panel[2, i]), total)
        total = fma(row3, splat(panel[3, i]), total)
        total = fma(row4, splat(panel[4, i]), total)
        total = fma(row5, splat(panel[5, i]), total)
        total = fma(row6, splat(panel[6, i]), total)
        total = fma(row7, splat(panel[7, i]), total)
        store(strip, i * LANES, total)
