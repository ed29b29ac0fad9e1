"""Maps of activation, repolarisation, action potential duration and conduction velocity."""

import numpy as np

from ..mesh.mesh import Block
from ..mesh.shapes import SHAPES
from ..physics.model import Field, Model

_THRESHOLD_ABOVE_REST = 50  # mV: about half way up an upstroke
_M_PER_S_IN_CM_PER_MS = 10
_LEAST_SLOWNESS = 1e-9  # ms/cm; below it the sites were activated at once, and there is no front


class Maps:
    """`rows` (5, sites) holds the last, first and peak v, and the times of activation and repolarisation."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._recovery = model.case.output.repolarisation

        chosen = model.case.output.activation_threshold
        rest = model.membrane.populations[0].model.initial["v"]
        self.threshold = rest + _THRESHOLD_ABOVE_REST if chosen is None else chosen

        v = model.executor.to_host(model.membrane.v)
        not_yet = np.full_like(v, np.nan)
        self.rows = model.executor.array([v, v, v, not_yet, not_yet])

    def track(self, time: float, step: float) -> None:
        """After the step from `time`."""
        model = self._model
        model.executor.kernels.track_crossings(model.membrane.v, time, step, self.threshold, self._recovery, self.rows)

    def activated_fraction(self) -> float:
        """Collective."""
        space = self._model.sites.space
        activation, _ = self._crossing_times()
        activated = int(np.isfinite(activation[space.owned]).sum())
        return space.comm.sum(activated) / space.global_size

    def fields(self) -> dict[str, Field]:
        """Collective."""
        activation, repolarisation = self._crossing_times()
        maps = {
            "activation": activation,
            "repolarisation": repolarisation,
            "apd": repolarisation - activation,
            "velocity": self._velocity(activation),
        }
        surface = self._model.surface
        return {name: Field(surface.name, surface.numbers, values) for name, values in maps.items()}

    def _crossing_times(self) -> np.ndarray:
        return self._model.executor.to_host(self.rows[3:])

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
