"""Direct solves with many independent blocks: dense inverses for small ones, sparse LU factors for large ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import NumericalError
from .backend import Product
from .blocks import BlockBuilder, chunks, dense_blocks
from .executor import Executor
from .indexing import Groups
from .sparse_lu import Factors, LuProduct, balancing

DENSE_LIMIT = 1500
"""Unknowns up to which a subdomain is handled densely. Its inverse then takes 18 MB and a fraction of a second."""


@contextmanager
def if_singular(message: str) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(message) from error


def block_inverse(
    executor: Executor,
    matrix: sp.csr_array,
    groups: Groups,
    indices: np.ndarray,
    size: int,
    *,
    symmetric: bool,
    dense: bool,
    share_identical: bool = False,
    storage: Any = np.float64,
) -> Product:
    """The sum of the inverses of the groups' blocks of a matrix (n, n), as a Product on vectors of `size`.

    Row k of the matrix stands for entry indices[k] of a vector.
    """
    if not dense:
        rows_of_blocks = (groups[number] for number in np.flatnonzero(groups.sizes).tolist())
        factorised = ((indices[rows], Factors(matrix[rows][:, rows])) for rows in rows_of_blocks)
        return LuProduct(executor, size, factorised)

    builder = BlockBuilder(executor, (size, size), symmetric, storage, share_identical)
    scale = balancing(matrix.diagonal())
    for chunk in chunks(executor, groups.sizes):
        blocks = dense_blocks(executor, matrix, groups, groups, chunk)
        with if_singular("a direct solver met a singular block"):
            inverses = executor.kernels.invert_blocks(blocks, groups.padded(chunk, scale, 0.0))
        block_indices = groups.padded(chunk, indices)
        builder.add(inverses, block_indices, block_indices)
    return builder.build()
