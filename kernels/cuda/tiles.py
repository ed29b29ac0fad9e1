"""Launchers of the tiles' kernels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from ..layout import TILE, Array
from .launch import Kernel, scalar


class TileKernels:
    def __init__(self, kernel: Callable[[str, str], Kernel], tiles: Any) -> None:
        names = "plan", "begin", "residual", "relax", "sample"
        self._launch = {name: kernel("tiles", name).on_threads for name in names}
        self._kernel = kernel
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

    def note_events(self, time: float, level: float, recovery: float, rows: Array) -> None:
        tiles = self._tiles
        slots = TILE * self._count
        scalars = float(tiles.tick), scalar(time), float(level), float(recovery)
        self._note_events.on_threads(slots, slots, tiles.due, tiles.slots, tiles.clocks.elapsed, *scalars, rows)

    @cached_property
    def _note_events(self) -> Kernel:
        return self._kernel("events", "note_events_of_tiles")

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
