"""Maps of activation, repolarisation, action potential duration and conduction velocity."""

import numpy as np

from ..mesh.shapes import SHAPES
from ..physics.model import Field, Model


class Maps:
    """`rows` holds, for each site, the last, first and peak v, and the times of activation and repolarisation."""

    def __init__(self, model: Model) -> None:
        self._model, output, v = model, model.case.output, model.executor.to_host(model.membrane.v)
        rest = model.membrane.populations[0].model.initial["v"]
        self.threshold = rest + 50 if output.activation_threshold is None else output.activation_threshold
        self.rows = model.executor.array([v, v, v, v * np.nan, v * np.nan])

    def track(self, time: float, step: float) -> None:
        model = self._model
        model.executor.kernels.track_crossings(
            model.membrane.v, time, step, self.threshold, model.case.output.repolarisation, self.rows
        )

    def activated_fraction(self) -> float:
        space, activation = self._model.sites.space, self._model.executor.to_host(self.rows[3])
        return space.comm.sum(int(np.isfinite(activation[space.owned]).sum())) / space.global_size

    def fields(self) -> dict[str, Field]:
        (name, grid), (up, down) = self._model.surface, self._model.executor.to_host(self.rows[3:])
        maps = {"activation": up, "repolarisation": down, "apd": down - up, "velocity": self._velocity(up)}
        return {key: Field(name, grid.numbers, values) for key, values in maps.items()}

    def _velocity(self, activation: np.ndarray) -> np.ndarray:
        """In m/s: one over the mean of |grad t| on the activated elements around each site."""
        grid, space = self._model.surface[1], self._model.sites.space
        total, count = np.zeros(space.size), np.zeros(space.size)
        for chunk in (chunk for block in grid.blocks for chunk in block.chunks()):
            nodes, slopes = (
                chunk.nodes[np.isfinite(activation[chunk.nodes]).all(axis=1)],
                SHAPES[chunk.kind].gradients.mean(axis=0),
            )
            tangents, rises = slopes.T @ grid.points[nodes], (activation[nodes] @ slopes)[:, :, None]
            slowness = np.sqrt(
                np.abs((rises * np.linalg.solve(tangents @ tangents.swapaxes(1, 2), rises)).sum(axis=(1, 2)))
            )
            np.add.at(total, nodes.ravel(), np.repeat(slowness, nodes.shape[1]))
            np.add.at(count, nodes.ravel(), 1.0)
        total, count = space.reduce(total), space.reduce(count)
        return np.divide(10 * count, total, out=np.full(space.size, np.nan), where=total > 1e-9)
