"""Rows of the traces for the ticks within a macro step, at which the model's vectors are not current."""

import numpy as np
import scipy.sparse as sp

from ..domain.sites import Nearest
from ..linalg import Executor
from ..physics.stepper import ProbeSampler


class SharpParts:
    """What can be known of the probes at any tick: v, and the part of u_e that follows the v nearby. Collective.

    `batch` (rows, 2 probes) has this rank's part of them, first for u_e and then for v.
    """

    def __init__(self, executor: Executor, sampler: ProbeSampler, sites: list[Nearest], rows: int) -> None:
        of_ue = sampler.near_fields
        of_v = sp.lil_array(of_ue.shape)
        for number, site in enumerate(sites):
            if site.index is not None:
                of_v[number, site.index] = 1
        weights = sp.vstack([of_ue, of_v], "csr")

        used = np.unique(weights.indices)
        self._sample = sampler.sampler(used)
        self._v = executor.zeros(len(used))
        self._weigh = executor.kernels.sparse_product(sp.csr_array(weights[:, used]))
        self.batch = executor.zeros(rows, weights.shape[0])

    def record(self, time: float, row: int) -> None:
        if len(self._v):
            self._sample(time, self._v)
            self._weigh(self._v, self.batch[row], 1.0, False)


def fill_between(times: np.ndarray, values: np.ndarray, sharp: np.ndarray, is_whole: np.ndarray) -> None:
    """In place, in values (rows, columns): their `sharp` parts, and the rest on a line between the whole rows."""
    for column, smooth in enumerate((values - sharp)[is_whole].T):
        values[~is_whole, column] = sharp[~is_whole, column] + np.interp(times[~is_whole], times[is_whole], smooth)
