"""Kernels that count how often an iteration calls them, and how many bytes they move."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import BlockBatch, Kernels, Product

_ON_VECTORS = (
    "axpby",
    "multiply",
    "dots",
    "combine",
    "dense_product",
    "start_solve",
    "cg_dots",
    "cg_scalars",
    "cg_update",
)
_BYTES_PER_INDEXED_ENTRY = 20  # its index, and the entry on both sides
_BYTES_PER_SPARSE_ENTRY = 12


def _bytes_of_arrays(*arguments: Any) -> int:
    return sum(argument.nbytes for argument in arguments if isinstance(argument, np.ndarray))


class MeteredKernels:
    """Stands in for `kernels`. `counts` has the `calls`, and the bytes `streamed`."""

    def __init__(self, kernels: Kernels) -> None:
        self.counts: Counter[str] = Counter()
        self._kernels = kernels
        for name in _ON_VECTORS:
            setattr(self, name, self._metered(getattr(kernels, name), _bytes_of_arrays))
        for name in ("gather", "scatter"):
            indexed = self._metered(getattr(kernels, name), lambda _, index, __: _BYTES_PER_INDEXED_ENTRY * len(index))
            setattr(self, name, indexed)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kernels, name)

    def sparse_product(self, matrix: sp.csr_array) -> Product:
        return self._product(self._kernels.sparse_product(matrix), _BYTES_PER_SPARSE_ENTRY * matrix.nnz)

    def block_product(self, batch: BlockBatch, transposed: bool) -> Product:
        return self._product(self._kernels.block_product(batch, transposed), batch.bytes_read)

    def _product(self, product: Product, stored: int) -> Product:
        return self._metered(product, lambda *arguments: stored + _bytes_of_arrays(*arguments))

    def _metered(self, kernel: Callable[..., None], size: Callable[..., int]) -> Callable[..., None]:
        def call(*arguments: Any, **options: Any) -> None:
            self.counts.update(calls=1, streamed=size(*arguments))
            kernel(*arguments, **options)

        return call
