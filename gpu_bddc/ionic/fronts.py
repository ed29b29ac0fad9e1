"""The trial of a front: its travel time in a short cable of each of some cells, against that at a finer step.

A front's relative error in time does not depend on the conductivity, so one cable stands for all.
"""

import numpy as np
import scipy.sparse as sp

from ..linalg.tiles import TILE
from .lone_cells import Integrator, Trace
from .single_cell import Pulse
from .trial import Finding, Reference

CABLE_SITES = 4 * TILE
STIMULATED_SITES = 12
TIMED_SITES = [24, 56]
FINER = 4  # times
TOLERATED_OF_A_FRONT = 0.015

_COUPLING = 10.0  # 1/ms, as between nodes 0.1 mm apart along a fibre
_PULSE = 2.0  # ms
_RISE = 50  # mV above the rest, at which a site activates
_SAMPLING = 0.1  # ms
_LONGEST_TRAVEL = 100  # ms


def stiffness_of_cables(count: int) -> sp.csr_array:
    """For a mass of 1 at each site."""
    differences = sp.eye_array(CABLE_SITES - 1, CABLE_SITES) - sp.eye_array(CABLE_SITES - 1, CABLE_SITES, k=1)
    return sp.csr_array(sp.kron(sp.eye_array(count), _COUPLING * differences.T @ differences))


def travel_times(cables: Integrator, reference: Reference, millivolt: float) -> np.ndarray:
    """(cells,), from cables that give v at their timed sites. NaN where no front arrives."""
    trace = Trace(cables, Pulse(0, _PULSE, reference.pulse.amplitude))
    levels = trace.samples[0] + _RISE * millivolt
    is_awaited = np.repeat(reference.fires, len(TIMED_SITES))
    while is_awaited.any() and trace.time < _LONGEST_TRAVEL:
        trace.extend(_SAMPLING)
        is_awaited &= trace.samples[-1] <= levels
    times = np.reshape([rises[0] if len(rises) else np.nan for rises, _ in trace.crossings(levels)], (-1, 2))
    return np.where(reference.fires & (times[:, 1] > times[:, 0]), times[:, 1] - times[:, 0], np.nan)


def compared_fronts(name: str, step: float, found: np.ndarray, expected: np.ndarray) -> Finding:
    """From the travel times at the step and at the finer one."""
    errors = np.where(np.isfinite(expected), np.nan_to_num(expected / found - 1, nan=np.inf), 0)
    worst = errors[np.abs(errors).argmax()]
    does = f"is {abs(worst):.1%} {'faster' if worst > 0 else 'slower'} than" if worst < np.inf else "fails, but not"
    return Finding(abs(worst), f"at a step of {step:g} ms a front of {name} cells {does} at a quarter of it")
