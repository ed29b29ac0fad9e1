"""Stimuli on the clock's ticks. A tick that a pulse covers in part gets that fraction of its current."""

from itertools import compress
from math import inf

import numpy as np

from ..case.schema import TimeTable
from ..case.stimulus import Stimulus
from ..ionic.single_cell import edges_in_steps
from ..physics.model import Injection, Model
from ..physics.stepper import Forcing
from ..physics.strengths import strength_of

_TICKS_AT_ONCE = 1 << 14  # of a long train, so that its table stays small
_DECIMALS_OF_A_RATIO = 10  # between fractions; finer than any imbalance that is refused

Fractions = tuple[float, ...]
"""For each stimulus, the mean number of its pulses that are on during a tick."""


class Train:
    """One stimulus's pulses. From each of the `ticks` (changes,) to the next, it has the same fraction."""

    def __init__(self, stimulus: Stimulus, time: TimeTable) -> None:
        repeats = [np.arange(count) * (stimulus.period or 0) for count in stimulus.pulses_until(time.end)]
        starts = np.concatenate([first + later for first, later in zip(stimulus.start, repeats)])
        on, off = edges_in_steps(starts, stimulus.duration, time.step)
        edges = np.concatenate([on, off])
        signs = np.repeat([1.0, -1.0], len(starts))
        self.ticks = np.unique(np.concatenate([[0], np.floor(edges), np.ceil(edges)]))

        # An edge counts from the tick in which it falls, less the part of that tick which lies before it.
        change = np.searchsorted(self.ticks, np.floor(edges))
        whole = np.bincount(change, signs, len(self.ticks)).cumsum()
        self._fractions = whole - np.bincount(change, signs * (edges % 1), len(self.ticks))

    def fraction(self, ticks: np.ndarray | int) -> np.ndarray:
        return self._fractions[np.searchsorted(self.ticks, ticks, side="right") - 1]

    def next_change(self, tick: int) -> float:
        later = self.ticks[np.searchsorted(self.ticks, tick, side="right") :]
        return later[0] if len(later) else inf


class Stimuli:
    """The case's stimuli, as a Source."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stimuli = model.case.stimulus
        self._strengths = [strength_of(model, number) for number in range(len(self._stimuli))]
        self._is_extracellular = [stimulus.kind == "extracellular" for stimulus in self._stimuli]
        self._injection = model.injection if any(self._is_extracellular) else None
        self._plan(model.case.time.end)

        self._off: Fractions = (0.0,) * len(self._stimuli)
        self._fractions = self._off
        self._current = np.zeros(model.sites.space.size)
        self._forcing: Forcing | None = None

    def _plan(self, end: float) -> None:
        """The pulses that begin by this time."""
        table = self._model.case.time.model_copy(update={"end": end})
        self._planned_until = end
        self._trains = [Train(stimulus, table) for stimulus in self._stimuli]
        if self._injection is not None:
            for fractions, tick in self._extracellular_patterns().items():
                self._extracellular_load(self._injection, fractions, tick)  # refuses now what could not flow later

    def prepare(self, tick: int) -> None:
        last_start = (tick - 1) * self._model.case.time.step
        if last_start > self._planned_until:
            self._plan(2 * last_start)
            if self._forcing:
                self._forcing = self._forcing._replace(next_change=0)

    def begin(self, tick: int) -> None:
        """The first frame after a saved state depends on the step that has led to it."""
        self._forcing = None
        self.prepare(tick)
        fractions = self._fractions_at(tick - 1) if tick else self._off
        if fractions != self._off or self._fractions != self._off:
            self._switch_to(fractions, tick)

    def apply(self, tick: int) -> Forcing:
        """Ticks come in ascending order."""
        if self._forcing and tick < self._forcing.next_change:
            return self._forcing

        fractions = self._fractions_at(tick)
        next_change = min((train.next_change(tick) for train in self._trains), default=inf)
        outside, outside_before = (
            list(compress(each, self._is_extracellular)) for each in (fractions, self._fractions)
        )
        is_new = self._forcing is None or fractions != self._fractions
        self._forcing = Forcing(next_change, any(fractions), any(outside))
        if not is_new:
            return self._forcing
        changed_sites = self._switch_to(fractions, tick)
        return self._forcing._replace(has_new_extracellular=outside != outside_before, changed_sites=changed_sites)

    def _fractions_at(self, tick: int) -> Fractions:
        return tuple(float(train.fraction(tick)) for train in self._trains)

    def _switch_to(self, fractions: Fractions, tick: int) -> np.ndarray:
        """Gives the sites (n,) whose current has changed."""
        model = self._model
        self._fractions = fractions
        current = self._density(fractions, "transmembrane", model.sites.space.size)
        changed_sites = np.flatnonzero(current != self._current)
        self._current = current
        model.membrane.write("stimulus", model.executor.array(current / model.capacitance))
        if self._injection is not None:
            load = self._extracellular_load(self._injection, fractions, tick)
            self._injection.inject(load, self._voltages(len(load)))
        return changed_sites

    def was_on(self, tick: int) -> bool:
        return any(train.fraction(tick) for train in self._trains)

    def _density(self, fractions: Fractions, kind: str, size: int) -> np.ndarray:
        density = np.zeros(size)
        for stimulus, strength, fraction in zip(self._stimuli, self._strengths, fractions):
            if stimulus.kind == kind and stimulus.voltage is None:
                density[strength.indices] += fraction * strength.values
        return density

    def _voltages(self, size: int) -> np.ndarray:
        """Where electrodes overlap, the later one has its way while it is on."""
        voltages = np.zeros(size)
        for stimulus, strength, fraction in zip(self._stimuli, self._strengths, self._fractions):
            if stimulus.voltage is not None:
                voltages[strength.indices] += min(fraction, 1) * (strength.values - voltages[strength.indices])
        return voltages

    def _extracellular_load(self, injection: Injection, fractions: Fractions, tick: float) -> np.ndarray:
        density = self._density(fractions, "extracellular", injection.grounding.nodes.space.size)
        balance = any(stimulus.balance and fraction for stimulus, fraction in zip(self._stimuli, fractions))
        return injection.grounding.load_vector(density, balance, f"at {tick * self._model.case.time.step:g} ms")

    def _extracellular_patterns(self) -> dict[Fractions, float]:
        """The ratios in which extracellular stimuli occur, each with its first tick."""
        matters = np.array([stimulus.kind == "extracellular" or stimulus.balance for stimulus in self._stimuli])
        changes = np.unique(np.concatenate([train.ticks for train, counts in zip(self._trains, matters) if counts]))
        patterns: dict[Fractions, float] = {}
        for start in range(0, len(changes), _TICKS_AT_ONCE):
            ticks = changes[start : start + _TICKS_AT_ONCE]
            fractions = np.transpose([train.fraction(ticks) for train in self._trains]) * matters
            largest = fractions.max(axis=1, keepdims=True)
            ratios = (fractions / np.where(largest > 0, largest, 1)).round(_DECIMALS_OF_A_RATIO)
            _, firsts = np.unique(ratios, axis=0, return_index=True)
            for first in np.sort(firsts):
                patterns.setdefault(tuple(ratios[first]), ticks[first])
        return patterns
