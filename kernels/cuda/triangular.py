"""Triangular solves as a few sparse products, each of which spreads over the whole device (a partitioned inverse).

A row's *level* is the length of the longest chain of rows that it waits for, and a *stage* is a run of levels. With T_s
for the matrix's part within stage s, and C_s for the rest of those rows: x_s = T_s^-1 (b_s - C_s x). In the factor of a
nested dissection, a row or a column of T_s^-1 has at most one entry for each level.
"""

from collections.abc import Callable

import cupy
import numpy as np
import scipy.sparse as sp

from ..caching import cached_jit
from ..layout import Array, Product

_LEVELS_IN_A_STAGE = 64  # more would save launches, and cost fill


@cached_jit()
def _levels(indptr: np.ndarray, indices: np.ndarray, lower: bool) -> np.ndarray:
    level = np.zeros(len(indptr) - 1, np.int64)
    for k in range(len(level)):
        row = k if lower else len(level) - 1 - k
        for entry in range(indptr[row], indptr[row + 1]):
            level[row] = max(level[row], level[indices[entry]] + 1)
    return level


def _inverse(strict: sp.csr_array, diagonal: np.ndarray, levels: np.ndarray) -> sp.csr_array:
    """Of strict + diag(diagonal), whose rows are sorted by their `levels`. It is found by substitution."""
    size = len(diagonal)
    identity = sp.eye_array(size, format="csr")
    inverse = sp.csr_array((0, size))
    for end in np.append(np.flatnonzero(np.diff(levels)) + 1, size):
        begin = inverse.shape[0]
        rows = identity[begin:end] - strict[begin:end, :begin] @ inverse
        inverse = sp.vstack([inverse, sp.diags_array(1 / diagonal[begin:end]) @ rows], format="csr")
    return inverse


class TriangularSolver:
    def __init__(
        self, sparse_product: Callable[[sp.csr_array], Product], strict: sp.csr_array, diagonal: np.ndarray, lower: bool
    ) -> None:
        size = len(diagonal)
        level = _levels(strict.indptr.astype(np.int64), strict.indices.astype(np.int32), lower)
        order = np.argsort(level, kind="stable")
        level = level[order]
        strict = strict[order][:, order]

        to_order = sp.eye_array(size, format="csr")[order]
        self._sort = sparse_product(to_order)
        self._unsort = sparse_product(sp.csr_array(to_order.T))
        self._b = cupy.zeros(size)
        self._x = cupy.zeros(size)

        self._stages = []
        begins = np.flatnonzero(np.diff(level // _LEVELS_IN_A_STAGE, prepend=-1))
        for stage in map(slice, begins, [*begins[1:], size]):
            coupling = sparse_product(strict[stage, : stage.start])
            inverse = sparse_product(_inverse(strict[stage, stage], diagonal[order[stage]], level[stage]))
            self._stages.append((coupling, inverse, self._b[stage], self._x[stage]))

    def __call__(self, x: Array) -> None:
        self._sort(x, self._b, 1.0, False)
        for coupling, inverse, own_b, own_x in self._stages:
            coupling(self._x, own_b, -1.0, True)
            inverse(own_b, own_x, 1.0, False)
        self._unsort(self._x, x, 1.0, False)
