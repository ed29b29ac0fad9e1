"""What a cell's front is like, whatever the tissue: measured in cables, and remembered.

With the diffusivity D, a resolved front has the speed c = sqrt(D / tau), and its foot falls off over sqrt(D tau). The
*foot time* tau belongs to the cell alone. So does the loss of speed on elements of length h with lumped mass, as a
function of their *coarseness* x = h^2 / (D tau). Down to about 0.8 c, two numbers describe that *deficit* to 1%:

    1 - (speed / c)^4 = x / (onset + saturation x)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import ceil, inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..remembered import remembered
from .population import Population

LAUNCH = 70.0  # mV above the rest: where v is put to start a front
ARRIVAL = 50.0  # mV above the rest

_SETTLING = 1000  # ms
_SETTLING_STEP = 0.01  # ms
_SETTLING_LOOKS = 100
_STILL = 1.0  # mV, in the second half of the settling

_FIRST_FOOT = 0.3  # ms, as for a healthy sodium current
_SLOWEST_FOOT = 300  # ms
_FINE = 0.1  # the coarseness of the finest cable
_BEARABLE_DEFICIT = 0.43  # 13% of the speed
_COARSEST = 3.0  # however smooth the rest of a front is, its foot needs elements of about its own length
_FITTED = (1 / 3, 1, 2)  # times the bearable coarseness
_STEPS_IN_A_FOOT = 40
_FEET = 44  # in a cable, whose front settles in the first half and feels the end in the last tenth
_FEWEST_SITES = 24
_PLACES = (0.2, 0.5, 0.85)  # of its length: the end of the launch, and the two timed sites
_PATIENCE = 3  # times the travel that is expected
_MOST_TRIES = 8


class PlaneWave(NamedTuple):
    """Numbers, or arrays with one for each site. They are in ms, and in the unit of v.

    `bearable` is the coarseness up to which a deficit can be made up for.
    """

    foot_time: Any
    onset: Any
    saturation: Any
    bearable: Any
    rest: Any
    height: Any


@dataclass(frozen=True)
class TypicalCell:
    """One cell on the host. `values` are its v, its states and those parameters that have rows.

    `of_the_run` has the run's own programs, which under an implicit scheme are others.
    """

    population: Population
    values: Mapping[str, float]
    millivolt: float
    of_the_run: Population

    @property
    def task(self) -> str:
        return next(iter(self.population.programs))

    def copies(self, count: int, values: Mapping[str, float]) -> Population:
        return self.population.sample(self.population.executor, count, dict(values))

    @cached_property
    def identity(self) -> list[Any]:
        """For `remembered`."""
        return [repr(self.population.programs[self.task].exact), repr(self.values), self.millivolt]

    @cached_property
    def _settled(self) -> list[dict[str, float]]:
        """Its v and its states, at times in the second half of its settling."""
        cell = self.copies(1, self.values)
        seen = []
        for _ in range(_SETTLING_LOOKS):
            cell.run(self.task, _SETTLING_STEP, 0.0, round(_SETTLING / _SETTLING_LOOKS / _SETTLING_STEP))
            seen.append({name: float(cell[name][0]) for name in cell.model.initial})
        return seen[len(seen) // 2 :]

    @property
    def rests(self) -> bool:
        return bool(np.ptp([each["v"] for each in self._settled]) < _STILL * self.millivolt)

    @property
    def at_rest(self) -> dict[str, float]:
        """Its values once it has settled; or, if it never does, where it is most polarised."""
        chosen = self._settled[-1] if self.rests else min(self._settled, key=lambda each: each["v"])
        return {**self.values, **chosen} if np.isfinite(chosen["v"]) else dict(self.values)

    @cached_property
    def wave(self) -> PlaneWave | None:
        """None if the cell carries no front."""
        found = remembered(["plane wave", self.identity], lambda: _measured(self))
        return PlaneWave(*found) if found else None


def _measured(cell: TypicalCell) -> PlaneWave | None:
    from scipy.optimize import least_squares  # slow to import, and not needed once the wave is remembered

    with np.errstate(all="ignore"):  # a cable may blow up
        foot, height = _rough_foot(cell)
        if foot == inf:
            return None
        bearable = _bearable(cell, foot)
        steps = round(_STEPS_IN_A_FOOT / min(sqrt(bearable), 1))  # a front that needs short elements needs short steps
        coarseness = np.array([_FINE, *(bearable * np.array(_FITTED)).clip(min=2 * _FINE)])
        long, short = (np.array([_cable(cell, foot, x, n)[0] for x in coarseness]) for n in (steps, 2 * steps))
    if not (np.isfinite(long + short).all() and long[0] and short[0]):
        return None
    speeds = (2 * short - long).clip(min=0)  # Richardson's extrapolation

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        resolved, onset, saturation = unknowns
        return resolved**4 * (1 - coarseness / (onset + saturation * coarseness)) - speeds**4

    resolved, onset, saturation = least_squares(misfit, [speeds[0], bearable, 1], bounds=(0, [np.inf, 1e3, 10])).x
    return PlaneWave(foot / resolved**2, onset * resolved**2, saturation, bearable, cell.at_rest["v"], height)


def _bearable(cell: TypicalCell, foot: float) -> float:
    fine, _ = _cable(cell, foot, _FINE, _STEPS_IN_A_FOOT)
    coarseness = 1.0
    for _ in range(3):
        speed, _ = _cable(cell, foot, coarseness, _STEPS_IN_A_FOOT)
        deficit = np.nan_to_num(1 - np.divide(speed, fine) ** 4)
        coarseness = float(np.clip(coarseness * _BEARABLE_DEFICIT / max(deficit, 0.01), 2 * _FINE, _COARSEST))
    return coarseness


def _rough_foot(cell: TypicalCell) -> tuple[float, float]:
    """tau to about a tenth, and the front's height. Infinity if no front travels, whichever tau is assumed."""
    foot = _FIRST_FOOT
    for _ in range(_MOST_TRIES):
        speed, height = _cable(cell, foot, 2 * _FINE, _STEPS_IN_A_FOOT // 2)
        if speed == inf or foot > _SLOWEST_FOOT:
            break
        foot = foot / speed**2 if speed else foot * _PATIENCE**2
        if 0.9 < speed < 1.1:
            return foot, height
    return inf, 0.0


def _cable(cell: TypicalCell, foot: float, coarseness: float, steps: int) -> tuple[float, float]:
    """The speed over sqrt(D / foot) and the height, with h^2 = coarseness D foot, and so many steps in that time.

    The speed is 0 if no front arrives, and infinite if the far end fires by itself.
    """
    spacing = sqrt(coarseness)
    sites = max(ceil(_FEET / spacing), _FEWEST_SITES)
    launched, *timed = (round(place * sites) for place in _PLACES)
    cells = cell.copies(sites, cell.at_rest)
    v = cells["v"]
    rest = v[0]
    v[:launched] += LAUNCH * cell.millivolt
    level = rest + ARRIVAL * cell.millivolt

    arrivals: list[float] = []
    peak = rest
    for step in range(ceil(_PATIENCE * sites * spacing * steps)):
        before = v[timed[len(arrivals)]]
        cells.run(cell.task, foot / steps, 0.0)
        flux = (v[1:] - v[:-1]) / (coarseness * steps)
        v[:-1] += flux
        v[1:] -= flux
        peak = max(peak, v[timed[0]])
        if (now := v[timed[len(arrivals)]]) > level:
            if v[-1] > level:
                return inf, 0.0
            arrivals.append((step + (level - before) / (now - before)) / steps)
            if len(arrivals) == len(timed):
                return (timed[1] - timed[0]) * spacing / (arrivals[1] - arrivals[0]), float(peak - rest)
        elif not step % steps and not v.max() > rest + ARRIVAL * cell.millivolt / 4:
            break
    return 0.0, 0.0
