"""How many ticks a step may take, from the last step's error indicator and from how fast v rises."""

import os
from typing import NamedTuple

import numpy as np

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.linalg.indexing import even_part

_AROUND_A_WINDOW = float(os.environ.get("AW", 1 / 3))  # of the longest step. With more, a window would hold the notch and a wider margin.
_RISE_IN_PLAIN_TICKS = float(os.environ.get("RP", 24))  # times the accuracy, between two solves
_FEWEST_IN_A_LONG_STEP = 4  # ticks
_TINY = 1e-30


class Step(NamedTuple):
    ticks: int
    is_long: bool  # for the cells, which else take every tick


class Lengths:
    """A long step h needs indicator h^2 / 2 <= accuracy, and lets v rise by the accuracy at most.

    A site is *hot* if that refuses it the step around a window, of `around` ticks. The cells of a front, where v rises
    that fast, take the plain scheme's ticks. `accuracy` is in v's unit.
    """

    def __init__(self, table: TimeTable, accuracy: float, millivolt: float) -> None:
        self._tick = table.step
        self._accuracy = accuracy * millivolt
        self.longest = table.with_accuracy(accuracy).most_ticks
        self.around = max(round(_AROUND_A_WINDOW * self.longest), min(self.longest, _FEWEST_IN_A_LONG_STEP))

        span = self.around * table.step
        self.hot_indicator = 2 * self._accuracy / span**2
        self.hot_rise = self._accuracy / span

    def is_hot(self, indicator: float, rise: float) -> bool:
        return indicator > self.hot_indicator or rise > self.hot_rise

    def step(self, indicator: float, rise: float, last_ticks: int, room: float, of_states: float | None) -> Step:
        """For all sites together, from the largest of their values. Without the states' indicator, no step is long.

        The states take substeps where they must, and so never make a site hot.
        """
        indicator += min(of_states or 0.0, self.hot_indicator)
        by_indicator = np.sqrt(2 * self._accuracy / max(indicator, _TINY)) / self._tick
        by_rise = self._accuracy / max(rise, _TINY) / self._tick
        most = min(by_indicator, 2 * last_ticks, self.longest)
        if of_states is not None and rise <= self.hot_rise:
            ticks = even_part(room, min(most, by_rise))
            return Step(ticks, ticks >= _FEWEST_IN_A_LONG_STEP)
        most = min(by_indicator * float(os.environ.get("FI", 3)), 2 * last_ticks)
        return Step(even_part(room, min(most, _RISE_IN_PLAIN_TICKS * by_rise, self.around)), False)
