"""Maps of activation, repolarisation, action potential duration and conduction velocity."""

import logging

import numpy as np

from ..ionic.model import CellModel
from ..linalg.backend import Array
from ..linalg.crossings import BEFORE, DOWN, PEAK, REST, UP
from ..mesh.mesh import Block
from ..mesh.shapes import SHAPES
from ..physics.model import Body, Field, Model

log = logging.getLogger("gpu_bddc")

_M_PER_S_IN_CM_PER_MS = 10
_LEAST_SLOWNESS = 1e-9  # ms/cm; below it the sites were activated at once, and there is no front
_LEAST_RISE = 0.5  # mV; cells that rose by less have not been reached, in whatever unit their v is


class Maps:
    """From the `rows` of the detector of beats, whose level is the `threshold`. All methods are collective."""

    def __init__(self, model: Model, threshold: float) -> None:
        self._model = model
        self.threshold = threshold

    def warn_of_missed_threshold(self, rows: np.ndarray, lowest_of_populations: list[float]) -> None:
        """For the whole tissue, or else for each excitable model whose v moved without crossing it."""
        model = self._model
        comm = model.comm
        last, rest, peak, activation = (rows[row] for row in (BEFORE, REST, PEAK, UP))
        any_activated = comm.any(np.isfinite(activation).any())

        populations_of: dict[CellModel, list[int]] = {}
        for number, population in enumerate(model.membrane.populations):
            populations_of.setdefault(population.model, []).append(number)
        for cell_model, numbers in populations_of.items():
            sites = np.concatenate([model.membrane.sites[number] for number in numbers])
            lowest_at_start = min(lowest_of_populations[number] for number in numbers)
            lowest = -comm.max(-np.minimum(last, rest)[sites].min(initial=lowest_at_start))
            highest = comm.max(peak[sites].max(initial=-np.inf))
            has_fired = bool(cell_model.states) and highest - lowest > _LEAST_RISE
            if comm.any(np.isfinite(activation[sites]).any()) or (any_activated and not has_fired):
                continue

            # A saved state brings along the peak of its last beat, which shows that the threshold suits the cells.
            if model.case.start and min(lowest, model.membrane.rest) < self.threshold <= highest:
                log.info("no cell of %s has begun a beat since the saved state, so its maps are empty", cell_model.name)
            else:
                log.warning(
                    "v of %s never %s the activation threshold of %g mV, so its maps are empty: it ranged from %.4g to "
                    "%.4g mV. See the stimuli and output.activation_threshold",
                    cell_model.name,
                    "reached" if highest < self.threshold else "rose through",
                    self.threshold,
                    lowest,
                    highest,
                )

    def activated_fraction(self, rows: np.ndarray) -> float:
        space = self._model.sites.space
        return space.comm.sum(int(np.isfinite(rows[UP, space.owned]).sum())) / space.global_size

    def of_first_beat(self, rows: Array) -> dict[str, Field]:
        """From the rows in the executor's memory."""
        return beat_maps(self._model, *self._model.executor.to_host(rows[UP : DOWN + 1]))


def beat_maps(model: Body, activation: np.ndarray, repolarisation: np.ndarray) -> dict[str, Field]:
    """From two times (sites,). Collective."""
    maps = {
        "activation": activation,
        "repolarisation": repolarisation,
        "apd": repolarisation - activation,
        "velocity": _velocity(model, activation),
    }
    return {name: model.surface.field(values) for name, values in maps.items()}


def _velocity(model: Body, activation: np.ndarray) -> np.ndarray:
    """In m/s: one over the mean of |grad t| on the activated elements around each site."""
    surface = model.surface
    space = model.sites.space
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
