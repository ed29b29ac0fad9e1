"""Launchers of the sparse kernels."""

import cupy
import numba
import numpy as np
import scipy.sparse as sp

from ..layout import Array
from .launch import Kernel


def _arrays(matrix: sp.csr_array) -> list[Array]:
    kinds = np.int64, np.int32, np.float64
    return [cupy.array(np.asarray(x, kind)) for x, kind in zip((matrix.indptr, matrix.indices, matrix.data), kinds)]


class SparseProduct:
    """Each row gets about half as many threads as a typical row has entries."""

    def __init__(self, kernel: Kernel, matrix: sp.csr_array) -> None:
        self._kernel, self._rows, self._arrays = kernel, int(matrix.shape[0]), _arrays(matrix)
        self._shift = int(np.clip(np.log2(1 + matrix.nnz / max(self._rows, 1)) - 0.5, 0, 5))

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        arguments = self._rows, self._shift, *self._arrays, x, y, float(alpha), int(add)
        self._kernel.on_threads(self._rows << self._shift, *arguments)


@numba.njit(cache=True)
def _levels(indptr: np.ndarray, indices: np.ndarray, lower: bool) -> np.ndarray:
    """The length of the longest chain of rows that each row waits for."""
    level = np.zeros(len(indptr) - 1, np.int64)
    for k in range(len(level)):
        row = k if lower else len(level) - 1 - k
        for at in range(indptr[row], indptr[row + 1]):
            level[row] = max(level[row], level[indices[at]] + 1)
    return level


class TriangularSolver:
    def __init__(
        self, kernel: Kernel, strict: sp.csr_array, diagonal: np.ndarray, starts: np.ndarray, lower: bool
    ) -> None:
        self._kernel, self._blocks = kernel, len(starts) - 1
        level = _levels(strict.indptr.astype(np.int64), strict.indices.astype(np.int32), lower)
        stage = np.repeat(starts[:-1], np.diff(starts)) + level
        order = np.argsort(stage, kind="stable").astype(np.int32)
        level_starts = np.append(np.flatnonzero(np.diff(stage[order], prepend=-1)), len(order))
        schedule = np.searchsorted(level_starts, starts), level_starts, order
        self._arrays = [*map(cupy.array, schedule), *_arrays(strict), cupy.array(diagonal)]

    def __call__(self, x: Array) -> None:
        self._kernel.on_blocks((self._blocks,), *self._arrays, x)
