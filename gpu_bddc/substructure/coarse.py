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
from ..linalg.indexing import number_rows, renumber, round_up_divide
from ..linalg.linop import Factory, LinOp, sparse_product
from ..linalg.sparse_lu import Factors, LuProduct, balancing
from .matrix import SubdomainMatrix, solver_as_product

DENSE_INVERSE_LIMIT = 3000  # unknowns; the inverse's cubic cost is seconds here, on every rank
_MERGED_UNKNOWNS = 220  # the aim for a subdomain of the next level, with shared unknowns counted in parts
_FEWEST_MERGED = 4  # subdomains into one, on average, so that every level shrinks
_BOND = 48  # over sharers^2 is an unknown's weight for METIS, in integers: a face ties far more than a vertex
_COMMON_LABEL_SHARE = 0.05  # of the unknowns: a field has more, and one cell among many has less
_ROUND_OFF_DIAGONAL = 1e-6  # of the typical one; a smaller diagonal entry says nothing of an unknown's stiffness


def merge_subdomains(matrix: SubdomainMatrix) -> SubdomainMatrix:
    """The same matrix on fewer, larger subdomains, each within one rank. Collective."""
    merged_row, old_rows = number_rows(_merged_subdomain_of_row(matrix), matrix.unknown_of_row)
    unknowns = matrix.unknown_of_row[old_rows]
    merged = SubdomainMatrix(
        matrix.executor,
        matrix.space.comm,
        renumber(matrix.blocks, merged_row, merged_row, (len(old_rows), len(old_rows))),
        ids=matrix.space.ids[unknowns],
        labels=_pooled_labels(matrix)[unknowns],
        nullspace=matrix.nullspace[:, unknowns],
        symmetric=matrix.symmetric,
    )
    merged.typical_diagonal = matrix.typical_diagonal
    return merged


def _merged_subdomain_of_row(matrix: SubdomainMatrix) -> np.ndarray:
    """METIS's parts of the graph in which two subdomains are tied by the unknowns that they share."""
    size = matrix.space.size
    unknown_of_row = matrix.unknown_of_row
    count, subdomain = connected_components(matrix.blocks, directed=False)

    def incidence(rows: np.ndarray) -> sp.csr_array:
        entries = np.ones(rows.sum(), np.int64), (subdomain[rows], unknown_of_row[rows])
        return sp.csr_array(entries, (count, size))

    is_trace = np.zeros(len(subdomain), bool) if matrix.traces is None else matrix.traces
    own = incidence(~is_trace)
    sharers = own.sum(axis=0).clip(min=1)
    bonds = sp.diags_array(np.maximum(1, _BOND // sharers**2), dtype=np.int64)
    ties = own @ bonds @ own.T + (own @ incidence(is_trace).T).sign()  # a weak coupling ties least

    parts = min(round_up_divide(size, _MERGED_UNKNOWNS), round_up_divide(count, _FEWEST_MERGED))
    return partition_graph(ties, parts, weighted=True)[subdomain]


def _pooled_labels(matrix: SubdomainMatrix) -> np.ndarray:
    """Rare labels become -1, or else each would keep unknowns of its own on every level. Collective."""
    censuses = matrix.space.comm.allgather(np.unique(matrix.labels, return_counts=True))
    counted_labels = np.concatenate([labels for labels, _ in censuses])
    counts = np.concatenate([counts for _, counts in censuses])

    labels, label_of_count = np.unique(counted_labels, return_inverse=True)
    totals = np.bincount(label_of_count, counts, len(labels))
    common = labels[totals >= _COMMON_LABEL_SHARE * counts.sum()]
    return np.where(np.isin(matrix.labels, common), matrix.labels, -1)


def grounded(matrix: SubdomainMatrix) -> sp.csr_array:
    """The whole matrix, with a spring for each null vector. For a consistent right-hand side the springs stay slack."""
    whole = matrix.collect()
    nullspace = matrix.space.collect(matrix.nullspace)
    if not len(nullspace):
        return whole

    # Pivoting picks stiff unknowns on which the null vectors are independent.
    stiffness = np.maximum(whole.diagonal(), _ROUND_OFF_DIAGONAL * matrix.typical_diagonal)
    _, pivots = scipy.linalg.qr(nullspace * np.sqrt(stiffness), mode="r", pivoting=True)
    held = pivots[: len(nullspace)]

    springs = np.zeros(whole.shape[0])
    springs[held] = np.maximum(stiffness[held], matrix.typical_diagonal)
    return sp.csr_array(whole + sp.diags_array(springs))


class ReplicatedSolver(LinOp):
    """Every rank has the whole of a small matrix, and computes its own entries after one global reduction.

    It multiplies by its rows of the dense inverse, or uses sparse factors, or the solver that `factory` makes.
    """

    def __init__(self, matrix: SubdomainMatrix, storage: Any = np.float64, factory: Factory | None = None) -> None:
        super().__init__(matrix.space)
        space = matrix.space
        size = space.global_size
        whole = grounded(matrix)

        self._holds_whole_vectors = space.comm.size == 1 and np.array_equal(space.positions, np.arange(size))
        self._positions = self.executor.indices(space.positions)
        self._whole_b = self.executor.zeros(size)
        self._whole_x = self.executor.zeros(size)

        owned = np.flatnonzero(space.owned)
        embedding = sp.csr_array((np.ones(len(owned)), (space.positions[owned], owned)), (size, space.size))
        self._embed_owned = sparse_product(self.executor, embedding)

        self._inverse: Product
        if factory is not None:
            serial = SubdomainMatrix(self.executor, SERIAL, whole, np.arange(size), symmetric=matrix.symmetric)
            self._inverse = solver_as_product(factory, serial)
        elif size > DENSE_INVERSE_LIMIT:
            self._inverse = LuProduct(self.executor, size, [(np.arange(size), Factors(whole))])
        else:
            self._inverse = self._rows_of_inverse(whole, matrix.symmetric, storage)

    def _rows_of_inverse(self, whole: sp.csr_array, symmetric: bool, storage: Any) -> Product:
        """As a batch of one block."""
        size = whole.shape[0]
        builder = BlockBuilder(self.executor, (size, size), symmetric and self._holds_whole_vectors, storage)
        if self.space.size:
            dense = self.executor.array(whole.toarray()[None])
            inverse = self.kernels.invert_blocks(dense, balancing(whole.diagonal())[None])[0]
            builder.add(inverse[self._positions][None], self.space.positions[None], np.arange(size)[None])
        return builder.build()

    def apply(self, b: Array, x: Array) -> None:
        if self._holds_whole_vectors:
            self._inverse(b, x, 1.0, False)
            return
        self._embed_owned(b, self._whole_b, 1.0, False)
        whole_b = self.space.comm.sum_array(self.executor.to_host(self._whole_b))
        self._inverse(self.executor.array(whole_b), self._whole_x, 1.0, False)
        self.kernels.gather(self._whole_x, self._positions, x)
