"""The conductivities at which a plane front has a wanted speed, with the case's own numerics.

They are found on a cable. That is exact for a grid, and else the start for tuning_on_mesh.py.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, isfinite, log
from typing import Any

import numpy as np

from ..case.schema import Case, Tissue
from ..case.toml_file import load_case
from ..errors import InputError, NumericalError
from ..linalg import CpuExecutor
from ..linalg.comm import SERIAL
from ..physics.resolution import cable_spacings
from ..physics.scheme import build_problem
from ..simulation.clock import first_tick
from ..simulation.simulation import Simulation
from .tuned_tissue import CM_PER_MS, quiet, tuned_tissue
from .tuning_on_mesh import on_the_mesh

logger = logging.getLogger("gpu_bddc")

DIRECTIONS = ("fibre", "sheet", "normal")

_KEYS_OF_SOLVER = {"rtol", "guess", "newton", "newton_rtol", "max_newton_iterations"}  # that bear on the answer

_TOLERANCE = 1e-3  # of the speed
_ACCEPTABLE = 5e-3  # where a speed that jumps with the conductivity allows no better
_MOST_TRIES = 20
_LARGEST_MOVE = 8.0  # of the factor, in one try

# A front with the speed c has a diffusivity of about c^2 times its rise time. A coarse mesh may need more.
_LIKELY_RISE = (0.1, 3.0)  # ms
_SLOWEST_RISE = 30.0  # ms
_SHORTEST_CROSSING = 0.3  # ms, for diffusion over one element

# The cable. A front settles within its first part, and speeds up only just before the end.
_TRAVEL = 40.0  # ms
_FEET = 30  # times the length of the front's foot, which is millimetres in a model with a slow upstroke
_FEWEST_ELEMENTS = 80
_MOST_ELEMENTS = 100_000
_STIMULATED = 0.1  # of its length, as are the next two
_MEASURED = (0.45, 0.85)
_PULSE = 2.0  # ms
_PULSE_RISE = 70.0  # mV
_BETWEEN_LOOKS = 0.5  # ms, at the least, for whether the front has arrived
_SLOWEST = 0.4  # of the wanted speed; a front that has not arrived by then counts as blocked


@dataclass(frozen=True)
class _Cable:
    """Of one direction. `sigma` has its sigma_i and sigma_e, which a factor scales together.

    `tissue` has the case's own factors on them.
    """

    case: Case
    tissue: dict[str, Any]
    sigma: np.ndarray
    spacing: float
    wanted: float  # m/s

    def factor_for(self, diffusivity: float) -> float:
        """In cm^2/ms."""
        intra, extra = self.sigma * [self.tissue["sigma_i_factor"], self.tissue["sigma_e_factor"]]
        sigma = intra if self.tissue["monodomain_sigma"] == "intracellular" else intra * extra / (intra + extra)
        return diffusivity * self.tissue["surface_to_volume"] * self.tissue["capacitance"] / sigma

    def speed(self, factor: float) -> float:
        """In m/s, or 0 if the front does not arrive."""
        wanted = self.wanted * CM_PER_MS
        foot = factor / self.factor_for(1.0) / wanted  # D / c
        elements = max(_FEWEST_ELEMENTS, ceil(max(_TRAVEL * wanted, _FEET * foot) / self.spacing))
        if elements > _MOST_ELEMENTS:
            raise InputError(f"{self.wanted:g} m/s needs too long a cable, with elements of {self.spacing:.3g} cm")
        length = elements * self.spacing
        sigma_i, sigma_e = factor * self.sigma
        tables = {
            "model": self.case.model,
            "mesh": {"shape": "slab", "size": [length], "elements": [elements]},
            "tissue": self.tissue | {"sigma_i": sigma_i, "sigma_e": sigma_e},
            "stimulus": {"box": {"min": [0], "max": [_STIMULATED * length]}, "membrane_current": 0, "duration": _PULSE},
            "time": self.case.time.model_dump() | {"end": _PULSE + length / (_SLOWEST * wanted)},
            "solver": self.case.solver.model_dump(include=_KEYS_OF_SOLVER),
        }
        first, last = (round(fraction * elements) for fraction in _MEASURED)
        times = _activation_times(load_case(tables), last)[first : last + 1]
        if not np.isfinite(times).all():
            return 0.0
        slowness = np.polyfit(self.spacing * np.arange(len(times)), times, 1)[0]
        return 1 / (slowness * CM_PER_MS) if slowness > 0 else np.inf


def _activation_times(case: Case, last_needed: int) -> np.ndarray:
    """(nodes,). The pulse and the threshold are fitted to the unit of the cell's v."""
    problem = build_problem(case, CpuExecutor(), SERIAL)
    model = problem.model
    millivolt = model.membrane.millivolt
    case.stimulus[0].membrane_current = case.tissue.capacitance * millivolt * _PULSE_RISE / _PULSE
    case.output.activation_threshold = float(model.membrane.v[0]) + millivolt * _PULSE_RISE / 2

    simulation = Simulation(problem)
    ticks = case.time.most_ticks * first_tick(_BETWEEN_LOOKS, case.time.most_ticks * case.time.step)
    while simulation.tick < simulation.end and simulation.get("v")[last_needed + 2] <= simulation.crossings.threshold:
        simulation.advance(ticks * case.time.step)
    return simulation.maps["activation"]


