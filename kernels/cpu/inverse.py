"""Inverses of small dense matrices: blocked Gauss-Jordan with partial pivoting."""

import numpy as np

from ..layout import LANES, Array
from .simd import fma, load, splat, store
from .threads import kernel

_PANEL = 8  # pivots for each pass over the matrix


@kernel
def invert(begin: int, end: int, dense: Array, scales: Array, out: Array) -> bool:
    """Whether all were regular. Entry (i, j) of the work matrix is at (j // LANES, i, j % LANES), so a pass streams."""
    most = dense.shape[1]
    raw = np.empty((most + LANES) * most + 8)
    work = raw[np.intp((64 - raw.ctypes.data % 64) % 64) // 8 :]
    panel, pivots = np.empty((_PANEL, most)), np.empty(most, np.intp)
    for b in range(begin, end):
        used = np.flatnonzero(scales[b])
        n, scale = len(used), scales[b][used]
        strips = -(-n // LANES)
        matrix = work[: strips * n * LANES].reshape(strips, n, LANES)
        matrix[strips - 1 :] = 0
        for i in range(n):
            row = dense[b, used[i]]
            for j in range(n):
                matrix[j // LANES, i, j % LANES] = row[used[j]] * scale[i] * scale[j]
        for first in range(0, n, _PANEL):
            if not _eliminate(matrix, first, panel, pivots):
                return False
        column = np.arange(n)
        for k in range(n - 1, -1, -1):
            column[k], column[pivots[k]] = column[pivots[k]], column[k]
        for i in range(n):
            row = out[b, used[i]]
            for j in range(n):
                row[used[j]] = matrix[column[j] // LANES, i, column[j] % LANES] * scale[i] * scale[j]
    return True


@kernel
def _eliminate(matrix: Array, first: int, panel: Array, pivots: Array) -> bool:
    """Pivot on the columns of one panel, and then update all the others at once."""
    strips, n, _ = matrix.shape
    width, strip, lane = min(_PANEL, n - first), first // LANES, first % LANES
    for i in range(n):
        for c in range(_PANEL):
            panel[c, i] = matrix[strip, i, lane + c]
    for c in range(width):
        k, column = first + c, panel[c, :n]
        best, largest = k, 0.0
        for i in range(k, n):
            if abs(column[i]) > largest:
                best, largest = i, abs(column[i])
        if largest == 0:
            return False
        pivots[k] = best
        if best != k:
            for s in range(strips):
                for j in range(LANES):
                    matrix[s, k, j], matrix[s, best, j] = matrix[s, best, j], matrix[s, k, j]
            for d in range(width):
                panel[d, k], panel[d, best] = panel[d, best], panel[d, k]
        reciprocal = 1 / column[k]
        for d in range(width):
            if d != c:
                other = panel[d, :n]
                factor = other[k] * reciprocal
                for i in range(n):
                    other[i] -= factor * column[i]
                other[k] = factor
        for i in range(n):
            column[i] *= -reciprocal
        column[k] = reciprocal
    for s in range(strips):
        _update(matrix[s].reshape(-1), first, width, panel)
    for i in range(n):
        for c in range(width):
            matrix[strip, i, lane + c] = panel[c, i]
    return True


@kernel
def _update(strip: Array, first: int, width: int, panel: Array) -> None:
    """strip += panel^T (its pivot rows, which are taken out). Columns of the panel beyond `width` are zero."""
    at, last = first * LANES, (first + width - 1) * LANES
    r0, r1, r2, r3, r4, r5, r6, r7 = (
        load(strip, at),
        load(strip, min(at + LANES, last)),
        load(strip, min(at + 2 * LANES, last)),
        load(strip, min(at + 3 * LANES, last)),
        load(strip, min(at + 4 * LANES, last)),
        load(strip, min(at + 5 * LANES, last)),
        load(strip, min(at + 6 * LANES, last)),
        load(strip, last),
    )
    strip[at : last + LANES] = 0
    for i in range(len(strip) // LANES):
        total = fma(r1, splat(panel[1, i]), fma(r0, splat(panel[0, i]), load(strip, i * LANES)))
        total = fma(r3, splat(panel[3, i]), fma(r2, splat(panel[2, i]), total))
        total = fma(r5, splat(panel[5, i]), fma(r4, splat(panel[4, i]), total))
        store(strip, i * LANES, fma(r7, splat(panel[7, i]), fma(r6, splat(panel[6, i]), total)))
