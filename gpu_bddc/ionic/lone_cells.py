"""What cells do on their own under some time scheme: a beat after a pulse, or a rhythm under a steady current."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from typing import Protocol

import numpy as np

from .population import Population
from .single_cell import Pulse, advance

_UPSTROKE = 20  # ms, within which a cell fires or not
_LONGEST_BEAT = 1500  # ms
_UPSTROKE_SAMPLING = 0.05  # ms
_LATER_SAMPLING = 1.0  # ms
_RECOVERY = 0.9
_KICK = 45  # mV, which is past the threshold of the sodium current
_STEP_OF_AN_UPSTROKE = 0.01  # ms

_LONGEST_RHYTHM = 5000  # ms, which holds two beats of a slow Purkinje cell
NO_CURRENT = Pulse(0, _LONGEST_RHYTHM, 0)
_WATCHING = 200  # ms, after each of which the cells may be found at rest
_RHYTHM_SAMPLING = 4.0  # ms, which no action potential of a slow rhythm falls between
_STILL = 0.1  # mV in that time. A pacemaker drifts at least ten times as fast.
_LEAST_SWING = 20  # mV
_MOST_CYCLES = 2
_LEAST_SAMPLES = 500  # of a rhythm, however fast it is

States = Mapping[str, np.ndarray]


class Integrator(Protocol):
    """Some cells on the host, and a scheme with ticks of `step` ms."""

    step: float

    def restart(self) -> np.ndarray:
        """Back to their first states, at tick 0. Gives v (cells,)."""

    def advance(self, pulse: Pulse, first: int, last: int) -> np.ndarray:
        """Gives v (cells,) at the last tick."""


class PlainSteps:
    """An Integrator for the cells' first task. It notes the `lowest` and `highest` (states,) of each state."""

    def __init__(self, cells: Population, states: States, step: float) -> None:
        self.step = step
        self._cells = cells
        self._states = states
        self._task = next(iter(cells.programs))
        self.lowest = np.full((len(cells.model.states), cells.size), np.inf)
        self.highest = -self.lowest

    def restart(self) -> np.ndarray:
        self._cells.restart(self._states)
        return self._cells["v"].copy()

    def advance(self, pulse: Pulse, first: int, last: int) -> np.ndarray:
        advance(self._cells, pulse, self.step, first, last, self._task)
        np.fmin(self.lowest, self._cells.states, out=self.lowest)
        np.fmax(self.highest, self._cells.states, out=self.highest)
        return self._cells["v"].copy()


