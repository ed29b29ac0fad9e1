"""The states of cells at a tick. They stand at the middle of their last step, which may be before or after it."""

from typing import Protocol

import numpy as np

from ..linalg.backend import Array
from ..linalg.fronts import CLOCK_ROWS
from ..linalg.tiles import SLOT_ROWS, TILE
from .cell_reader import CellReader, Chosen
from .membrane import Membrane
from .midpoint import ErrorControl
from .population import Population

_NEARLY = 0.999  # so that round-off does not decide between equal times


class Lines(Protocol):
    """What a stepper knows of its cells while it `is_running`."""

    is_running: bool
    control: ErrorControl

    def update_states(self) -> None:
        """Put those that it keeps elsewhere into the membrane."""

    def lines_and_lags(self, sites: Array, time: float) -> tuple[Array, Array, Array]:
        """For these sites (n,): v at this time, its slope, and by how many ms the states lag behind that time."""

    def delays(self, sites: Array) -> Array | None:
        """That row of a thickened front."""


class LaggingCellReader(CellReader):
    """It moves its copies to the tick with the tiles' own kernel. The tiles keep their steps.

    If it `remembers` its last reading, a cell whose states stand further ahead than that lies back goes on from there.
    """

    def __init__(self, membrane: Membrane, sites: np.ndarray, lines: Lines, remembers: bool = False) -> None:
        super().__init__(membrane, sites)
        self._lines = lines
        self._remembers = remembers
        self._last: dict[int, tuple[float, Population]] = {}

    def _copied(self, chosen: Chosen, time: float) -> Population:
        self._lines.update_states()
        cells = super()._copied(chosen, time)
        if self._lines.is_running:
            self._move(cells, chosen, time)
        if self._remembers:
            self._last[chosen.number] = time, cells
        return cells

    def _move(self, cells: Population, chosen: Chosen, time: float) -> None:
        xp = self._executor.xp
        v, slope, lag = self._lines.lines_and_lags(chosen.sites, time)
        then, last = self._last.get(chosen.number, (np.inf, cells))
        if then <= time:
            is_nearer = -lag > _NEARLY * (time - then)
            for states, earlier in zip(cells.states, last.states):
                xp.copyto(states, earlier, where=is_nearer)
            lag = xp.where(is_nearer, time - then, lag)

        delays = self._lines.delays(chosen.sites)
        is_thickened = delays is not None
        names = *SLOT_ROWS, *CLOCK_ROWS * is_thickened
        slots = self._executor.zeros(len(names), cells.size)
        rows = dict(zip(names, slots))
        if is_thickened:
            rows["delay"][:] = delays
        rows["time left"][:] = rows["substep"][:] = xp.abs(lag)
        rows["v"][:] = v - slope * lag / 2
        rows["base"][:] = rows["v"] + slope * xp.abs(lag) / 2
        rows["slope"][:] = slope

        # Gates are unstable backwards in time. So y(t - h) = 2 y(t) - y(t + h), which errs by h^2 y''.
        is_ahead = lag < 0
        twice_before = 2 * cells.states
        kernel = cells.tile_kernel(self._lines.control, is_thickened)
        kernel(time, 0.0, slots, xp.ones(cells.size // TILE, np.int32), 0)
        for states, twice in zip(cells.states, twice_before):
            xp.copyto(states, twice - states, where=is_ahead)
        cells["v"][:] = v

    def take_back_states(self, time: float) -> None:
        """In the run itself, those that stand after this time. The reader must have all sites."""
        for chosen in self._chosen:
            *_, lag = self._lines.lines_and_lags(chosen.sites, time)
            population = self._membrane.populations[chosen.number]
            for name, states in zip(population.model.states, self._copied(chosen, time).states):
                values = self._membrane.space.zeros()
                kept = population[name].take(chosen.cells)
                self._executor.kernels.scatter(self._executor.xp.where(lag < 0, states, kept), chosen.sites, values)
                self._membrane.write_to(chosen.number, name, values)
