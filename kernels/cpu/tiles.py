"""The tiles' kernels, on the tiles begin to end. gpu_bddc.linalg.tiles says what each one does."""

from typing import Any

import numpy as np

from ..layout import TILE, Array
from .crossings import track_sites
from .events import note_events_of_tiles
from .simd import fma, gather, load, splat, store
from .threads import Team, inlined, kernel

_V, _STEP, _STATE_STEP, _INFLOW, _SLOPE, _BASE, _OLD_SLOPE = range(7)
_BYTES_PER_TILE = 100 * TILE  # of the vectors that a kernel moves


@kernel
def _judge(
    begin: int, end: int, due: Array, slots: Array, clocks: Any, voltage_scale: float, longest: float, tick: float
) -> None:
    for tile in range(begin, end):
        if not due[tile]:
            continue
        per_state_step = 1 / (clocks.state_step[tile] * tick)
        largest = 0.0
        total = 0.0  # unlike a maximum, a sum keeps a NaN
        for slot in range(np.uint64(TILE * tile), np.uint64(TILE * (tile + 1))):
            slope = slots[_SLOPE, slot]
            urgency = abs(slope - slots[_OLD_SLOPE, slot]) * per_state_step + slope * slope * (1 / voltage_scale)
            largest = max(largest, urgency)
            total += urgency
        clocks.urgency[tile] = largest if np.isfinite(total) else total
        if not np.isfinite(total):
            clocks.failed[tile] = min(clocks.failed[tile], clocks.begun[tile])
        clocks.limit[tile] = min(2 * clocks.limit[tile], longest)


@kernel
def _choose(begin: int, end: int, due: Array, clocks: Any, sweeps: Any, bound: float, tick: int, most: int) -> None:
    """`bound` is the largest urgency that allows a step of one tick."""
    for tile in range(begin, end):
        limit = clocks.limit[tile]
        urgency = clocks.urgency[tile] + clocks.alarm[tile]
        while limit > 1 and urgency * limit * limit > bound:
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
        while 2 << level <= step:
            level += 1
        due[tile] = sweeps.counts[level, tile]
        clocks.lead[tile] = sweeps.leads[level, tile]


@kernel
def _begin(
    begin: int,
    end: int,
    due: Array,
    slots: Array,
    clocks: Any,
    tick: float,
    time: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    leap: float,
    maps: Array,
) -> None:
    for tile in range(begin, end):
        if not due[tile]:
            continue
        step = clocks.step[tile] * tick
        state_step = clocks.state_step[tile] * tick
        first = np.uint64(TILE * tile)
        for lane in range(np.uint64(TILE)):
            slot = first + lane
            slots[_V, slot] = slots[_BASE, slot] + slots[_SLOPE, slot] * time
            slots[_STEP, slot] = step
            slots[_STATE_STEP, slot] = state_step

        elapsed = clocks.elapsed[tile] * tick
        if elapsed > 0:
            start = time - elapsed
            track_sites(first, TILE, slots[_V], start, elapsed, level, recovery, reach * elapsed, still, leap, maps)


@inlined
def _stage(staged: Array, slots: Array, tile: int, columns: Array, later: float) -> None:
    """v(later) at a tile's slots and columns. Only differences count, and they keep their digits in float32."""
    first = np.uint64(TILE * tile)
    origin = slots[_BASE, first] + slots[_SLOPE, first] * later
    for lane in range(np.uint64(TILE)):
        staged[lane] = slots[_BASE, first + lane] + slots[_SLOPE, first + lane] * later - origin
    for place in range(len(columns)):
        slot = np.uint32(columns[place])
        staged[TILE + place] = slots[_BASE, slot] + slots[_SLOPE, slot] * later - origin


@inlined
def _stage_inflow(staged: Array, slots: Array, tile: int, columns: Array) -> None:
    first = np.uint64(TILE * tile)
    for lane in range(np.uint64(TILE)):
        staged[lane] = slots[_INFLOW, first + lane]
    for place in range(len(columns)):
        staged[TILE + place] = slots[_INFLOW, np.uint32(columns[place])]


@inlined
def _add_product(total: Any, values: Array, places: Array, start: int, stop: int, staged: Array) -> Any:
    """total + the sum of a_ij (x_j - x_i)."""
    own = load(staged, 0)
    for position in range(start, stop, TILE):
        difference = fma(own, splat(np.float32(-1)), gather(staged, places, position))
        total = fma(load(values, position), difference, total)
    return total


@kernel
def _residual(
    begin: int,
    end: int,
    due: Array,
    slots: Array,
    lead: Array,
    matrix: Any,
    widest: int,
    wanted: Array,
    residual: Array,
    sweep: int,
    time: float,
) -> None:
    staged = np.empty(widest, np.float32)
    sums = np.empty(TILE, np.float32)
    for tile in range(begin, end):
        if due[tile] <= sweep or wanted[tile] < sweep:
            continue
        wanted[tile] = sweep
        columns = matrix.columns[matrix.column_starts[tile] : matrix.column_starts[tile + 1]]
        start = matrix.entry_starts[tile]
        stop = matrix.entry_starts[tile + 1]

        _stage(staged, slots, tile, columns, time + lead[tile])
        total = _add_product(splat(np.float32(0)), matrix.stiffness, matrix.places, start, stop, staged)
        if len(matrix.mass):
            _stage_inflow(staged, slots, tile, columns)
            total = _add_product(total, matrix.mass, matrix.places, start, stop, staged)

        store(sums, 0, total)
        first = np.uint64(TILE * tile)
        for lane in range(np.uint64(TILE)):
            residual[first + lane] = -sums[lane]


