"""Direct solves with many independent blocks: dense inverses for small ones, sparse LU factors for large ones."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..errors import NumericalError
from .backend import Array, Product
from .blocks import BlockBuilder, dense_blocks
from .executor import Executor
from .indexing import Groups, chunks, offsets

DENSE_LIMIT = 1500
"""Unknowns up to which a subdomain is handled densely."""


def balancing(diagonal: np.ndarray) -> np.ndarray:
    """The scale that gives a matrix a unit diagonal."""
    return 1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))


def metis_graph(matrix: Any) -> tuple[Any, np.ndarray]:
    """The off-diagonal part of |A| + |A|^T in METIS's form, and its weights."""
    graph = sp.csr_array(abs(matrix) + abs(matrix.T))
    graph = graph - sp.diags_array(graph.diagonal(), dtype=graph.dtype)
    integer = pymetis.zero_copy_dtype()
    return pymetis.CSRAdjacency(graph.indptr.astype(integer), graph.indices.astype(integer)), graph.data


def partition_graph(matrix: Any, parts: int, weighted: bool = False) -> np.ndarray:
    """METIS's parts of a matrix's graph; with `weighted`, the integer entries are the weights of the edges."""
    size = matrix.shape[0]
    if parts <= 1 or parts >= size:
        return np.arange(size) if parts > 1 else np.zeros(size, np.int64)
    adjacency, weights = metis_graph(matrix)
    edges = weights.astype(pymetis.zero_copy_dtype()) if weighted and len(weights) else None
    options = pymetis.Options(seed=1)
    found = pymetis.part_graph(parts, adjacency, eweights=edges, recursive=size < 20 * parts or None, options=options)
    return np.asarray(found.vertex_part, np.int64)


class Factors:
    """SuperLU's factors of one matrix, in nested-dissection order. The last `border` unknowns stay last."""

    def __init__(self, matrix: Any, border: int = 0) -> None:
        matrix, inner = sp.csr_array(matrix), matrix.shape[0] - border
        order = np.arange(matrix.shape[0])
        if inner > 50:
            order[:inner] = pymetis.nested_dissection(metis_graph(matrix[:inner, :inner])[0])[0]
        self.scale = balancing(matrix.diagonal())
        if border:
            self.scale[inner:] = 1 / (abs(matrix[inner:, :inner]) @ self.scale[:inner])
        balanced = sp.diags_array(self.scale) @ matrix @ sp.diags_array(self.scale)
        try:
            options = {"SymmetricMode": True}
            self.lu = splu(sp.csc_array(balanced[order][:, order]), "NATURAL", diag_pivot_thresh=1e-3, options=options)
        except RuntimeError as error:
            raise NumericalError(f"a direct solver met a singular matrix ({error})") from error
        self.order = order

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve on the host, for the columns of b."""
        x = np.empty(b.shape)
        x[self.order] = self.lu.solve((self.scale[:, None] * b)[self.order])
        return self.scale[:, None] * x


class LuProduct:
    """The sum of inverses, each acting on its own places of a vector of `size`; a place of -1 is zero and dropped."""

    def __init__(self, executor: Executor, size: int, blocks: Iterable[tuple[np.ndarray, Factors]]) -> None:
        lower, upper, pivots, sides = [], [], [np.zeros(0)], ([], [])  # type: ignore[var-annotated]
        for places, factors in blocks:
            lu = factors.lu
            lower.append(sp.tril(lu.L, -1, "csr"))
            upper.append(sp.triu(upper_factor := lu.U, 1, "csr"))
            pivots.append(upper_factor.diagonal())
            for side, permutation in zip(sides, (lu.perm_r, lu.perm_c)):
                at, scale = places[factors.order], factors.scale[factors.order]
                side.append(sp.csr_array((scale[at >= 0], (permutation[at >= 0], at[at >= 0])), (len(at), size)))
        kernels, diagonal = executor.kernels, np.concatenate(pivots)
        starts = offsets(np.array([len(block) for block in pivots[1:]], int))
        self._enter, leave = (sp.vstack([sp.csr_array((0, size)), *side], "csr") for side in sides)
        self._enter, self._leave = kernels.sparse_product(self._enter), kernels.sparse_product(sp.csr_array(leave.T))
        self._forward = kernels.triangular_solver(_diagonal_sum(lower), np.ones(len(diagonal)), starts, True)
        self._backward = kernels.triangular_solver(_diagonal_sum(upper), diagonal, starts, False)
        self._work = executor.zeros(len(diagonal))

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        self._enter(x, self._work, 1.0, False)
        self._forward(self._work)
        self._backward(self._work)
        self._leave(self._work, y, alpha, add)


def _diagonal_sum(blocks: list[Any]) -> sp.csr_array:
    """The block-diagonal matrix. It empties the list, to keep one copy of the factors only."""
    starts, indptr = offsets(np.array([b.shape[0] for b in blocks], int)), [np.zeros(1, np.int64)]
    entries = offsets(np.array([b.nnz for b in blocks], int))
    data, indices = np.empty(entries[-1]), np.empty(entries[-1], np.int32)
    for start, begin, end in zip(starts, entries, entries[1:]):
        block = blocks.pop(0)
        data[begin:end], indices[begin:end] = block.data, block.indices + start
        indptr.append(begin + block.indptr[1:])
    pointers = np.concatenate(indptr).astype(np.int32 if entries[-1] < 2**31 else np.int64)
    return sp.csr_array((data, indices, pointers), (starts[-1], starts[-1]))


def dense_inverses(executor: Executor, matrix: sp.csr_array, groups: Groups) -> Iterator[tuple[np.ndarray, Array]]:
    scale = balancing(matrix.diagonal())
    for chunk in chunks(groups.sizes):
        dense = dense_blocks(executor, matrix, groups, groups, chunk)
        yield chunk, executor.kernels.invert_blocks(dense, groups.padded(chunk, scale, 0.0))


def block_inverse(
    executor: Executor,
    matrix: sp.csr_array,
    groups: Groups,
    places: np.ndarray,
    size: int,
    *,
    symmetric: bool,
    dense: bool,
    share: bool = False,
) -> Product:
    """The sum of the inverses of the groups' blocks. Row k of the matrix stands for entry places[k] of a vector."""
    if not dense:
        blocks = (groups[g] for g in np.flatnonzero(groups.sizes).tolist())
        return LuProduct(executor, size, ((places[rows], Factors(matrix[rows][:, rows])) for rows in blocks))
    builder = BlockBuilder(executor, (size, size), symmetric, share=share)
    for chunk, inverse in dense_inverses(executor, matrix, groups):
        builder.add(inverse, groups.padded(chunk, places), groups.padded(chunk, places))
    return builder.build()
