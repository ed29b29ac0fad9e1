"""Short keys that are equal for dense blocks that agree to the precision of their storage."""

from typing import Any

import numpy as np

from .backend import Array
from .executor import Executor

_FLOAT64_BITS = 38  # that must agree; the rest is the round-off by which equal subdomains differ
_NARROW_BITS = 26  # still more than float32 or int16 keep
_PROFILE_BITS = 26
_FAINTEST_ROW = 1e-14  # of the largest; a fainter one is round-off
_TINY = 1e-300  # keeps logarithms and quotients finite for a block of zeros
_LARGEST_EXPONENT = 1000  # of two, short of float64's overflow


def fingerprints(executor: Executor, dense: Array, heights: np.ndarray, widths: np.ndarray, dtype: Any) -> list[bytes]:
    """For padded blocks (count, height, width), whose true sizes are `heights` and `widths` (count,)."""
    probes = _probes(executor, dense)
    exponents = np.ceil(np.log2(np.abs(probes).max(axis=1) + _TINY))
    bits = _FLOAT64_BITS if dtype == np.float64 else _NARROW_BITS
    shifts = (bits - exponents[:, None]).clip(max=_LARGEST_EXPONENT)
    mantissas = np.rint(probes * 2.0**shifts)
    profiles = _row_profiles(executor, dense)

    # Adding zero turns -0 into 0, whose bytes differ.
    keys = np.column_stack([mantissas + 0.0, profiles + 0.0, exponents, heights, widths])
    return [key.tobytes() for key in keys]


def _probes(executor: Executor, dense: Array) -> np.ndarray:
    """L^T A R for each block A, with two fixed random columns in L and in R: (count, 4)."""
    count, height, width = dense.shape
    left = executor.array(np.random.default_rng(0).normal(size=(height, 2)))
    right = executor.array(np.random.default_rng(1).normal(size=(width, 2)))
    return executor.to_host(left.T @ (dense @ right)).reshape(count, 4)


def _row_profiles(executor: Executor, dense: Array) -> np.ndarray:
    """A probe (count,) of the logarithms of the rows' sizes. Without it, large rows hide differences in small ones."""
    row_sizes = executor.to_host(abs(dense).max(axis=2))
    relative_sizes = row_sizes / (row_sizes.max(axis=1, keepdims=True) + _TINY)
    logarithms = np.log2(np.maximum(relative_sizes, _FAINTEST_ROW) / _FAINTEST_ROW)
    probe = np.random.default_rng(2).normal(size=dense.shape[1])
    return np.rint(2.0**_PROFILE_BITS * logarithms @ probe)