@inlined
def _chebyshev(low: float, sweep: int) -> tuple[float, float]:
    """The factors on the residual and on the last direction, for a spectrum in [low, 1]."""
    centre = (1 + low) / 2
    radius = (1 - low) / 2
    gain = 1 / centre
    momentum = 0.0
    for number in range(sweep):
        loss = radius * radius * gain / (4 if number else 2)
        gain = 1 / (centre - loss)
        momentum = loss * gain
    return gain, momentum


@kernel
def _relax(
    begin: int,
    end: int,
    due: Array,
    slots: Array,
    leads: Array,
    sweeps: Any,
    source: Array,
    least_mass: float,
    negligible: float,
    sweep: int,
    time: float,
    source_age: float,
    source_span: float,
) -> None:
    for tile in range(begin, end):
        if due[tile] <= sweep or sweeps.wanted[tile] < sweep:
            continue
        first = np.uint64(TILE * tile)
        lead = leads[tile]
        age = min(source_age + slots[_STEP, first] / 2, source_span)
        gain, momentum = _chebyshev(least_mass / (1 + lead * sweeps.stiffest[tile]), sweep)
        bound = negligible / slots[_STEP, first]
        matters = False
        for lane in range(np.uint64(TILE)):
            slot = first + lane
            residual = sweeps.residual[slot] - slots[_INFLOW, slot] - source[0, slot] - source[1, slot] * age
            direction = gain * residual / (1 + lead * sweeps.stiff[slot]) + momentum * sweeps.direction[slot]
            sweeps.direction[slot] = direction
            sweeps.residual[slot] = 0.0
            slots[_INFLOW, slot] += direction
            slots[_SLOPE, slot] += direction
            slots[_BASE, slot] -= direction * time
            matters |= abs(residual) > bound
        sweeps.wanted[tile] += matters


@kernel
def _sample(begin: int, end: int, slots: Array, wanted: Array, time: float, out: Array) -> None:
    for k in range(np.uint64(begin), np.uint64(end)):
        slot = np.uint32(wanted[k])
        out[k] = slots[_BASE, slot] + slots[_SLOPE, slot] * time


class TileKernels:
    def __init__(self, team: Team, tiles: Any) -> None:
        self._team = team
        self._tiles = tiles
        self._count = len(tiles.due)
        self._longest = 2.0 ** (len(tiles.sweeps.counts) - 1)
        self._bound = 2 * tiles.accuracy / tiles.tick**2
        self._widest = TILE + int(np.diff(tiles.matrix.column_starts).max(initial=0))
        self._matrix_bytes = 2 * tiles.matrix.stiffness.nbytes / max(self._count, 1)

    def _on_due(self, function: Any, bytes_per_tile: float, *arguments: Any) -> None:
        tiles = self._tiles
        self._team.run_where(function, tiles.due, bytes_per_tile, tiles.due, tiles.slots, *arguments)

    def plan(self, tick: int, most: int) -> None:
        tiles = self._tiles
        self._on_due(_judge, _BYTES_PER_TILE, tiles.clocks, tiles.voltage_scale, self._longest, tiles.tick)
        _choose(0, self._count, tiles.due, tiles.clocks, tiles.sweeps, self._bound, tick, most)

    def begin(
        self, time: float, level: float, recovery: float, reach: float, still: float, leap: float, maps: Array
    ) -> None:
        scalars = map(float, (time, level, recovery, reach, still, leap))
        self._on_due(_begin, _BYTES_PER_TILE, self._tiles.clocks, self._tiles.tick, *scalars, maps)

    def note_events(self, time: float, level: float, recovery: float, rows: Array) -> None:
        scalars = map(float, (self._tiles.tick, time, level, recovery))
        self._on_due(note_events_of_tiles, _BYTES_PER_TILE, self._tiles.clocks, *scalars, rows)

    def residual(self, sweep: int, time: float) -> None:
        tiles = self._tiles
        traffic = _BYTES_PER_TILE + self._matrix_bytes
        arrays = tiles.clocks.lead, tiles.matrix, self._widest, tiles.sweeps.wanted, tiles.sweeps.residual
        self._on_due(_residual, traffic, *arrays, sweep, float(time))

    def relax(self, sweep: int, time: float, source_age: float, source_span: float) -> None:
        tiles = self._tiles
        times = map(float, (time, source_age, source_span))
        arrays = tiles.clocks.lead, tiles.sweeps, tiles.source
        self._on_due(_relax, _BYTES_PER_TILE, *arrays, tiles.least_mass, tiles.negligible, sweep, *times)

    def sample(self, slots: Array, time: float, out: Array) -> None:
        self._team.run(_sample, len(out), 4 * out.nbytes, self._tiles.slots, slots, float(time), out)
