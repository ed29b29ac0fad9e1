"""Traces at probes and electrodes. They collect in the executor's memory, and reach the root in batches."""

from collections.abc import Iterable

import numpy as np

from ..linalg import Executor
from ..linalg.backend import Array
from ..physics.model import Model
from ..physics.sites import Nearest

_BATCH = 512  # steps: one wait for the device and one reduction in so many cost nothing


def locate_probes(model: Model) -> dict[str, Nearest]:
    """Each probe's site on the model's `outside`. Refuses one that misses the mesh. Collective."""
    found = {}
    for name, point in model.case.output.probes.items():
        found[name] = model.outside.nearest(point)
        model.domain.require_near(point, found[name].distance, f"the probe {name!r}")
    return found


class _Samples:
    """The entries of one vector at those of some probes that this rank owns, which fill these `columns`."""

    def __init__(self, executor: Executor, vector: Array, probes: list[Nearest], first_column: int) -> None:
        self.vector = vector
        self.columns = [first_column + number for number, probe in enumerate(probes) if probe.index is not None]
        self.indices = executor.indices([probe.index for probe in probes if probe.index is not None])
        self.batch = executor.zeros(_BATCH, len(self.columns))


class Recorder:
    """On the root, `table` has a row for each step, and the `columns`. What a probe cannot measure is NaN."""

    def __init__(self, model: Model) -> None:
        self._executor = model.executor
        self._comm = model.comm
        output = model.case.output
        self.columns = ["time_ms", "iterations"]
        self._unmeasured: list[int] = []
        self._samples: list[_Samples] = []

        outside = locate_probes(model)
        on_membrane = {name: model.sites.nearest(point) for name, point in output.probes.items()}
        in_bath = [name for name in outside if on_membrane[name].distance > outside[name].distance]
        self._add_probes("ue", model.ue, outside, unmeasured=list(outside) if model.ue is None else [])
        self._add_probes("v", model.membrane.v, on_membrane, unmeasured=in_bath)

        self.columns += [f"{name}_mV" for name in output.electrodes]
        self._electrodes = model.executor.zeros(_BATCH, len(output.electrodes))
        self._lead_field = model.lead_field(list(output.electrodes.values())) if output.electrodes else None
        self._lead_weights = model.executor.array(self._lead_field.weights) if self._lead_field else None

        self._pending: list[tuple[float, int]] = []
        self._rows = [np.zeros((0, len(self.columns)))]

    def _add_probes(self, field: str, vector: Array | None, probes: dict[str, Nearest], unmeasured: list[str]) -> None:
        first_column = len(self.columns)
        self.columns += [f"{name}.{field}_mV" for name in probes]
        self._unmeasured += [first_column + number for number, name in enumerate(probes) if name in unmeasured]
        samples = _Samples(self._executor, vector, list(probes.values()), first_column)
        if vector is not None and samples.columns:
            self._samples.append(samples)

    def record(self, time: float, iterations: int) -> None:
        """Collective, since it may flush."""
        kernels = self._executor.kernels
        row = len(self._pending)
        for samples in self._samples:
            kernels.gather(samples.vector, samples.indices, samples.batch[row])
        if lead_field := self._lead_field:
            kernels.dots(self._lead_weights, lead_field.source, lead_field.space.counted, self._electrodes[row])
        self._pending.append((time, iterations))
        if len(self._pending) == _BATCH:
            self.flush()

    def flush(self) -> None:
        """Collective."""
        count = len(self._pending)
        rows = np.zeros((count, len(self.columns)))
        for samples in self._samples:
            rows[:, samples.columns] = self._executor.to_host(samples.batch[:count])
        if electrodes := self._electrodes.shape[1]:
            rows[:, -electrodes:] = self._executor.to_host(self._electrodes[:count])

        rows = self._comm.sum_array(rows) + 0.0  # -0 becomes 0
        rows[:, self._unmeasured] = np.nan
        rows[:, :2] = np.reshape(self._pending, (count, 2))
        if self._comm.is_root:
            self._rows.append(rows)
        self._pending = []

    @property
    def table(self) -> np.ndarray:
        """(rows, columns), up to the last flush."""
        return np.concatenate(self._rows)

    def restore(self, table: np.ndarray) -> None:
        self._rows = [table]

    def probe_figures(self, names: Iterable[str], threshold: float) -> dict[str, dict[str, float | None]]:
        """On the root."""
        traces = dict(zip(self.columns, self.table.T))
        return {
            name: _figures(traces["time_ms"], traces[f"{name}.v_mV"], traces[f"{name}.ue_mV"], threshold)
            for name in names
        }


def _figures(time: np.ndarray, v: np.ndarray, ue: np.ndarray, threshold: float) -> dict[str, float | None]:
    """Of one probe. The extremes of u_e leave out the initial state, which no solve has made."""
    solved_ue = ue[1:] if len(ue) > 1 else ue
    figures = {
        "activation_ms": _first_rise(time, v, threshold),
        "v_end_mV": v[-1],
        "ue_min_mV": solved_ue.min(),
        "ue_max_mV": solved_ue.max(),
    }
    return {key: None if np.isnan(value) else float(value) for key, value in figures.items()}


def _first_rise(time: np.ndarray, v: np.ndarray, threshold: float) -> float:
    rises = np.flatnonzero((v[:-1] < threshold) & (v[1:] >= threshold))
    if not len(rises):
        return np.nan
    around = slice(rises[0], rises[0] + 2)
    return float(np.interp(threshold, v[around], time[around]))
