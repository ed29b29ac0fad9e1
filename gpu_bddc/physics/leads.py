"""Three ways to read the electrodes. Each fills a `batch` (rows, electrodes) with this rank's part of the sums."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from ..linalg import Executor
from ..linalg.backend import Array
from ..linalg.linop import sparse_product
from ..linalg.space import Space

MOST_STORED = 64
"""Vectors on the sites that the lead integral keeps: one for each electrode, or else for each of so many rows."""

_TILE = (256, 1024)  # electrodes and sites, whose weights then stay in the cache


class Leads:
    def record(self, batch: Array, row: int) -> None:
        """From the model as it is. The row may stay empty until `complete`."""
        raise NotImplementedError

    def complete(self, batch: Array) -> None:
        """All rows that have been recorded."""


class AtNodes(Leads):
    """Entries of a vector, which the `selection` (electrodes, size) picks on their owners, plus an `offset`."""

    def __init__(self, executor: Executor, selection: sp.csr_array, source: Array, offset: Array | None = None) -> None:
        self._kernels = executor.kernels
        self._pick = sparse_product(executor, selection)
        self._source = source
        self._offset = offset

    def record(self, batch: Array, row: int) -> None:
        self._pick(self._source, batch[row], 1.0, False)
        if self._offset is not None:
            self._kernels.axpby(1.0, self._offset, 1.0, batch[row])


class LeadFields(Leads):
    """Products of the source with `weights` (size,) for each of `count` electrodes."""

    def __init__(self, space: Space, count: int, weights: Iterable[np.ndarray], source: Array) -> None:
        self._space = space
        self._source = source
        self._weights = space.executor.zeros(count, space.size)
        for number, row in enumerate(weights):
            self._weights[number] = space.executor.array(row)

    def record(self, batch: Array, row: int) -> None:
        self._space.executor.kernels.dots(self._weights, self._source, self._space.counted, batch[row])


class PointSources(Leads):
    """The sum over the sites of (matrix v) / r, with r kept above `nearest`, for more electrodes than `MOST_STORED`.

    It keeps the sources of that many rows, and then forms 1 / r anew, tile by tile.
    """

    def __init__(
        self, space: Space, matrix: sp.csr_array, v: Array, sites: np.ndarray, points: np.ndarray, nearest: float
    ) -> None:
        executor = space.executor
        self._xp = executor.xp
        self._product = sparse_product(executor, matrix)
        self._v = v
        self._least_square = nearest**2
        self._sources = executor.zeros(MOST_STORED, space.size)
        self._rows: list[int] = []

        # r^2 = (p, |p|^2, 1) . (-2 x, 1, |x|^2). About a site, its round-off is far below an element's size.
        p, x = (each - sites[:1].sum(axis=0) for each in (points, sites))
        self._of_points = executor.array(np.column_stack([p, (p**2).sum(axis=1), np.ones(len(p))]))
        self._of_sites = executor.array(np.column_stack([-2 * x, np.ones(len(x)), (x**2).sum(axis=1)]))

    def record(self, batch: Array, row: int) -> None:
        self._product(self._v, self._sources[len(self._rows)], 1.0, False)
        self._rows.append(row)
        if len(self._rows) == MOST_STORED:
            self.complete(batch)

    def complete(self, batch: Array) -> None:
        if not self._rows:
            return
        xp = self._xp
        sources = self._sources[: len(self._rows)]
        sums = xp.zeros((len(sources), batch.shape[1]))
        height, width = _TILE if xp is np else (_TILE[0], 64 * _TILE[1])  # a GPU pays for each launch
        for sites in _parts(len(self._of_sites), width):
            for points in _parts(len(self._of_points), height):
                weights = self._of_sites[sites] @ self._of_points[points].T
                xp.maximum(weights, self._least_square, out=weights)
                xp.reciprocal(xp.sqrt(weights, out=weights), out=weights)
                sums[:, points] += sources[:, sites] @ weights
        for number, row in enumerate(self._rows):
            batch[row] = sums[number]
        self._rows = []


def _parts(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]
