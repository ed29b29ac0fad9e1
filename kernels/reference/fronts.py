"""The thickened front's kernel in NumPy. gpu_bddc.linalg.backend says what it does."""

from typing import Any

import numpy as np

from ..layout import BASE, NORMAL, OPPOSED, RAY, RISING, SLOPE, STEP, TILE, TRUST, Array


def differentiate_front(stencil: Any, slots: Array, due: Array, age: float, sums: Array, is_rising: Array) -> None:
    size = TILE * len(due)
    is_active = np.repeat(due > 0, TILE) & (slots[RISING, :size] > 0)
    is_rising[:] = is_active.reshape(-1, TILE).any(axis=1)

    rows = np.repeat(np.arange(size), np.diff(stencil.starts))
    kept = is_active[rows]
    rows, weights = rows[kept], stencil.weights[kept].T
    own, other = slots[:, rows], slots[:, stencil.columns[kept]]
    rises = other[BASE] - own[BASE] + (other[SLOPE] - own[SLOPE]) * (age + own[STEP] / 2)

    normal, ray = slice(NORMAL, NORMAL + 3), slice(RAY, RAY + 3)
    cosines = (own[normal] * other[normal]).sum(axis=0)
    turns = other[TRUST] * (cosines > OPPOSED) * (other[ray] - cosines * own[ray])
    curvature = (own[TRUST] > 0) * (weights * turns).sum(axis=0)
    for total, terms in zip(sums.reshape(4, size), [*(weights * rises), curvature]):
        total += np.bincount(rows, terms, size)
