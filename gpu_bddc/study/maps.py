"""Maps of activation, repolarisation, action potential duration and conduction velocity."""

import logging

import numpy as np

from ..ionic.model import CellModel
from ..linalg.events import Detector
from ..mesh.mesh import Block
from ..mesh.shapes import SHAPES
from ..physics.model import Field, Model
from ..physics.scheme import Crossings

log = logging.getLogger("gpu_bddc")

_THRESHOLD_ABOVE_REST = 50  # mV: about half way up an upstroke
_M_PER_S_IN_CM_PER_MS = 10
_LEAST_SLOWNESS = 1e-9  # ms/cm; below it the sites were activated at once, and there is no front

# In mV/ms, for following the rest.
_FASTEST_DRIFT = 1.0  # v's own way to a new rest has all but ended when it is this slow
_STILL = 0.01  # anything slower is a drift, even if it speeds up: a front's foot is so for under 0.01 mV
_FASTEST_FOLLOWING = 10.0  # so that the turning point of a passing bump, calm for one step, moves the rest by little
_LEAST_RISE = 0.5  # mV; cells that rose by less have not been reached, in whatever unit their v is


class Maps:
    """`rows` (6, sites) is what the kernel `track_crossings` keeps. The APD counts from v before the upstroke.

    A run that starts from a saved state has its `rests`, which are NaN for cells that start afresh.
    """

    def __init__(self, model: Model, rests: np.ndarray | None = None) -> None:
        self._model = model
        self._has_begun = False
        self._recovery = model.case.output.repolarisation

        chosen = model.case.output.activation_threshold
        self.threshold = model.membrane.rest + _THRESHOLD_ABOVE_REST if chosen is None else chosen

        v = model.executor.to_host(model.membrane.v)
        self._lowest_at_start = [v[sites].min(initial=np.inf) for sites in model.membrane.sites]
        not_yet = np.full_like(v, np.nan)
        self.rows = model.executor.array([v, v, v, not_yet, not_yet, np.full_like(v, _FASTEST_DRIFT)])
        if rests is not None:
            afresh = np.array([v, np.full_like(v, _FASTEST_DRIFT)])
            self.rows[1], self.rows[5] = model.executor.array(np.where(np.isnan(rests.T), afresh, rests.T))

    def rests(self) -> np.ndarray:
        """(sites, 2): the rest and the calm rate for a run that starts from here, and may never see a site calm."""
        v, rest, peak, _, _, calm_rate = self._model.executor.to_host(self.rows)
        has_recovered = (calm_rate < 0) & (v <= peak - self._recovery * (peak - rest))
        return np.column_stack([rest, np.where(has_recovered, _STILL, calm_rate)])

    def track(self, time: float, step: float, stimulated: bool) -> None:
        """After the step from `time`. While any stimulus is on, v says nothing of the rest."""
        model = self._model
        self._begin(stimulated)
        reach = 0.0 if stimulated else _FASTEST_FOLLOWING * step
        crossings = self.threshold, self._recovery
        model.executor.kernels.track_crossings(model.membrane.v, time, step, *crossings, reach, _STILL, self.rows)

    def crossings(self, stimulated: bool, detectors: list[Detector]) -> Crossings:
        """For a scheme that does the tracking from now on."""
        self._begin(stimulated)
        return Crossings(self.rows, self.threshold, self._recovery, _FASTEST_FOLLOWING, _STILL, detectors)

    def _begin(self, stimulated: bool) -> None:
        if stimulated and not self._has_begun:
            self._rule_out_drift_under_the_stimulus()
        self._has_begun = True

    def _rule_out_drift_under_the_stimulus(self) -> None:
        """Those sites have never been seen calm, so their slow rise after a weak pulse would pass for a drift."""
        model = self._model
        stimulus = model.sites.space.zeros()
        model.membrane.read("stimulus", stimulus)
        calm_rate = self.rows[5]
        model.executor.xp.copyto(calm_rate, _STILL, where=(stimulus != 0) & (calm_rate > 0))

    def restore(self, rows: np.ndarray) -> None:
        """The first release kept five rows."""
        self._has_begun = True
        if len(rows) == 5:
            rows = np.vstack([rows, np.where(np.isnan(rows[3]), _STILL, -1)])
        self.rows[:] = self._model.executor.array(rows)

    def warn_of_missed_threshold(self) -> None:
        """For the whole tissue, or else for each excitable model whose v moved without crossing it. Collective."""
        model = self._model
        comm = model.comm
        last, rest, peak, activation, *_ = model.executor.to_host(self.rows)
        any_activated = comm.any(np.isfinite(activation).any())

        populations_of: dict[CellModel, list[int]] = {}
        for number, population in enumerate(model.membrane.populations):
            populations_of.setdefault(population.model, []).append(number)
        for cell_model, numbers in populations_of.items():
            sites = np.concatenate([model.membrane.sites[number] for number in numbers])
            lowest_at_start = min(self._lowest_at_start[number] for number in numbers)
            lowest = -comm.max(-np.minimum(last, rest)[sites].min(initial=lowest_at_start))
            highest = comm.max(peak[sites].max(initial=-np.inf))
            has_fired = bool(cell_model.states) and highest - lowest > _LEAST_RISE
            if not comm.any(np.isfinite(activation[sites]).any()) and (has_fired or not any_activated):
                log.warning(
                    "v of %s never %s the activation threshold of %g mV, so its maps are empty: it ranged from %.4g to "
                    "%.4g mV. See the stimuli and output.activation_threshold",
                    cell_model.name,
                    "reached" if highest < self.threshold else "rose through",
                    self.threshold,
                    lowest,
                    highest,
                )

    def activated_fraction(self) -> float:
        """Collective."""
        space = self._model.sites.space
        activation, _ = self._crossing_times()
        activated = int(np.isfinite(activation[space.owned]).sum())
        return space.comm.sum(activated) / space.global_size

    def fields(self) -> dict[str, Field]:
        """Of the first beat. Collective."""
        return self.of_beat(*self._crossing_times())

    def of_beat(self, activation: np.ndarray, repolarisation: np.ndarray) -> dict[str, Field]:
        """From two times (sites,). Collective."""
        maps = {
            "activation": activation,
            "repolarisation": repolarisation,
            "apd": repolarisation - activation,
            "velocity": self._velocity(activation),
        }
        surface = self._model.surface
        return {name: Field(surface.name, surface.numbers, values) for name, values in maps.items()}

    def _crossing_times(self) -> np.ndarray:
        return self._model.executor.to_host(self.rows[3:5])

    def _velocity(self, activation: np.ndarray) -> np.ndarray:
        """In m/s: one over the mean of |grad t| on the activated elements around each site."""
        surface = self._model.surface
        space = self._model.sites.space
        total = np.zeros(space.size)
        count = np.zeros(space.size)
        for block in surface.blocks:
            for chunk in block.chunks():
                activated = Block(chunk.kind, chunk.nodes[np.isfinite(activation[chunk.nodes]).all(axis=1)])
                slowness = _gradient_norms(surface.points, activated, activation)
                np.add.at(total, activated.nodes.ravel(), np.repeat(slowness, activated.nodes.shape[1]))
                np.add.at(count, activated.nodes.ravel(), 1.0)

        total = space.reduce(total)
        count = space.reduce(count)
        undefined = np.full(space.size, np.nan)
        return np.divide(_M_PER_S_IN_CM_PER_MS * count, total, out=undefined, where=total > _LEAST_SLOWNESS)


def _gradient_norms(points: np.ndarray, block: Block, values: np.ndarray) -> np.ndarray:
    """Of nodal values, at each element's centre: (elements,)."""
    slopes = SHAPES[block.kind].gradients.mean(axis=0)
    tangents = slopes.T @ points[block.nodes]
    rises = (values[block.nodes] @ slopes)[:, :, None]
    # |grad|^2 = rises . metric^-1 rises, which holds on lines and surfaces in space too
    metric = tangents @ tangents.swapaxes(1, 2)
    squares = (rises * np.linalg.solve(metric, rises)).sum(axis=(1, 2))
    return np.sqrt(np.abs(squares))
