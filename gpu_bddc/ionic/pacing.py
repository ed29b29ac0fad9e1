"""One cell under a train of pulses: its state at any phase, its action potentials, and S1-S2 restitution."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..linalg.executor import Executor
from .capture import missed_beats
from .model import CellModel, Values
from .population import Population
from .single_cell import MOST_STEPS, SAMPLING, Pulse, advance, require_bounded

States = dict[str, float]

_RECOVERY = 0.9
_LONGEST_BEAT = 2000  # ms
_UPSTROKE = 10  # ms from a pulse's end, within which v has peaked
_LATER_SAMPLING = 0.5  # ms, between which a repolarisation is straight
_WATCHED_BEATS = 6  # the last ones, which show a block of up to 6:5
_CAPTURED = 0.5  # of the last S1's height: a smaller response is no action potential


@dataclass(frozen=True)
class Pacing:
    """In ms, but for the amplitude in A/F. A beat is a whole number of steps, and begins with its pulse."""

    beats: int
    period: float
    duration: float
    amplitude: float
    step: float

    def __post_init__(self) -> None:
        times = self.period, self.duration, self.step
        if not (np.isfinite([*times, self.amplitude]).all() and min(times) > 0 and self.beats >= 0):
            raise InputError("the period, the pulse's duration and the step must be numbers above 0")
        if max(self.beats * self.period, _LONGEST_BEAT) / self.step > MOST_STEPS:
            raise InputError(f"that is more steps than the limit of {MOST_STEPS:.0e}")

    @property
    def steps_of_a_beat(self) -> int:
        return max(1, round(self.period / self.step))

    @property
    def steps_of_a_sample(self) -> int:
        return max(1, round(SAMPLING / self.step))


class Beats(NamedTuple):
    """One `cell` with its parameters, and its states at the starts of the last beats and after the last."""

    cell: Population
    states: list[States]


def paced_together(
    executor: Executor,
    model: CellModel,
    parameters: Sequence[Mapping[str, float]],
    initial: Sequence[States],
    pacing: Pacing,
) -> list[Beats]:
    """Cells that set the same parameters. They fill the vectors of one program, so several cost as much as one."""
    table = {name: np.array([each[name] for each in parameters]) for name in parameters[0]}
    shared: Values = {name: values if np.ptp(values) else float(values[0]) for name, values in table.items()}
    starts = [model.initial_values(own) | states for own, states in zip(parameters, initial)]
    cells = Population(
        executor,
        model,
        len(starts),
        shared,
        {name: np.array([each[name] for each in starts]) for name in model.initial},
    )

    def present() -> dict[str, np.ndarray]:
        return {name: executor.to_host(cells[name]).copy() for name in model.initial}

    seen = deque([present()], maxlen=_WATCHED_BEATS + 1)
    for first in range(0, pacing.beats * pacing.steps_of_a_beat, pacing.steps_of_a_beat):
        pulse = Pulse(first * pacing.step, pacing.duration, pacing.amplitude)
        advance(cells, pulse, pacing.step, first, first + pacing.steps_of_a_beat)
        seen.append(present())
        if not np.isfinite(seen[-1]["v"]).any():
            break
    found = []
    for number, own in enumerate(parameters):
        states = [{name: float(values[number]) for name, values in each.items()} for each in seen]
        found.append(Beats(cells.sample(executor, 1, {**own, **states[-1]}), states))
    return found


class PacedCell:
    """It has had all the beats of its `pacing`, and `paced` is its state when the next one is due.

    A caller that has paced it among others gives its `beats`.
    """

    def __init__(
        self,
        executor: Executor,
        model: CellModel,
        parameters: Mapping[str, float],
        initial: States,
        pacing: Pacing,
        beats: Beats | None = None,
    ) -> None:
        self._executor = executor
        self._pacing = pacing
        self._cell, (*self._starts, self.paced) = (
            beats or paced_together(executor, model, [parameters], [initial], pacing)[0]
        )
        self._first_step = max(pacing.beats - 1, 0) * pacing.steps_of_a_beat
        self._before_last = self._starts[-1] if self._starts else self.paced
        if pacing.beats:
            require_bounded(self._cell, pacing.beats * pacing.period)

    def loss_of_capture(self) -> str | None:
        """A clause, if some of the last pulses gave no beat. An amplitude of 0 is meant to let the cell rest."""
        pacing = self._pacing
        if not (pacing.beats and pacing.amplitude):
            return None
        starts = [{name: np.array([value]) for name, value in states.items()} for states in self._starts]
        pulse = Pulse(0, pacing.duration, pacing.amplitude)
        missed = missed_beats(self._cell, starts, pulse, pacing.period, pacing.step)
        if not missed:
            return None
        fired = len(starts) - missed
        return (
            f"{f'only {fired}' if fired else 'none'} of the last {len(starts)} pulses fired a beat in "
            f"{self._cell.model.name}: {pacing.amplitude:g} A/F for {pacing.duration:g} ms is too weak, "
            f"or the period of {pacing.period:g} ms is too short for the cell to recover"
        )

    def _states(self) -> States:
        return {name: float(self._executor.to_host(self._cell[name])[0]) for name in self._cell.model.initial}

    def _advance(self, first: int, last: int, pulse_at: int = 0) -> None:
        """Steps count from the start of the last beat."""
        pacing = self._pacing
        origin = self._first_step
        pulse = Pulse((origin + pulse_at) * pacing.step, pacing.duration, pacing.amplitude)
        advance(self._cell, pulse, pacing.step, origin + first, origin + last)

    def during_last_beat(self, steps: np.ndarray) -> dict[str, np.ndarray]:
        """The states (n,) after these ascending numbers of steps (n,), with no further pulse."""
        self._cell.restart(self._before_last)
        samples = []
        for first, last in zip([0, *steps.tolist()], steps.tolist()):
            self._advance(first, last)
            samples.append(self._states())
        return {name: np.array([sample[name] for sample in samples]) for name in self.paced}

    def last_beat(self) -> tuple[np.ndarray, np.ndarray]:
        """Times from its pulse, and v."""
        pacing = self._pacing
        steps = np.arange(0, pacing.steps_of_a_beat + 1, pacing.steps_of_a_sample)
        return steps * pacing.step, self.during_last_beat(steps)["v"]

    def action_potential(self, interval: float | None = None) -> "ActionPotential":
        """That of the last beat, or of a pulse that comes this long after its own."""
        step = self._pacing.step
        pulse_at = round((interval or 0) / step)
        self.during_last_beat(np.array([pulse_at]))
        steps = [pulse_at]
        v = [self._states()["v"]]
        rest = self._before_last["v"]

        peaked = pulse_at + ceil((self._pacing.duration + _UPSTROKE) / step)
        peak = v[0]
        while steps[-1] < peaked or v[-1] >= peak - _RECOVERY * (peak - rest):
            if (steps[-1] - pulse_at) * step > _LONGEST_BEAT:
                break
            steps.append(steps[-1] + ceil((SAMPLING if steps[-1] < peaked else _LATER_SAMPLING) / step))
            self._advance(steps[-2], steps[-1], pulse_at)
            v.append(float(self._executor.to_host(self._cell["v"])[0]))
            peak = max(peak, v[-1])
        require_bounded(self._cell, (self._first_step + steps[-1]) * step)
        return ActionPotential.of(step * np.array(steps), np.array(v), rest)


@dataclass(frozen=True)
class ActionPotential:
    """From the steepest rise to 90% of the way back from the peak to the rest. The end is NaN if that never comes."""

    start: float
    end: float
    height: float

    @classmethod
    def of(cls, time: np.ndarray, v: np.ndarray, rest: float) -> "ActionPotential":
        steepest = int((np.diff(v) / np.diff(time)).argmax())
        height = float(v.max() - rest)
        level = v.max() - _RECOVERY * height
        found = cls(float(time[steepest : steepest + 2].mean()), np.nan, height)
        falls = np.flatnonzero((v[:-1] >= level) & (v[1:] < level))
        if not len(falls):
            return found
        last = falls[-1]
        return replace(found, end=float(np.interp(level, v[[last + 1, last]], time[[last + 1, last]])))

    @property
    def apd(self) -> float:
        return self.end - self.start


def restitution(cell: PacedCell, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diastolic intervals and the APDs (n,) for S1-S2 intervals (n,). Both are NaN where S2 gives no beat."""
    first = cell.action_potential()
    seconds = [cell.action_potential(interval) for interval in intervals]
    diastole = np.array([second.start - first.end for second in seconds])
    apd = np.array([second.apd for second in seconds])
    is_beat = (diastole > 0) & np.array([second.height > _CAPTURED * first.height for second in seconds])
    return np.where(is_beat, diastole, np.nan), np.where(is_beat, apd, np.nan)
