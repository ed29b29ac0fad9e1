"""The case's stimuli, as currents, voltages and clamps on a model."""

import numpy as np

from ..physics.model import Injection, Model
from ..physics.stepper import Clamp, Forcing
from ..physics.strengths import strength_of
from .stimulus_row import StimulusRow
from .trains import Level, Timetable, Train

_MOST_SUSPECTS = 16  # ticks at which the extracellular currents are added up node by node, in the set-up
_ROUND_OFF = 1e-10  # of the gross current; less than any imbalance that is refused

Levels = dict[int, Level]
"""Of the stimuli that are on, by their numbers in ascending order."""


class Stimuli:
    """A Source."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.row = StimulusRow(model)
        self._stimuli = [] if model.case.has_eikonal_fronts else model.case.stimulus
        self._strengths = [strength_of(model, number) for number in range(len(self._stimuli))]
        is_extracellular = any(stimulus.kind == "extracellular" for stimulus in self._stimuli)
        self._injection = model.injection if is_extracellular else None
        self._plan(model.case.time.end)

        self._levels: Levels = {}
        self._current = np.zeros(model.sites.space.size)
        self._clamp: Clamp | None = None
        self._forcing: Forcing | None = None

    def _plan(self, end: float) -> None:
        """The pulses that begin by this time."""
        table = self._model.case.time.model_copy(update={"end": end})
        self._planned_until = end
        with self._model.comm.together():
            self._timetable = Timetable([Train(stimulus, table) for stimulus in self._stimuli])
        if self._injection is not None:
            for tick in self._ticks_out_of_balance(self._injection):  # refuses now what could not flow later
                self._extracellular_load(self._injection, self._timetable.levels_at(tick), tick)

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
        levels = self._timetable.levels_at(tick - 1)
        if levels or self._levels:
            self._switch_to(levels, tick)

    def apply(self, tick: int) -> Forcing:
        """Ticks come in ascending order."""
        if self._forcing and tick < self._forcing.next_change:
            return self._forcing

        levels = self._timetable.levels_at(tick)
        outside = self._of_kind(levels, "extracellular")
        has_new_outside = outside != self._of_kind(self._levels, "extracellular")
        is_new = self._forcing is None or levels != self._levels
        changed_sites = self._switch_to(levels, tick) if is_new else None
        self._forcing = Forcing(self._timetable.next_change(tick), bool(levels), bool(outside), clamp=self._clamp)
        return self._forcing._replace(has_new_extracellular=has_new_outside, changed_sites=changed_sites)

    def was_on(self, tick: int) -> bool:
        return bool(self._timetable.levels_at(tick))

    def _of_kind(self, levels: Levels, kind: str) -> Levels:
        return {number: level for number, level in levels.items() if self._stimuli[number].kind == kind}

    def _switch_to(self, levels: Levels, tick: int) -> np.ndarray:
        """Gives the sites (n,) whose current has changed."""
        model = self._model
        self._levels = levels
        current = self._density(self._of_kind(levels, "transmembrane"), model.sites.space.size)
        changed_sites = np.flatnonzero(current != self._current)
        self._current = current
        self.row.set_pulses(current / model.capacitance)
        self._clamp = self._clamp_of(levels)
        if self._injection is not None:
            load = self._extracellular_load(self._injection, levels, tick)
            self._injection.inject(load, self._voltages(levels, len(load)))
        return changed_sites

    def _density(self, levels: Levels, size: int) -> np.ndarray:
        density = np.zeros(size)
        for number, level in levels.items():
            if self._stimuli[number].is_current:
                indices, values = self._strengths[number]
                density[indices] += level.factor * values
        return density

    def _voltages(self, levels: Levels, size: int) -> np.ndarray:
        """Where electrodes overlap, the later one has its way while it is on."""
        voltages = np.zeros(size)
        for number, level in levels.items():
            if self._stimuli[number].voltage is not None:
                indices, values = self._strengths[number]
                voltages[indices] += min(level.pulses, 1) * (level.factor / level.pulses * values - voltages[indices])
        return voltages

    def _clamp_of(self, levels: Levels) -> Clamp | None:
        """Likewise. A clamp holds for all of each tick that it touches."""
        clamps = {number: level for number, level in levels.items() if self._stimuli[number].clamp is not None}
        if not clamps:
            return None
        v = np.full(self._model.sites.space.size, np.nan)
        for number, level in clamps.items():
            indices, values = self._strengths[number]
            v[indices] = level.factor / level.pulses * values
        return Clamp(self._model.executor, v)

    def _extracellular_load(self, injection: Injection, levels: Levels, tick: float) -> np.ndarray:
        density = self._density(self._of_kind(levels, "extracellular"), injection.grounding.nodes.space.size)
        balance = any(self._stimuli[number].balance for number in levels)
        return injection.grounding.load_vector(density, balance, f"at {tick * self._model.case.time.step:g} ms")

    def _ticks_out_of_balance(self, injection: Injection) -> list[float]:
        """The first at which some piece of the mesh without a ground seems to get a net current. Collective."""
        grounding = injection.grounding
        table = self._timetable
        volume = grounding.volume * grounding.nodes.space.owned
        is_flowing = np.array([each.kind == "extracellular" and each.is_current for each in self._stimuli])

        def any_on(chosen: np.ndarray) -> np.ndarray:
            return table.sums(chosen, lambda train: (train.pulses != 0).astype(int)) > 0

        is_last_of_tick = np.diff(table.ticks, append=np.inf) > 0
        matters = is_last_of_tick & any_on(is_flowing) & ~any_on(np.array([each.balance for each in self._stimuli]))
        is_suspect = np.zeros(len(table.ticks), bool)
        for piece in grounding.floating:
            loads = [
                (piece[indices] * volume[indices] * values if flows else np.zeros(0))
                for (indices, values), flows in zip(self._strengths, is_flowing)
            ]
            nets, grosses = self._model.comm.sum_array(np.array([(x.sum(), np.abs(x).sum()) for x in loads])).T
            net = table.sums(nets, lambda train: train.factors)
            is_suspect |= np.abs(net) > _ROUND_OFF * table.sums(grosses, lambda train: np.abs(train.factors))
        return self._model.comm.broadcast(table.ticks[matters & is_suspect][:_MOST_SUSPECTS].tolist())
