"""Dense algebra through an array library's batched routines."""

from typing import Any

import numpy as np

from .layout import Array


def invert_blocks(kernels: Any, dense: Array, scales: np.ndarray) -> Array:
    """dense: (blocks, size, size). scales: (blocks, size), which are 0 in the padding."""
    size = scales.shape[1]
    scale = kernels.to_device(scales)
    outer_scale = scale[:, :, None] * scale[:, None, :]
    balanced = kernels.xp.ascontiguousarray(dense * outer_scale)

    # The padding gets a unit diagonal, which the zero scales remove again.
    padding_rows = np.flatnonzero(scales == 0)
    diagonal_entries = (padding_rows * size + padding_rows % size).astype(np.int32)
    ones = kernels.to_device(np.ones(len(padding_rows)))
    kernels.scatter(ones, kernels.to_device(diagonal_entries), balanced.reshape(-1))
    return kernels.xp.linalg.inv(balanced) * outer_scale
