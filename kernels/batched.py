"""Dense algebra through an array library's batched routines."""

from typing import Any

import numpy as np

from .layout import Array


def invert_blocks(kernels: Any, dense: Array, scales: np.ndarray) -> Array:
    """The padding gets a unit diagonal, which the zero scales remove again."""
    scale, size = kernels.to_device(scales), scales.shape[1]
    both = scale[:, :, None] * scale[:, None, :]
    balanced, padding = kernels.xp.ascontiguousarray(dense * both), np.flatnonzero(scales == 0)
    places = kernels.to_device((padding * size + padding % size).astype(np.int32))
    kernels.scatter(kernels.to_device(np.ones(len(padding))), places, balanced.reshape(-1))
    return kernels.xp.linalg.inv(balanced) * both
