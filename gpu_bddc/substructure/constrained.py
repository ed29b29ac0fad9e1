"""From the constrained Neumann problems to the local operators and the coarse matrix. bddc.py explains the symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.blocks import INT16_RANGE, BlockBuilder, BlockProduct, dense_blocks, diagonals, transposed
from ..linalg.indexing import Groups, distinct, entry_rows, offsets, ranges, selection
from ..linalg.linop import sparse_product
from .coarse_coupling import CoarseCoupling
from .decomposition import Decomposition
from .local import LocalSolver, NeumannBlocks
from .local_constraints import LocalConstraints, coarse_matrix
from .matrix import SubdomainMatrix
from .primal import Constraints
from .subassembled import LocalOperators

_ROUNDING = {np.int16: 0.3 / INT16_RANGE, np.float32: 3e-8, np.float64: 0.0}  # typical error of a scaled entry
_TOLERATED_CHANGE = 0.05  # of the preconditioned operator, whose eigenvalues start at 1


class _TooNarrow(Exception):
    """Rounding to this storage would disturb the preconditioner."""


def solve_constrained_problems(
    local: LocalSolver,
    constraints: Constraints,
    weights: sp.csr_array,
    index_of_copy: np.ndarray,
    size: int,
    narrow: bool,
) -> tuple[LocalOperators, list[SubdomainMatrix]]:
    """The operators act on vectors of `size`, in which copy k has entry index_of_copy[k]. Collective.

    `weights` (copies, copies) holds all the D_i. With `narrow`, the operators get the narrowest safe type.
    There is a coarse matrix for each weak coupling, or else a single one.
    """
    decomposition = local.decomposition
    held = LocalConstraints(decomposition, constraints)
    coupling = None if decomposition.coupling is None else CoarseCoupling(decomposition, held)
    weighting = _Weighting(decomposition, weights, index_of_copy, size)

    def build(storage: Any) -> tuple[LocalOperators, sp.csr_array]:
        return _OperatorBuilder(local, held, coupling, weighting, storage).build()

    with decomposition.comm.together():  # a singular subdomain may lie on one rank alone
        for storage in [np.int16, np.float32] if narrow and local.symmetric else []:
            try:
                operators, coarse_blocks = build(storage)
                break
            except _TooNarrow:
                continue
        else:
            operators, coarse_blocks = build(np.float64)
    decomposition.forget_stiffness()
    if coupling:
        return operators, coupling.coarse_matrices(coarse_blocks)
    interface = decomposition.interface
    space = interface.part(constraints.anchors[np.argsort(interface.ids[constraints.anchors])])
    coarse = coarse_matrix(decomposition.matrix, space, coarse_blocks, held.ids, held.labels, held.nullspace)
    return operators, [coarse]


class _Weighting:
    """Folds R_i^T D_i into local operators. Copies whose row of D_i is zero drop out of them.

    `copies` is the order in which it takes the copies. With diagonal weights, those that drop out come last.
    """

    def __init__(
        self, decomposition: Decomposition, weights: sp.csr_array, index_of_copy: np.ndarray, size: int
    ) -> None:
        self.size = size
        self._executor = decomposition.executor
        self._weights = weights
        self._index_of_copy = index_of_copy

        has_weight = abs(weights).sum(axis=1) > 0
        self.copies = decomposition.copies
        self._weighted = Groups(np.where(has_weight, self.copies.group, -1), decomposition.count)
        self._diagonal = weights.diagonal() if np.array_equal(entry_rows(weights), weights.indices) else None
        if self._diagonal is not None and not has_weight.all():
            self.copies = Groups(self.copies.group, decomposition.count, key=~has_weight)
        self._assembled_diagonal = decomposition.sum_copies(decomposition.copy_diagonal)

    def indices(self, chunk: np.ndarray) -> np.ndarray:
        """The entries (count, weighted copies) of a vector that the rows of weighted blocks stand for."""
        return self._weighted.padded(chunk, self._index_of_copy)

    def multiplier(self, chunk: np.ndarray) -> Callable[[Array], Array]:
        """B -> D_i B, from (count, copies, k) to (count, weighted copies, k)."""
        if self._diagonal is not None:
            diagonal = self._executor.array(self._weighted.padded(chunk, self._diagonal, 0.0))[:, :, None]
            return lambda blocks: diagonal * blocks[:, : diagonal.shape[1]]
        weights = dense_blocks(self._executor, self._weights, self._weighted, self.copies, chunk)
        return lambda blocks: weights @ blocks

    def sensitivity(self, neumann: Array, chunk: np.ndarray) -> float:
        """Errors e sqrt(N_jj N_kk) in weighted blocks N change the preconditioned operator by about e times this.

        It is 2 sqrt(max(g) sum(g)) for the worst block, with the gains g_j = N_jj A_jj.
        """
        stiffness = self._weighted.padded(chunk, self._assembled_diagonal, 0.0)
        gains = np.abs(diagonals(self._executor, neumann)) * stiffness
        return 2 * np.sqrt(gains.max(axis=1) * gains.sum(axis=1)).max()

    def around(self, inverse: Product) -> Product:
        """R^T D inverse D^T R, for a product on the copies that is not stored as blocks."""
        executor = self._executor
        restriction = self._weights.T @ selection(self._index_of_copy, self.size)
        restrict = sparse_product(executor, restriction)
        extend = sparse_product(executor, restriction.T)
        load = executor.zeros(len(self._index_of_copy))
        response = executor.zeros(len(self._index_of_copy))

        def product(x: Array, y: Array, alpha: float, add: bool) -> None:
            restrict(x, load, 1.0, False)
            inverse(load, response, 1.0, False)
            extend(response, y, alpha, add)

        return product


class _OperatorBuilder:
    """One attempt, with one type of storage. The subdomains come a chunk at a time, to bound the memory."""

    def __init__(
        self,
        local: LocalSolver,
        constraints: LocalConstraints,
        coupling: CoarseCoupling | None,
        weighting: _Weighting,
        storage: Any,
    ) -> None:
        self._coupling = coupling
        self._local = local
        self._constraints = constraints
        self._weighting = weighting
        self._storage = storage

        size = weighting.size
        coarse_ids = coupling.ids if coupling else distinct(constraints.ids)
        coarse_size = len(coarse_ids)
        self._coarse_index = np.searchsorted(coarse_ids, constraints.ids)
        self._neumann = BlockBuilder(local.executor, (size, size), local.symmetric, storage, local.share_identical)
        self._basis = BlockBuilder(local.executor, (size, coarse_size), False, storage, local.share_identical)
        self._cobasis = BlockBuilder(local.executor, (size, coarse_size), False, storage, local.share_identical)

        # Each S_ci is dense, so a row is as long as its subdomain has constraints.
        rows = constraints.rows
        indptr = offsets(rows.sizes[rows.group]).astype(np.int32)
        unfilled = np.zeros(indptr[-1]), np.zeros(indptr[-1], np.int32), indptr
        self._coarse_blocks = sp.csr_array(unfilled, (len(rows.group), len(rows.group)))

    def build(self) -> tuple[LocalOperators, sp.csr_array]:
        """The operators, and the block-diagonal matrix of all the S_ci."""
        constraints = self._constraints
        factorised = self._local.solve_neumann(constraints.matrix, constraints.rows, self._weighting.copies, self._add)
        neumann = self._neumann.build() if factorised is None else self._weighting.around(factorised)

        executor = self._local.executor
        basis = self._basis.batch()
        cobasis = basis if self._local.symmetric else self._cobasis.batch()
        products = BlockProduct(executor, basis), BlockProduct(executor, cobasis, is_transposed=True)
        return LocalOperators(neumann, *products, np.dtype(self._storage)), self._coarse_blocks

    def _add(self, blocks: NeumannBlocks) -> None:
        weigh = self._weighting.multiplier(blocks.chunk)
        indices = self._weighting.indices(blocks.chunk)
        coarse_indices = self._constraints.rows.padded(blocks.chunk, self._coarse_index)

        if blocks.inverse is not None:
            # D_i N_i D_i^T
            neumann = transposed(weigh(transposed(weigh(blocks.inverse))))
            if _ROUNDING[self._storage] * self._weighting.sensitivity(neumann, blocks.chunk) > _TOLERATED_CHANGE:
                raise _TooNarrow
            self._neumann.add(neumann, indices, indices)

        # D_i Phi_i and D_i Psi_i
        self._basis.add(weigh(blocks.basis), indices, coarse_indices)
        if not self._local.symmetric:
            self._cobasis.add(weigh(transposed(blocks.cobasis)), indices, coarse_indices)
        self._add_coarse(blocks)
        if self._coupling:
            self._coupling.add(blocks, self._weighting.copies.padded(blocks.chunk))

    def _add_coarse(self, blocks: NeumannBlocks) -> None:
        values = self._local.executor.to_host(blocks.coarse)
        if self._local.symmetric:
            values = (values + transposed(values)) / 2

        rows = self._constraints.rows.padded(blocks.chunk)
        exists = rows >= 0
        in_block = exists[:, :, None] & exists[:, None, :]

        # A subdomain's rows follow one another, and so do its entries.
        sizes = exists.sum(axis=1)
        entries = ranges(self._coarse_blocks.indptr[rows[:, 0]], sizes**2)
        self._coarse_blocks.indices[entries] = np.broadcast_to(rows[:, None, :], in_block.shape)[in_block]
        self._coarse_blocks.data[entries] = values[in_block]
