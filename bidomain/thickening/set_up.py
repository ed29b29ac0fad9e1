"""A case's thickening, from its own cells and its own mesh. A run says what it is, and where it is not to be trusted."""

import logging

import numpy as np

from gpu_bddc.case.schema import Case
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.plane_wave import PlaneWave
from gpu_bddc.linalg.fronts import CARRIED_ROWS

from .metric import Metric
from .thickening import NO_WAVE, Thickening

log = logging.getLogger("gpu_bddc")


def thicken(case: Case, metric: Metric, membrane: Membrane, material: np.ndarray) -> Thickening | None:
    """None if the mesh resolves the front. `material` is (sites,). Collective."""
    space = membrane.space
    with space.comm.together():
        found = {number: cell.wave for number, cell in membrane.typical_cells.items()}
    found = space.comm.broadcast(found)
    table = np.array([found.get(number) or NO_WAVE for number in range(max(found) + 1)])

    thickening = Thickening.of(metric, PlaneWave(*table[material].T), case.time)
    if thickening:
        membrane.front = space.executor.zeros(len(CARRIED_ROWS), space.size)
    return thickening
