"""The tiles' kernels, on one thread's tiles. gpu_bddc.linalg.tiles says what each one does."""

from typing import Any

import numpy as np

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
from ..sweeping import HaloSum, sweep_in_parts
from . import sweeps
from .compiling import inlined, kernel
from .crossings import track_sites
from .threads import Team, tile_at

_BYTES_PER_TILE = 100 * TILE  # of the vectors that a kernel moves


@kernel
def _plan(begin: int, end: int, due: Array, clocks: Any, table: Any, bound: float, tick: int, most: int) -> None:
    """`bound` is the largest error indicator that allows a step of one tick."""
    for tile in range(begin, end):
        limit = clocks.limit[tile]
        indicator = clocks.indicator[tile] + clocks.neighbour_indicator[tile]
        while limit > 1 and indicator * limit * limit > bound:
            limit /= 2
        clocks.limit[tile] = limit

        elapsed = tick - clocks.begun[tile]
        if limit > most > 0 and elapsed < clocks.step[tile]:
            due[tile] = 0
            continue
        step = min(limit, most)
        clocks.state_step[tile] = max(elapsed - clocks.step[tile] / 2, 0) + step / 2
        clocks.elapsed[tile] = elapsed
        clocks.begun[tile] = tick
        clocks.step[tile] = step
        clocks.count[tile] += most > 0

        level = 0
        while 1 << level < step:
            level += 1
        due[tile] = table.counts[level, tile]
        clocks.horizon[tile] = table.horizons[level, tile]


@inlined
def _end_of_step(first: int, slots: Array, age: float, swings: Array) -> None:
    """v, and how far dv/dt has swung about its mean, for the tile that begins at this slot."""
    for lane in range(np.uint64(TILE)):
        slot = first + lane
        slots[V, slot] = slots[BASE, slot] + slots[SLOPE, slot] * age
        swings[lane] = abs(slots[SLOPE, slot] - slots[OLD_SLOPE, slot]) / 2


@kernel
def _begin(
    begin: int,
    end: int,
    member: int,
    members: int,
    due: Array,
    slots: Array,
    clocks: Any,
    tick: float,
    time: float,
    age: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    rows: Array,
) -> None:
    swings = np.empty(TILE)
    for place in range(begin, end):
        tile = tile_at(place, member, members)
        if not due[tile]:
            continue
        step = clocks.step[tile] * tick
        state_step = clocks.state_step[tile] * tick
        first = np.uint64(TILE * tile)
        _end_of_step(first, slots, age, swings)
        for lane in range(np.uint64(TILE)):
            slot = first + lane
            slots[OLD_SLOPE, slot] = slots[SLOPE, slot]
            slots[STEP, slot] = step
            slots[TIME_LEFT, slot] = state_step
            slots[SUBSTEP, slot] = state_step
            slots[STATE_INDICATOR, slot] = 0.0

        elapsed = clocks.elapsed[tile] * tick
        if elapsed > 0:
            start = time - elapsed
            track_sites(first, TILE, slots[V], start, elapsed, level, recovery, reach * elapsed, still, swings, rows)
        for lane in range(np.uint64(TILE)):
            slots[V, first + lane] += slots[SLOPE, first + lane] * ((step - state_step) / 2)


@kernel
def _track(
    begin: int,
    end: int,
    member: int,
    members: int,
    due: Array,
    slots: Array,
    clocks: Any,
    tick: float,
    time: float,
    age: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    rows: Array,
) -> None:
    swings = np.empty(TILE)
    for place in range(begin, end):
        tile = tile_at(place, member, members)
        elapsed = clocks.elapsed[tile] * tick
        if due[tile] and elapsed > 0:
            first = np.uint64(TILE * tile)
            _end_of_step(first, slots, age, swings)
            start = time - elapsed
            track_sites(first, TILE, slots[V], start, elapsed, level, recovery, reach * elapsed, still, swings, rows)


@kernel
def _finish(
    begin: int,
    end: int,
    member: int,
    members: int,
    due: Array,
    slots: Array,
    clocks: Any,
    table: Any,
    other_direction: Array,
    charge: Array,
    voltage_scale: float,
    longest: float,
    tick: float,
    age: float,
) -> None:
    for place in range(begin, end):
        tile = tile_at(place, member, members)
        if not due[tile]:
            continue
        per_state_step = 1 / (clocks.state_step[tile] * tick)
        largest = 0.0
        total = 0.0  # unlike a maximum, a sum keeps a NaN
        for slot in range(np.uint64(TILE * tile), np.uint64(TILE * (tile + 1))):
            change = np.float64(table.change[slot])
            slope = slots[SLOPE, slot] + change
            slots[SLOPE, slot] = slope
            of_diffusion = change * table.inertia[slot] if len(table.inertia) else change
            slots[DIFFUSION_RATE, slot] += of_diffusion
            slots[BASE, slot] -= change * age
            slots[AREA, slot] += change * (age * age / 2)
            charge[slot] -= of_diffusion * age
            table.direction[slot] = other_direction[slot] = 0

            bend = abs(slope - slots[OLD_SLOPE, slot]) * per_state_step
            indicator = bend + slope * slope * (1 / voltage_scale) + slots[STATE_INDICATOR, slot]
            largest = max(largest, indicator)
            total += indicator
        clocks.indicator[tile] = largest if np.isfinite(total) else total
        if not np.isfinite(total):
            clocks.failed[tile] = min(clocks.failed[tile], clocks.begun[tile])
        clocks.limit[tile] = min(2 * clocks.limit[tile], longest)


