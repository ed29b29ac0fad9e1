"""How much each site thickens a front: just so far that the mesh and the step can carry it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.ionic.plane_wave import PlaneWave

from .metric import Metric

NO_WAVE = PlaneWave(foot_time=1.0, onset=1.0, saturation=1.0, bearable=1.0, rest=0.0, height=0.0)

_RESOLVED = 0.06  # a deficit, which is 1.5% of the speed. Up to here nothing is changed.
_UNRESOLVED = 0.1  # from here on all of the deficit is made up for
_STIFFEST_WALL = 16.0  # (2 foot / h)^2

# Of the thickened foot time times the root of the bearable coarseness. Such steps cost about 1% of the speed.
_LONGEST_STEP = {"multirate": 0.1, "split": 0.04}


def need(crossing: np.ndarray | float, waves: PlaneWave) -> np.ndarray:
    """From 0, where elements with this h^2 / D resolve the front, to 1."""
    coarseness = crossing / waves.foot_time
    deficit = coarseness / (waves.onset + waves.saturation * coarseness)
    return np.clip((deficit - _RESOLVED) / (_UNRESOLVED - _RESOLVED), 0, 1) * (waves.height > 0)


def least_factor(waves: PlaneWave, table: TimeTable) -> np.ndarray:
    """The F that the step needs."""
    return np.maximum(table.step / (_LONGEST_STEP[table.scheme] * waves.foot_time * np.sqrt(waves.bearable)), 1)


@dataclass(frozen=True)
class Thickening:
    """Each (sites,), as are the fields of `waves`, which has NO_WAVE where no front can go."""

    metric: Metric
    waves: PlaneWave
    least: np.ndarray
    largest: np.ndarray
    need: np.ndarray

    @classmethod
    def of(cls, metric: Metric, waves: PlaneWave, table: TimeTable, is_needed: bool = False) -> "Thickening | None":
        """None if the mesh resolves the front everywhere, unless it is a part of one that does not. Collective."""
        waves = PlaneWave(*(np.where(metric.conducts, each, none) for each, none in zip(waves, NO_WAVE)))
        needs = need(metric.crossing, waves)
        if not (is_needed or metric.medium.space.comm.any(needs.any())):
            return None
        least = least_factor(waves, table)
        largest = np.maximum(np.sqrt(metric.crossing / (waves.bearable * waves.foot_time)), least)
        least, largest = 1 + metric.smoothed(np.column_stack([least, largest]) - 1, waves.height > 0).T
        return cls(metric, waves, least, largest, needs)

    def walls(self, gradient: list[sp.csr_array]) -> np.ndarray:
        """As the metric's. Their term is explicit, so it fades on elements that are thin against the front."""
        walls = self.metric.walls(gradient)
        rates = (np.einsum("sxy,sy->sx", self.metric.root, walls) ** 2).sum(axis=1)
        return walls / np.maximum(rates * self.largest**2 * self.waves.foot_time / _STIFFEST_WALL, 1)[:, None]

    def fractions(self, sites: slice, shares: np.ndarray) -> np.ndarray:
        """F over the largest, for normals (sites, n) with these shares of the largest h^2 / D.

        F^2 follows the share, but is level where that is 1, since there an irregular mesh blurs the normal the most.
        """
        return np.maximum(
            np.sqrt(1 - (1 - shares.clip(0, 1)) ** 2), self.least[sites, None] / self.largest[sites, None]
        )