class Trace:
    """The `samples` of v (cells,) from a restart on, and their `ticks`."""

    def __init__(self, integrator: Integrator, pulse: Pulse) -> None:
        self._integrator = integrator
        self._pulse = pulse
        self.ticks = [0]
        self.samples = [integrator.restart()]

    @property
    def time(self) -> float:
        return self.ticks[-1] * self._integrator.step

    @property
    def times(self) -> np.ndarray:
        return self._integrator.step * np.array(self.ticks)

    def extend(self, interval: float) -> None:
        self.extend_to(self.ticks[-1] + ceil(interval / self._integrator.step))

    def extend_to(self, tick: int) -> None:
        self.samples.append(self._integrator.advance(self._pulse, self.ticks[-1], tick))
        self.ticks.append(tick)

    def crossings(self, levels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each cell, the times at which it rises through its level (cells,), and those at which it falls."""
        times = self.times
        found = []
        for values in np.transpose(self.samples - levels):
            before = np.flatnonzero(np.diff(values > 0) & np.isfinite(values[1:]))
            at = times[before] + values[before] / (values[before] - values[before + 1]) * np.diff(times)[before]
            found.append((at[values[before] <= 0], at[values[before] > 0]))
        return found


@dataclass(frozen=True)
class Beat:
    """Each (cells,). The APD90 is NaN where a cell did not fire, or did not recover."""

    apd: np.ndarray
    height: np.ndarray
    blew_up: np.ndarray
    travel: np.ndarray  # the sum of |change of v| through the upstroke and just after it


def beat(integrator: Integrator, pulse: Pulse, least_rise: float | np.ndarray) -> Beat:
    trace = Trace(integrator, pulse)
    trace.extend_to(int(pulse.start / integrator.step))
    del trace.ticks[0], trace.samples[0]
    rest = trace.samples[0]
    while trace.time < pulse.start + _UPSTROKE:
        trace.extend(_UPSTROKE_SAMPLING)
    peak = np.max(trace.samples, axis=0)
    travel = np.abs(np.diff(trace.samples, axis=0)).sum(axis=0)
    fired = peak - rest > least_rise
    level = peak - _RECOVERY * (peak - rest)

    while (fired & (trace.samples[-1] > level)).any() and trace.time < _LONGEST_BEAT:
        trace.extend(_LATER_SAMPLING)
    apd = [falls[0] - rises[0] if len(rises) and len(falls) else np.nan for rises, falls in trace.crossings(level)]
    return Beat(np.where(fired, apd, np.nan), peak - rest, blew_up=~np.isfinite(trace.samples[-1]), travel=travel)


@dataclass(frozen=True)
class Rhythm:
    """Cells that fire under this `current` have fallen through their `levels` after so many `cycles` by the `end`."""

    current: Pulse
    levels: np.ndarray  # (cells,)
    cycles: np.ndarray  # (cells,): 0 for the other cells
    end: float

    def cycle_lengths(self, integrator: Integrator) -> np.ndarray:
        """(cells,): the mean, from the first fall on. NaN for a cell with fewer cycles."""
        trace = Trace(integrator, self.current)
        while trace.time < self.end:
            trace.extend(min(_LATER_SAMPLING, self.end / _LEAST_SAMPLES))
        falls = [times for _, times in trace.crossings(self.levels)]
        return np.array([(at[n] - at[0]) / n if 0 < n < len(at) else np.nan for at, n in zip(falls, self.cycles)])


def find_rhythm(integrator: Integrator, millivolt: float, current: Pulse = NO_CURRENT) -> Rhythm | None:
    """None if no cell fires twice while the current lasts. It starts at 0."""
    trace = Trace(integrator, current)
    longest = min(current.duration, _LONGEST_RHYTHM)
    while True:
        start = len(trace.ticks) - 1
        until = min(trace.time + _WATCHING, longest)
        while trace.time < until:
            trace.extend(_RHYTHM_SAMPLING if start else _LATER_SAMPLING)
        low, high = np.min(trace.samples, axis=0), np.max(trace.samples, axis=0)
        levels = (low + high) / 2
        falls = [times[: _MOST_CYCLES + 1] for _, times in trace.crossings(levels)]
        cycles = np.where(high - low > _LEAST_SWING * millivolt, [max(len(times) - 1, 0) for times in falls], 0)
        is_moving = np.ptp(trace.samples[start:], axis=0) > _STILL * millivolt
        if trace.time >= longest or not (is_moving & (cycles < _MOST_CYCLES)).any():
            break
    if not cycles.any():
        return None
    return Rhythm(current, levels, cycles, end=1.1 * max(times[-1] for times, count in zip(falls, cycles) if count))


def upstrokes(cells: Population, states: States, millivolt: float) -> tuple[np.ndarray, np.ndarray]:
    """The v (cells,) at which they have come to rest, and their greatest dv/dt (cells,) after a kick from there."""
    states = {name: values for name, values in states.items() if name in cells}  # the others are compiled in
    resting = PlainSteps(cells, states, _STEP_OF_AN_UPSTROKE)
    resting.restart()
    rest = resting.advance(NO_CURRENT, 0, round(_WATCHING / resting.step))
    kicked = {name: cells[name].copy() for name in states} | {"v": rest + _KICK * millivolt}
    trace = Trace(PlainSteps(cells, kicked, resting.step), NO_CURRENT)
    while trace.time < _UPSTROKE:
        trace.extend_to(trace.ticks[-1] + 1)
    return rest, np.diff(trace.samples, axis=0).max(axis=0) / resting.step
