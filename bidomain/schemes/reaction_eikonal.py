"""Reaction-eikonal: monodomain on tiles, in which each cell is fired when an eikonal front reaches it."""

import logging
from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np

from gpu_bddc.physics.eikonal import Beat
from gpu_bddc.physics.stepper import Forcing, Limits

from ..demands import Demands
from ..eikonal.feet import AFTER, BEFORE, NEVER, Feet
from ..eikonal.fronts import Lost, warn_of_lost
from ..multirate.tiled_tissue import MacroStep
from ..tissue import Tissue
from .multirate import MultirateMonodomain

log = logging.getLogger("gpu_bddc")

_RENEWAL = 4.0  # ms between two looks at the cells' next times
_SURELY_REFRACTORY = 0.5  # of a first beat's APD90. A later pulse starts a beat, and the cells show whether it could.
_USUAL_APD = 200.0  # ms, for a cell that has none


class ReactionEikonal(MultirateMonodomain):
    """The times follow from the case alone, so a run from a checkpoint or a saved state finds them again."""

    demands = Demands(fields=0, bytes_per_node=2800, follows_fronts=True)

    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue)
        assert tissue.fronts
        self._fronts = tissue.fronts
        self._sites = self._tiled.tiling.site_of_slot
        rests = tissue.lone_cells.rests[self._sites]
        self._feet = self._tiled.driver = Feet(tissue.executor, self._tiled.control, tissue.membrane.millivolt, rests)
        self._plan()

    def _plan(self) -> None:
        """For the tissue's case, which a study may replace."""
        tissue = self._tissue

        def refractory() -> np.ndarray:
            return _SURELY_REFRACTORY * np.nan_to_num(tissue.lone_cells.apd, nan=_USUAL_APD)

        self._case = tissue.case
        self._lost: Lost = []
        self._coming = self._fronts.beats(tissue.case, None, refractory, self._lost)
        self._beats = [next(self._coming)]

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"eikonal_scheme": "factored" if self._beats[0].is_factored else "plain"}

    def begin(self, *arguments: Any, **counts: Any) -> None:
        super().begin(*arguments, **counts)
        if self._case is not self._tissue.case:
            self._plan()
        self._has_warned_of_lost = False
        self._feet.has_failed.fill(0.0)
        self._failed = 0
        self._renews_at = 0
        self._loaded: list[float] | None = None

    def _next_macro_step(self, limits: Limits, forcing: Forcing) -> MacroStep:
        if self.tick >= self._renews_at:
            self._renew()
        return super()._next_macro_step(limits, forcing)

    def _renew(self) -> None:
        """Give each cell the first of its times that it has not left behind."""
        ticks = ceil(_RENEWAL / self.tick_length)
        self._renews_at = self.tick + ticks
        longest = self._longest * self.tick_length
        early, late = self.time - AFTER - longest, self.time + BEFORE + ticks * self.tick_length + 2 * longest
        while self._beats[-1].start <= late and (beat := next(self._coming, None)):
            self._beats.append(beat)
        if not self._has_warned_of_lost and any(time <= late for _, time in self._lost):
            self._has_warned_of_lost = True
            warn_of_lost(self._lost)

        beats = [beat for beat in self._beats if beat.start <= late and beat.start + beat.last >= early]
        starts = [beat.start for beat in beats]
        if len(beats) > 1 or starts != self._loaded:
            self._loaded = starts
            times = np.full(self._tissue.sites.space.size, NEVER)
            for beat in beats:
                own = beat.start + beat.times
                np.minimum(times, own, out=times, where=own >= early)
            self._feet.activation[:] = self._tissue.executor.array(times[self._sites])

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        super().advance(limits, forcing, between)
        if self.tick in (limits.pause, limits.until) and not self._failed:
            self._warn_of_refractory_cells()

    def _count_failed(self) -> int:
        space = self._tissue.sites.space
        if not space.comm.any(len(self._sites) and float(self._feet.has_failed.max())):
            return 0
        has_failed = self._tissue.executor.to_host(self._feet.has_failed)[self._tiled.tiling.slot_of_site]
        return space.comm.sum(int(has_failed[space.owned].sum()))

    def _warn_of_refractory_cells(self) -> None:
        self._failed = self._count_failed()
        if self._failed:
            log.warning(
                "by %g ms, %d cells were still refractory when their time came, or did not fire. A reaction-eikonal "
                "front is not blocked there, and cannot re-enter: use time.scheme 'multirate'",
                *(self.time, self._failed),
            )

    def _begun(self) -> list[Beat]:
        return [beat for beat in self._beats if beat.start <= self.time]

    def has_fronts_to_come(self) -> bool:
        return any(beat.start + beat.last > self.time for beat in self._begun())

    def purkinje(self) -> dict[str, np.ndarray]:
        if not (trees := self._fronts.trees):
            return {}
        times = np.min([beat.start + beat.tree_times for beat in self._beats], axis=0)
        return trees.arrays(np.where(times <= self.time, times, np.inf))

    def savings(self, ticks: int) -> dict[str, Any]:
        return super().savings(ticks) | {"refractory_cells": self._count_failed()}
