"""The tiles' diffusion, on one thread's tiles. gpu_bddc.linalg.tiles has the formulas."""

from typing import Any

import numpy as np

from ..layout import AREA, BASE, DIFFUSION_RATE, SLOPE, TILE, Array
from .barrier import any_of_team
from .compiling import inlined, kernel
from .simd import exceeds, fma, gather, gather_pairs, load, narrowed, prefetch, reciprocal, splat, store, times
from .threads import tile_at

MULTIPLIES, RELAXES, BOTH = 1, 2, 3  # the parts of a sweep


@inlined
def _columns(matrix: Any, tile: int) -> Array:
    return matrix.columns[matrix.column_starts[tile] : matrix.column_starts[tile + 1]]


@inlined
def _streamed(entries: Array, position: int) -> Any:
    prefetch(entries, position)
    return load(entries, position)


@inlined
def _difference(staged: Array, own: Any, matrix: Any, position: int) -> Any:
    """x_j - x_i, for one entry of each row."""
    prefetch(matrix.places, position)
    return fma(own, splat(np.float32(-1)), gather(staged, matrix.places, position))


@inlined
def _area(slots: Array, slot: int, ahead: float, square: float) -> float:
    return slots[AREA, slot] + ahead * slots[BASE, slot] + square * slots[SLOPE, slot]


@inlined
def _with_lumped_mass(matrix: Any, tile: int, slots: Array, ahead: float, square: float, staged: Array) -> Any:
    first = np.uint64(TILE * tile)
    columns = _columns(matrix, tile)
    origin = _area(slots, first, ahead, square)
    for lane in range(np.uint64(TILE)):
        staged[lane] = _area(slots, first + lane, ahead, square) - origin
    for place in range(len(columns)):
        staged[TILE + place] = _area(slots, np.uint32(columns[place]), ahead, square) - origin

    total = splat(np.float32(0))
    own = load(staged, 0)
    for position in range(matrix.entry_starts[tile], matrix.entry_starts[tile + 1], TILE):
        total = fma(_streamed(matrix.stiffness, position), _difference(staged, own, matrix, position), total)
    return total


@inlined
def _with_mass(
    matrix: Any, tile: int, slots: Array, charge: Array, ahead: float, square: float, staged: Array, pairs: Array
) -> Any:
    first = np.uint64(TILE * tile)
    columns = _columns(matrix, tile)
    origin = _area(slots, first, ahead, square)
    for lane in range(np.uint64(TILE)):
        slot = first + lane
        pairs[lane, 0] = staged[lane] = _area(slots, slot, ahead, square) - origin
        pairs[lane, 1] = staged[np.uint64(TILE) + lane] = charge[slot] + ahead * slots[DIFFUSION_RATE, slot]
    for place in range(len(columns)):
        other = np.uint32(columns[place])
        pairs[TILE + place, 0] = _area(slots, other, ahead, square) - origin
        pairs[TILE + place, 1] = charge[other] + ahead * slots[DIFFUSION_RATE, other]

    of_areas = of_charges = splat(np.float32(0))
    own_area, own_charge = load(staged, 0), load(staged, TILE)
    minus = splat(np.float32(-1))
    for position in range(matrix.entry_starts[tile], matrix.entry_starts[tile + 1], TILE):
        prefetch(matrix.places, position)
        areas, charges = gather_pairs(pairs, matrix.places, position)
        of_areas = fma(_streamed(matrix.stiffness, position), fma(own_area, minus, areas), of_areas)
        of_charges = fma(_streamed(matrix.mass, position), fma(own_charge, minus, charges), of_charges)
    return fma(of_areas, splat(np.float32(1)), of_charges)


@inlined
def _of_integrals(
    matrix: Any, tile: int, slots: Array, charge: Array, ahead: float, square: float, staged: Array, pairs: Array
) -> Any:
    """A (area + ahead base + square slope) + (M - I) (charge + ahead diffusion rate).

    Only differences count, and from the first slot's value they keep their digits in float32.
    """
    if len(matrix.mass):
        return _with_mass(matrix, tile, slots, charge, ahead, square, staged, pairs)
    return _with_lumped_mass(matrix, tile, slots, ahead, square, staged)


