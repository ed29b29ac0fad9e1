"""The thickened front in a run: rows on the slots of a tiling, and the kernels that renew them before each step."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from gpu_bddc.ionic.expression import Expr
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.program import Program, instructions_for
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.fronts import CARRIED_ROWS, FRONT_ROWS, SUMS, Stencil
from gpu_bddc.linalg.indexing import offsets, ranges
from gpu_bddc.linalg.space import Space
from gpu_bddc.linalg.tiles import SLOT_ROWS
from gpu_bddc.physics.stepper import Forcing

from ..multirate.tiling import Tiling
from . import rules
from .deficits import deficits
from .thickening import Thickening

ROWS = (*SLOT_ROWS, *FRONT_ROWS)

# A longer or a weaker current counts as a part of the cell's own, and fronts are thickened within it.
_LONGEST_PULSE = 10.0  # ms
_WEAK = 3.0  # mV/ms


@cache
def _program(outputs: Callable[[], dict[str, Expr]], own_rows: tuple[str, ...]) -> Program:
    found = outputs()
    program = Program(instructions_for(found, list(found.values()), [*ROWS, *own_rows]))
    return replace(program, slot_rows=len(ROWS))


class ThickenedFront:
    """`slots` has the ROWS. Between `store` and `load`, its state is the membrane's `front`. Collective."""

    def __init__(self, thickening: Thickening, membrane: Membrane, tiling: Tiling, slots: Array) -> None:
        self._membrane = membrane
        self._executor = executor = membrane.space.executor
        self._sites = sites = tiling.site_of_slot
        self._site_of_slot = executor.adopt(sites)
        self._slot_of_site = executor.adopt(tiling.slot_of_site)
        self._slots = slots
        self.rows = {name: row[: len(sites)] for name, row in zip(ROWS, slots)}

        # A site without a wave is held, as by a stimulus that never ends.
        waves = thickening.waves
        self._has_no_wave = waves.height == 0
        self._foot_time = thickening.largest * waves.foot_time
        height = np.where(self._has_no_wave, 1.0, waves.height)
        of_sensing = np.array([thickening.largest, waves.foot_time, waves.rest, height, self._has_no_wave])
        self._of_sensing = executor.array(of_sensing[:, sites])

        self._of_steering = executor.zeros(len(rules.OF_STEERING), len(sites))
        root, shape = (each[:, *np.triu_indices(3)].T for each in (thickening.metric.root, thickening.metric.shape))
        stencil, walls = _stencil_and_walls(thickening, tiling)
        self._stencil = Stencil(*map(executor.adopt, stencil))
        constants = [
            *walls.T,
            waves.foot_time,
            thickening.least / thickening.largest,
            *root,
            *shape,
            *deficits(thickening).T,
        ]
        for row, values in zip(self._of_steering[len(SUMS) :], constants):
            row[:] = executor.array(values[sites])
        self._sums = self._of_steering[: len(SUMS)].reshape(-1)
        self._space_of_sums = _repeated(tiling.slots, len(SUMS))
        self._is_rising = executor.indices(np.zeros(tiling.tiles.size))

        self._unused = executor.zeros(1)
        self._sense = executor.kernels.compile_tile_program(_program(rules.sensed, tuple(rules.OF_SENSING)))
        self._steer = executor.kernels.compile_tile_program(_program(rules.steered, tuple(rules.OF_STEERING)))
        self._holding: tuple[object, bool] = None, False

    def prepare(self, age: float, due: Array) -> None:
        """For the tiles that are due, whose lines and steps are in the rows."""
        unused = self._unused
        self._sense(self._of_sensing, unused, unused, 0.0, age, self._slots, due, 0)
        self._executor.kernels.differentiate_front(self._stencil, self._slots, due, age, self._sums, self._is_rising)
        self._space_of_sums.halo_sum(self._sums)
        self._steer(self._of_steering, unused, unused, 0.0, age, self._slots, self._is_rising, 0)

    def notice(self, forcing: Forcing) -> None:
        """Under an electrode the tissue is the real one, so that it has about the real threshold. Then F grows."""
        executor = self._executor
        if (holding := (forcing.clamp, forcing.is_extracellular)) != self._holding:
            self._holding = holding
            is_held = self._has_no_wave | forcing.is_extracellular
            if forcing.clamp:
                is_held[forcing.clamp.held] = True
            self._of_sensing[rules.OF_SENSING.index("held")] = executor.array(is_held[self._sites], float)

        if forcing.changed_sites is not None:
            stimulus = self._membrane.space.zeros()
            self._membrane.read("stimulus", stimulus)
            slots = np.flatnonzero(np.isin(self._sites, forcing.changed_sites))
            sites, indices = self._sites[slots], executor.indices(slots)
            is_strong = np.abs(executor.to_host(stimulus)[sites]) > _WEAK * self._membrane.millivolt
            released = np.minimum(executor.to_host(self.rows["calm"])[slots], rules.GROWTH)
            calm = np.where(is_strong, rules.GROWTH + _LONGEST_PULSE / self._foot_time[sites], released)
            executor.kernels.scatter(executor.array(calm), indices, self.rows["calm"])

    def load(self) -> None:
        self._slots[len(SLOT_ROWS) :] = 0.0
        self.rows["inertia"].fill(1.0)
        for name, values in zip(CARRIED_ROWS, self._membrane.front):
            self.to_slots(values, name)

    def store(self) -> None:
        for name, values in zip(CARRIED_ROWS, self._membrane.front):
            self.to_sites(name, values)

    def to_slots(self, values: Array, row: str) -> None:
        self._executor.kernels.gather(values, self._site_of_slot, self.rows[row])

    def to_sites(self, row: str, values: Array) -> None:
        self._executor.kernels.gather(self.rows[row], self._slot_of_site, values)


def _stencil_and_walls(thickening: Thickening, tiling: Tiling) -> tuple[Stencil, np.ndarray]:
    """On the host. Both come from the gradient's matrices, which are too large to keep."""
    gradient = thickening.metric.gradient()
    walls = thickening.walls(gradient)
    starts, columns = gradient[0].indptr, gradient[0].indices
    lengths = np.diff(starts)[tiling.site_of_slot]
    entries = ranges(starts[tiling.site_of_slot], lengths)
    weights = np.empty((len(entries), len(gradient)), np.float32)
    for axis in reversed(range(len(gradient))):
        weights[:, axis] = gradient.pop().data.astype(np.float32)[entries]
    return Stencil(offsets(lengths), tiling.slot_of_site[columns[entries]], weights), walls


def _repeated(space: Space, times: int) -> Space:
    """For that many of its vectors, one after the other."""
    ids = (times * space.ids + np.arange(times)[:, None]).ravel()
    shared = {
        rank: (indices[:, None] + space.size * np.arange(times)).ravel() for rank, indices in space.shared.items()
    }
    return Space(space.executor, space.comm, ids, shared)
