"""Traces at probes and electrodes. They collect in the executor's memory, and reach the root in batches."""

import numpy as np

from ..physics.model import Model

_BATCH = 512


class Recorder:
    """On the root, `table` has a row for each step, and the `columns`. What a probe cannot measure is NaN."""

    def __init__(self, model: Model) -> None:
        self._model, executor, output = model, model.executor, model.case.output
        self.columns = ["time_ms", "iterations"]
        self._gathers, constants = [], []
        distances = {}
        for field, sites, vector in (("ue", model.outside, model.ue), ("v", model.sites, model.membrane.v)):
            places = []
            for name, point in output.probes.items():
                distance, place = nearest = sites.nearest(point)
                if field == "ue":
                    model.domain.locate(nearest, point, f"the probe {name!r}")
                    distances[name] = distance
                self.columns.append(f"{name}.{field}_mV")
                constants.append(0.0 if vector is not None and distance <= distances[name] else np.nan)
                places.append(place)
            own = np.flatnonzero(np.array(places) >= 0)
            if vector is not None and len(own):
                columns = len(self.columns) - len(places) + own
                self._gathers.append(
                    (vector, executor.indices(np.array(places)[own]), executor.zeros(_BATCH, len(own)), columns)
                )
        self._offsets = np.array([0, 0, *constants, *np.zeros(len(output.electrodes))])
        self.columns += [f"{name}_mV" for name in output.electrodes]
        self._electrodes = executor.zeros(_BATCH, len(output.electrodes))
        if output.electrodes:
            self._space, weights, self._source = model.lead_field(list(output.electrodes.values()))
            self._weights = executor.array(weights)
        self._pending: list[tuple[float, int]] = []
        self._rows = [np.zeros((0, len(self.columns)))]

    def record(self, time: float, iterations: int) -> None:
        kernels, row = self._model.executor.kernels, len(self._pending)
        for vector, places, buffer, _ in self._gathers:
            kernels.gather(vector, places, buffer[row])
        if self._electrodes.shape[1]:
            kernels.dots(self._weights, self._source, self._space.counted, self._electrodes[row])
        self._pending.append((time, iterations))
        if len(self._pending) == _BATCH:
            self.flush()

    def flush(self) -> None:
        """Collective."""
        executor, count = self._model.executor, len(self._pending)
        rows = np.zeros((count, len(self.columns)))
        for _, _, buffer, columns in self._gathers:
            rows[:, columns] = executor.to_host(buffer[:count])
        if electrodes := self._electrodes.shape[1]:
            rows[:, -electrodes:] = executor.to_host(self._electrodes[:count])
        rows = self._model.comm.sum_array(rows) + self._offsets
        rows[:, :2] = np.reshape(self._pending, (count, 2))
        if self._model.comm.is_root:
            self._rows.append(rows)
        self._pending = []

    @property
    def table(self) -> np.ndarray:
        return np.concatenate(self._rows)

    def restore(self, table: np.ndarray) -> None:
        self._rows = [table]


def probe_figures(time: np.ndarray, v: np.ndarray, ue: np.ndarray, threshold: float) -> dict[str, float | None]:
    """The extremes of u_e leave out the initial state, which no solve has made."""
    up = np.flatnonzero((v[:-1] < threshold) & (v[1:] >= threshold))
    activation = np.interp(threshold, v[up[0] : up[0] + 2], time[up[0] : up[0] + 2]) if len(up) else np.nan
    solved = ue[1:] if len(ue) > 1 else ue
    figures = {"activation_ms": activation, "v_end_mV": v[-1], "ue_min_mV": solved.min(), "ue_max_mV": solved.max()}
    return {name: None if np.isnan(value) else float(value) for name, value in figures.items()}
