"""The set-up's trials of `multirate` in tissue: single cells, and a front in a short cable, on the run's own tiles."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.ionic import fronts
from gpu_bddc.ionic.single_cell import Pulse, pieces_of
from gpu_bddc.ionic.trial import Finding, Reference
from gpu_bddc.linalg.crossings import Detector, rows_at_start
from gpu_bddc.linalg.tiles import TILE
from gpu_bddc.physics.cell_trials import Sample, Trial, reference_trials
from gpu_bddc.physics.stopwatch import Stopwatch

from ..thickening.thickening import least_factor, need
from .matrices import Matrices
from .tiled_tissue import MacroStep, TiledTissue

_MOST_HALVINGS = 6  # of the step, in the search for one to advise


class _Cables:
    """An Integrator for cables with a copy of one of the sample's cells at each site, or for single cells."""

    def __init__(self, sample: Sample, table: TimeTable, accuracy: float, sites: int, shown: list[int]) -> None:
        """Of each cable it gives v at the `shown` sites. Single cells fill a tile each, and so have their own steps."""
        self.step = table.step
        count = sample.cells.size
        size = count * sites
        self._membrane = sample.membrane(np.repeat(np.arange(count), sites), np.arange(size), accuracy)
        self._shown = (sites * np.arange(count)[:, None] + shown).ravel()
        self._is_stimulated = np.tile(np.arange(sites) < (fronts.STIMULATED_SITES if sites > TILE else TILE), count)

        mass = sp.eye_array(size, format="csr")
        stiffness = fronts.stiffness_of_cables(count) if sites > TILE else 0 * mass
        matrices = Matrices.whole(mass, stiffness, is_lumped=True)
        self._tiled = TiledTissue(self._membrane, matrices, table.model_copy(update={"mass": "lumped"}), Stopwatch())

    def restart(self) -> np.ndarray:
        """Only once."""
        self._amplitude = 0.0
        self._tiled.start(0, [Detector(np.inf, 0.0, rows_at_start(self._membrane.v, np.inf, lists=False))])
        return self._membrane.v[self._shown]

    def advance(self, pulse: Pulse, first: int, last: int) -> np.ndarray:
        for begin, end, amplitude in pieces_of(pulse, self.step, first, last):
            if amplitude != self._amplitude:
                self._amplitude = amplitude
                self._membrane.write("stimulus", amplitude * self._is_stimulated)
                self._tiled.wake(np.flatnonzero(self._is_stimulated))
            self._tiled.advance(MacroStep(begin, end, np.inf, stimulated=False), range(begin, end), lambda tick: None)
        return self._membrane.v[self._shown]


def _least_factor(sample: Sample, table: TimeTable, largest: float) -> float:
    waves = [wave for number in range(sample.cells.size) if (wave := sample.typical(number).wave)]
    if not any(need(largest, wave) for wave in waves):
        return 1.0
    return min(float(least_factor(wave, table)) for wave in waves)


@dataclass(frozen=True)
class TileTrials:
    """With a thickened front, `crossing` is the mesh's largest h^2 / D."""

    crossing: float | None

    def __call__(self, sample: Sample, reference: Reference, table: TimeTable) -> list[Trial]:
        return _trials(sample, reference, table, _least_factor(sample, table, self.crossing) if self.crossing else 1.0)


def _trials(sample: Sample, reference: Reference, table: TimeTable, factor: float) -> list[Trial]:
    @cache
    def travel(step: float, accuracy: float) -> np.ndarray:
        at_step = table.model_copy(update={"step": step / factor})  # since all of a thickened front is that much slower
        cables = _Cables(sample, at_step, accuracy, fronts.CABLE_SITES, fronts.TIMED_SITES)
        return fronts.travel_times(cables, reference, sample.millivolt)

    def of_a_front(accuracy: float, step: float = table.step) -> Finding:
        # The accuracy goes with the square of the step.
        expected = travel(step / fronts.FINER, table.accuracy / fronts.FINER**2)
        return fronts.compared_fronts(sample.cells.model.name, step, travel(step, accuracy), expected)

    def remedy(accuracy: float) -> str:
        """At long steps errors of both signs cancel, so half the step may be worse."""
        steps = table.step / 2 ** np.arange(1, _MOST_HALVINGS + 1)
        enough = next((step for step in steps if of_a_front(accuracy, step).error <= fronts.TOLERATED_OF_A_FRONT), None)
        return f"shorten time.step to {enough:g} ms" if enough else f"shorten time.step to less than {steps[-1]:g} ms"

    trials = reference_trials(reference, lambda accuracy: _Cables(sample, table, accuracy, TILE, [0]))
    has_own_speed = reference.fires.any() and table.scheme == "multirate"
    return trials + [Trial(of_a_front, fronts.TOLERATED_OF_A_FRONT, remedy)] * bool(has_own_speed)
