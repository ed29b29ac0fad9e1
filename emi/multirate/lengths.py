"""How many ticks a step may take, from the last step's error indicator and from how fast v rises."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from gpu_bddc.case.schema import USUAL_ACCURACY, TimeTable
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg.indexing import even_part

from .diffusion import Largest

FEWEST_IN_A_LONG_STEP = 4  # ticks
_AROUND_A_WINDOW = 0.5  # of the longest step. With more, the window would need a wider margin than that saves.
_MOST_LONG_STEPS = 8  # between two solves
_OFF_THE_MEAN = 0.5  # times the accuracy: what the solve after those may add to v

# While the cells take every tick, these keep a front within about 0.2% of the plain scheme's speed.
_PLAIN = 3  # times the step that the indicator allows
_RISE_IN_PLAIN_TICKS = 24  # times the accuracy, between two solves
_OFF_THE_TREND = 0.5  # times the accuracy,
_OF_THE_CHANGE = 0.35  # and this much of the step's change, since such errors cancel along a smooth front,
_OF_THE_CHANGE_IN_PATCHES = 0.15  # but not where patches of membrane differ

_TINY = 1e-30


class Step(NamedTuple):
    ticks: int
    is_long: bool  # for the cells, which else take every tick


class Lengths:
    """A long step h needs indicator h^2 / 2 <= accuracy, and lets v rise by the accuracy at most.

    A site is *hot* if it rises too fast for the step around a window, of `around` ticks, or if its indicator refuses
    even half of that. Where v rises that fast, the cells take the plain scheme's ticks.
    """

    def __init__(self, table: TimeTable, accuracy: float, millivolt: float) -> None:
        self._tick = table.step
        self._accuracy = accuracy * millivolt
        self.longest = table.with_accuracy(accuracy).most_ticks
        self.most_between_solves = _MOST_LONG_STEPS * self.longest
        self.around = max(round(_AROUND_A_WINDOW * self.longest), min(self.longest, FEWEST_IN_A_LONG_STEP))

        self._of_fronts = min(accuracy, USUAL_ACCURACY) / accuracy  # a coarser accuracy is for the long steps alone
        self.leeway = _PLAIN**2 * self._of_fronts * self._accuracy
        self._of_the_change = _OF_THE_CHANGE

        span = self.around * table.step
        self.memory = span / 2
        self.hot_indicator = 2 * self._accuracy / (span / 2) ** 2
        self.hot_rise = self._accuracy / span

    def notice(self, membrane: Membrane) -> None:
        """Its parameters, which may have been set."""
        first, *others = membrane.populations
        is_uniform = not others and not any(np.ndim(each) for each in first.code.parameters.values())
        self._of_the_change = _OF_THE_CHANGE if is_uniform else _OF_THE_CHANGE_IN_PATCHES

    def is_hot(self, largest: Largest) -> bool:
        return largest.indicator > self.hot_indicator or largest.rise > self.hot_rise

    def allowed_by(self, indicator: float) -> float:
        return sqrt(2 * self._accuracy / max(indicator, _TINY)) / self._tick

    def step(self, largest: Largest, of_states: float, last_ticks: int, room: float, most: float = inf) -> Step:
        """For all sites together, and if long of at `most` so many ticks.

        The states have an indicator too, but take substeps rather than make a site hot.
        """
        indicator = largest.indicator + min(of_states, self.hot_indicator / 4)
        most = min(most, self.allowed_by(indicator), self._allowed_by_rise(largest), 2 * last_ticks, self.longest)
        ticks = even_part(room, most)
        if largest.rise <= self.hot_rise and ticks >= FEWEST_IN_A_LONG_STEP:
            return Step(ticks, True)
        return Step(self.plain_ticks(largest, last_ticks, room), False)

    def plain_ticks(self, largest: Largest, last_ticks: int, room: float) -> int:
        """Between two solves, while the cells take every tick. Only the diffusion then errs, so they can be more."""
        by_indicator = _PLAIN * self.allowed_by(largest.indicator / self._of_fronts)
        most = min(by_indicator, _RISE_IN_PLAIN_TICKS * self._of_fronts * self._allowed_by_rise(largest))

        # The cells see a predicted diffusion rate, whose error in k ticks goes with (k + 1)^3.
        tolerated = _OFF_THE_TREND * self._accuracy + self._of_the_change * largest.slope * last_ticks * self._tick
        growth = (tolerated / max(largest.off_the_trend, _TINY)) ** (1 / 3)
        return even_part(room, min(most, growth * (last_ticks + 1) - 1, 2 * last_ticks, self.around))

    def _allowed_by_rise(self, largest: Largest) -> float:
        return self._accuracy / max(largest.rise, _TINY) / self._tick

    def between_solves(self, largest: Largest, last_ticks: int) -> float:
        """The ticks that long steps may take together. What a solve has to add goes with their square."""
        growth = sqrt(_OFF_THE_MEAN * self._accuracy / max(largest.off_the_mean, _TINY))
        return min(min(growth, 2) * last_ticks, self.most_between_solves)
