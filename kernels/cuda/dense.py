"""Batched dense algebra by cuBLAS. Unless it is told to, CuPy says nothing of a singular matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
import numpy as np

from .. import batched
from ..layout import Array


@contextmanager
def _singular_is_an_error() -> Iterator[None]:
    try:
        with cupyx.errstate(linalg="raise"):
            yield
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError("singular matrix") from error


def invert_blocks(kernels: Any, dense: Array, scales: np.ndarray) -> Array:
    with _singular_is_an_error():
        return batched.invert_blocks(kernels, dense, scales)


def solve_blocks(matrices: Array, right: Array) -> Array:
    """Above a limit, CuPy would take the matrices one by one, and would need cuSOLVER."""
    from cupy import cublas

    limit = cublas.get_batched_gesv_limit()
    cublas.set_batched_gesv_limit(matrices.shape[-1])
    try:
        with _singular_is_an_error():
            return cupy.linalg.solve(matrices, right)
    finally:
        cublas.set_batched_gesv_limit(limit)