@kernel
def balance(
    begin: int, end: int, matrix: Any, widest: int, slots: Array, charge: Array, age: float, product: Array
) -> None:
    staged = np.empty(widest + TILE, np.float32)
    pairs = np.empty((widest, 2), np.float32)
    for tile in range(begin, end):
        total = _of_integrals(matrix, tile, slots, charge, age, age * age / 2, staged, pairs)
        store(product, TILE * tile, times(splat(-1.0), total))


@inlined
def _theta_dt(step: float, horizon: float) -> float:
    return step - step * step / (2 * horizon)


@inlined
def _of_direction(matrix: Any, tile: int, direction: Array, theta_dt: float, staged: Array) -> Any:
    """(theta_dt A + M - I) direction."""
    own = load(direction, TILE * tile)
    store(staged, 0, own)
    columns = _columns(matrix, tile)
    for place in range(len(columns)):
        staged[TILE + place] = direction[np.uint32(columns[place])]

    weight = splat(np.float32(theta_dt))
    total = splat(np.float32(0))
    if len(matrix.mass):
        for position in range(matrix.entry_starts[tile], matrix.entry_starts[tile + 1], TILE):
            entries = fma(weight, _streamed(matrix.stiffness, position), _streamed(matrix.mass, position))
            total = fma(entries, _difference(staged, own, matrix, position), total)
        return total
    for position in range(matrix.entry_starts[tile], matrix.entry_starts[tile + 1], TILE):
        total = fma(_streamed(matrix.stiffness, position), _difference(staged, own, matrix, position), total)
    return times(total, weight)


@inlined
def _taken(product: Array, first: int) -> Any:
    vector = load(product, first)
    store(product, first, splat(0.0))
    return vector


@inlined
def _inertia(table: Any, first: int) -> Any:
    return narrowed(load(table.inertia, first)) if len(table.inertia) else splat(np.float32(1))


@inlined
def _scaled(table: Any, first: int, residual: Any, inertia: Any, theta_dt: float, gain: float) -> Any:
    diagonal = fma(splat(np.float32(theta_dt)), load(table.stiff, first), inertia)
    return times(times(residual, splat(np.float32(gain))), reciprocal(diagonal))


@kernel
def first_sweep(
    begin: int,
    end: int,
    member: int,
    members: int,
    due: Array,
    parts: int,
    steps: Array,
    horizons: Array,
    tick: float,
    matrix: Any,
    widest: int,
    table: Any,
    least_mass: float,
    negligible: float,
    few_sweeps: int,
    slots: Array,
    charge: Array,
    owed: Array,
    source: Array,
    age: float,
    source_age: float,
    source_span: float,
) -> bool:
    """Whether some tile asks for another."""
    staged = np.empty(widest + TILE, np.float32)
    pairs = np.empty((widest, 2), np.float32)
    is_wanted = False
    for place in range(begin, end):
        tile = tile_at(place, member, members)
        if not due[tile]:
            continue
        first = TILE * tile
        step = steps[tile] * tick
        horizon = horizons[tile]
        per_horizon = 1 / horizon
        ahead = age + horizon
        if parts & MULTIPLIES:
            square = (age + step) * (ahead - (age + step) / 2)
            total = _of_integrals(matrix, tile, slots, charge, ahead, square, staged, pairs)
            product = times(splat(-per_horizon), total)
            if parts == MULTIPLIES:
                store(table.product, first, product)
                continue
        else:
            product = _taken(table.product, first)

        if source.shape[1]:
            followed = min(source_age + step, source_span)
            of_value = (source_age + horizon) * per_horizon
            of_rate = followed * (of_value - followed / 2 * per_horizon)
            product = fma(splat(-of_value), load(source, first), product)
            product = fma(splat(-of_rate), load(source, source.shape[1] + first), product)
        own = fma(splat(-1.0), load(charge, first), load(owed, first))
        own = fma(splat(-ahead), load(slots, DIFFUSION_RATE * slots.shape[1] + first), own)
        residual = narrowed(fma(own, splat(per_horizon), product))
        store(table.residual, first, residual)

        theta_dt = _theta_dt(step, horizon)
        gain = 2 / (1 + least_mass / (1 + theta_dt * table.stiffest[tile]))
        table.gains[0, tile] = gain
        inertia = _inertia(table, first)
        direction = _scaled(table, first, residual, inertia, theta_dt, gain)
        store(table.direction, first, direction)
        store(table.change, first, direction)

        matters = exceeds(residual, times(inertia, splat(np.float32(negligible / step))))
        asks = (matters or due[tile] > few_sweeps) and due[tile] > 1
        table.wanted[tile] = asks
        is_wanted |= asks
    return is_wanted


