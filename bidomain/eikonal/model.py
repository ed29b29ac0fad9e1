"""The model `eikonal`: activation times, and a v that has a given shape from then on. All is collective."""

import logging
from functools import cached_property
from math import ceil, inf

import numpy as np

from gpu_bddc.case.eikonal import NO_CELLS
from gpu_bddc.case.schema import Case, TimeTable
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.memory import require_memory
from gpu_bddc.physics.cells import Cells
from gpu_bddc.physics.eikonal import Sources
from gpu_bddc.physics.family import Family
from gpu_bddc.physics.model import site_values
from gpu_bddc.physics.stopwatch import Stopwatch

from ..demands import Demands
from ..geometry import material_of_sites
from ..multirate.trials import TileTrials
from ..muscle import Muscle
from .action_potential import ActionPotential, usual_points
from .cells import STEP, LoneCells
from .fronts import Fronts, Lost, warn_of_lost

log = logging.getLogger("gpu_bddc")

_MOST_PULSES = 10_000
_LONGEST_BEAT = 2e4  # ms, which the ECG samples finely


class EikonalTissue(Muscle):
    """An EikonalModel. Its cells, if it has any, give only what the case leaves out."""

    def __init__(
        self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, demands: Demands, family: Family
    ) -> None:
        time = TimeTable.model_construct(step=STEP, end=case.time.end)
        super().__init__(case.model_copy(update={"time": time}), executor, comm, watch, demands, family)
        self._material = material_of_sites(case, self.domain, self.sites, self.materials)
        if case.drug or any(kind.parameters or kind.scale or kind.initial for kind in self.materials.kinds):
            _ = self.cells  # which refuse a misspelt key, since that arrives as a parameter
        self.fronts = Fronts(self, lambda: self.cells.foot_times)
        self._weights: tuple[list[bool], np.ndarray] | None = None

    @cached_property
    def cells(self) -> LoneCells:
        with self.watch("cell models"):
            membrane = Cells(self, self.materials.kinds_in, self._material, TileTrials(None)).membrane
        return LoneCells(membrane, self._material, len(self.materials.kinds))

    @cached_property
    def _of_cells(self) -> np.ndarray | None:
        """Their action potential."""
        has_cells = any(kind.ionic_model != NO_CELLS and not kind.bath for kind in self.materials.kinds)
        points = self.cells.action_potential() if has_cells else None
        if has_cells and points is None:
            log.warning("none of the cells fires and recovers, so the action potential has the usual shape")
        return points

    def action_potentials(self, case: Case) -> tuple[ActionPotential, np.ndarray]:
        """Their shape, and their APD90s (sites,)."""
        points = case.eikonal.action_potential or self._of_cells
        shape = ActionPotential(usual_points() if points is None else np.array(points))
        kinds = self.materials.kinds_in(case)
        apd = np.full(self.sites.space.size, shape.duration)
        if points is not None and not case.eikonal.action_potential:
            apd = np.where(np.isnan(self.cells.apd), apd, self.cells.apd)

        values_of = site_values(self)
        values_of.prepare(kind.ap_duration for kind in kinds)
        with self.comm.together():
            for number, kind in enumerate(kinds):
                if kind.ap_duration is not None:
                    of_all = np.broadcast_to(values_of.read(kind.ap_duration, "ap_duration"), values_of.count)
                    apd = np.where(self._material == number, of_all[values_of.places], apd)
        shape.require_room(-self.comm.max(-apd.min(initial=inf)))
        return shape, apd

    def weights(self, case: Case) -> np.ndarray:
        """(sites, electrodes), with 0 at other ranks' sites. No current flows in a scar."""
        is_scar = self.fronts.speeds.scars(self.materials.kinds_in(case))
        if not (self._weights and self._weights[0] == is_scar.tolist()):
            self.conduction.is_scar = is_scar
            points, space = list(self.case.output.electrodes.values()), self.sites.space
            with self.comm.together():
                needed = 8.0 * len(points) * space.size * self.comm.node_size
                require_memory(needed, f"an ECG at {len(points)} electrodes", "use fewer", self.comm.node_size)
            weights = np.zeros((space.size, len(points)))
            for number, row in enumerate(self.lead_weights(points)):
                weights[:, number] = row * space.owned
            self._weights = is_scar.tolist(), weights
        return self._weights[1]

    def rhythm(self, case: Case, sources: Sources | None = None) -> "Rhythm":
        return Rhythm(self, case, sources)


