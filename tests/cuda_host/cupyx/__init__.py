"""Stands in for cupyx."""

import numpy as np

__all__ = ["empty_pinned"]


def empty_pinned(shape, dtype=float):
    return np.full(shape, np.nan, dtype)
