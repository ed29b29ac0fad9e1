"""Vector updates and reductions on the entries begin to end. gpu_bddc.linalg.backend says what each one does.

Loops run over slices from zero, and indices are unsigned, which spares numba its checks for negative indices.
"""

import numpy as np

from ..layout import Array
from .compiling import inlined, kernel, reduction

_TILE = 8192  # entries of a vector that stay in the cache while a basis streams past
_STREAMS = 4  # rows of a basis that are read at once: one core reads several streams faster than one
_TINY = 1e-250  # keeps the size of a vector of zeros from being zero
_NARROW_SIZE = 1e25  # near the top of float32, which leaves a product room and small entries their digits


@kernel
def axpby(begin: int, end: int, alpha: float, x: Array, beta: float, y: Array) -> None:
    x = x[begin:end]
    y = y[begin:end]
    for i in range(len(y)):
        y[i] = alpha * x[i] + (beta * y[i] if beta != 0 else 0.0)


@kernel
def multiply(begin: int, end: int, scale: Array, x: Array, y: Array) -> None:
    scale = scale[begin:end]
    x = x[begin:end]
    y = y[begin:end]
    for i in range(len(y)):
        y[i] = scale[i] * x[i]


@kernel
def gather(begin: int, end: int, x: Array, index: Array, y: Array) -> None:
    index = index[begin:end]
    y = y[begin:end]
    for i in range(len(index)):
        y[i] = x[np.uint32(index[i])]


@kernel
def scatter(begin: int, end: int, x: Array, index: Array, y: Array) -> None:
    index = index[begin:end]
    x = x[begin:end]
    for i in range(len(index)):
        y[np.uint32(index[i])] = x[i]


@inlined
def _four_rows(basis: Array, k: int, start: int, stop: int) -> tuple[Array, Array, Array, Array]:
    """A tile of the rows k to k + 3. The last row stands in for those that are missing."""
    last = len(basis) - 1
    return (
        basis[k, start:stop],
        basis[min(k + 1, last), start:stop],
        basis[min(k + 2, last), start:stop],
        basis[min(k + 3, last), start:stop],
    )


@reduction
def dot(begin: int, end: int, basis: Array, x: Array, owned: Array) -> Array:
    """`dots` for a basis (1, n)."""
    row = basis[0, begin:end]
    x = x[begin:end]
    owned = owned[begin:end]
    total = 0.0
    for i in range(len(x)):
        total += row[i] * x[i] * owned[i]
    return np.array([total])


@reduction
def dots(begin: int, end: int, basis: Array, x: Array, owned: Array) -> Array:
    """The products (rows,) with a basis (rows, n)."""
    result = np.zeros(len(basis) + _STREAMS - 1)
    owned_x = np.empty(_TILE)
    for start in range(begin, end, _TILE):
        stop = min(start + _TILE, end)
        tile_x = x[start:stop]
        tile_owned = owned[start:stop]
        for i in range(len(tile_x)):
            owned_x[i] = tile_x[i] * tile_owned[i]

        for k in range(0, len(basis), _STREAMS):
            row0, row1, row2, row3 = _four_rows(basis, k, start, stop)
            sum0 = sum1 = sum2 = sum3 = 0.0
            for i in range(len(row0)):
                sum0 += row0[i] * owned_x[i]
                sum1 += row1[i] * owned_x[i]
                sum2 += row2[i] * owned_x[i]
                sum3 += row3[i] * owned_x[i]
            result[k] += sum0
            result[k + 1] += sum1
            result[k + 2] += sum2
            result[k + 3] += sum3
    return result[: len(basis)]


@kernel
def combine(begin: int, end: int, basis: Array, weights: Array, y: Array) -> None:
    for start in range(begin, end, _TILE):
        stop = min(start + _TILE, end)
        tile_y = y[start:stop]
        for k in range(0, len(basis), _STREAMS):
            row0, row1, row2, row3 = _four_rows(basis, k, start, stop)
            weight0 = weights[k]
            weight1 = weights[k + 1] if k + 1 < len(basis) else 0.0
            weight2 = weights[k + 2] if k + 2 < len(basis) else 0.0
            weight3 = weights[k + 3] if k + 3 < len(basis) else 0.0
            for i in range(len(row0)):
                tile_y[i] += weight0 * row0[i] + weight1 * row1[i] + weight2 * row2[i] + weight3 * row3[i]


@reduction
def cg_dots(begin: int, end: int, r: Array, z: Array, w: Array, s: Array, owned: Array) -> Array:
    r = r[begin:end]
    z = z[begin:end]
    w = w[begin:end]
    s = s[begin:end]
    owned = owned[begin:end]
    rz = zw = zs = rr = rw = rs = ww = ws = ss = 0.0
    for i in range(len(r)):
        ri = owned[i] * r[i]
        wi = owned[i] * w[i]
        si = owned[i] * s[i]
        rz += ri * z[i]
        zw += z[i] * wi
        zs += z[i] * si
        rr += ri * ri
        rw += ri * wi
        rs += ri * si
        ww += wi * wi
        ws += wi * si
        ss += si * si
    return np.array([rz, zw, zs, rr, rw, rs, ww, ws, ss])


@inlined
def _turn_and_step(new: Array, beta: float, direction: Array, length: float, target: Array) -> None:
    """direction = new + beta direction; target += length direction."""
    for i in range(len(new)):
        direction[i] = new[i] + beta * direction[i]
        target[i] += length * direction[i]


@kernel
def cg_update(
    begin: int, end: int, alpha: float, beta: float, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array
) -> None:
    _turn_and_step(z[begin:end], beta, p[begin:end], alpha, x[begin:end])
    _turn_and_step(w[begin:end], beta, s[begin:end], -alpha, r[begin:end])


@kernel
def max_distance(begin: int, end: int, x: Array, y: Array) -> float:
    largest = 0.0
    for i in range(begin, end):
        largest = max(largest, abs(x[i] - y[i]))
    return largest


@reduction
def narrow(x: Array, gain: float) -> tuple[Array, float]:
    """A copy in float32, and the unit that it counts in. It stays within range if it is multiplied by `gain` twice."""
    size = _TINY
    for i in range(len(x)):
        size += abs(x[i])
    unit = size * max(gain, 1.0) ** 2 / _NARROW_SIZE
    copy = np.empty(len(x), np.float32)
    for i in range(len(x)):
        copy[i] = x[i] * (1 / unit)
    return copy, unit


@kernel
def add_up(begin: int, end: int, rows: Array, alpha: float, add: bool, y: Array) -> None:
    """y = alpha times the sum of the rows (k, n), added to the old y if `add`."""
    y = y[begin:end]
    for k in range(len(rows)):
        row = rows[k, begin:end]
        keeps = add or k > 0
        for i in range(len(y)):
            y[i] = alpha * row[i] + (y[i] if keeps else 0.0)
