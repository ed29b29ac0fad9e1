"""Launchers of the sparse kernels."""

import cupy
import numpy as np
import scipy.sparse as sp

from ..caching import cached_jit
from ..layout import Array
from .launch import Kernel

_LARGEST_SHIFT = 5  # a row has at most one warp, of 2^5 threads


def _arrays(matrix: sp.csr_array) -> list[Array]:
    kinds = np.int64, np.int32, np.float64
    return [cupy.array(np.asarray(x, kind)) for x, kind in zip((matrix.indptr, matrix.indices, matrix.data), kinds)]


class SparseProduct:
    """Each row gets about half as many threads as a typical row has entries."""

    def __init__(self, kernel: Kernel, matrix: sp.csr_array) -> None:
        self._kernel = kernel
        self._rows = int(matrix.shape[0])
        self._arrays = _arrays(matrix)
        mean_length = matrix.nnz / max(self._rows, 1)
        self._shift = int(np.clip(np.log2(1 + mean_length) - 0.5, 0, _LARGEST_SHIFT))

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        arguments = self._rows, self._shift, *self._arrays, x, y, float(alpha), int(add)
        self._kernel.on_threads(self._rows << self._shift, *arguments)


@cached_jit()
def _levels(indptr: np.ndarray, indices: np.ndarray, lower: bool) -> np.ndarray:
    """The length of the longest chain of rows that each row waits for."""
    level = np.zeros(len(indptr) - 1, np.int64)
    for k in range(len(level)):
        row = k if lower else len(level) - 1 - k
        for entry in range(indptr[row], indptr[row + 1]):
            level[row] = max(level[row], level[indices[entry]] + 1)
    return level


class TriangularSolver:
    def __init__(
        self, kernel: Kernel, strict: sp.csr_array, diagonal: np.ndarray, starts: np.ndarray, lower: bool
    ) -> None:
        self._kernel = kernel
        self._blocks = len(starts) - 1

        # Sort the rows by block and then by level. A block has fewer levels than rows, so one number gives both.
        level = _levels(strict.indptr.astype(np.int64), strict.indices.astype(np.int32), lower)
        stage = np.repeat(starts[:-1], np.diff(starts)) + level
        order = np.argsort(stage, kind="stable").astype(np.int32)
        level_starts = np.append(np.flatnonzero(np.diff(stage[order], prepend=-1)), len(order))
        schedule = np.searchsorted(level_starts, starts), level_starts, order
        self._arrays = [*map(cupy.array, schedule), *_arrays(strict), cupy.array(diagonal)]

    def __call__(self, x: Array) -> None:
        self._kernel.on_blocks((self._blocks,), *self._arrays, x)
