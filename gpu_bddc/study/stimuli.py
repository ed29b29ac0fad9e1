"""Stimuli on the clock's ticks. A tick is one of the shortest time steps."""

from bisect import bisect_right
from math import ceil

import numpy as np

from ..physics.model import Model
from ..physics.selection import select_sites


def first_tick(time: float, step: float) -> int:
    """The first that is not before `time`, whatever the round-off."""
    return ceil(time / step - 1e-6)


class Stimuli:
    def __init__(self, model: Model) -> None:
        self._model, case = model, model.case
        self._masks, changes = [], {0: np.zeros(len(case.stimulus), int)}
        for number, stimulus in enumerate(case.stimulus):
            sites = model.sites if stimulus.kind == "transmembrane" else model.outside
            self._masks.append(select_sites(model.domain, stimulus, sites, f"stimulus.{number}"))
            for start in (
                first + k * (stimulus.period or 0) for first in stimulus.start for k in range(stimulus.count)
            ):
                for time, change in ((start, 1), (start + stimulus.duration, -1)) if start <= case.time.end else ():
                    changes.setdefault(first_tick(time, case.time.step), 0 * changes[0])[number] += change
        self._ticks = sorted(changes)
        self._pulses = [tuple(row) for row in np.cumsum([changes[tick] for tick in self._ticks], axis=0)]
        self._outside = any(stimulus.kind == "extracellular" for stimulus in case.stimulus)
        self._applied: tuple[int, ...] | None = None
        for pulses in dict.fromkeys(self._pulses) if self._outside else ():
            self._extracellular(pulses)  # refuses now what could not flow later

    def apply(self, tick: int) -> None:
        pulses, model = self._pulses[bisect_right(self._ticks, tick) - 1], self._model
        if pulses != self._applied:
            self._applied = pulses
            current = self._density(pulses, "transmembrane", model.sites.space.size)
            model.membrane.write("stimulus", model.executor.array(current / model.capacitance))
            if self._outside:
                model.inject(self._extracellular(pulses))

    def quiet_until(self, tick: int) -> float:
        """The tick at which the next pulse starts; this one, if a pulse is on."""
        at = bisect_right(self._ticks, tick)
        return tick if any(self._pulses[at - 1]) else self._ticks[at] if at < len(self._ticks) else np.inf

    def _density(self, pulses: tuple[int, ...], kind: str, size: int) -> np.ndarray:
        parts = zip(self._model.case.stimulus, self._masks, pulses)
        return sum((count * float(s.current) * mask for s, mask, count in parts if s.kind == kind), np.zeros(size))

    def _extracellular(self, pulses: tuple[int, ...]) -> np.ndarray:
        model, case = self._model, self._model.case
        balance = any(stimulus.balance and count for stimulus, count in zip(case.stimulus, pulses))
        when = f"at {self._ticks[self._pulses.index(pulses)] * case.time.step:g} ms"
        return model.extracellular_load(self._density(pulses, "extracellular", model.outside.space.size), balance, when)
