"""The tiles' kernels in NumPy. gpu_bddc.linalg.tiles says what each one does."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..layout import TILE, Array
from .crossings import track_crossings
from .events import note_events


class TileKernels:
    def __init__(self, tiles: Any) -> None:
        self._tiles = tiles
        size = TILE * len(tiles.due)
        self._v, self._step, self._state_step, self._inflow, self._slope, self._base, self._old_slope = (
            row[:size] for row in tiles.slots
        )
        self._stiffness = _unpacked(tiles.matrix, tiles.matrix.stiffness)
        self._mass = _unpacked(tiles.matrix, tiles.matrix.mass)

    def plan(self, tick: int, most: int) -> None:
        tiles = self._tiles
        clocks = tiles.clocks
        self._judge(tiles.due > 0)

        limit = clocks.limit
        urgency = clocks.urgency + clocks.alarm
        while (too_long := (limit > 1) & (urgency * (limit * tiles.tick) ** 2 > 2 * tiles.accuracy)).any():
            limit[too_long] /= 2

        due = (limit <= most) | (tick >= clocks.begun + clocks.step) | (most == 0)
        step = np.minimum(limit, most)[due]
        elapsed = tick - clocks.begun[due]
        clocks.state_step[due] = np.maximum(elapsed - clocks.step[due] / 2, 0) + step / 2
        clocks.elapsed[due] = elapsed
        clocks.begun[due] = tick
        clocks.step[due] = step
        clocks.count[due] += most > 0

        level = np.log2(np.maximum(step, 1)).astype(int)
        tiles.due[:] = 0
        tiles.due[due] = tiles.sweeps.counts[level, np.flatnonzero(due)]
        clocks.lead[due] = tiles.sweeps.leads[level, np.flatnonzero(due)]

    def _judge(self, stepped: Array) -> None:
        tiles = self._tiles
        clocks = tiles.clocks
        slots = np.repeat(stepped, TILE)
        slope = self._slope[slots]
        bend = np.abs(slope - self._old_slope[slots]) / self._state_step[slots]
        clocks.urgency[stepped] = (bend + slope**2 / tiles.voltage_scale).reshape(-1, TILE).max(axis=1)

        has_failed = stepped & ~np.isfinite(clocks.urgency)
        clocks.failed[has_failed] = np.minimum(clocks.failed, clocks.begun)[has_failed]
        longest = 2 ** (len(tiles.sweeps.counts) - 1)
        clocks.limit[stepped] = np.minimum(2 * clocks.limit[stepped], longest)

    def _due_slots(self, sweep: int = 0) -> Array:
        tiles = self._tiles
        return np.repeat((tiles.due > sweep) & (tiles.sweeps.wanted >= sweep), TILE)

    def _in_ms(self, ticks: Array) -> Array:
        """From (tiles,) to (slots,)."""
        return np.repeat(ticks * self._tiles.tick, TILE)

    def begin(
        self, time: float, level: float, recovery: float, reach: float, still: float, leap: float, maps: Array
    ) -> None:
        clocks = self._tiles.clocks
        due = self._due_slots()
        self._v[due] = (self._base + self._slope * time)[due]
        self._step[due] = self._in_ms(clocks.step)[due]
        self._state_step[due] = self._in_ms(clocks.state_step)[due]

        for step, alike in self._last_steps():
            their_maps = maps[:, alike]
            track_crossings(self._v[alike], time - step, step, level, recovery, reach * step, still, their_maps, leap)
            maps[:, alike] = their_maps

    def _last_steps(self) -> list[tuple[float, Array]]:
        """Their lengths, each with the due slots (slots,) that took it."""
        due = self._due_slots()
        elapsed = self._in_ms(self._tiles.clocks.elapsed)
        return [(step, due & (elapsed == step)) for step in np.unique(elapsed[due & (elapsed > 0)])]

    def note_events(self, time: float, level: float, recovery: float, rows: Array) -> None:
        for step, alike in self._last_steps():
            their_rows = rows[:, alike]
            note_events(self._v[alike], time - step, step, level, recovery, their_rows)
            rows[:, alike] = their_rows

    def residual(self, sweep: int, time: float) -> None:
        if sweep == 0:
            self._tiles.sweeps.wanted[self._tiles.due > 0] = 0
        v = self._base + self._slope * time
        diffusion = self._stiffness @ v + np.repeat(self._tiles.clocks.lead, TILE) * (self._stiffness @ self._slope)
        due = self._due_slots(sweep)
        self._tiles.sweeps.residual[due] = -(diffusion + self._mass @ self._inflow)[due]

    def relax(self, sweep: int, time: float, source_age: float, source_span: float) -> None:
        tiles = self._tiles
        sweeps = tiles.sweeps
        lead = np.repeat(tiles.clocks.lead, TILE)
        source = tiles.source[0] + tiles.source[1] * np.minimum(source_age + self._step / 2, source_span)
        remaining = sweeps.residual - self._inflow - source
        preconditioned = remaining / (1 + lead * sweeps.stiff)

        # Chebyshev's recurrence for a spectrum within centre +- radius
        low = tiles.least_mass / (1 + lead * np.repeat(sweeps.stiffest, TILE))
        centre = (1 + low) / 2
        radius = (1 - low) / 2
        gain = 1 / centre
        momentum = np.zeros_like(gain)
        for number in range(sweep):
            loss = radius**2 * gain / (4 if number else 2)
            gain = 1 / (centre - loss)
            momentum = loss * gain

        due = self._due_slots(sweep)
        direction = (gain * preconditioned + momentum * sweeps.direction)[due]
        sweeps.direction[due] = direction
        sweeps.residual[due] = 0
        self._inflow[due] += direction
        self._slope[due] += direction
        self._base[due] -= direction * time
        matters = due & (np.abs(remaining) * self._step > tiles.negligible)
        sweeps.wanted[matters.reshape(-1, TILE).any(axis=1)] = sweep + 1

    def sample(self, slots: Array, time: float, out: Array) -> None:
        out[:] = self._base[slots] + self._slope[slots] * time


def _unpacked(matrix: Any, values: Array) -> sp.csr_array:
    """(slots, slots), with the diagonal that makes each row sum to zero."""
    tiles = len(matrix.entry_starts) - 1
    size = TILE * tiles
    if not len(values):
        return sp.csr_array((size, size))
    tile = np.repeat(np.arange(tiles), np.diff(matrix.entry_starts))
    rows = TILE * tile + np.arange(len(values)) % TILE

    columns = TILE * tile + matrix.places
    is_outside = matrix.places >= TILE
    columns[is_outside] = matrix.columns[(matrix.column_starts[tile] + matrix.places - TILE)[is_outside]]
    off_diagonal = sp.csr_array((values.astype(float), (rows, columns)), (size, size))
    return sp.csr_array(off_diagonal - sp.diags_array(off_diagonal.sum(axis=1)))
