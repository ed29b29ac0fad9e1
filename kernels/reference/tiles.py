"""The tiles' kernels in NumPy. gpu_bddc.linalg.tiles says what each one does."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..layout import (
    AREA,
    BASE,
    DIFFUSION_RATE,
    OLD_SLOPE,
    SLOPE,
    STATE_INDICATOR,
    STEP,
    SUBSTEP,
    TILE,
    TIME_LEFT,
    Array,
    V,
)
from ..sweeping import sweep_in_parts
from .crossings import track_crossings


class TileKernels:
    def __init__(self, tiles: Any) -> None:
        self._tiles = tiles
        self._rows = tiles.slots[:, : TILE * len(tiles.due)]
        self._stiffness = _unpacked(tiles.matrix, tiles.matrix.stiffness)
        self._mass = _unpacked(tiles.matrix, tiles.matrix.mass)

    def plan(self, tick: int, most: int) -> None:
        tiles = self._tiles
        clocks = tiles.clocks
        limit = clocks.limit
        indicator = clocks.indicator + clocks.neighbour_indicator
        while (too_long := (limit > 1) & (indicator * (limit * tiles.tick) ** 2 > 2 * tiles.accuracy)).any():
            limit[too_long] /= 2

        due = (limit <= most) | (tick >= clocks.begun + clocks.step) | (most == 0)
        step = np.minimum(limit, most)[due]
        elapsed = tick - clocks.begun[due]
        clocks.state_step[due] = np.maximum(elapsed - clocks.step[due] / 2, 0) + step / 2
        clocks.elapsed[due] = elapsed
        clocks.begun[due] = tick
        clocks.step[due] = step
        clocks.count[due] += most > 0

        level = np.ceil(np.log2(np.maximum(step, 1))).astype(int)
        tiles.due[:] = 0
        tiles.due[due] = tiles.sweeps.counts[level, np.flatnonzero(due)]
        clocks.horizon[due] = tiles.sweeps.horizons[level, np.flatnonzero(due)]

    def _due_slots(self) -> Array:
        return np.repeat(self._tiles.due > 0, TILE)

    def _in_ms(self, ticks: Array) -> Array:
        """From (tiles,) to (slots,)."""
        return np.repeat(ticks * self._tiles.tick, TILE)

    def _v(self, age: float) -> Array:
        return self._rows[BASE] + self._rows[SLOPE] * age

    def _area(self, age: float) -> Array:
        """W."""
        return self._rows[AREA] + self._v(age / 2) * age

    def _charge(self, age: float) -> Array:
        """Q."""
        return self._tiles.charge + self._rows[DIFFUSION_RATE] * age

    def begin(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        clocks = self._tiles.clocks
        slots = self._rows
        due = self._due_slots()
        self.track(time, age, level, recovery, reach, still, rows)
        slots[STEP, due] = self._in_ms(clocks.step)[due]
        slots[TIME_LEFT, due] = slots[SUBSTEP, due] = self._in_ms(clocks.state_step)[due]
        slots[V, due] = (self._v(age) + slots[SLOPE] * (slots[STEP] - slots[SUBSTEP]) / 2)[due]
        slots[STATE_INDICATOR, due] = 0
        slots[OLD_SLOPE, due] = slots[SLOPE, due]

    def track(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        due = self._due_slots()
        v = self._v(age)
        swing = np.abs(self._rows[SLOPE] - self._rows[OLD_SLOPE]) / 2
        elapsed = self._in_ms(self._tiles.clocks.elapsed)
        for step in np.unique(elapsed[due & (elapsed > 0)]):
            alike = due & (elapsed == step)
            their_rows = rows[:, alike]
            track_crossings(v[alike], time - step, step, level, recovery, reach * step, still, their_rows, swing[alike])
            rows[:, alike] = their_rows

    def _sweeping(self, sweep: int) -> tuple[Array, Array, Array, Array]:
        """The numbers (n,) of the slots that take part, and their h, p and theta_dt."""
        tiles = self._tiles
        slots = np.flatnonzero(np.repeat((tiles.due > 0) & (tiles.sweeps.wanted >= sweep), TILE))
        h = tiles.clocks.step[slots // TILE] * tiles.tick
        p = tiles.clocks.horizon[slots // TILE]
        return slots, h, p, h - h**2 / (2 * p)

    def multiply(self, sweep: int, age: float) -> None:
        sweeps = self._tiles.sweeps
        if sweep == 0:
            sweeps.wanted[self._tiles.due > 0] = 0
        slots, h, p, theta_dt = self._sweeping(sweep)
        stiffness, mass = self._stiffness[slots], self._mass[slots]
        if sweep:
            sweeps.product[slots] = -theta_dt * (stiffness @ sweeps.direction) - mass @ sweeps.direction
            return

        # W + (p - h) v at the step's end is W + p v + p theta_dt slope at its start.
        of_area = (
            stiffness @ self._area(age) / p + stiffness @ self._v(age) + theta_dt * (stiffness @ self._rows[SLOPE])
        )
        sweeps.product[slots] = -of_area - mass @ self._charge(age) / p - mass @ self._rows[DIFFUSION_RATE]

    def relax(self, sweep: int, age: float, source_age: float, source_span: float) -> None:
        tiles = self._tiles
        sweeps = tiles.sweeps
        slots, h, p, theta_dt = self._sweeping(sweep)
        tile = slots // TILE
        inertia = sweeps.inertia[slots] if sweeps.inertia.size else 1
        if sweep:
            residual = sweeps.residual[slots] + sweeps.product[slots] - inertia * sweeps.direction[slots]
        else:
            residual = (
                sweeps.product[slots] + (tiles.owed - self._charge(age))[slots] / p - self._rows[DIFFUSION_RATE, slots]
            )
            sweeps.change[slots] = 0
        if not sweep and tiles.source.size:
            value, rate = tiles.source[:, slots]
            followed = np.minimum(source_age + h, source_span)
            residual -= ((value + rate * followed) * (source_age + p) - rate * followed**2 / 2) / p

        # Chebyshev's recurrence for a spectrum within centre +- radius
        low = tiles.least_mass / (1 + theta_dt * sweeps.stiffest[tile])
        centre = (1 + low) / 2
        radius = (1 - low) / 2
        loss = radius**2 * sweeps.gains[(sweep - 1) % 2, tile] * (0, 1 / 2, 1 / 4)[min(sweep, 2)]
        gain = sweeps.gains[sweep % 2, tile] = 1 / (centre - loss)
        direction = gain * (residual / (inertia + theta_dt * sweeps.stiff[slots]) + loss * sweeps.direction[slots])

        sweeps.direction[:] = 0
        sweeps.direction[slots] = direction
        sweeps.change[slots] += sweeps.direction[slots]
        sweeps.residual[slots] = residual
        sweeps.product[slots] = 0
        asks = (np.abs(residual) * h > inertia * tiles.negligible) | (tiles.due[tile] > tiles.few_sweeps)
        sweeps.wanted[tile[asks & (tiles.due[tile] > sweep + 1)]] = sweep + 1

    sweep = sweep_in_parts

    def finish(self, age: float) -> None:
        tiles = self._tiles
        clocks = tiles.clocks
        rows = self._rows
        due = self._due_slots()
        change = np.where(due, tiles.sweeps.change.astype(float), 0)
        of_diffusion = change * tiles.sweeps.inertia if tiles.sweeps.inertia.size else change
        rows[SLOPE] += change
        rows[DIFFUSION_RATE] += of_diffusion
        rows[BASE] -= change * age
        rows[AREA] += change * age**2 / 2
        tiles.charge[:] -= of_diffusion * age
        tiles.sweeps.direction[:] = 0

        stepped = tiles.due > 0
        slope, old_slope, of_states = rows[[SLOPE, OLD_SLOPE, STATE_INDICATOR]][:, due]
        bend = np.abs(slope - old_slope) / self._in_ms(clocks.state_step)[due]
        clocks.indicator[stepped] = (bend + slope**2 / tiles.voltage_scale + of_states).reshape(-1, TILE).max(axis=1)

        has_failed = stepped & ~np.isfinite(clocks.indicator)
        clocks.failed[has_failed] = np.minimum(clocks.failed, clocks.begun)[has_failed]
        longest = 2 ** (len(tiles.sweeps.counts) - 1)
        clocks.limit[stepped] = np.minimum(2 * clocks.limit[stepped], longest)

    def balance(self, age: float) -> None:
        self._tiles.sweeps.product[:] = -(self._stiffness @ self._area(age)) - self._mass @ self._charge(age)

    def rebase(self, age: float) -> None:
        tiles = self._tiles
        tiles.owed[:] += tiles.sweeps.product - self._charge(age)
        self._rows[BASE] = self._v(age)
        for array in (tiles.sweeps.product, tiles.charge, self._rows[AREA]):
            array[:] = 0

    def sample(self, slots: Array, age: float, out: Array) -> None:
        out[:] = self._rows[BASE, slots] + self._rows[SLOPE, slots] * age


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
