"""The amplitude of the calcium transient, from a sample of the cells."""

import numpy as np

from ..ionic.model import plain_name
from ..linalg.indexing import scramble
from .parts import Observer
from .simulation import Simulation

_SAMPLED = 64  # sites, about
_INTERVAL = 2.0  # ms
_SAME_BEAT = 100.0  # ms between two pulses


class CalciumWatch(Observer):
    """It watches from the last beat's pulse on. It ends no step, and so changes nothing in the run. Collective."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        model, case = simulation.model, simulation.case
        space = model.sites.space
        self._names = [
            next((name for name in cells.model.variables if plain_name(name) == "cai"), None)
            for cells in model.membrane.populations
        ]
        is_chosen = space.owned & (scramble(space.ids) / 2.0**64 * space.global_size < _SAMPLED)
        self._reader = simulation.stepper.cell_reader(np.flatnonzero(is_chosen))
        self._extremes = np.full((2, is_chosen.sum()), np.nan)

        trains = [each.pulses for each in case.stimulus] + [case.purkinje.pulses if case.purkinje else np.zeros(0)]
        pulses = np.sort(np.concatenate(trains))
        pulses = pulses[pulses < case.time.end]
        self.since = self._due = pulses[np.diff(pulses, prepend=-np.inf) > _SAME_BEAT].max(initial=0.0)
        self.observe(simulation.tick, False)

    def observe(self, tick: int, is_due: bool) -> None:
        time = self._simulation.time
        if time >= self._due and any(self._names):
            self._due = time + _INTERVAL
            (values,) = self._simulation.model.executor.to_host(self._reader.read([self._names], time))
            self._extremes = np.array([np.fmin(self._extremes[0], values), np.fmax(self._extremes[1], values)])

    def amplitude(self) -> float | None:
        """The median, in the model's unit."""
        of_all = np.concatenate(self._simulation.model.comm.allgather(self._extremes[1] - self._extremes[0]))
        return float(np.nanmedian(of_all)) if np.isfinite(of_all).any() else None
