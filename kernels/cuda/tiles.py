"""Launchers of the tiles' kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..layout import DIFFUSION_RATE, TILE, Array
from ..sweeping import sweep_in_parts
from .launch import Kernel, scalar


class TileKernels:
    def __init__(self, kernel: Callable[[str, str], Kernel], tiles: Any) -> None:
        self._kernel = cache(kernel)
        self._tiles = tiles
        self._count = len(tiles.due)
        self._rows = tiles.slots, tiles.slots.shape[1]
        self._diffusion_rate = tiles.slots[DIFFUSION_RATE]
        self._source = tiles.source if tiles.source.size else None
        self._inertia = tiles.sweeps.inertia if tiles.sweeps.inertia.size else None
        self._steps = tiles.due, tiles.clocks.step, tiles.clocks.horizon, float(tiles.tick)

        # The struct of sweeps.cu
        addresses = tuple(array.data.ptr if array.size else 0 for array in tiles.matrix)
        self._matrix = np.array([(addresses,)], [("addresses", np.uint64, len(addresses))])

    def _on_slots(self, file: str, name: str, *arguments: Any) -> None:
        slots = TILE * self._count
        self._kernel(file, name).on_threads(slots, slots, *arguments)

    def plan(self, tick: int, most: int) -> None:
        tiles = self._tiles
        bound = 2 * tiles.accuracy / tiles.tick**2
        *clocks, _ = tiles.clocks
        arrays = tiles.due, *clocks, tiles.sweeps.counts, tiles.sweeps.horizons
        self._kernel("tiles", "plan").on_threads(self._count, self._count, *arrays, bound, scalar(tick), float(most))

    def begin(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        tiles = self._tiles
        arrays = tiles.due, *self._rows, tiles.clocks.step, tiles.clocks.state_step, tiles.clocks.elapsed
        scalars = float(tiles.tick), scalar(time), scalar(age), *map(float, (level, recovery, reach, still))
        self._on_slots("tiles", "begin", *arrays, *scalars, rows, len(rows))

    def track(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        tiles = self._tiles
        scalars = float(tiles.tick), scalar(time), scalar(age), *map(float, (level, recovery, reach, still))
        self._on_slots("tiles", "track_tiles", tiles.due, *self._rows, tiles.clocks.elapsed, *scalars, rows, len(rows))

    def multiply(self, sweep: int, age: float) -> None:
        sweeps = self._tiles.sweeps
        common = *self._steps, self._matrix, sweeps.wanted
        if sweep == 0:
            integrals = *self._rows, self._tiles.charge, scalar(age)
            self._on_slots("sweeps", "multiply_integrals", *common, *integrals, sweeps.product)
        else:
            self._on_slots("sweeps", "multiply_direction", *common, sweep, sweeps.direction, sweeps.product)

    def relax(self, sweep: int, age: float, source_age: float, source_span: float) -> None:
        tiles = self._tiles
        sweeps = tiles.sweeps
        of_tiles = sweeps.stiffest, sweeps.wanted, sweeps.gains
        vectors = sweeps.product, sweeps.residual, sweeps.direction, sweeps.change
        limits = float(tiles.least_mass), float(tiles.negligible), tiles.few_sweeps
        integrals = self._diffusion_rate, tiles.charge, tiles.owed, self._source
        times = map(scalar, (age, source_age, source_span))
        arguments = *self._steps, self._inertia, sweeps.stiff, *of_tiles, *vectors, *limits, *integrals, sweep, *times
        self._on_slots("sweeps", "relax", *arguments)

    sweep = sweep_in_parts

    def finish(self, age: float) -> None:
        tiles = self._tiles
        clocks = tiles.clocks
        vectors = tiles.due, *self._rows, self._inertia, tiles.sweeps.change, tiles.sweeps.direction, tiles.charge
        of_tiles = clocks.limit, clocks.begun, clocks.state_step, clocks.indicator, clocks.failed
        longest = 2 ** (len(tiles.sweeps.counts) - 1)
        scalars = map(float, (tiles.tick, tiles.voltage_scale, longest))
        self._on_slots("tiles", "finish", *vectors, *of_tiles, *scalars, scalar(age))

    def balance(self, age: float) -> None:
        tiles = self._tiles
        self._on_slots("sweeps", "balance", self._matrix, *self._rows, tiles.charge, float(age), tiles.sweeps.product)

    def rebase(self, age: float) -> None:
        tiles = self._tiles
        self._on_slots("tiles", "rebase", *self._rows, tiles.sweeps.product, tiles.charge, tiles.owed, float(age))

    def sample(self, slots: Array, age: float, out: Array) -> None:
        self._kernel("tiles", "sample").on_threads(len(out), len(out), *self._rows, slots, scalar(age), out)
