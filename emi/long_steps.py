"""The membranes' part of a long step of `multirate`. It has the tiles' kernel, whose states control their error."""

from dataclasses import dataclass

import numpy as np

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.single_cell import Pulse, pieces_of
from gpu_bddc.ionic.tile_cells import TileCells
from gpu_bddc.ionic.trial import Reference
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import offsets, round_up_divide
from gpu_bddc.linalg.tiles import SLOT_ROWS, TILE
from gpu_bddc.physics.cell_trials import Sample, Trial, reference_trials


class LongSteps:
    """Every tile is due in each of them. The membrane's cells are filled up to whole tiles."""

    def __init__(self, membrane: Membrane, tick: float) -> None:
        executor = membrane.space.executor
        self._membrane = membrane
        self._executor = executor

        counts = np.array([round_up_divide(len(sites), TILE) for sites in membrane.sites])
        site_of_slot = np.concatenate([np.resize(sites, TILE * n) for sites, n in zip(membrane.sites, counts)])
        self._cells = TileCells(membrane, site_of_slot, offsets(counts), tick)
        self._site_of_slot = executor.indices(site_of_slot)
        self._slot_of_site = executor.indices(np.unique(site_of_slot, return_index=True)[1])

        self._slots = executor.zeros(len(SLOT_ROWS), len(site_of_slot))
        self._rows = dict(zip(SLOT_ROWS, self._slots))
        self._due = executor.indices(np.ones(counts.sum()))

    def react(self, step: float, time: float, diffusion_rate: Array, moved: Array) -> None:
        """As `Membrane.react`. The ionic current is linearised along v's way under this `diffusion_rate` (sites,)."""
        kernels = self._executor.kernels
        rows = self._rows
        self._slots.fill(0.0)
        for name in ("tile step", "time left", "substep"):
            rows[name].fill(step)
        for name, values in (("v", self._membrane.v), ("base", self._membrane.v), ("diffusion rate", diffusion_rate)):
            kernels.gather(values, self._site_of_slot, rows[name])
        self._cells.run(time, 0.0, self._slots, self._due)

        # moved = v + step (slope - diffusion rate)
        kernels.gather(rows["slope"], self._slot_of_site, moved)
        kernels.axpby(-step, diffusion_rate, step, moved)
        kernels.axpby(1.0, self._membrane.v, 1.0, moved)


class _LoneCells:
    """An Integrator with the steps of a run: a long one whenever v changed by less than the accuracy in that time."""

    def __init__(self, sample: Sample, table: TimeTable, accuracy: float) -> None:
        self.step = table.step
        cells = np.arange(sample.cells.size)
        self._membrane = sample.membrane(cells, cells, accuracy)
        self._long_ticks = table.with_accuracy(accuracy).longer_steps
        self._long_steps = LongSteps(self._membrane, table.step) if self._long_ticks else None
        self._most_change = accuracy * sample.millivolt
        self._no_diffusion = np.zeros(len(cells))

    def restart(self) -> np.ndarray:
        """Only once."""
        self._tick = 0
        self._rate = np.full_like(self._no_diffusion, np.inf)  # in a tick
        return self._membrane.v.copy()

    def advance(self, pulse: Pulse, first: int, last: int) -> np.ndarray:
        """A long step may end beyond the last tick."""
        membrane = self._membrane
        while self._tick < last:
            longest = max(self._long_ticks, default=1)
            _, calm_until, amplitude = next(pieces_of(pulse, self.step, self._tick, self._tick + longest))
            is_calm = not amplitude and calm_until == self._tick + longest
            ticks = longest if is_calm and np.abs(self._rate).max() * longest <= self._most_change else 1

            moved = np.empty_like(membrane.v)
            membrane.write("stimulus", self._no_diffusion + amplitude)
            if ticks > 1 and self._long_steps:
                self._long_steps.react(ticks * self.step, self._tick * self.step, self._no_diffusion, moved)
            else:
                membrane.react(self.step, self._tick * self.step, moved)
            self._rate = (moved - membrane.v) / ticks
            membrane.v[:] = moved
            self._tick += ticks
        return membrane.v - (self._tick - last) * self._rate


@dataclass(frozen=True)
class LongStepTrials:
    def __call__(self, sample: Sample, reference: Reference, table: TimeTable) -> list[Trial]:
        return reference_trials(reference, lambda accuracy: _LoneCells(sample, table, accuracy))
