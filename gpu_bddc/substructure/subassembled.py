"""The inverse of the interface problem that is joined only in the primal constraints: the heart of both methods."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.blocks import INT16_RANGE, BlockBuilder, dense_blocks, diagonals
from ..linalg.indexing import Groups, entry_rows, selection
from ..linalg.linop import LinOp, sparse_product
from .local import LocalSolver, NeumannBlocks
from .matrix import SubdomainMatrix
from .primal import Constraints

_ROUNDING = {np.int16: 0.3 / INT16_RANGE, np.float32: 3e-8, np.float64: 0.0}  # typical error of a scaled entry
_TOLERATED_CHANGE = 0.05  # of the preconditioned operator, whose eigenvalues start at 1


class _TooNarrow(Exception):
    """Rounding to this storage would disturb the preconditioner."""


class SubassembledInverse:
    """x -> this rank's part of P^T D (N + Phi S_c^-1 Psi^T) D^T P x, where P spreads entry copy_of[k] to copy k.

    N solves the Neumann problems with zero primal values, Phi and Psi are the coarse bases, and S_c is the coarse
    matrix. The weights D are folded into the blocks. With `narrow`, these get the narrowest safe type.
    """

    def __init__(
        self,
        local: LocalSolver,
        constraints: Constraints,
        weights: sp.csr_array,
        copy_of: np.ndarray,
        size: int,
        narrow: bool,
    ) -> None:
        decomposition = local.decomposition
        self._local, self._executor = local, local.executor
        self._weights, self._copy_of, self._size = weights, copy_of, size
        self._weighted = Groups(
            np.where(abs(weights).sum(axis=1) > 0, decomposition.copies.group, -1), decomposition.count
        )
        self._stiffness = decomposition.sum_copies(decomposition.copy_diagonal)
        self._localise(constraints)
        for storage in list(_ROUNDING)[0 if narrow and local.symmetric else 2 :]:
            try:
                self._build(storage)
                break
            except _TooNarrow:
                continue

    def _localise(self, constraints: Constraints) -> None:
        """Give each subdomain its own row for each constraint whose anchor it holds."""
        decomposition = self._local.decomposition
        copy_of, size = decomposition.copy_of, decomposition.interface.size
        anchored_at = np.full(size, -1)
        anchored_at[constraints.anchors] = np.arange(len(constraints.anchors))
        anchor_copies = np.flatnonzero(anchored_at[copy_of] >= 0)
        self._rows = Groups(decomposition.copies.group[anchor_copies], decomposition.count)
        rows = constraints.functionals[anchored_at[copy_of[anchor_copies]]]
        names = decomposition.copies.group.astype(np.int64) * size + copy_of
        order = np.argsort(names)
        wanted = self._rows.group[entry_rows(rows)].astype(np.int64) * size + rows.indices
        entries = rows.data, order[np.searchsorted(names[order], wanted)], rows.indptr
        self._constraints = sp.csr_array(entries, (len(anchor_copies), len(copy_of)))
        self._anchors = copy_of[anchor_copies]
        self._coarse_place = np.unique(decomposition.interface.ids[self._anchors], return_inverse=True)[1]

    def _build(self, storage: Any) -> None:
        local, rows, executor = self._local, self._rows, self._executor
        coarse_size = int(self._coarse_place.max(initial=-1)) + 1
        neumann = BlockBuilder(executor, (self._size, self._size), local.symmetric, storage, local.share)
        down = BlockBuilder(executor, (coarse_size, self._size), False, storage, local.share)
        up = BlockBuilder(executor, (self._size, coarse_size), False, storage, local.share)
        indptr = np.concatenate([[0], np.cumsum(rows.sizes[rows.group])]).astype(np.int32)
        coarse = sp.csr_array((np.zeros(indptr[-1]), np.zeros(indptr[-1], np.int32), indptr), (len(rows.group),) * 2)

        def use(blocks: NeumannBlocks) -> None:
            chunk = blocks.chunk
            weigh = self._weigher(chunk)
            places, primal = self._weighted.padded(chunk, self._copy_of), rows.padded(chunk, self._coarse_place)
            if blocks.inverse is not None:
                inverse = weigh(weigh(blocks.inverse).swapaxes(1, 2)).swapaxes(1, 2)
                self._check_rounding(inverse, chunk, storage)
                neumann.add(inverse, places, places)
            up.add(weigh(blocks.basis), places, primal)
            down.add(weigh(blocks.cobasis.swapaxes(1, 2)).swapaxes(1, 2), primal, places)
            table, values = rows.padded(chunk), executor.to_host(blocks.coarse)
            b, i, j = np.nonzero((table[:, :, None] >= 0) & (table[:, None, :] >= 0))
            at = indptr[table[b, i]] + j
            coarse.indices[at] = table[b, j]
            coarse.data[at] = (values[b, i, j] + values[b, j, i]) / 2 if local.symmetric else values[b, i, j]

        unweighted = local.solve_neumann(self._constraints, rows, use)
        self.neumann = neumann.build() if unweighted is None else self._with_weights(unweighted)
        self.down, self.up, self._coarse_blocks, self.storage = down.build(), up.build(), coarse, np.dtype(storage)

    def _weigher(self, chunk: np.ndarray) -> Callable[[Array], Array]:
        """Multiplies padded blocks by D from the left, and keeps the rows that have any weight."""
        copies, executor = self._local.decomposition.copies, self._executor
        if self._weights.nnz == len(copies.group) == len(self._weighted.members):  # D is diagonal
            diagonal = executor.array(copies.padded(chunk, self._weights.data, 0.0))[:, :, None]
            return lambda blocks: diagonal * blocks
        weights = dense_blocks(executor, self._weights, self._weighted, copies, chunk)
        return lambda blocks: weights @ blocks

    def _check_rounding(self, inverse: Array, chunk: np.ndarray, storage: Any) -> None:
        """Errors e sqrt(N_ii N_jj) change the preconditioned operator by 2 e sqrt(max(g) sum(g)), g = N_ii A_ii."""
        gain = np.abs(diagonals(self._executor, inverse)) * self._weighted.padded(chunk, self._stiffness, 0.0)
        if 2 * _ROUNDING[storage] * np.sqrt(gain.max(axis=1) * gain.sum(axis=1)).max() > _TOLERATED_CHANGE:
            raise _TooNarrow

    def _with_weights(self, inverse: Product) -> Product:
        executor, spread = self._executor, self._weights.T @ selection(self._copy_of, self._size)
        enter, leave = sparse_product(executor, spread), sparse_product(executor, spread.T)
        load, response = executor.zeros(len(self._copy_of)), executor.zeros(len(self._copy_of))

        def product(x: Array, y: Array, alpha: float, add: bool) -> None:
            enter(x, load, 1.0, False)
            inverse(load, response, 1.0, False)
            leave(response, y, alpha, add)

        return product

    def attach_coarse_solver(self, generate: Callable[[SubdomainMatrix], LinOp]) -> None:
        """Hand the coarse matrix to `generate`, and drop what only the set-up needed. Collective."""
        decomposition = self._local.decomposition
        matrix, interface = decomposition.matrix, decomposition.interface
        nullspace = (self._constraints @ matrix.nullspace[:, matrix.place[decomposition.boundary.members]].T).T
        arrays = interface.ids[self._anchors], decomposition.labels[self._anchors], nullspace
        coarse = SubdomainMatrix(
            self._executor, interface.comm, self._coarse_blocks, *arrays, symmetric=matrix.symmetric
        )
        coarse.typical_diagonal = matrix.typical_diagonal
        del self._local, self._weights, self._weighted, self._constraints, self._coarse_blocks, self._stiffness
        self.coarse_space, self.coarse_solver = coarse.space, generate(coarse)
        self._coarse_b, self._coarse_x = coarse.space.zeros(), coarse.space.zeros()

    def apply(self, b: Array, x: Array) -> None:
        self.down(b, self._coarse_b, 1.0, False)
        self.coarse_space.start_completing(self._coarse_b)
        self.neumann(b, x, 1.0, False)
        self.coarse_space.finish_completing(self._coarse_b)
        self.coarse_solver.apply(self._coarse_b, self._coarse_x)
        self.up(self._coarse_x, x, 1.0, True)