def tune(
    case: Case, speeds: Sequence[float], region: int | None = None, spacing: float | None = None
) -> dict[str, Any]:
    """For up to three speeds in m/s, of which the last also counts for the directions that follow."""
    if case.has_eikonal_fronts:
        raise InputError("eikonal fronts need no tuning: give their speeds as tissue.velocity")
    if case.model not in ("monodomain", "bidomain"):
        raise InputError(f"tune is for tissue, not for the model {case.model!r}")
    if not (0 < len(speeds) <= len(DIRECTIONS) and all(0 < speed < np.inf for speed in speeds)):
        raise InputError("give one to three speeds above 0, in m/s: along the fibre, the sheet and its normal")
    if spacing is not None and not 0 < spacing < np.inf:
        raise InputError("the spacing must be a length above 0")
    wanted = [*speeds, speeds[-1], speeds[-1]][:3]
    tissue = tuned_tissue(case, region, wanted, needs_mesh=spacing is None)
    sigma = np.array([tissue.sigma_i, tissue.sigma_e]).T
    if not (sigma.all() and tissue.sigma_i_factor and tissue.sigma_e_factor):
        raise InputError("tune scales sigma_i and sigma_e together, and so needs both above 0, and their factors too")
    ratios = np.square(wanted)  # sigma ~ speed^2
    spacings, is_grid = ([spacing] * 3, True) if spacing else cable_spacings(case, region, ratios)

    found: dict[tuple, tuple[float, float]] = {}
    tuned = []
    for name, pair, length, speed in zip(DIRECTIONS, sigma, spacings, wanted):
        key = round(pair[0] / pair[1], 9), length, speed
        if key not in found:
            factor, reached = _search(_Cable(case, _keys_of_cable(tissue), pair, length, speed), name)
            found[key] = factor * pair[0], reached
        sigma_i, reached = found[key]
        tuned.append((sigma_i, sigma_i * pair[1] / pair[0], length, reached))

    if not is_grid:
        tuned = on_the_mesh(case, region, tissue, np.array(tuned), np.array(wanted))
    columns = ([float(f"{value:.5g}") for value in column] for column in zip(*tuned))
    return dict(zip(("sigma_i", "sigma_e", "spacing_cm", "velocity_m_per_s"), columns))


def _keys_of_cable(tissue: Tissue) -> dict[str, Any]:
    keys = tissue.model_dump(exclude={"bath", "bath_tags"})
    for table in ("parameters", "scale", "initial"):
        if varying := [name for name, value in keys[table].items() if not isinstance(value, float)]:
            raise InputError(f"tune needs one value of {varying[0]!r}, not one for each node: give it with --set")
    if keys["prepace"]:
        keys["prepace"]["activation"] = None
    return keys


def _search(cable: _Cable, name: str) -> tuple[float, float]:
    """The factor and its speed, by secants in their logarithms. On a fine mesh, speed ~ sqrt(factor)."""
    tried: list[tuple[float, float]] = []
    square = (cable.wanted * CM_PER_MS) ** 2
    low, high = (cable.factor_for(square * rise) for rise in _LIKELY_RISE)
    factor = min(max(1.0, low), high)
    largest = cable.factor_for(max(square * _SLOWEST_RISE, cable.spacing**2 / _SHORTEST_CROSSING))
    for _ in range(_MOST_TRIES):
        with quiet():
            speed = cable.speed(factor)
        logger.info("%s: sigma_i %.5g mS/cm gives %.4g m/s", name, factor * cable.sigma[0], speed)
        tried.append((factor, speed))
        if abs(speed / cable.wanted - 1) <= _TOLERANCE or (factor == largest and speed < cable.wanted):
            break
        factor = min(_next_factor(tried, cable.wanted), largest)

    factor, speed = min(tried, key=lambda pair: abs(pair[1] - cable.wanted))
    if abs(speed / cable.wanted - 1) > _ACCEPTABLE:
        raise NumericalError(
            f"no conductivity gave {cable.wanted:g} m/s along the {name} with elements of {cable.spacing:.3g} cm; the "
            f"nearest was {speed:.3g}. A slow front needs a finer mesh, and any front an excitable cell"
        )
    return factor, speed


def _next_factor(tried: list[tuple[float, float]], wanted: float) -> float:
    """It stays between the nearest that were too slow and too fast."""
    factor, speed = tried[-1]
    low = max((each for each, reached in tried if reached < wanted), default=0.0)
    high = min((each for each, reached in tried if reached > wanted), default=np.inf)

    power = 0.5
    travelling = [pair for pair in tried if 0 < pair[1] < np.inf]
    if len(travelling) > 1 and travelling[-1][0] != travelling[-2][0]:
        (factor_a, speed_a), (factor_b, speed_b) = travelling[-2:]
        power = float(np.clip(log(speed_b / speed_a) / log(factor_b / factor_a), 0.25, 4))
    move = (wanted / speed) ** (1 / power) if speed else _LARGEST_MOVE
    guess = factor * float(np.clip(move, 1 / _LARGEST_MOVE, _LARGEST_MOVE))
    return guess if low < guess < high or not (low and isfinite(high)) else (low * high) ** 0.5
