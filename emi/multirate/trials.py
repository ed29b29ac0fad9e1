"""The set-up's trials of `multirate` in EMI: single cells, with the steps of a run."""

from dataclasses import dataclass

import numpy as np

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.ionic.single_cell import Pulse, pieces_of
from gpu_bddc.ionic.trial import Reference
from gpu_bddc.linalg.indexing import padded_length
from gpu_bddc.physics.cell_trials import Sample, Trial, reference_trials

from .diffusion import ROWS, Largest, clear, programs
from .lengths import Lengths
from .long_steps import LongSteps, take_ticks


class _LoneCells:
    """An Integrator."""

    def __init__(self, sample: Sample, table: TimeTable, accuracy: float) -> None:
        self.step = table.step
        cells = np.arange(sample.cells.size)
        self._membrane = sample.membrane(cells, cells, accuracy)
        self._lengths = Lengths(table, accuracy, sample.millivolt)
        self._long_steps = LongSteps(self._membrane, table.step)
        self._data = np.zeros((len(ROWS), padded_length(len(cells))))
        self._rows = {name: row[: len(cells)] for name, row in zip(ROWS, self._data)}
        rest = float(self._membrane.v[0])
        *_, self._after_a_step = programs(
            sample.cells.executor, table.step, sample.millivolt, rest, self._lengths.memory
        )

    def restart(self) -> np.ndarray:
        """Only once."""
        clear(self._data)
        self._rows["v"][:] = self._membrane.v
        self._tick = 0
        self._last_ticks = 1
        self._amplitude: float | None = None
        return self._membrane.v.copy()

    def advance(self, pulse: Pulse, first: int, last: int) -> np.ndarray:
        """A step may end beyond the last tick."""
        while self._tick < last:
            _, end, amplitude = next(pieces_of(pulse, self.step, self._tick, self._tick + 2 * self._lengths.longest))
            is_new = amplitude != self._amplitude
            self._amplitude = amplitude
            if is_new:
                self._membrane.write("stimulus", np.full(self._membrane.space.size, amplitude))
            self._step(1 if is_new else end - self._tick)
        return self._membrane.v - (self._tick - last) * self.step * self._rows["slope"]

    def _step(self, room: int) -> None:
        membrane, rows = self._membrane, self._rows
        indicator, rise = (np.fmax.reduce(rows[name], initial=0) for name in ("indicator", "rise"))
        of_states = self._long_steps.states_indicator()
        ticks, is_long = self._lengths.step(Largest(indicator, rise, 0.0, 0.0, 0.0), of_states, self._last_ticks, room)
        time = self._tick * self.step
        if is_long:
            self._long_steps.take(rows, time, ticks * self.step)
        else:
            self._long_steps.catch_up(rows, time)
            ticks = take_ticks(membrane, rows, self._tick, ticks, self.step, self._lengths.leeway)

        rows["change"][:] = rows["ionic"]
        self._after_a_step(self._data, self._data, ticks * self.step, 1.0, 1)
        membrane.v += rows["ionic"]
        self._tick += ticks
        self._last_ticks = ticks


@dataclass(frozen=True)
class LongStepTrials:
    def __call__(self, sample: Sample, reference: Reference, table: TimeTable) -> list[Trial]:
        return reference_trials(reference, lambda accuracy: _LoneCells(sample, table, accuracy))
