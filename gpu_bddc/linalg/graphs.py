"""METIS on the graph of a sparse matrix."""

from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp

_SMALL_PART = 20  # vertices; for parts this small, k-way partitioning leaves some empty and bisection does not

# How much a part may exceed the mean. If that is not a whole vertex, k-way partitioning wrecks its cuts for balance.
_IMBALANCE = 30  # thousandths
_SPARE_VERTICES = 5


def partition_graph(matrix: Any, parts: int, weighted: bool = False) -> np.ndarray:
    """The part (n,) of each row of a matrix (n, n). With `weighted`, its integer entries weigh the edges."""
    size = matrix.shape[0]
    if parts <= 1:
        return np.zeros(size, np.int64)
    if parts >= size:
        return np.arange(size)

    adjacency, weights = _metis_graph(matrix)
    is_recursive = size < _SMALL_PART * parts
    imbalance = {} if is_recursive else {"ufactor": max(_IMBALANCE, 1000 * _SPARE_VERTICES * parts // size)}
    found = pymetis.part_graph(
        parts,
        adjacency,
        eweights=weights.astype(pymetis.zero_copy_dtype()) if weighted and len(weights) else None,
        recursive=is_recursive or None,
        options=pymetis.Options(seed=1, **imbalance),
    )
    return np.asarray(found.vertex_part, np.int64)


def nested_dissection(matrix: Any) -> np.ndarray:
    """An order (n,) of the rows of a matrix (n, n) in which its factors have little fill."""
    adjacency, _ = _metis_graph(matrix)
    order, _ = pymetis.nested_dissection(adjacency)
    return np.asarray(order)


def _metis_graph(matrix: Any) -> tuple[Any, np.ndarray]:
    """The off-diagonal part of |A| + |A|^T in METIS's form, and its entries."""
    graph = sp.csr_array(abs(matrix) + abs(matrix.T))
    graph = graph - sp.diags_array(graph.diagonal(), dtype=graph.dtype)
    integer = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(integer), graph.indices.astype(integer))
    return adjacency, graph.data
