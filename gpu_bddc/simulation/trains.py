"""When each stimulus is on. A tick that a pulse covers in part gets that fraction of its current."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..case.limits import STAIRS
from ..case.schema import TimeTable
from ..case.stimulus import Stimulus
from ..errors import InputError
from ..ionic.single_cell import edges_in_steps
from .waveforms import staircase


class Level(NamedTuple):
    """Of one stimulus, as means over a tick. Square pulses have both alike."""

    pulses: float  # the number that are on
    factor: float  # on its strength


class Train:
    """One stimulus's pulses. From each of the `ticks` (changes,) to the next, `pulses` and `factors` are constant."""

    def __init__(self, stimulus: Stimulus, time: TimeTable) -> None:
        repeats = [np.arange(count) * (stimulus.period or 0) for count in stimulus.pulses_until(time.end)]
        starts = np.concatenate([first + later for first, later in zip(stimulus.start, repeats)])
        stairs = staircase(stimulus, time.step, time.end)
        if len(starts) * len(stairs.levels) > STAIRS:
            raise InputError(f"{len(starts):,} pulses of that shape have more steps than the limit of {STAIRS:,}")

        # (pulses, stairs + 1), in ticks
        times = starts[:, None] + stairs.times[:-1]
        on, _ = edges_in_steps(times, stimulus.duration, time.step)
        _, off = edges_in_steps(starts, stairs.times[-1], time.step)
        edges = np.column_stack([on, off])
        self.ticks = np.unique(np.concatenate([[0], np.floor(edges).ravel(), np.ceil(edges).ravel()]))

        self.pulses = self._means(edges[:, [0, -1]], np.array([1.0, -1.0]))
        jumps = np.diff(stairs.levels, prepend=0, append=0)
        self.factors = np.where(self.pulses != 0, self._means(edges, jumps), 0.0)  # without the sums' round-off

    def _means(self, edges: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """An edge counts from the tick in which it falls, less the part of that tick which lies before it."""
        change = np.searchsorted(self.ticks, np.floor(edges).ravel())
        whole = np.bincount(change, np.tile(jumps, len(edges)), len(self.ticks)).cumsum()
        return whole - np.bincount(change, (jumps * (edges % 1)).ravel(), len(self.ticks))

    def fraction(self, ticks: np.ndarray | int) -> np.ndarray:
        return self.factors[np.searchsorted(self.ticks, ticks, side="right") - 1]


class Timetable:
    """The changes of all trains in the order of time, so that a change costs the same however many trains there are.

    `ticks`, `numbers` (of the stimuli), `pulses` and `factors` are all (changes,).
    """

    def __init__(self, trains: list[Train]) -> None:
        def joined(parts: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.zeros(0), *parts])

        ticks = joined([train.ticks for train in trains])
        order = np.argsort(ticks, kind="stable")
        self.ticks = ticks[order]
        self.numbers = np.repeat(np.arange(len(trains)), [len(train.ticks) for train in trains])[order]
        self.pulses = joined([train.pulses for train in trains])[order]
        self.factors = joined([train.factors for train in trains])[order]
        self._trains = trains
        self._order = order
        self._done = 0
        self._levels: dict[int, Level] = {}

    def levels_at(self, tick: float) -> dict[int, Level]:
        """Of the stimuli that are on, by number. It is quick for ticks in ascending order."""
        done = int(np.searchsorted(self.ticks, tick, side="right"))
        if done < self._done:
            self._done, self._levels = 0, {}
        numbers, from_end = np.unique(self.numbers[self._done : done][::-1], return_index=True)
        for number, change in zip(numbers.tolist(), done - 1 - from_end):
            self._levels[number] = Level(float(self.pulses[change]), float(self.factors[change]))
            if not self.pulses[change]:
                del self._levels[number]
        self._done = done
        return dict(sorted(self._levels.items()))

    def next_change(self, tick: int) -> float:
        later = self.ticks[np.searchsorted(self.ticks, tick, side="right") :]
        return later[0] if len(later) else np.inf

    def sums(self, weights: np.ndarray, of: Callable[[Train], np.ndarray]) -> np.ndarray:
        """After each change (changes,): the sum over the trains of their weights (trains,) times these values."""
        steps = [weight * np.diff(of(train), prepend=0) for weight, train in zip(weights, self._trains)]
        return np.concatenate(steps)[self._order].cumsum()
