"""Cells and diffusion, tile by tile. gpu_bddc.linalg.tiles has the formulas."""

from collections.abc import Callable, Hashable
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.tile_cells import TileCells
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.crossings import COUNT, Detector
from gpu_bddc.linalg.fronts import CLOCK_ROWS
from gpu_bddc.linalg.indexing import padded_length, round_up_divide
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.linalg.tiles import SLOT_ROWS, TILE, Clocks, Sweeps, TileMatrix, Tiles
from gpu_bddc.physics.stepper import Clamp
from gpu_bddc.physics.stopwatch import Stopwatch

from ..thickening.front import ROWS, ThickenedFront
from ..thickening.thickening import Thickening
from .held_slots import HeldSlots
from .matrices import Matrices, Packed, pack
from .sweeps import counts_and_horizons
from .tiling import Tiling

_NEIGHBOUR_TICKS = 4  # between two looks at the neighbours, in which a front moves by far less than a tile
_MOST_NEIGHBOUR_GAIN = 2 * TILE  # which gives a neighbour in a cable the weight 1
_SHARE_OF_NEIGHBOURS = 0.3  # in the stiffness of a tile, as in a solid
_VOLTAGE_SCALE = 20.0  # mV, over which a cell's rates change by a large factor
_NEGLIGIBLE = 2e-3  # of the accuracy: at rest and on the plateau this spares most sweeps, and moves no front
_SWEEPS_ACROSS_A_TILE = 4  # each goes one element further, and those of a step go as far as its diffusion
_FEW_SWEEPS = 24  # more reach across several tiles, so a residual may still come to a tile that has none
_LONGEST_AGE = 5.0  # ms. Over longer times the differences of the integrals would lose their digits in float32.
_STEPS_TO_PAY_BACK = 4  # each leaves a fraction of what is owed


class MacroStep(NamedTuple):
    """The ticks from `first` to `end`, during which the stimuli stay as they are. All steps must end at `until`."""

    first: int
    end: int
    until: float
    stimulated: bool


def _level_of(ticks: int) -> int:
    return (ticks - 1).bit_length()


def _directly(_: Hashable, work: Callable[..., None], *arguments: float) -> None:
    work(*arguments)


