"""Stimuli on the clock's ticks."""

from bisect import bisect_right
from collections import defaultdict

import numpy as np

from ..case.schema import Case
from ..physics.model import Injection, Model
from ..physics.selection import select_sites
from .clock import first_tick

Pulses = tuple[int, ...]
"""For each stimulus, how many of its pulses are on."""


class Stimuli:
    """Its constructor and `apply` are collective."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stimuli = model.case.stimulus
        self._masks = []
        for number, stimulus in enumerate(self._stimuli):
            sites = model.sites if stimulus.kind == "transmembrane" else model.outside
            self._masks.append(select_sites(model.domain, stimulus, sites, f"stimulus.{number}"))

        self._ticks, self._pulses = _timetable(model.case)
        self._applied: Pulses | None = None

        any_extracellular = any(stimulus.kind == "extracellular" for stimulus in self._stimuli)
        self._injection = model.injection if any_extracellular else None
        if self._injection is not None:
            for pulses in dict.fromkeys(self._pulses):
                self._extracellular_load(self._injection, pulses)  # refuses now what could not flow later

    def apply(self, tick: int) -> None:
        """Give the model the currents of the step that begins at this tick."""
        pulses = self._pulses[bisect_right(self._ticks, tick) - 1]
        if pulses == self._applied:
            return
        self._applied = pulses
        model = self._model
        current = self._density(pulses, "transmembrane", model.sites.space.size)
        model.membrane.write("stimulus", model.executor.array(current / model.capacitance))
        if self._injection is not None:
            self._injection.inject(self._extracellular_load(self._injection, pulses))

    def quiet_until(self, tick: int) -> float:
        """The tick at which the next pulse starts; this one, if a pulse is on."""
        next_change = bisect_right(self._ticks, tick)
        if any(self._pulses[next_change - 1]):
            return tick
        return self._ticks[next_change] if next_change < len(self._ticks) else np.inf

    def _density(self, pulses: Pulses, kind: str, size: int) -> np.ndarray:
        density = np.zeros(size)
        for stimulus, mask, count in zip(self._stimuli, self._masks, pulses):
            if stimulus.kind == kind:
                density += count * float(stimulus.current) * mask
        return density

    def _extracellular_load(self, injection: Injection, pulses: Pulses) -> np.ndarray:
        density = self._density(pulses, "extracellular", self._model.outside.space.size)
        balance = any(stimulus.balance and count for stimulus, count in zip(self._stimuli, pulses))
        first_time = self._ticks[self._pulses.index(pulses)] * self._model.case.time.step
        return injection.load_vector(density, balance, f"at {first_time:g} ms")


def _timetable(case: Case) -> tuple[list[int], list[Pulses]]:
    """Tick 0 and those at which a pulse starts or ends, and the pulses that are on from each."""
    changes: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(case.stimulus), int))
    for number, stimulus in enumerate(case.stimulus):
        period = stimulus.period or 0
        starts = (first + repeat * period for first in stimulus.start for repeat in range(stimulus.count))
        for start in starts:
            if start <= case.time.end:
                changes[first_tick(start, case.time.step)][number] += 1
                changes[first_tick(start + stimulus.duration, case.time.step)][number] -= 1
    ticks = sorted({0, *changes})
    return ticks, [tuple(counts) for counts in np.cumsum([changes[tick] for tick in ticks], axis=0)]
