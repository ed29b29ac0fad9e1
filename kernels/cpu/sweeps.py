"""The tiles' diffusion, on the tiles begin to end. gpu_bddc.linalg.tiles has the formulas."""

from typing import Any

import numpy as np

from ..layout import AREA, BASE, DIFFUSION_RATE, SLOPE, TILE, Array
from .simd import fma, gather, gather_pairs, load, prefetch, splat, store, times
from .threads import inlined, kernel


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
def _store_product(total: Any, factor: float, staged: Array, tile: int, product: Array) -> None:
    store(staged, 0, total)
    first = np.uint64(TILE * tile)
    for lane in range(np.uint64(TILE)):
        product[first + lane] = factor * staged[lane]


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
        _store_product(total, -1.0, staged, tile, product)


@kernel
def multiply_integrals(
    begin: int,
    end: int,
    due: Array,
    steps: Array,
    horizons: Array,
    tick: float,
    matrix: Any,
    widest: int,
    wanted: Array,
    slots: Array,
    charge: Array,
    age: float,
    product: Array,
) -> None:
    staged = np.empty(widest + TILE, np.float32)
    pairs = np.empty((widest, 2), np.float32)
    for tile in range(begin, end):
        if not due[tile]:
            continue
        wanted[tile] = 0
        at_end = age + steps[tile] * tick
        ahead = age + horizons[tile]
        total = _of_integrals(matrix, tile, slots, charge, ahead, at_end * (ahead - at_end / 2), staged, pairs)
        _store_product(total, -1 / horizons[tile], staged, tile, product)


@inlined
def _theta_dt(step: float, horizon: float) -> float:
    return step - step * step / (2 * horizon)


@kernel
def multiply_direction(
    begin: int,
    end: int,
    due: Array,
    steps: Array,
    horizons: Array,
    tick: float,
    matrix: Any,
    widest: int,
    wanted: Array,
    sweep: int,
    direction: Array,
    product: Array,
) -> None:
    staged = np.empty(widest, np.float32)
    for tile in range(begin, end):
        if not due[tile] or wanted[tile] < sweep:
            continue
        own = load(direction, TILE * tile)
        store(staged, 0, own)
        columns = _columns(matrix, tile)
        for place in range(len(columns)):
            staged[TILE + place] = direction[np.uint32(columns[place])]

        theta_dt = splat(np.float32(_theta_dt(steps[tile] * tick, horizons[tile])))
        total = splat(np.float32(0))
        if len(matrix.mass):
            for position in range(matrix.entry_starts[tile], matrix.entry_starts[tile + 1], TILE):
                entries = fma(theta_dt, _streamed(matrix.stiffness, position), _streamed(matrix.mass, position))
                total = fma(entries, _difference(staged, own, matrix, position), total)
        else:
            for position in range(matrix.entry_starts[tile], matrix.entry_starts[tile + 1], TILE):
                total = fma(_streamed(matrix.stiffness, position), _difference(staged, own, matrix, position), total)
            total = times(total, theta_dt)
        _store_product(total, -1.0, staged, tile, product)


@inlined
def _inertia(table: Any, slot: int) -> np.float32:
    return np.float32(table.inertia[slot]) if len(table.inertia) else np.float32(1)


@inlined
def _move(table: Any, tile: int, theta_dt: float, gain: float, momentum: float, bound: float) -> bool:
    """Adds the next direction to the change, and says whether some residual is beyond the bound."""
    first = np.uint64(TILE * tile)
    matters = False
    for lane in range(np.uint64(TILE)):
        slot = first + lane
        residual = table.residual[slot]
        inertia = _inertia(table, slot)
        scaled = np.float32(gain) * residual / (inertia + np.float32(theta_dt) * table.stiff[slot])
        direction = scaled + np.float32(momentum) * table.direction[slot]
        table.direction[slot] = direction
        table.change[slot] += direction
        matters |= abs(residual) > inertia * np.float32(bound)
    return matters


@kernel
def relax_first(
    begin: int,
    end: int,
    due: Array,
    steps: Array,
    horizons: Array,
    tick: float,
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
) -> None:
    for tile in range(begin, end):
        if not due[tile]:
            continue
        first = np.uint64(TILE * tile)
        step = steps[tile] * tick
        horizon = horizons[tile]
        per_horizon = 1 / horizon
        if source.shape[1]:
            followed = min(source_age + step, source_span)
            of_value = (source_age + horizon) * per_horizon
            of_rate = followed * (of_value - followed / 2 * per_horizon)
            for lane in range(np.uint64(TILE)):
                slot = first + lane
                table.product[slot] -= of_value * source[0, slot] + of_rate * source[1, slot]
        for lane in range(np.uint64(TILE)):
            slot = first + lane
            own = owed[slot] - charge[slot] - slots[DIFFUSION_RATE, slot] * (age + horizon)
            table.residual[slot] = table.product[slot] + own * per_horizon
            table.product[slot] = 0.0
            table.change[slot] = 0

        theta_dt = _theta_dt(step, horizon)
        gain = 2 / (1 + least_mass / (1 + theta_dt * table.stiffest[tile]))
        table.gains[0, tile] = gain
        matters = _move(table, tile, theta_dt, gain, 0.0, negligible / step)
        table.wanted[tile] = (matters or due[tile] > few_sweeps) and due[tile] > 1


@kernel
def relax_again(
    begin: int,
    end: int,
    due: Array,
    steps: Array,
    horizons: Array,
    tick: float,
    table: Any,
    least_mass: float,
    negligible: float,
    few_sweeps: int,
    sweep: int,
) -> None:
    for tile in range(begin, end):
        if not due[tile] or table.wanted[tile] < sweep - 1:
            continue
        first = np.uint64(TILE * tile)
        if table.wanted[tile] < sweep:
            store(table.direction, TILE * tile, splat(np.float32(0)))
            continue
        for lane in range(np.uint64(TILE)):
            slot = first + lane
            table.residual[slot] += np.float32(table.product[slot]) - _inertia(table, slot) * table.direction[slot]
            table.product[slot] = 0.0

        # Chebyshev's recurrence for a spectrum within centre +- radius
        step = steps[tile] * tick
        theta_dt = _theta_dt(step, horizons[tile])
        low = least_mass / (1 + theta_dt * table.stiffest[tile])
        centre = (1 + low) / 2
        radius = (1 - low) / 2
        loss = radius * radius * table.gains[(sweep - 1) % 2, tile] / (2 if sweep == 1 else 4)
        gain = 1 / (centre - loss)
        table.gains[sweep % 2, tile] = gain

        matters = _move(table, tile, theta_dt, gain, loss * gain, negligible / step)
        table.wanted[tile] += (matters or due[tile] > few_sweeps) and due[tile] > sweep + 1