class TiledTissue:
    """Moves v and the states by M dv/dt = M (stimulus - I_ion) - A v - lumped mass source. Collective.

    Between `start` and `synchronise`, the membrane's v is current after each macro step, and its states are not at all.
    """

    def __init__(
        self,
        membrane: Membrane,
        matrices: Matrices,
        table: TimeTable,
        watch: Stopwatch,
        has_source: bool = False,
        thickening: Thickening | None = None,
        is_driven: bool = False,
    ) -> None:
        """The matrices are on the membrane's sites, and the accuracy is the membrane's.

        If it `is_driven`, a `driver(time, age, slots, due)` sets the CLOCK_ROWS before the cells step.
        """
        self._membrane = membrane
        self._executor = membrane.space.executor
        self._comm = membrane.space.comm
        self._watch = watch
        self._tick_length = table.step
        most = table.with_accuracy(membrane.accuracy).most_ticks
        self.longest = next(ticks for ticks in range(most, 0, -1) if table.most_ticks % ticks == 0)
        self._ticks_to_rebase = self.longest * max(int(_LONGEST_AGE / (self.longest * table.step)), 1)

        self.tiling = Tiling(membrane)
        self._site_of_slot = self._executor.adopt(self.tiling.site_of_slot)
        self._slot_of_site = self._executor.adopt(self.tiling.slot_of_site)
        self._has_clocks = bool(thickening) or is_driven
        self.driver: Callable[[float, float, Array, Array], None] | None = None
        self.cells = TileCells(
            membrane, self.tiling.site_of_slot, self.tiling.first_tiles, table.step, self._has_clocks
        )
        self.control = self.cells.control
        packed = pack(matrices, self.tiling)
        self.lumped_mass = packed.lumped_mass
        self._coupling = packed.coupling

        self.tiles = self._new_tiles(packed, table, has_source, thickening)
        self.front = ThickenedFront(thickening, membrane, self.tiling, self.tiles.slots) if thickening else None
        self._kernels = self._executor.kernels.tile_kernels(self.tiles)
        self._rows = {name: self.tiles.slots[k][: self.tiling.slots.size] for k, name in enumerate(SLOT_ROWS)}
        self._set_up_neighbours()

        counts = self._executor.to_host(self.tiles.sweeps.counts).max(axis=1, initial=1)
        self.sweeps = self._comm.max_array(counts).tolist()

        # Asking which tiles are due spares kernels and halos, but a lone GPU would have to wait for the answer.
        self._asks = self._executor.kernels.on_host or self._comm.size > 1
        self._neighbours_are_stale = True
        self._origin = 0  # the tick from which the age counts
        self.is_running = False  # from `start` to `synchronise`
        self._to_wake: Array | None = None
        self._clamp: Clamp | None = None
        self._held: HeldSlots | None = None

    def _new_tiles(self, packed: Packed, table: TimeTable, has_source: bool, thickening: Thickening | None) -> Tiles:
        membrane = self._membrane
        executor = self._executor
        discretisation = table.discretisation
        tiling = self.tiling
        count = tiling.tiles.size
        size = tiling.slots.size

        factor = thickening.largest[tiling.site_of_slot] if thickening else 1.0
        stiffest = (factor * packed.stiff).reshape(count, TILE).max(axis=1)
        steps = table.step * np.minimum(2.0 ** np.arange(_level_of(self.longest) + 1), self.longest)
        counts, horizons = counts_and_horizons(stiffest, discretisation.least_mass, steps)

        slots = executor.zeros(
            len(ROWS if thickening else SLOT_ROWS + CLOCK_ROWS * self._has_clocks), padded_length(size)
        )
        return Tiles(
            tick=table.step,
            accuracy=membrane.accuracy * membrane.millivolt,
            voltage_scale=_VOLTAGE_SCALE * membrane.millivolt,
            least_mass=discretisation.least_mass,
            negligible=_NEGLIGIBLE * membrane.accuracy * membrane.millivolt,
            few_sweeps=_FEW_SWEEPS,
            slots=slots,
            due=executor.indices(np.zeros(count)),
            charge=executor.zeros(size),
            owed=executor.zeros(size),
            source=executor.zeros(2, size * has_source),
            clocks=Clocks(*(executor.zeros(count) for _ in Clocks._fields)),
            matrix=TileMatrix(*map(executor.adopt, packed.matrix)),
            sweeps=Sweeps(
                inertia=slots[ROWS.index("inertia")][:size] if thickening else executor.zeros(0),
                stiff=executor.array(packed.stiff, np.float32),
                stiffest=executor.array(stiffest),
                counts=executor.indices(counts),
                horizons=executor.array(horizons),
                wanted=executor.indices(np.zeros(count)),
                gains=executor.zeros(2, count),
                product=executor.zeros(size),
                residual=executor.xp.zeros(size, np.float32),
                direction=executor.xp.zeros(size, np.float32),
                change=executor.xp.zeros(size, np.float32),
            ),
        )

    def _set_up_neighbours(self) -> None:
        """Where diffusion crosses many elements in a tick, neighbours count for more, and are looked at more often.

        So they do in a cable, where they touch little of a tile, if a long step lets diffusion reach into it.
        """
        rates = self._tick_length * self._executor.to_host(self.tiles.sweeps.stiffest)
        shares = self.tiling.tiles.reduce(self._coupling.sum(axis=1)).clip(min=np.finfo(np.float32).eps)
        of_long_steps = np.minimum(self.longest * rates, _SHARE_OF_NEIGHBOURS / shares)
        gain = np.clip(np.maximum(rates, of_long_steps), 1, _MOST_NEIGHBOUR_GAIN)
        weights = sp.diags_array(gain) @ self._coupling
        self._neighbours = Csr(self.tiling.tiles, sp.csr_array(weights))
        is_fine = self._comm.any((rates > _MOST_NEIGHBOUR_GAIN).any())
        self._neighbour_ticks = 1 if is_fine else _NEIGHBOUR_TICKS

    def start(self, tick: int, detectors: list[Detector]) -> None:
        """From the membrane's v and states, with no memory of earlier steps. There is at least one detector."""
        self.is_running = True
        self.hold(None, self._origin)
        self._as_graph = self._executor.kernels.graph_cache()
        self._detectors_of_sites = detectors
        self._detectors = [each._replace(rows=self._rows_on_slots(each.rows)) for each in detectors]

        self._neighbours_are_stale = True
        self._was_woken = np.zeros(self.tiling.tiles.size, bool)
        self._origin = tick
        self._idle_until = tick
        self._was_stimulated = True  # in the tick before, which the steps that end now have covered
        for array in (self.tiles.slots, self.tiles.charge, self.tiles.owed, self.tiles.sweeps.direction):
            array.fill(0.0)
        self.on_slots(self._membrane.v, self._rows["base"])
        if self.front:
            self.front.load()
        self.tiles.due.fill(0)
        clocks = self.tiles.clocks
        for row in (clocks.step, clocks.indicator, clocks.neighbour_indicator):
            row.fill(0.0)
        clocks.limit.fill(1.0)
        clocks.count.fill(0.0)
        clocks.begun.fill(tick)
        clocks.failed.fill(inf)

    def on_slots(self, of_sites: Array, of_slots: Array) -> None:
        self._executor.kernels.gather(of_sites, self._site_of_slot, of_slots)

    def _rows_on_slots(self, of_sites: Array) -> Array:
        of_slots = self._executor.zeros(len(of_sites), self.tiling.slots.size)
        for number in range(len(of_sites)):
            self.on_slots(of_sites[number], of_slots[number])
        return of_slots

    def _rows_to_sites(self, of_slots: Array, of_sites: Array) -> None:
        for number in range(len(of_slots)):
            self._executor.kernels.gather(of_slots[number], self._slot_of_site, of_sites[number])

    def collect_crossings(self) -> None:
        """Move the lists into the sites' detectors."""
        for own, of_sites in zip(self._detectors, self._detectors_of_sites):
            if own.lists:
                self._rows_to_sites(own.rows[COUNT:], of_sites.rows[COUNT:])
                own.rows[COUNT].fill(0.0)

    def rows_of_maps(self, tick: int) -> Array:
        """A copy of the first detector's rows on the sites, with each tile's step taken as far as this tick."""
        clocks = self.tiles.clocks
        clocks.elapsed[:] = tick - clocks.begun  # like `due`, it is planned anew before a tile steps
        self.tiles.due.fill(1)
        detector = self._detectors[0]._replace(rows=self._detectors[0].rows[:COUNT].copy())
        self._kernels.track(tick * self._tick_length, self._age(tick), *detector.arguments(1.0, self._was_stimulated))

        of_sites = self._executor.zeros(COUNT, self._membrane.space.size)
        self._rows_to_sites(detector.rows, of_sites)
        return of_sites

    def has_states_after(self, tick: int) -> bool:
        """Whether any of this rank's tiles is still in the first half of its step."""
        return bool((self.tiles.clocks.begun + self.tiles.clocks.step / 2 > tick).any())

    def lines_and_lags(self, sites: Array, time: float) -> tuple[Array, Array, Array]:
        slots = self._slot_of_site.take(sites)
        clocks = self.tiles.clocks
        lag = (round(time / self._tick_length) - clocks.begun - clocks.step / 2) * self._tick_length
        slope = self._rows["slope"].take(slots)
        v = self._rows["base"].take(slots) + slope * (time - self._origin * self._tick_length)
        return v, slope, lag.take(slots // TILE)

    def delays(self, sites: Array) -> Array | None:
        return self.tiles.slots[ROWS.index("delay")].take(self._slot_of_site.take(sites)) if self._has_clocks else None

    def update_states(self) -> None:
        """They are the membrane's own."""

    def wake(self, sites: np.ndarray) -> None:
        """The tiles of these sites (n,) step at the next tick, and all that diffusion reaches from them in it.

        So do those that were woken before. A step that is cut short leaves a defect, and if neighbours took turns at
        that, they would pump up each other's noise to the size of the accuracy.
        """
        self._was_woken |= self._tiles_around(np.append(sites, self._clamp.held) if self._clamp else sites)
        self._to_wake = self._executor.indices(np.flatnonzero(self._was_woken))

    def _tiles_around(self, sites: np.ndarray) -> np.ndarray:
        """A mask (tiles,)."""
        is_reached = np.zeros(self.tiling.tiles.size, bool)
        is_reached[self.tiling.slot_of_site[sites] // TILE] = True
        for _ in range(round_up_divide(self.sweeps[0], _SWEEPS_ACROSS_A_TILE)):
            is_reached |= self.tiling.tiles.reduce(self._coupling @ is_reached) > 0
        return is_reached

    def hold(self, clamp: Clamp | None, tick: int) -> None:
        """From this tick on. The tiles around a clamp step at every tick."""
        if clamp is self._clamp:
            return
        if self._held:
            self._rebase(tick)
            self._held.let_go()
        self._clamp = clamp
        self._held = None
        if clamp:
            of_slots = Clamp(self._executor, clamp.v[self.tiling.site_of_slot])
            self._held = HeldSlots(self._executor, self.tiles, of_slots)
            self._clamped_tiles = self._executor.indices(np.flatnonzero(self._tiles_around(clamp.held)))

    @property
    def idle_until(self) -> int:
        """No tile is known to step before this tick."""
        return self._idle_until if self._to_wake is None and not self._clamp else 0

    def wake_all(self) -> None:
        self._to_wake = self._executor.indices(np.arange(self.tiling.tiles.size))

    def advance(self, macro_step: MacroStep, ticks: range, between: Callable[[int], None]) -> None:
        """Over these of its ticks. The source is that of its first. Ends with the membrane's v up to date."""
        for tick in ticks:
            if tick > macro_step.first:
                between(tick)
            if self._clamp and self._to_wake is None:
                self._to_wake = self._clamped_tiles
            if tick >= self._idle_until or self._to_wake is not None:
                self._step_due_tiles(tick, macro_step)
            self._was_stimulated = macro_step.stimulated
        self._kernels.sample(self._slot_of_site, self._age(ticks.stop), self._membrane.v)

    def deliver_source(self, macro_step: MacroStep) -> None:
        """At its end: owed -= the integral of the source over it."""
        span = (macro_step.end - macro_step.first) * self._tick_length
        for row, weight in zip(self.tiles.source, (span, span**2 / 2)):
            self._executor.kernels.axpby(-weight, row, 1.0, self.tiles.owed)

    def _age(self, tick: int) -> float:
        return (tick - self._origin) * self._tick_length

    def _step_due_tiles(self, tick: int, macro_step: MacroStep) -> None:
        if tick % self._ticks_to_rebase == 0:
            self._rebase(tick)

        level = self._highest_level(tick, macro_step.until - tick)

        ticks = tick, tick - self._origin, tick - macro_step.first, macro_step.end - macro_step.first
        times = [self._tick_length * each for each in ticks]
        as_graph = _directly if self._held else self._as_graph  # a clamp's arrays come and go
        with self._watch("tiles and maps"):
            looks_around = self._wake_or_look_around(tick)
            if not self._asks:
                choices = looks_around, level, self._was_stimulated
                as_graph(choices, partial(self._plan_and_step, *choices), tick, *times)
                self._neighbours_are_stale = True
                return

            self._as_graph(("plan", looks_around, level), partial(self._plan, looks_around, level), tick)
            if sweeps := self._sweeps_due():
                work = sweeps, self._was_stimulated
                as_graph(work, partial(self._step, *work), *times)
                self._neighbours_are_stale = True
            self._idle_until = tick + 1 if self._neighbours_are_stale else self._next_due(tick)

    def _highest_level(self, tick: int, room: float) -> int:
        """So that neighbours step together, the longest steps start at their multiples. Within those, a step of 2^k
        ticks starts at a multiple of 2^k.
        """
        done = tick % self.longest
        if not done and room >= self.longest:
            return _level_of(self.longest)
        return int(min(done & -done or inf, self.longest - done, room)).bit_length() - 1

    def _rebase(self, tick: int) -> None:
        with self._watch("diffusion"):
            self._kernels.balance(self._age(tick))
            self.tiling.slots.halo_sum(self.tiles.sweeps.product)
            self._kernels.rebase(self._age(tick))
        self._origin = tick

    def _plan_and_step(self, looks_around: bool, level: int, stimulated: bool, tick: int, *times: float) -> None:
        self._plan(looks_around, level, tick)
        self._step(self.sweeps[level], stimulated, *times)

    def _plan(self, looks_around: bool, level: int, tick: int) -> None:
        if looks_around:
            self._look_around()
        self._kernels.plan(tick, min(1 << level, self.longest))

    def _step(self, sweeps: int, stimulated: bool, time: float, age: float, *of_source: float) -> None:
        self._begin(time, age, stimulated)
        if self.front:
            with self._watch("thickened front"):
                self.front.prepare(age, self.tiles.due)
        with self._watch("membrane"):
            if self.driver:
                self.driver(time, age, self.tiles.slots, self.tiles.due)
            self.cells.run(time, age, self.tiles.slots, self.tiles.due)
        if self._held:
            self._held.level(age)
        self._diffuse(sweeps, age, *of_source)

    def _diffuse(self, sweeps: int, age: float, *of_source: float) -> None:
        with self._watch("diffusion"):
            slots = self.tiling.slots
            halo_sum = partial(slots.halo_sum, self.tiles.sweeps.product) if slots.shared else None
            self._kernels.sweep(sweeps, halo_sum, age, *of_source)
        self._kernels.finish(age)

    def _next_due(self, tick: int) -> int:
        """Until then no error indicator changes, and so no limit does."""
        clocks = self.tiles.clocks
        due = self._executor.xp.minimum(clocks.begun + clocks.step, (tick // clocks.limit + 1) * clocks.limit)
        first = float(due.min()) if len(due) else inf
        return int(-self._comm.max_array(np.array([-first]))[0])

    def _sweeps_due(self) -> int:
        most = self._executor.to_host(self.tiles.due.max()) if len(self.tiles.due) else 0
        return int(self._comm.max_array(np.array([most], np.int32))[0])

    def _look_around(self) -> None:
        self._neighbours.apply(self.tiles.clocks.indicator, self.tiles.clocks.neighbour_indicator)

    def _wake_or_look_around(self, tick: int) -> bool:
        """Wakes tiles, and says whether a look at the neighbours is still to be taken."""
        is_time = tick % self._neighbour_ticks == 0 and self._neighbours_are_stale
        if self._to_wake is None:
            self._neighbours_are_stale &= not is_time
            return is_time

        if is_time:
            self._look_around()
        loudest = self._executor.array(np.full(len(self._to_wake), inf))
        self._executor.kernels.scatter(loudest, self._to_wake, self.tiles.clocks.neighbour_indicator)
        self._neighbours_are_stale = True
        self._to_wake = None
        return False

    def _begin(self, time: float, age: float, stimulated: bool) -> None:
        first, *others = self._detectors
        for detector in others:
            self._kernels.track(time, age, *detector.arguments(1.0, stimulated))
        self._kernels.begin(time, age, *first.arguments(1.0, stimulated))

    def sampler(self, sites: np.ndarray) -> Callable[[float, Array], None]:
        """sample(time, out) gives v at these sites (n,)."""
        slots = self._executor.indices(self.tiling.slot_of_site[sites])
        return lambda time, out: self._kernels.sample(slots, time - self._origin * self._tick_length, out)

    def synchronise(self, tick: int) -> None:
        """Bring the detectors up to the tick, and the states that lag behind it."""
        time = tick * self._tick_length
        self._kernels.plan(tick, 0)
        self._begin(time, self._age(tick), self._was_stimulated)
        if self.front:
            self.front.prepare(self._age(tick), self.tiles.due)
            self.front.store()
        self.cells.run(time, self._age(tick), self.tiles.slots, self.tiles.due)
        for own, of_sites in zip(self._detectors, self._detectors_of_sites):
            self._rows_to_sites(own.rows, of_sites.rows)
        clamp = self._clamp
        self.hold(None, tick)
        self._pay_back(tick)
        if clamp:
            clamp.apply(self._membrane.v)
        self.is_running = False

    def _pay_back(self, tick: int) -> None:
        """Add the defect's charge to v, since `start` forgets it. It first diffuses alone, which makes it smooth."""
        tiles = self.tiles
        self._rebase(tick)
        for array in (tiles.slots[: len(SLOT_ROWS)], tiles.source, tiles.clocks.neighbour_indicator):
            array.fill(0.0)

        step = self.longest * self._tick_length
        for number in range(_STEPS_TO_PAY_BACK):
            tiles.clocks.limit.fill(self.longest)
            tiles.clocks.indicator.fill(0.0)
            self._kernels.plan(tick + number * self.longest, self.longest)
            self._diffuse(self.sweeps[-1], number * step, 0.0, 0.0)

        paid = self._membrane.space.zeros()
        self._kernels.sample(self._slot_of_site, _STEPS_TO_PAY_BACK * step, paid)
        self._executor.kernels.axpby(1.0, paid, 1.0, self._membrane.v)

    def fault(self) -> tuple[int, str] | None:
        """The tick and the place at which a cell first blew up. Diffusion has spread its NaN since."""
        failed = self._executor.to_host(self.tiles.clocks.failed)
        found = None
        if failed.min(initial=inf) < inf:
            tile = int(failed.argmin())
            point = ", ".join(f"{x:.4g}" for x in self._membrane.points[self.tiling.site_of_slot[TILE * tile]])
            cells = self.cells.population_of(tile)
            place = f"a cell of {cells.model.name} became NaN or unbounded near ({point}) cm"
            found = int(failed[tile]), place
        return self._comm.combine(found, lambda *both: min(filter(None, both), default=None))

    def mean_steps(self) -> float:
        """Of the tiles, since `start` and before `synchronise`."""
        tiles = self.tiling.tiles
        counts = self._executor.to_host(self.tiles.clocks.count)
        return tiles.comm.sum(float(counts[tiles.owned].sum())) / tiles.global_size

    @property
    def description(self) -> str:
        return f"Chebyshev sweeps ({self.sweeps[0]} for a tick, {self.sweeps[-1]} for {self.longest})"
