"""The command `cell`: one pulse, a train of beats, or S1-S2 restitution. It runs on the CPU."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..ionic.model import CellModel, factor_on
from ..ionic.opencarp_names import read_changes
from ..ionic.pacing import PacedCell, Pacing, restitution
from ..ionic.single_cell import trace
from ..ionic.sv_file import read_sv, sv_text
from ..linalg import CpuExecutor
from ..results.csv_files import write_csv
from ..results.pictures import save_figure, trace_figure
from ..results.storage import write_text

log = logging.getLogger("gpu_bddc")

_MOST_INTERVALS = 10_000


@dataclass(frozen=True)
class Cell:
    """The parameters and the initial states have whole names."""

    model: CellModel
    parameters: dict[str, float]
    initial: dict[str, float]


def load_cell(name: str, changes_text: str, state: Path | None, voltage: str | None, stimulus: str | None) -> Cell:
    changes = read_changes(name, changes_text, voltage, stimulus)
    model = CellModel(changes.model, voltage, stimulus)
    model.log_choices()

    def whole(short_name: str) -> str:
        return model.resolve(short_name, model.parameters, "parameter")

    parameters = {whole(key): value for key, value in changes.parameters.items()}
    parameters |= {factor_on(whole(key)): factor for key, factor in changes.scale.items()}
    if state is None:
        return Cell(model, parameters, {})
    stored = read_sv(state, model, parameters)
    return Cell(model, parameters | stored.constants, stored.states)


def one_pulse(cell: Cell, pulse: tuple[float, float, float], end: float, step: float, out: Path) -> None:
    time, v = trace(CpuExecutor(), cell.model, pulse, end, step, cell.parameters, cell.initial)
    _save_trace(out, time, v)


def paced(cell: Cell, pacing: Pacing, s2: tuple[float, float, float] | None, out: Path, state: Path | None) -> None:
    """Writes the last beat, or the restitution curve."""
    intervals = None if s2 is None else _intervals(*s2)
    single = PacedCell(CpuExecutor(), cell.model, cell.parameters, cell.initial, pacing)
    if loss := single.loss_of_capture():
        log.warning("%s", loss)
    log.info("the APD90 of beat %d is %.1f ms", pacing.beats, single.action_potential().apd)
    if state is not None:
        write_text(state, sv_text(cell.model, single.paced))
    if intervals is None:
        _save_trace(out, *single.last_beat())
        return

    diastole, apd = restitution(single, intervals)
    if missed := int(np.isnan(apd).sum()):
        log.warning("%d S2 pulses came before the cell had recovered, or gave no beat; their rows are NaN", missed)
    write_csv(out, {"s1_s2_ms": intervals, "di_ms": diastole, "apd_ms": apd})
    _save_plot(out, diastole, apd, "diastolic interval (ms)", "APD90 (ms)")


def _intervals(first: float, last: float, step: float) -> np.ndarray:
    if not (min(first, last) > 0 and max(first, last) < 1e6 and step > abs(last - first) / _MOST_INTERVALS):
        raise InputError(f"--s2 takes two intervals above 0, and a step that makes at most {_MOST_INTERVALS:,} of them")
    return min(first, last) + step * np.arange(int(abs(last - first) / step + 1e-9) + 1)


def _save_trace(out: Path, time: np.ndarray, v: np.ndarray) -> None:
    write_csv(out, {"time_ms": time, "v_mV": v})
    _save_plot(out, time, v, "time (ms)", "v (mV)")


def _save_plot(out: Path, x: np.ndarray, y: np.ndarray, x_label: str, y_label: str) -> None:
    picture = out.with_suffix(".plot.png" if out.suffix == ".png" else ".png")
    save_figure(trace_figure(x, {"": y}, y_label, x_label), picture)
    log.info("executor cpu; wrote %s and %s", out, picture)
