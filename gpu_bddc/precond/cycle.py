"""A distributed V-cycle over a hierarchy that the root has built."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.direct import DENSE_LIMIT, block_inverse
from ..linalg.indexing import Groups, entry_rows, renumber, scramble
from ..linalg.linop import Csr, Diagonal, LinOp
from ..linalg.space import Space

_POWER_ITERATIONS = 25
_SPECTRUM_MARGIN = 1.1  # the power method comes from below, and too low a bound would make the smoother diverge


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
        patch_of_row = entry_rows(patches).astype(np.int64)
        groups = Groups(patch_of_row, patches.shape[0])
        indices = np.searchsorted(space.ids, patches.indices)
        blocks = _patch_matrices(matrix, patch_of_row, patches.indices)
        dense = groups.sizes.max(initial=0) <= DENSE_LIMIT
        self._solve = block_inverse(self.executor, blocks, groups, indices, space.size, symmetric=True, dense=dense)

        overlaps = space.reduce(np.bincount(indices, minlength=space.size))
        self._weights = Diagonal(space, overlaps**-0.5)
        self._weighted = space.zeros()

    def apply(self, b: Array, x: Array) -> None:
        self._weights.apply(b, self._weighted)
        self._solve(self._weighted, x, 1.0, False)
        self.space.halo_sum(x)
        self._weights.apply(x, x)


def _patch_matrices(matrix: sp.csr_array, patch: np.ndarray, unknown: np.ndarray) -> sp.csr_array:
    """All the A_p, block diagonal (rows, rows), where row k is unknown[k] in patch[k]. These pairs are sorted."""
    size = matrix.shape[0]
    keys = patch * size + unknown
    whole_rows = matrix[unknown]
    rows = entry_rows(whole_rows)

    wanted = patch[rows] * size + whole_rows.indices
    columns = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    inside = keys[columns] == wanted
    return sp.csr_array((whole_rows.data[inside], (rows[inside], columns[inside])), (len(keys), len(keys)))


class Cycle(LinOp):
    """Each rank computes the rows that it owns, and so also holds the unknowns that they touch.

    `owner` (unknowns,) is the rank of each unknown of levels[0]; `wanted` are those that the caller needs here. The
    last level gets one plain application of its smoother, which is exact if it has one patch.
    """

    def __init__(self, like: Space, levels: list[Level], owner: np.ndarray, wanted: np.ndarray) -> None:
        level = levels[0]
        rank = like.comm.rank
        owned = np.flatnonzero(owner == rank)
        owned_rows = level.matrix[owned]
        touched = [wanted, owned, owned_rows.indices]

        patches = level.patches
        if patches is not None:
            patches = patches.sorted_indices()
            patches = patches[np.flatnonzero(owner[_first_columns(patches)] == rank)]
            touched.append(patches.indices)
        ids = np.unique(np.concatenate(touched)).astype(np.int64)
        super().__init__(Space(like.executor, like.comm, ids))

        self._smoother: LinOp
        if patches is None:
            self._smoother = Diagonal(self.space, 1 / level.matrix.diagonal()[ids])
        else:
            self._smoother = Patches(self.space, level.matrix, patches)

        self._coarse: Cycle | None = None
        if level.interpolation is None:
            return
        self._matrix = Csr(self.space, _localised(owned_rows, owned, self.space, self.space))
        self._r = self.space.zeros()
        self._z = self.space.zeros()

        # A coarse unknown goes to the owner of the first unknown that it interpolates to.
        coarse_owner = owner[_first_columns(sp.csr_array(level.interpolation.T))]
        owned_interpolation = level.interpolation[owned]
        self._coarse = Cycle(like, levels[1:], coarse_owner, owned_interpolation.indices)
        self._coarse_b = self._coarse.space.zeros()
        self._coarse_x = self._coarse.space.zeros()

        interpolation = _localised(owned_interpolation, owned, self.space, self._coarse.space)
        self._interpolate = Csr(self.space, interpolation)
        self._restrict = Csr(self._coarse.space, sp.csr_array(interpolation.T))
        self._dampings = self._chebyshev_dampings(level.sweeps)

    def _chebyshev_dampings(self, sweeps: int) -> np.ndarray:
        """The reciprocals (sweeps,) of Chebyshev's nodes on the upper part of the smoothed operator's spectrum."""
        z = self.executor.array(scramble(self.space.ids) / 2.0**64 - 0.5)
        largest = 1.0
        for _ in range(_POWER_ITERATIONS):
            self._matrix.multiply(z, self._r, 1 / largest, False)
            self._smoother.apply(self._r, z)
            largest = self.space.norm(z)

        high = _SPECTRUM_MARGIN * largest
        low = high / (1 + 3 * sweeps)  # more sweeps damp a wider range; the coarser levels take the rest
        angles = np.pi * (np.arange(sweeps) + 0.5) / sweeps
        return 2 / (high + low + (high - low) * np.cos(angles))

    def apply(self, b: Array, x: Array) -> None:
        self._smoother.apply(b, x)
        if self._coarse is None:
            return
        self.kernels.axpby(self._dampings[0], x, 0.0, x)
        self._smooth(b, x, self._dampings[1:])

        # x += P A_c^-1 P^T (b - A x)
        self._update_residual(b, x)
        self._restrict.apply(self._r, self._coarse_b)
        self._coarse.apply(self._coarse_b, self._coarse_x)
        self._interpolate.apply(self._coarse_x, self._z)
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


def _first_columns(matrix: sp.csr_array) -> np.ndarray:
    return matrix.indices[matrix.indptr[:-1]]


def _localised(rows: sp.csr_array, numbers: np.ndarray, target: Space, source: Space) -> sp.csr_array:
    """The rows `numbers` of a whole matrix, as a matrix (target.size, source.size) between this rank's vectors."""
    columns = np.searchsorted(source.ids, np.arange(rows.shape[1]))
    return renumber(rows, np.searchsorted(target.ids, numbers), columns, (target.size, source.size))
