"""A case's thickening, from its own cells and mesh. A run says what it is, and where it is not to be trusted."""

import logging

import numpy as np

from gpu_bddc.case.schema import Case
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.plane_wave import PlaneWave
from gpu_bddc.linalg.fronts import CARRIED_ROWS
from gpu_bddc.linalg.space import Space

from .metric import Metric
from .thickening import NO_WAVE, Thickening

log = logging.getLogger("gpu_bddc")

_FEW = 0.05  # of the tissue
_THICKEST = 12
_LONGEST_FOOT = 3.0  # ms
_FEET_IN_AN_UPSTROKE = 4
_THIN = 1.5  # an F that changes little
_MOST_STRETCH = 3


def thicken(case: Case, metric: Metric, membrane: Membrane, material: np.ndarray) -> Thickening | None:
    """None if the mesh resolves the front. `material` is (sites,). Collective."""
    space = membrane.space
    with space.comm.together():
        found = {number: cell.wave for number, cell in membrane.typical_cells.items()}
    found = space.comm.broadcast(found)
    table = np.array([found.get(number) or NO_WAVE for number in range(max(found) + 1)])

    thickening = Thickening.of(metric, PlaneWave(*table[material].T), case.time)
    if not thickening:
        reason = "the mesh resolves it" if any(found.values()) else "none of the cells carries one"
        log.info("the front is not thickened, since %s", reason)
        return None
    membrane.front = space.executor.zeros(len(CARRIED_ROWS), space.size)
    _describe(thickening, space)
    _warn_of_keys(case)
    return thickening


def _describe(thickening: Thickening, space: Space) -> None:
    metric, waves = thickening.metric, thickening.waves
    has_wave = waves.height > 0

    def total(values: np.ndarray) -> float:
        return space.comm.sum(float(values[space.owned].sum()))

    def share(chosen: np.ndarray) -> float:
        return total(metric.mass * chosen) / total(metric.mass)

    def largest(values: np.ndarray) -> float:
        return space.comm.max(float(values[has_wave].max(initial=0)))

    mean = total(thickening.largest * metric.mass * has_wave) / total(metric.mass * has_wave)
    message = "in its slowest direction the front is thickened %.2g times on average, and at most %.2g times"
    log.info(message, mean, largest(thickening.largest))

    if plain := share(metric.conducts & ~has_wave):
        message = "the cells of %.3g%% of the tissue carry no front, and delay a thickened one beside them by some ms"
        log.warning(message, 100 * plain)
    feet = thickening.largest * waves.foot_time
    if (too_thick := share(has_wave & (thickening.largest > _THICKEST) & (feet > _LONGEST_FOOT))) > _FEW:
        log.warning(
            "in %.0f%% of the tissue the front is over %d times too thick, and its upstroke takes up to %.0f ms: "
            "delays, block and curved fronts will be wrong there, so refine the mesh",
            *(100 * too_thick, _THICKEST, _FEET_IN_AN_UPSTROKE * largest(feet)),
        )
    if (stretched := share(has_wave & (thickening.largest > _THIN) & (metric.stretch > _MOST_STRETCH))) > _FEW:
        log.warning(
            "in %.0f%% of the tissue the elements are stretched more than %d to 1, which a thickened front does not "
            "follow well where it is curved or oblique to them: compare with a more even mesh",
            *(100 * stretched, _MOST_STRETCH),
        )


def _warn_of_keys(case: Case) -> None:
    if case.time.mass != "lumped":
        log.warning("time.mass %r has no effect: a thickened front takes the lumped mass", case.time.mass)
    if any(each.kind == "extracellular" for each in case.stimulus):
        log.warning(
            "a thickened front is not for shocks: during an extracellular stimulus all tissue is plain, and the mesh "
            "resolves neither its polarisation nor its fronts. Check thresholds and outcomes on a finer mesh"
        )
