"""What a window's change of the potentials means outside it.

A front is a layer of dipoles, so it shifts all that lies before it against all that lies behind it. Each connected
piece of the surroundings therefore follows the mean change of u_e on its border. The next whole solve does the rest.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.global_sum import GlobalSum
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.linop import sparse_product
from gpu_bddc.substructure.windows import Window


class Geography(NamedTuple):
    """The first two are (interface,). The others are grids of bins."""

    bins: np.ndarray
    is_extracellular: np.ndarray
    volumes: np.ndarray  # of the extracellular space
    is_grounded: np.ndarray


class Surroundings:
    """Of the window around the bins `chosen`. The `readings` (k, interface) are this rank's parts. Collective."""

    def __init__(self, window: Window, chosen: np.ndarray, geography: Geography, readings: sp.csr_array) -> None:
        space = window.space
        self._executor = executor = space.executor
        piece_of_bin, count = ndimage.label(~chosen, np.ones((3, 3, 3)))
        piece = piece_of_bin.ravel()[geography.bins]
        self._piece_of_unknown = executor.indices(piece)
        self._indices = executor.indices(window.indices)

        # Piece 0 is the window itself.
        is_counted = geography.is_extracellular[window.indices] & space.owned
        own_piece = (piece[window.indices] * window.is_border)[is_counted]
        sizes = space.comm.sum_array(np.bincount(own_piece, minlength=count + 1).astype(float))
        means = sp.csr_array((1 / sizes[own_piece], (own_piece, np.flatnonzero(is_counted))), (count + 1, space.size))
        self._find_means = sparse_product(executor, means)
        self._means = GlobalSum(executor, space.comm, count + 1)

        # The constant keeps a ground at 0, or else the mean of u_e.
        grounded, volumes = (np.bincount(piece_of_bin.ravel(), each.ravel(), count + 1) for each in geography[:1:-1])
        gauge = (sizes > 0) * (volumes if not grounded.any() else grounded * (not grounded[0]))
        gauge = gauge / (gauge.sum() or 1.0)
        shifts = (np.eye(count + 1) - gauge) * (sizes > 0)[:, None]
        shifts[0] = -gauge
        self._to_shifts = executor.array(shifts)
        self._shifts = executor.zeros(count + 1)
        self._in_window = executor.zeros(space.size)
        self._zeros = executor.indices(np.zeros(space.size))

        piece[window.indices] = 0
        of_pieces = space.comm.sum_array((readings @ selection(piece, count + 1)).toarray())
        self._read_window = sparse_product(executor, readings[:, window.indices])
        self._read_means = sparse_product(executor, of_pieces @ shifts)

    def extend(self, change: Array, whole: Array) -> None:
        """From the window's (size,) to one on the interface."""
        kernels = self._executor.kernels
        self._find_means(change, self._means.part, 1.0, False)
        kernels.dense_product(self._to_shifts, self._means(), self._shifts)
        kernels.gather(self._shifts, self._piece_of_unknown, whole)
        kernels.gather(self._shifts, self._zeros, self._in_window)
        kernels.axpby(1.0, change, 1.0, self._in_window)
        kernels.scatter(self._in_window, self._indices, whole)

    def read(self, change: Array, out: Array) -> None:
        """out (k,) = this rank's part of the readings of that extension."""
        self._find_means(change, self._means.part, 1.0, False)
        self._read_window(change, out, 1.0, False)
        self._read_means(self._means.part, out, 1.0, True)