@kernel
def _rebase(begin: int, end: int, slots: Array, product: Array, charge: Array, owed: Array, age: float) -> None:
    for slot in range(np.uint64(begin), np.uint64(end)):
        owed[slot] += product[slot] - charge[slot] - slots[DIFFUSION_RATE, slot] * age
        product[slot] = 0.0
        charge[slot] = 0.0
        slots[AREA, slot] = 0.0
        slots[BASE, slot] += slots[SLOPE, slot] * age


@kernel
def _sample(begin: int, end: int, slots: Array, wanted: Array, age: float, out: Array) -> None:
    for k in range(np.uint64(begin), np.uint64(end)):
        slot = np.uint32(wanted[k])
        out[k] = slots[BASE, slot] + slots[SLOPE, slot] * age


class TileKernels:
    def __init__(self, team: Team, tiles: Any) -> None:
        self._team = team
        self._tiles = tiles
        self._count = len(tiles.due)
        self._other_direction = np.zeros_like(tiles.sweeps.direction)
        self._longest = 2.0 ** (len(tiles.sweeps.counts) - 1)
        self._bound = 2 * tiles.accuracy / tiles.tick**2
        self._widest = TILE + int(np.diff(tiles.matrix.column_starts).max(initial=0))
        self._product_bytes = _BYTES_PER_TILE + 2 * tiles.matrix.stiffness.nbytes / max(self._count, 1)

    def _on_due(self, function: Any, *arguments: Any) -> list[Any]:
        """All kernels of a step take the same threads, so that no tile moves between their caches."""
        due = self._tiles.due
        return self._team.run_on_tiles(function, range(self._count), due, self._product_bytes, due, *arguments)

    def plan(self, tick: int, most: int) -> None:
        tiles = self._tiles
        _plan(0, self._count, tiles.due, tiles.clocks, tiles.sweeps, self._bound, tick, most)

    def begin(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        tiles = self._tiles
        scalars = map(float, (tiles.tick, time, age, level, recovery, reach, still))
        self._on_due(_begin, tiles.slots, tiles.clocks, *scalars, rows)

    def track(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        tiles = self._tiles
        scalars = map(float, (tiles.tick, time, age, level, recovery, reach, still))
        self._on_due(_track, tiles.slots, tiles.clocks, *scalars, rows)

    def multiply(self, sweep: int, age: float) -> None:
        self._sweep(sweeps.MULTIPLIES, sweep, sweep + 1, age, 0.0, 0.0)

    def relax(self, sweep: int, age: float, source_age: float, source_span: float) -> None:
        self._sweep(sweeps.RELAXES, sweep, sweep + 1, age, source_age, source_span)

    def sweep(self, count: int, halo_sum: HaloSum, age: float, source_age: float, source_span: float) -> None:
        if halo_sum:
            sweep_in_parts(self, count, halo_sum, age, source_age, source_span)
        else:
            self._sweep(sweeps.BOTH, 0, count, age, source_age, source_span)

    def _sweep(self, parts: int, first: int, end: int, *times: float) -> None:
        tiles = self._tiles
        limits = tiles.least_mass, tiles.negligible, tiles.few_sweeps
        clocks = tiles.clocks.step, tiles.clocks.horizon, tiles.tick
        common = parts, *clocks, tiles.matrix, self._widest, tiles.sweeps, *limits
        integrals = tiles.slots, tiles.charge, tiles.owed, tiles.source
        if first == 0 and not any(self._on_due(sweeps.first_sweep, *common, *integrals, *map(float, times))):
            return
        if end > 1:
            self._on_due(sweeps.later_sweeps, *common, max(first, 1), end, self._other_direction, self._team.barrier)

    def finish(self, age: float) -> None:
        tiles = self._tiles
        arrays = tiles.slots, tiles.clocks, tiles.sweeps, self._other_direction, tiles.charge
        self._on_due(_finish, *arrays, tiles.voltage_scale, self._longest, tiles.tick, float(age))

    def balance(self, age: float) -> None:
        tiles = self._tiles
        arguments = tiles.matrix, self._widest, tiles.slots, tiles.charge, float(age), tiles.sweeps.product
        self._team.run(sweeps.balance, self._count, self._count * self._product_bytes, *arguments)

    def rebase(self, age: float) -> None:
        tiles = self._tiles
        arguments = tiles.slots, tiles.sweeps.product, tiles.charge, tiles.owed, float(age)
        self._team.run(_rebase, TILE * self._count, self._count * _BYTES_PER_TILE, *arguments)

    def sample(self, slots: Array, age: float, out: Array) -> None:
        self._team.run(_sample, len(out), 4 * out.nbytes, self._tiles.slots, slots, float(age), out)
