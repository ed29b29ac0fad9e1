"""Sparse LU factors: made on the host by SuperLU, and applied on the executor."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..errors import NumericalError
from .backend import Array
from .executor import Executor
from .graphs import nested_dissection
from .indexing import offsets

_LARGEST_UNORDERED = 50  # unknowns; so few have too little fill to pay for a call to METIS
_PIVOT_THRESHOLD = 1e-3  # small, so that SuperLU keeps to the diagonal, and with it to our order


def balancing(diagonal: np.ndarray) -> np.ndarray:
    """The scale s (n,) that gives diag(s) A diag(s) a unit diagonal. It is 1 where the diagonal (n,) is 0."""
    return 1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))


class Factors:
    """Of one matrix, balanced by `scale` and in the nested-dissection `order`.

    The last `border` unknowns are Lagrange multipliers: they have no diagonal, and stay last.
    """

    def __init__(self, matrix: Any, border: int = 0) -> None:
        matrix = sp.csr_array(matrix)
        main = matrix.shape[0] - border

        self.order = np.arange(matrix.shape[0])
        if main > _LARGEST_UNORDERED:
            self.order[:main] = nested_dissection(matrix[:main, :main])

        self.scale = balancing(matrix.diagonal())
        if border:
            self.scale[main:] = 1 / (abs(matrix[main:, :main]) @ self.scale[:main])

        balanced = sp.diags_array(self.scale) @ matrix @ sp.diags_array(self.scale)
        ordered = sp.csc_array(balanced[self.order][:, self.order])
        try:
            self.lu = splu(ordered, "NATURAL", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise NumericalError(f"a direct solver met a singular matrix ({error})") from error

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve on the host, for the columns of b (n, k)."""
        scaled_b = self.scale[:, None] * b
        x = np.empty(b.shape)
        x[self.order] = self.lu.solve(scaled_b[self.order])
        return self.scale[:, None] * x


class LuProduct:
    """The sum of the inverses of many matrices, as a Product on vectors of `size`.

    Each of the `blocks` pairs the factors of a matrix (n, n) with the indices (n,) that its rows have in a vector.
    A row of index -1 gets a zero right-hand side, and its result is dropped.
    """

    def __init__(self, executor: Executor, size: int, blocks: Iterable[tuple[np.ndarray, Factors]]) -> None:
        lower = []
        upper = []
        pivots = []
        entrances = [sp.csr_array((0, size))]
        exits = [sp.csr_array((0, size))]
        for indices, factors in blocks:
            upper_factor = factors.lu.U
            lower.append(sp.tril(factors.lu.L, -1, "csr"))
            upper.append(sp.triu(upper_factor, 1, "csr"))
            pivots.append(upper_factor.diagonal())
            entrances.append(_scaled_selection(indices, factors, factors.lu.perm_r, size))
            exits.append(_scaled_selection(indices, factors, factors.lu.perm_c, size))

        kernels = executor.kernels
        diagonal = np.concatenate([np.zeros(0), *pivots])
        starts = offsets(np.array([len(block) for block in pivots], int))
        self._enter = kernels.sparse_product(sp.vstack(entrances, "csr"))
        self._leave = kernels.sparse_product(sp.csr_array(sp.vstack(exits, "csr").T))
        self._forward = kernels.triangular_solver(_block_diagonal(lower), np.ones(len(diagonal)), starts, True)
        self._backward = kernels.triangular_solver(_block_diagonal(upper), diagonal, starts, False)
        self._work = executor.zeros(len(diagonal))

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._enter(x, self._work, 1.0, False)
        self._forward(self._work)
        self._backward(self._work)
        self._leave(self._work, y, alpha, add)


def _scaled_selection(indices: np.ndarray, factors: Factors, permutation: np.ndarray, size: int) -> sp.csr_array:
    """The matrix (n, size) that takes a block's entries from a vector, balanced, in the order of its factors."""
    indices = indices[factors.order]
    scale = factors.scale[factors.order]
    used = indices >= 0
    return sp.csr_array((scale[used], (permutation[used], indices[used])), (len(indices), size))


def _block_diagonal(blocks: list[Any]) -> sp.csr_array:
    """It empties the list, to keep one copy of the factors only."""
    row_starts = offsets(np.array([block.shape[0] for block in blocks], int))
    entry_starts = offsets(np.array([block.nnz for block in blocks], int))
    size = row_starts[-1]
    entries = entry_starts[-1]

    data = np.empty(entries)
    indices = np.empty(entries, np.int32)
    indptr = [np.zeros(1, np.int64)]
    for row_start, begin, end in zip(row_starts, entry_starts, entry_starts[1:]):
        block = blocks.pop(0)
        data[begin:end] = block.data
        indices[begin:end] = block.indices + row_start
        indptr.append(begin + block.indptr[1:])
    pointer_type = np.int32 if entries < 2**31 else np.int64
    return sp.csr_array((data, indices, np.concatenate(indptr).astype(pointer_type)), (size, size))
