"""Launchers of the tiles' kernels."""

from collections.abc import Callable
from typing import Any

from ..layout import TILE, Array
from .launch import Kernel, scalar


class TileKernels:
    def __init__(self, kernel: Callable[[str], Kernel], tiles: Any) -> None:
        self._launch = {name: kernel(name).on_threads for name in ("plan", "begin", "residual", "relax", "sample")}
        self._tiles = tiles
        self._count = len(tiles.due)
        self._rows = tiles.slots, tiles.slots.shape[1]

    def _on_slots(self, name: str, *arguments: Any) -> None:
        slots = TILE * self._count
        self._launch[name](slots, slots, self._tiles.due, *self._rows, *arguments)

    def plan(self, tick: int, most: int) -> None:
        tiles = self._tiles
        bound = 2 * tiles.accuracy / tiles.tick**2
        longest = 2 ** (len(tiles.sweeps.counts) - 1)
        scalars = map(float, (tiles.tick, bound, tiles.voltage_scale, longest))
        arrays = tiles.due, *self._rows, *tiles.clocks, tiles.sweeps.counts, tiles.sweeps.leads
        self._launch["plan"](self._count, self._count, *arrays, *scalars, scalar(tick), float(most))

    def begin(
        self, time: float, level: float, recovery: float, reach: float, still: float, leap: float, maps: Array
    ) -> None:
        clocks = self._tiles.clocks
        scalars = float(self._tiles.tick), scalar(time), *map(float, (level, recovery, reach, still, leap))
        self._on_slots("begin", clocks.step, clocks.state_step, clocks.elapsed, *scalars, maps)

    def residual(self, sweep: int, time: float) -> None:
        tiles = self._tiles
        arrays = tiles.clocks.lead, *tiles.matrix
        outputs = tiles.sweeps.wanted, tiles.sweeps.residual
        self._on_slots("residual", *arrays, len(tiles.matrix.mass), sweep, scalar(time), *outputs)

    def relax(self, sweep: int, time: float, source_age: float, source_span: float) -> None:
        tiles = self._tiles
        sweeps = tiles.sweeps
        vectors = tiles.clocks.lead, sweeps.stiff, sweeps.stiffest, sweeps.residual, sweeps.direction, tiles.source
        times = map(scalar, (time, source_age, source_span))
        self._on_slots(
            "relax", *vectors, sweeps.wanted, float(tiles.least_mass), float(tiles.negligible), sweep, *times
        )

    def sample(self, slots: Array, time: float, out: Array) -> None:
        self._launch["sample"](len(out), len(out), *self._rows, slots, scalar(time), out)
