"""Traces at probes and electrodes. They collect in the executor's memory, and reach the root in batches."""

from collections.abc import Iterable

import numpy as np

from ..linalg import Executor
from ..linalg.backend import Array
from ..physics.model import Model
from ..physics.scheme import TiledScheme
from ..physics.sites import Nearest
from .between import SharpParts, fill_between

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

    def __init__(self, executor: Executor, vector: Array, probes: list[Nearest], first_column: int, rows: int) -> None:
        self.vector = vector
        self.columns = [first_column + number for number, probe in enumerate(probes) if probe.index is not None]
        self.indices = executor.indices([probe.index for probe in probes if probe.index is not None])
        self.batch = executor.zeros(rows, len(self.columns))


class Recorder:
    """On the root, `table` has a row for each step, and the `columns`. What a probe cannot measure is NaN."""

    def __init__(self, model: Model, tiled: TiledScheme | None = None) -> None:
        self._executor = model.executor
        self._comm = model.comm
        output = model.case.output
        self.columns = ["time_ms", "iterations"]
        self._unmeasured: list[int] = []
        self._samples: list[_Samples] = []
        self._capacity = _BATCH + model.case.time.most_ticks  # a batch ends with a whole row

        outside = locate_probes(model)
        on_membrane = {name: model.sites.nearest(point) for name, point in output.probes.items()}
        in_bath = [name for name in outside if on_membrane[name].distance > outside[name].distance]
        self._add_probes("ue", model.ue, outside, unmeasured=list(outside) if model.ue is None else [])
        self._add_probes("v", model.membrane.v, on_membrane, unmeasured=in_bath)
        self._sharp = None
        if tiled is not None and output.probes:
            places = list(outside.values()), list(on_membrane.values())
            with model.watch("solver set-up"):
                self._sharp = SharpParts(model.executor, tiled, *places, self._capacity)

        electrodes = output.electrodes_of_steps
        self.columns += [f"{name}_mV" for name in electrodes]
        self._electrodes = model.executor.zeros(self._capacity, len(electrodes))
        self._lead_field = model.lead_field(list(electrodes.values())) if electrodes else None
        self._lead_weights = model.executor.array(self._lead_field.weights) if self._lead_field else None

        self._pending: list[tuple[float, int]] = []
        self._between: list[int] = []  # which of the pending rows are not whole
        self._rows = [np.zeros((0, len(self.columns)))]
        self._last_sharp = np.zeros((1, len(self.columns)))

    def _add_probes(self, field: str, vector: Array | None, probes: dict[str, Nearest], unmeasured: list[str]) -> None:
        first_column = len(self.columns)
        self.columns += [f"{name}.{field}_mV" for name in probes]
        self._unmeasured += [first_column + number for number, name in enumerate(probes) if name in unmeasured]
        samples = _Samples(self._executor, vector, list(probes.values()), first_column, self._capacity)
        if vector is not None and samples.columns:
            self._samples.append(samples)

    def record_between(self, time: float) -> None:
        """A row that `fill_between` will make."""
        self._between.append(len(self._pending))
        self._append(time, 0)

    def _append(self, time: float, iterations: int) -> None:
        if self._sharp is not None:
            self._sharp.record(time, len(self._pending))
        self._pending.append((time, iterations))

    def record(self, time: float, iterations: int) -> None:
        """A whole row, from the model's vectors. Collective, since it may flush."""
        kernels = self._executor.kernels
        row = len(self._pending)
        for samples in self._samples:
            kernels.gather(samples.vector, samples.indices, samples.batch[row])
        if lead_field := self._lead_field:
            kernels.dots(self._lead_weights, lead_field.source, lead_field.space.counted, self._electrodes[row])
            if lead_field.offset is not None:
                kernels.axpby(1.0, lead_field.offset, 1.0, self._electrodes[row])
        self._append(time, iterations)
        if len(self._pending) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        """Rows after the last whole one, which only a failure leaves, are dropped. Collective."""
        while self._between[-1:] == [len(self._pending) - 1]:
            self._between.pop()
            self._pending.pop()
        count = len(self._pending)
        rows = np.zeros((count, len(self.columns)))
        for samples in self._samples:
            rows[:, samples.columns] = self._executor.to_host(samples.batch[:count])
        if electrodes := self._electrodes.shape[1]:
            rows[:, -electrodes:] = self._executor.to_host(self._electrodes[:count])

        rows = self._comm.sum_array(rows) + 0.0  # -0 becomes 0
        rows[:, self._unmeasured] = np.nan
        rows[:, :2] = np.reshape(self._pending, (count, 2))
        sharp = self._sharp_parts(count)
        if self._comm.is_root and count:
            self._rows.append(self._filled(rows, sharp) if self._between else rows)
            self._last_sharp = sharp[-1:]
        self._pending = []
        self._between = []

    def _sharp_parts(self, count: int) -> np.ndarray:
        sharp = np.zeros((count, len(self.columns)))
        if self._sharp is not None:
            of_probes = self._comm.sum_array(self._executor.to_host(self._sharp.batch[:count]))
            sharp[:, 2 : 2 + of_probes.shape[1]] = of_probes
        return sharp

    def _filled(self, rows: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """The last row of the batch before comes first, for the lines that start there."""
        before = self._rows[-1][-1:]
        rows = np.vstack([before, rows])
        sharp = np.vstack([self._last_sharp[: len(before)], sharp])
        is_whole = np.ones(len(rows), bool)
        is_whole[len(before) :][self._between] = False
        fill_between(rows[:, 0], rows[:, 2:], sharp[:, 2:], is_whole)
        return rows[len(before) :]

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
