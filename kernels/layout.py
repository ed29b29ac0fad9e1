"""How a ragged batch of dense blocks lies in memory, on every executor.

A block is cut into panels of `LANES` rows, and a panel is stored column after column, so that one column is one
vector load. The short panel comes first, padded with zeros above. A symmetric block keeps the columns of each panel
up to the end of its diagonal tile.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

LANES = 16  # one register of AVX-512 in float32, which is the arithmetic of narrow blocks
TILE = LANES  # slots, as in gpu_bddc.linalg.tiles

Array = Any
Product = Callable[[Array, Array, float, bool], None]


def block_starts(rows: np.ndarray, columns: np.ndarray, symmetric: bool) -> np.ndarray:
    """Where each packed block of rows and columns (blocks,) starts, and then the total length: (blocks + 1,)."""
    panels = -(-rows.astype(np.int64) // LANES)
    padding = -rows % LANES
    # Panel p = 1, 2, ... of a symmetric block has p LANES - padding columns.
    stored_columns = LANES * panels * (panels + 1) // 2 - panels * padding if symmetric else panels * columns
    return np.concatenate([[0], np.cumsum(LANES * stored_columns)])