class Rhythm:
    """As gpu_bddc.physics.eikonal has it. Tissue is refractory until its APD90 is over."""

    def __init__(self, tissue: EikonalTissue, case: Case, sources: Sources | None) -> None:
        self._tissue = tissue
        self._case = case
        self._lost: Lost = []
        self.beats = []
        for beat in tissue.fronts.beats(
            case, sources, lambda: self._action_potentials[1], self._lost, case.time.end or inf
        ):
            self.beats.append(beat)
            if len(self.beats) > _MOST_PULSES:
                raise InputError(f"that makes more than {_MOST_PULSES:,} beats: give a time.end")

    @cached_property
    def _action_potentials(self) -> tuple[ActionPotential, np.ndarray]:
        return self._tissue.action_potentials(self._case)

    @cached_property
    def end(self) -> float:
        if self._case.time.end:
            return self._case.time.end
        shape, apd = self._action_potentials
        length = shape.length(self._tissue.comm.max(apd.max(initial=0)))
        return float(ceil(max(beat.start + beat.last for beat in self.beats) + length))

    @cached_property
    def apd(self) -> np.ndarray:
        shape, apd = self._action_potentials
        return shape.time_to(self._case.output.repolarisation, apd)

    def v(self, times: np.ndarray, sites: np.ndarray) -> np.ndarray:
        shape, apd = self._action_potentials
        v = np.full((len(times), len(sites)), shape.rest)
        length = shape.length(apd.max(initial=0))
        for beat in self.beats:
            rows = np.flatnonzero((times > beat.start - length) & (times < beat.start + beat.last + length))
            v[rows] += shape.rise(times[rows, None] - beat.start - beat.times[sites], apd[sites])
        return v

    def electrodes(self, times: np.ndarray) -> np.ndarray:
        shape, apd = self._action_potentials
        if (last := max(beat.last for beat in self.beats)) > _LONGEST_BEAT:
            raise InputError(f"a front that takes {last:.3g} ms is too slow for an ECG: speeds are in m/s")
        weights = self._tissue.weights(self._case)
        potentials = np.zeros((weights.shape[1], len(times)))
        summed = None
        with self._tissue.watch("leads"):
            for beat in self.beats:
                if beat.times is not summed:
                    summed = beat.times
                    own_times, sums = shape.sums(weights, beat.times, apd)
                rows = slice(*np.searchsorted(times, beat.start + own_times[[0, -1]]))
                for potential, values in zip(potentials, sums.T):
                    potential[rows] += np.interp(times[rows], beat.start + own_times, values)
        return self._tissue.comm.sum_array(potentials)

    def purkinje(self) -> dict[str, np.ndarray]:
        trees = self._tissue.fronts.trees
        return trees.arrays(np.min([beat.start + beat.tree_times for beat in self.beats], axis=0)) if trees else {}

    def warn(self) -> None:
        warn_of_lost(self._lost)
        space = self._tissue.sites.space
        if not space.comm.any((self.beats[0].times < inf).any()):
            log.warning("nothing is activated: the case needs a [[stimulus]] or a paced [purkinje] that reaches tissue")
        for earlier, later in zip(self.beats, self.beats[1:]):
            is_early = later.activation < earlier.activation + self._action_potentials[1]
            if count := space.comm.sum(int(is_early[space.owned].sum())):
                log.warning(
                    "%d nodes are still refractory when the beat from %g ms comes. An eikonal front is not blocked "
                    "there, and cannot re-enter, and the two action potentials add up: use monodomain",
                    *(count, later.start),
                )
                return
