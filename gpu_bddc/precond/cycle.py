"""A distributed V-cycle over a hierarchy that the root has built."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.direct import DENSE_LIMIT, block_inverse
from ..linalg.indexing import Groups, entry_rows, renumber, scramble
from ..linalg.linop import Csr, Diagonal, LinOp
from ..linalg.space import Space


@dataclass
class Level:
    """`interpolation` comes from the next level. The rows of `patches` mark the unknowns of the local solves.

    Without patches the smoother is the diagonal. `sweeps` are its steps before and after the coarser levels.
    """

    matrix: sp.csr_array
    interpolation: sp.csr_array | None
    patches: sp.csr_array | None = None
    sweeps: int = 1


class Patches(LinOp):
    """Additive Schwarz: W (sum of R^T A_p^-1 R) W, where W^-2 counts the patches at each unknown."""

    def __init__(self, space: Space, matrix: sp.csr_array, patches: sp.csr_array) -> None:
        super().__init__(space)
        patch, size = entry_rows(patches).astype(np.int64), matrix.shape[0]
        names, rows = patch * size + patches.indices, matrix[patches.indices]
        wanted = patch[entry_rows(rows)] * size + rows.indices
        column = np.searchsorted(names, wanted).clip(max=len(names) - 1)
        inside = names[column] == wanted
        blocks = sp.csr_array((rows.data[inside], (entry_rows(rows)[inside], column[inside])), (len(names),) * 2)
        groups, places = Groups(patch, patches.shape[0]), np.searchsorted(space.ids, patches.indices)
        dense = groups.sizes.max(initial=0) <= DENSE_LIMIT
        self._solve = block_inverse(self.executor, blocks, groups, places, space.size, symmetric=True, dense=dense)
        self._weights = Diagonal(space, space.reduce(np.bincount(places, minlength=space.size)) ** -0.5)
        self._weighted = space.zeros()

    def apply(self, b: Array, x: Array) -> None:
        self._weights.apply(b, self._weighted)
        self._solve(self._weighted, x, 1.0, False)
        self.space.complete(x)
        self._weights.apply(x, x)


class Cycle(LinOp):
    """Each rank computes the rows that it owns, and so also holds the unknowns that they touch.

    `owner` is the rank of each unknown of levels[0]; `wanted` are those that the caller needs here. The last level
    gets one plain application of its smoother, which is exact if it has one patch.
    """

    def __init__(self, like: Space, levels: list[Level], owner: np.ndarray, wanted: np.ndarray) -> None:
        level, own = levels[0], np.flatnonzero(owner == like.comm.rank)
        patches = level.patches
        if patches is not None:
            patches = patches.sorted_indices()
            patches = patches[np.flatnonzero(owner[patches.indices[patches.indptr[:-1]]] == like.comm.rank)]
        rows = level.matrix[own]
        ids = np.unique(np.concatenate([wanted, own, rows.indices, own if patches is None else patches.indices]))
        super().__init__(Space(like.executor, like.comm, ids.astype(np.int64)))
        space = self.space
        self._smoother: LinOp = (
            Diagonal(space, 1 / level.matrix.diagonal()[ids])
            if patches is None
            else Patches(space, level.matrix, patches)
        )
        self._coarse: Cycle | None = None
        if level.interpolation is not None:
            self._matrix = Csr(space, _localised(rows, own, space, space))
            parents, taken = sp.csr_array(level.interpolation.T), level.interpolation[own]
            self._coarse = coarse = Cycle(like, levels[1:], owner[parents.indices[parents.indptr[:-1]]], taken.indices)
            local = _localised(taken, own, space, coarse.space)
            self._up, self._down = Csr(space, local), Csr(coarse.space, sp.csr_array(local.T))
            self._r, self._z, self._coarse_b, self._coarse_x = (
                s.zeros() for s in (space, space, coarse.space, coarse.space)
            )
            self._dampings = self._chebyshev_dampings(level.sweeps)

    def _chebyshev_dampings(self, sweeps: int) -> np.ndarray:
        """For the upper part of the smoothed operator's spectrum, whose end comes from the power method."""
        z, largest = self.executor.array(scramble(self.space.ids) / 2.0**64 - 0.5), 1.0
        for _ in range(25):
            self._matrix.multiply(z, self._r, 1 / largest, False)
            self._smoother.apply(self._r, z)
            largest = self.space.norm(z)
        low, high = 1.1 * largest / (1 + 3 * sweeps), 1.1 * largest
        return 2 / (high + low + (high - low) * np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps))

    def apply(self, b: Array, x: Array) -> None:
        self._smoother.apply(b, x)
        if self._coarse is None:
            return
        self.kernels.axpby(self._dampings[0], x, 0.0, x)
        self._smooth(b, x, self._dampings[1:])
        self._update_residual(b, x)
        self._down.apply(self._r, self._coarse_b)
        self._coarse.apply(self._coarse_b, self._coarse_x)
        self._up.apply(self._coarse_x, self._z)
        self.kernels.axpby(1.0, self._z, 1.0, x)
        self._smooth(b, x, self._dampings)

    def _smooth(self, b: Array, x: Array, dampings: np.ndarray) -> None:
        for damping in dampings:
            self._update_residual(b, x)
            self._smoother.apply(self._r, self._z)
            self.kernels.axpby(damping, self._z, 1.0, x)

    def _update_residual(self, b: Array, x: Array) -> None:
        self._matrix.apply(x, self._r)
        self.kernels.axpby(1.0, b, -1.0, self._r)


def _localised(rows: sp.csr_array, numbers: np.ndarray, target: Space, source: Space) -> sp.csr_array:
    columns = np.searchsorted(source.ids, np.arange(rows.shape[1]))
    return renumber(rows, np.searchsorted(target.ids, numbers), columns, (target.size, source.size))
