"""Vector updates and reductions. Loops run over slices from zero, which spares numba its negative-index checks."""

import numpy as np

from ..layout import Array
from .threads import inlined, kernel, reduction

_TILE = 8192  # entries of a vector that stay in the cache while a basis streams past


@kernel
def axpby(begin: int, end: int, alpha: float, x: Array, beta: float, y: Array) -> None:
    x, y = x[begin:end], y[begin:end]
    for i in range(len(y)):
        y[i] = alpha * x[i] + (beta * y[i] if beta != 0 else 0.0)


@kernel
def multiply(begin: int, end: int, scale: Array, x: Array, y: Array) -> None:
    scale, x, y = scale[begin:end], x[begin:end], y[begin:end]
    for i in range(len(y)):
        y[i] = scale[i] * x[i]


@kernel
def gather(begin: int, end: int, x: Array, index: Array, y: Array) -> None:
    index, y = index[begin:end], y[begin:end]
    for i in range(len(index)):
        y[i] = x[np.uint32(index[i])]


@kernel
def scatter(begin: int, end: int, x: Array, index: Array, y: Array) -> None:
    index, x = index[begin:end], x[begin:end]
    for i in range(len(index)):
        y[np.uint32(index[i])] = x[i]


@inlined
def _four_rows(basis: Array, k: int, start: int, stop: int) -> tuple[Array, Array, Array, Array]:
    """One core reads several streams faster than one. The last row stands in for those that are missing."""
    last = len(basis) - 1
    b, c, d = min(k + 1, last), min(k + 2, last), min(k + 3, last)
    return basis[k, start:stop], basis[b, start:stop], basis[c, start:stop], basis[d, start:stop]


@reduction
def dot(begin: int, end: int, basis: Array, x: Array, owned: Array) -> Array:
    """With a basis of one row."""
    row, x, owned, total = basis[0, begin:end], x[begin:end], owned[begin:end], 0.0
    for i in range(len(x)):
        total += row[i] * x[i] * owned[i]
    return np.array([total])


@reduction
def dots(begin: int, end: int, basis: Array, x: Array, owned: Array) -> Array:
    result, piece = np.zeros(len(basis) + 3), np.empty(_TILE)
    for start in range(begin, end, _TILE):
        stop = min(start + _TILE, end)
        values, counted = x[start:stop], owned[start:stop]
        for i in range(len(values)):
            piece[i] = values[i] * counted[i]
        for k in range(0, len(basis), 4):
            a, b, c, d = _four_rows(basis, k, start, stop)
            first = second = third = fourth = 0.0
            for i in range(len(a)):
                first += a[i] * piece[i]
                second += b[i] * piece[i]
                third += c[i] * piece[i]
                fourth += d[i] * piece[i]
            for j, total in enumerate((first, second, third, fourth)):
                result[k + j] += total
    return result[: len(basis)]


@kernel
def combine(begin: int, end: int, basis: Array, weights: Array, y: Array) -> None:
    padded = np.zeros(len(basis) + 3)
    padded[: len(basis)] = weights[: len(basis)]
    for start in range(begin, end, _TILE):
        stop = min(start + _TILE, end)
        piece = y[start:stop]
        for k in range(0, len(basis), 4):
            a, b, c, d = _four_rows(basis, k, start, stop)
            first, second, third, fourth = padded[k], padded[k + 1], padded[k + 2], padded[k + 3]
            for i in range(len(a)):
                piece[i] += first * a[i] + second * b[i] + third * c[i] + fourth * d[i]


@reduction
def cg_dots(begin: int, end: int, r: Array, z: Array, w: Array, s: Array, owned: Array) -> Array:
    r, z, w, s, owned = r[begin:end], z[begin:end], w[begin:end], s[begin:end], owned[begin:end]
    rz = zw = zs = rr = rw = rs = ww = ws = ss = 0.0
    for i in range(len(r)):
        ri, wi, si = owned[i] * r[i], owned[i] * w[i], owned[i] * s[i]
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


@kernel
def cg_update(
    begin: int, end: int, alpha: float, beta: float, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array
) -> None:
    for new, direction, target, length in ((z, p, x, alpha), (w, s, r, -alpha)):
        a, b, c = new[begin:end], direction[begin:end], target[begin:end]
        for i in range(len(a)):
            b[i] = a[i] + beta * b[i]
            c[i] += length * b[i]


@kernel
def max_distance(begin: int, end: int, x: Array, y: Array) -> float:
    largest = 0.0
    for i in range(begin, end):
        largest = max(largest, abs(x[i] - y[i]))
    return largest


@kernel
def track_crossings(
    begin: int, end: int, v: Array, time: float, step: float, level: float, recovery: float, maps: Array
) -> None:
    """The first loop is free of branches, and finds the few tiles in which something crosses."""
    for start in range(begin, end, 64):
        tile = slice(start, min(start + 64, end))
        now, before, rest, peak, crossings = v[tile], maps[0, tile], maps[1, tile], maps[2, tile], 0
        for i in range(len(now)):
            peak[i] = now[i] if now[i] > peak[i] else peak[i]
            low = peak[i] - recovery * (peak[i] - rest[i])
            crossings += ((before[i] < level) & (level <= now[i])) | ((before[i] > low) & (low >= now[i]))
        for i in range(len(now) if crossings else 0):
            old, new, low, at = before[i], now[i], peak[i] - recovery * (peak[i] - rest[i]), start + i
            if old < level <= new and np.isnan(maps[3, at]):
                maps[3, at] = time + step * (level - old) / (new - old)
            if old > low >= new and not np.isnan(maps[3, at]) and np.isnan(maps[4, at]):
                maps[4, at] = time + step * (low - old) / (new - old)
        for i in range(len(now)):
            before[i] = now[i]
