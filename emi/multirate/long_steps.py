"""The cells' part of a step of several ticks, in two kinds: the plain scheme's at every tick, or one long step."""

import numpy as np

from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.tile_cells import TileCells
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import offsets, round_up_divide
from gpu_bddc.linalg.tiles import SLOT_ROWS, TILE

_UNWATCHED_TICKS = 3

Rows = dict[str, Array]
"""Those of diffusion.py, at the sites. A step reads what the last one has left, and sets `ionic`."""


def take_ticks(membrane: Membrane, rows: Rows, first: int, most: int, tick: float, leeway: float) -> int:
    """Between the ticks, the diffusion rate follows its trend. Gives how many it has taken. Collective.

    It ends early once v is more than the `leeway` off its last line, as when an upstroke begins without a foot.
    """
    executor = membrane.space.executor
    kernels = executor.kernels
    moved, line, distance = rows["ionic"], rows["change"], executor.zeros(1)
    membrane.react(tick, first * tick, moved)
    ticks = 1
    while ticks < most:
        if ticks >= _UNWATCHED_TICKS:
            executor.copy(membrane.v, line)
            kernels.axpby(ticks * tick, rows["slope"], 1.0, line)
            kernels.axpby(-tick, rows["rate"], 1.0, line)  # which the last tick still lacks
            kernels.max_distance(moved, line, distance)
            if membrane.space.comm.any(executor.to_host(distance)[0] > leeway):
                break
        kernels.axpby(tick, rows["rate"], 1.0, moved)
        kernels.axpby(ticks * tick**2, rows["trend"], 1.0, moved)
        membrane.write("v", moved)
        membrane.run("explicit", tick, (first + ticks) * tick)
        membrane.read("v", moved)
        ticks += 1

    # ionic = moved - v - what diffusion has added
    kernels.axpby(-1.0, membrane.v, 1.0, moved)
    if ticks > 1:
        kernels.axpby(-(ticks - 1) * tick, rows["rate"], 1.0, moved)
        kernels.axpby(-(ticks - 1) * ticks / 2 * tick**2, rows["trend"], 1.0, moved)
    return ticks


class LongSteps:
    """The tiles' kernel, which is of second order and controls the states' error. It leaves them half a step behind.

    `lag` (sites,) is by how many ms. The membrane's cells are filled up to whole tiles.
    """

    def __init__(self, membrane: Membrane, tick: float) -> None:
        self._membrane = membrane
        self._executor = executor = membrane.space.executor

        counts = np.array([round_up_divide(len(sites), TILE) for sites in membrane.sites])
        site_of_slot = np.concatenate([np.resize(sites, TILE * n) for sites, n in zip(membrane.sites, counts)])
        self._cells = TileCells(membrane, site_of_slot, offsets(counts), tick)
        self.control = self._cells.control
        self._site_of_slot = executor.indices(site_of_slot)
        self._slot_of_site = executor.indices(np.unique(site_of_slot, return_index=True)[1])

        self._slots = executor.zeros(len(SLOT_ROWS), len(site_of_slot))
        self._rows = dict(zip(SLOT_ROWS, self._slots))
        self._due = executor.indices(np.ones(counts.sum()))
        self.lag, self._steps = executor.zeros(2, membrane.space.size)
        self._largest = executor.zeros(1)
        self.lags = False

    def restart(self) -> None:
        self.lag.fill(0.0)
        self.lags = False

    def take(self, rows: Rows, time: float, step: float, takes_part: Array | None = None) -> None:
        """The sites where `takes_part` (sites,) is 0, and not 1, only catch up with the time."""
        kernels = self._executor.kernels
        if takes_part is None:
            self._steps.fill(step)
        else:
            kernels.axpby(step, takes_part, 0.0, self._steps)
        self._run(rows, time)

        # ionic = step (slope - diffusion rate)
        kernels.gather(self._rows["slope"], self._slot_of_site, rows["ionic"])
        kernels.axpby(-step, rows["mean"], step, rows["ionic"])
        self.lags = True

    def catch_up(self, rows: Rows, time: float) -> None:
        if self.lags:
            self._steps.fill(0.0)
            self._run(rows, time)
            self.lags = False

    def states_indicator(self) -> float:
        """The largest error indicator of this rank's states in their last step."""
        if not self.lags:
            return 0.0
        zeros = self._rows["time left"]
        self._executor.kernels.max_distance(self._rows["state indicator"], zeros, self._largest)
        return float(self._executor.to_host(self._largest)[0])

    def _run(self, rows: Rows, time: float) -> None:
        kernels = self._executor.kernels
        slots = self._rows
        given = {"base": self._membrane.v, "slope": rows["slope"], "diffusion rate": rows["mean"]}
        for name, values in (given | {"tile step": self._steps, "v": self.lag}).items():
            kernels.gather(values, self._site_of_slot, slots[name])

        # The states go lag + step / 2, at the v of the middle of that way: base + slope (step / 2 - lag) / 2.
        kernels.axpby(0.5, slots["tile step"], 0.0, slots["time left"])
        kernels.axpby(1.0, slots["v"], 1.0, slots["time left"])
        self._executor.copy(slots["time left"], slots["substep"])
        kernels.axpby(0.25, slots["tile step"], -0.5, slots["v"])
        kernels.multiply(slots["slope"], slots["v"], slots["v"])
        kernels.axpby(1.0, slots["base"], 1.0, slots["v"])
        slots["state indicator"].fill(0.0)

        self._cells.run(time, 0.0, self._slots, self._due)
        kernels.axpby(0.5, self._steps, 0.0, self.lag)
