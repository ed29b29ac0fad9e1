"""The coarse problem: merged into larger subdomains for another level, or solved directly."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.backend import Array, Product
from ..linalg.blocks import BlockBuilder
from ..linalg.comm import SERIAL
from ..linalg.graphs import partition_graph
from ..linalg.indexing import number_rows, renumber
from ..linalg.linop import Factory, LinOp, sparse_product
from ..linalg.sparse_lu import Factors, LuProduct, balancing
from .matrix import SubdomainMatrix

_DENSE_INVERSE_LIMIT = 3000
_MERGED_UNKNOWNS = 220  # the aim for a subdomain of the next level, with shared unknowns counted in parts


def merge_subdomains(matrix: SubdomainMatrix) -> SubdomainMatrix:
    """The same matrix on fewer, larger subdomains, each within one rank.

    Labels with under 5% of the unknowns become one, or else each would keep unknowns of its own on every level.
    """
    space, place = matrix.space, matrix.place
    count, subdomain = connected_components(matrix.blocks, directed=False)
    sharers = np.bincount(place, minlength=space.size)
    incidence = sp.csr_array((np.ones(len(place), np.int64), (subdomain, place)), (count, space.size))
    closeness = incidence @ sp.diags_array(np.maximum(1, 48 // sharers**2), dtype=np.int64) @ incidence.T
    parts = min(-(-space.size // _MERGED_UNKNOWNS), -(-count // 4))
    row, first = number_rows(partition_graph(closeness, parts, weighted=True)[subdomain], place)
    blocks, at = renumber(matrix.blocks, row, row, (len(first),) * 2), place[first]

    labels, counts = map(np.concatenate, zip(*space.comm.allgather(np.unique(matrix.labels, return_counts=True))))
    labels, which = np.unique(labels, return_inverse=True)
    common = labels[np.bincount(which, counts, len(labels)) >= 0.05 * counts.sum()]
    arrays = space.ids[at], np.where(np.isin(matrix.labels, common), matrix.labels, -1)[at], matrix.nullspace[:, at]
    merged = SubdomainMatrix(matrix.executor, space.comm, blocks, *arrays, symmetric=matrix.symmetric)
    merged.typical_diagonal = matrix.typical_diagonal
    return merged


def grounded(matrix: SubdomainMatrix) -> sp.csr_array:
    """The whole matrix, with a spring for each null vector. For a consistent right-hand side the springs stay slack."""
    whole, nullspace = matrix.collect(), matrix.space.collect(matrix.nullspace)
    if not len(nullspace):
        return whole
    stiffness, springs = np.maximum(whole.diagonal(), 1e-6 * matrix.typical_diagonal), np.zeros(whole.shape[0])
    at = scipy.linalg.qr(nullspace * np.sqrt(stiffness), mode="r", pivoting=True)[1][: len(nullspace)]
    springs[at] = np.maximum(stiffness[at], matrix.typical_diagonal)
    return sp.csr_array(whole + sp.diags_array(springs))


class ReplicatedSolver(LinOp):
    """Every rank has the whole of a small matrix, and computes its own entries after one global reduction.

    It multiplies by its rows of the dense inverse, or uses sparse factors, or the solver that `factory` makes.
    """

    def __init__(self, matrix: SubdomainMatrix, storage: Any = np.float64, factory: Factory | None = None) -> None:
        super().__init__(matrix.space)
        space, symmetric, whole = matrix.space, matrix.symmetric, grounded(matrix)
        executor, size, positions = self.executor, whole.shape[0], space.positions
        self._direct = space.comm.size == 1 and np.array_equal(positions, np.arange(size))
        owned = np.flatnonzero(space.owned)
        self._place = sparse_product(
            executor, sp.csr_array((np.ones(len(owned)), (positions[owned], owned)), (size, space.size))
        )
        self._b, self._x, self._positions = executor.zeros(size), executor.zeros(size), executor.indices(positions)
        self._solver: LinOp | None = None
        self._inverse: Product
        if factory is not None:
            self._solver = factory.generate(
                SubdomainMatrix(executor, SERIAL, whole, np.arange(size), symmetric=symmetric)
            )
        elif size > _DENSE_INVERSE_LIMIT:
            self._inverse = LuProduct(executor, size, [(np.arange(size), Factors(whole))])
        else:
            builder = BlockBuilder(executor, (size, size), symmetric and self._direct, storage)
            if space.size:
                scale, everything = balancing(whole.diagonal())[None], np.arange(size)[None]
                inverse = executor.kernels.invert_blocks(executor.array(whole.toarray()[None]), scale)
                builder.add(inverse[0][self._positions][None], positions[None], everything)
            self._inverse = builder.build()

    def apply(self, b: Array, x: Array) -> None:
        result = x if self._direct else self._x
        if not self._direct:
            self._place(b, self._b, 1.0, False)
            b = self.executor.array(self.space.comm.sum_array(self.executor.to_host(self._b)))
        if self._solver is not None:
            self._solver.apply(b, result)
        else:
            self._inverse(b, result, 1.0, False)
        if not self._direct:
            self.kernels.gather(result, self._positions, x)