@kernel
def later_sweeps(
    begin: int,
    end: int,
    member: int,
    members: int,
    due: Array,
    parts: int,
    steps: Array,
    horizons: Array,
    tick: float,
    matrix: Any,
    widest: int,
    table: Any,
    least_mass: float,
    negligible: float,
    few_sweeps: int,
    first_number: int,
    end_number: int,
    other_direction: Array,
    barrier: Array,
) -> None:
    """With both parts in one pass, a tile's neighbours still need its old direction after it has found the new one.

    So two arrays then take turns.
    """
    staged = np.empty(widest, np.float32)
    old, new = table.direction, other_direction if parts == BOTH else table.direction

    # A tile stays in the list until its direction is 0 in both.
    listed = np.empty(end - begin, np.uint32)
    count = 0
    for place in range(begin, end):
        listed[count] = tile = tile_at(place, member, members)
        count += (due[tile] > 0) & (table.wanted[tile] >= first_number - 1)

    for sweep in range(first_number, end_number):
        is_wanted = False
        left, count = count, 0
        for number in range(left):
            listed[count] = tile = listed[number]
            count += table.wanted[tile] >= sweep - 1
            first = TILE * tile
            if table.wanted[tile] < sweep:
                if parts & RELAXES:
                    store(new, first, splat(np.float32(0)))
                continue
            step = steps[tile] * tick
            theta_dt = _theta_dt(step, horizons[tile])
            minus = splat(np.float32(-1))
            if parts & MULTIPLIES:
                product = times(_of_direction(matrix, tile, old, theta_dt, staged), minus)
                if parts == MULTIPLIES:
                    store(table.product, first, times(splat(1.0), product))
                    continue
            else:
                product = narrowed(_taken(table.product, first))
            inertia, last = _inertia(table, first), load(old, first)
            residual = fma(fma(inertia, last, times(product, minus)), minus, load(table.residual, first))
            store(table.residual, first, residual)

            # Chebyshev's recurrence for a spectrum within centre +- radius
            low = least_mass / (1 + theta_dt * table.stiffest[tile])
            centre = (1 + low) / 2
            radius = (1 - low) / 2
            loss = radius * radius * table.gains[(sweep - 1) % 2, tile] * (0.5 if sweep == 1 else 0.25)
            gain = 1 / (centre - loss)
            table.gains[sweep % 2, tile] = gain

            scaled = _scaled(table, first, residual, inertia, theta_dt, gain)
            direction = fma(splat(np.float32(loss * gain)), last, scaled)
            store(new, first, direction)
            store(table.change, first, fma(direction, splat(np.float32(1)), load(table.change, first)))

            matters = exceeds(residual, times(inertia, splat(np.float32(negligible / step))))
            asks = (matters or due[tile] > few_sweeps) and due[tile] > sweep + 1
            table.wanted[tile] += asks
            is_wanted |= asks
        if sweep + 1 == end_number or not any_of_team(is_wanted, barrier, sweep, member, members):
            return
        old, new = new, old
