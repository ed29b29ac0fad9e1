"""How many ticks a step takes."""

import numpy as np

from ..case.schema import LONGER_STEPS
from .model import Model

_MOST_GROWTH = 4  # from one step to the next, which is one size up
_SLOWEST_CHANGE = 1e-30  # mV in a tick, which stands for none


class StepSizes:
    """One tick, or the first of the longer `sizes` in which v, at its present rate, changes by `max_change` at most."""

    def __init__(self, model: Model, sizes: list[int], max_change: float) -> None:
        self._model = model
        self._sizes = sizes
        self._max_change = max_change
        self._v_before = model.sites.space.zeros() if self._sizes else None
        self._change = model.executor.zeros(1)

    def choose(self, room: float) -> int:
        """Before a step. `room` is the most that the next event and the last step allow."""
        if not self._sizes:
            return 1
        self._model.executor.copy(self._model.membrane.v, self._v_before)
        return next((size for size in self._sizes if size <= room), 1)

    def observe(self, ticks: int, allowed: int) -> int:
        """After it: how many ticks are allowed now. Collective."""
        if not self._sizes:
            return allowed
        model = self._model
        model.executor.kernels.max_distance(model.membrane.v, self._v_before, self._change)
        change = np.nan_to_num(model.executor.to_host(self._change), nan=np.inf)  # MPI's maximum is undefined for NaN
        change_per_tick = float(model.comm.max_array(change)[0]) / ticks

        by_accuracy = self._max_change / max(change_per_tick, _SLOWEST_CHANGE)
        by_growth = _MOST_GROWTH * max(ticks, allowed)
        return int(min(by_accuracy, by_growth, max(LONGER_STEPS)))
