"""From the recorder's rows to the tables `probes`, `ecg` and `iterations`, and to the probes' figures. On the root."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..case.output import Output
from .clock import Schedule

Table = dict[str, np.ndarray]
"""Columns by their names."""


def ecg_table(output: Output, time: np.ndarray, traces: list[np.ndarray]) -> Table:
    """With the leads, from a trace (n,) for each electrode."""
    electrodes = dict(zip(output.electrodes, traces))
    ecg = {f"{name}_mV": trace for name, trace in electrodes.items()}
    for lead, (plus, minus) in output.lead_table.items():
        ecg[f"{lead}_mV"] = electrodes[plus] - np.mean([electrodes[name] for name in minus], axis=0)
    return {"time_ms": time, **ecg}


class Sink(Protocol):
    """Where the rows go as they come."""

    def append(self, name: str, rows: Table) -> None: ...

    def read(self, name: str) -> Table: ...


class InMemory:
    def __init__(self) -> None:
        self._parts: dict[str, list[Table]] = defaultdict(list)

    def append(self, name: str, rows: Table) -> None:
        self._parts[name].append(rows)

    def read(self, name: str) -> Table:
        parts = self._parts[name]
        return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]} if parts else {}


@dataclass
class Running:
    """What is kept of the rows that have gone by, and so what a checkpoint holds of them."""

    last_row: list[float] = field(default_factory=list)
    ue_extremes: list[list[float]] = field(default_factory=list)  # (2, probes), without the first row
    iterations: float = 0.0  # since the last row that was kept


class Traces:
    """A row has the time and the iterations, the probes' u_e, v and each of the `variables`, and the electrodes."""

    def __init__(self, output: Output, step: float, variables: list[str], has_ui: bool) -> None:
        self.sink: Sink = InMemory()
        self.running = Running()
        self._output = output
        self._step = step
        self._has_ui = has_ui
        self._kept = Schedule(output.traces_every or step, step)
        self._of_probes = [f"{probe}.{name}" for name in ("ue_mV", "v_mV", *variables) for probe in output.probes]
        self.width = 2 + len(self._of_probes) + len(output.electrodes_of_steps)

    def keeps(self, tick: int) -> bool:
        """Whether `output.traces_every` keeps this row, where every tick has one."""
        return self._kept.after(tick - 1) == tick

    def add(self, rows: np.ndarray) -> None:
        """(n, width), with n > 0."""
        running = self.running
        ticks = np.rint(np.append(running.last_row[:1], rows[:, 0]) / self._step)
        is_kept = np.diff(self._kept.periods_done(ticks), prepend=[] if running.last_row else [-1]) > 0
        self._update_extremes(rows if running.last_row else rows[1:])
        running.last_row = rows[-1].tolist()

        totals = running.iterations + rows[:, 1].cumsum()
        running.iterations = float(totals[-1] - totals[is_kept].max(initial=0))
        time, _, *traces = rows[is_kept].T
        self.sink.append("iterations", {"time_ms": time, "linear_iterations": np.diff(totals[is_kept], prepend=0)})
        if self._of_probes:
            self.sink.append("probes", {"time_ms": time, **self._probes(traces)})
        if self._output.electrodes_of_steps:
            self.add_ecg(time, traces[len(self._of_probes) :])

    def _probes(self, traces: list[np.ndarray]) -> Table:
        table = dict(zip(self._of_probes, traces))
        for probe in self._output.probes if self._has_ui else ():
            table[f"{probe}.ui_mV"] = table[f"{probe}.ue_mV"] + table[f"{probe}.v_mV"]
        return table

    def add_ecg(self, time: np.ndarray, traces: list[np.ndarray]) -> None:
        """From a trace (n,) for each electrode."""
        self.sink.append("ecg", ecg_table(self._output, time, traces))

    def _update_extremes(self, rows: np.ndarray) -> None:
        """The first row of a run is left out, since no solve has made its u_e."""
        ue = np.vstack([rows[:, 2 : 2 + len(self._output.probes)], *self.running.ue_extremes])
        if len(ue):
            self.running.ue_extremes = [ue.min(axis=0).tolist(), ue.max(axis=0).tolist()]

    def probe_figures(self, activation: np.ndarray) -> dict[str, dict[str, float | None]]:
        """For the summary, from every row, kept or not, and from the probes' activation times (probes,)."""
        count = len(self._output.probes)
        last_ue, last_v = np.reshape(self.running.last_row[2 : 2 + 2 * count], (2, count))
        least, most = self.running.ue_extremes or (last_ue, last_ue)
        columns = {"activation_ms": activation, "v_end_mV": last_v, "ue_min_mV": least, "ue_max_mV": most}
        return {
            probe: {key: None if np.isnan(each[number]) else float(each[number]) for key, each in columns.items()}
            for number, probe in enumerate(self._output.probes)
        }
