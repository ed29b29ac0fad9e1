"""Checkpoints of format 1. They had arrays for the sites alone, cells by number, two detectors and all the traces."""

import h5py
import numpy as np

from ..linalg.crossings import BEFORE, CALM_RATE, DOWN, IN_A_BEAT, PEAK, RECOVERING, REST, STILL, UP
from ..physics.model import Model
from ..results.shared_file import read_arranged


def read_on_sites(dataset: h5py.Dataset, model: Model) -> np.ndarray:
    return read_arranged(model.comm, dataset, model.sites.space.positions)


def load_cells(file: h5py.File, model: Model) -> None:
    membrane = model.membrane
    membrane.v[:] = model.executor.array(read_on_sites(file["v"], model))
    for name in (f"state {number}" for number in range(1, membrane.state_count + 1)):
        membrane.write(name, model.executor.array(read_on_sites(file[name], model)))


def detector_rows(file: h5py.File, model: Model) -> np.ndarray:
    """(rows, sites). Those of the maps stopped at the first beat, and the earliest files had no calm rate."""
    rows = read_on_sites(file["maps"], model).T.copy()
    if len(rows) == CALM_RATE:
        rows = np.vstack([rows, np.where(np.isnan(rows[UP]), STILL, IN_A_BEAT)])

    is_past_a_beat = (rows[CALM_RATE] == IN_A_BEAT) & np.isfinite(rows[DOWN])
    rows[REST, is_past_a_beat] = rows[BEFORE, is_past_a_beat]
    rows[CALM_RATE, is_past_a_beat] = RECOVERING
    if "events/beats" in file:
        _, peak, rest, *_ = read_on_sites(file["events/beats/rows"], model).T
        is_in_another = is_past_a_beat & (peak > -np.inf)
        rows[REST, is_past_a_beat] = rest[is_past_a_beat]
        rows[PEAK, is_in_another] = peak[is_in_another]
        rows[CALM_RATE, is_in_another] = IN_A_BEAT
    return rows
