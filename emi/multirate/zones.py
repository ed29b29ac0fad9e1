"""Where the window lies. It is chosen on a coarse grid of bins, which every rank holds whole."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpu_bddc.domain.domain import Domain

_FOOT_RATE = 1.5  # per ms: a front's speed is about sqrt(D times this). A faster one still has its hot foot before it.
_BINS_IN_A_MARGIN = 4
_MOST_BINS = 100_000
_LEAD = 2.6  # margins around the fronts of a new window, so that it lasts for some steps
_LARGEST_SHARE = 0.5  # of the unknowns. A larger window would not repay the long steps of the whole.
_STALE_SHARE = 0.6  # a window is made anew if this much of it would do
LEAST_OUTSIDE = 8000  # unknowns, whose ticks cost as much as a window's own calls


class Heat(NamedTuple):
    """Masks on the grid: the bins with a hot site, those with one whose v rises that fast, and those behind a front."""

    hot: np.ndarray
    rising: np.ndarray
    excited: np.ndarray


class Zones:
    """The `margin`, in cm, is what a front and its foot can cover in the step around a window. Collective.

    `points` (interface, 3) are the unknowns', and `owned` marks each on one rank.
    """

    def __init__(self, domain: Domain, points: np.ndarray, owned: np.ndarray, diffusivity: float, step: float) -> None:
        self._comm = domain.comm
        self.margin = sqrt(diffusivity * _FOOT_RATE) * step + sqrt(diffusivity * step) / 2
        self._low = domain.low
        self._side = self.margin / _BINS_IN_A_MARGIN
        while np.prod((domain.high - domain.low) // self._side + 1) > _MOST_BINS:
            self._side *= 1.25
        self.shape = tuple(((domain.high - domain.low) // self._side).astype(int) + 1)

        self.bin_of_unknown = self.bins_of(points)
        self._counts = self.totals(self.bin_of_unknown, owned)

    def bins_of(self, points: np.ndarray) -> np.ndarray:
        indices = [((each - low) // self._side).astype(np.int32) for each, low in zip(points.T, self._low)]
        return np.ravel_multi_index(indices, self.shape, mode="clip").astype(np.int32)

    def totals(self, bins: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The grid of the sums over all ranks of the values (n,) in these bins (n,), or of their counts."""
        own = np.bincount(bins, values, int(np.prod(self.shape))).astype(float)
        return self._comm.sum_array(own).reshape(self.shape)

    def choose(self, heat: Heat, present: np.ndarray | None) -> np.ndarray | None:
        """The window's bins: the `present` ones, others, or None if no window would pay."""
        if not heat.hot.any():
            return None
        needed, wanted = heat.hot, ndimage.binary_dilation(heat.hot, np.ones((3, 3, 3)))
        if heat.rising.any():
            ahead = ndimage.distance_transform_edt(~heat.rising) * self._side / max(self.margin, 2 * self._side)
            ahead[heat.excited] = np.inf
            needed, wanted = needed | (ahead <= 1), wanted | (ahead <= _LEAD)

        size, whole = self._counts[wanted].sum(), self._counts.sum()
        if present is not None and present[needed].all() and size >= _STALE_SHARE * self._counts[present].sum():
            return present
        pays = size <= _LARGEST_SHARE * whole and whole - size >= LEAST_OUTSIDE
        return wanted if pays else None
