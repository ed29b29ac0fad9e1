"""Where and when fronts start: at a case's stimuli, or at a caller's points or nodes. All is collective."""

import logging
from typing import NamedTuple

import numpy as np

from gpu_bddc.case.schema import Case
from gpu_bddc.errors import InputError
from gpu_bddc.heart.clouds import point_text
from gpu_bddc.linalg.eikonal import PAIRS
from gpu_bddc.physics.eikonal import Sources
from gpu_bddc.physics.strengths import strength_of

from ..muscle import Muscle
from .places import Locator, Places
from .speeds import times_along

log = logging.getLogger("gpu_bddc")

MOST_FACTORED = 32  # points. More of them are samples of a front, and not its origins.
_ABSENT = 1e-6  # of a metric's largest eigenvalue
_PLACES = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]  # among the PAIRS
_FURTHEST = 0.5  # of the mesh's extent, by which a point may miss the tissue


class Electrodes(NamedTuple):
    """Of n sources. An entry is a site of one of them, which a pulse activates after its lag."""

    names: list[str]
    pulses: list[np.ndarray]  # ascending
    owners: np.ndarray  # (entries,)
    sites: np.ndarray  # (entries,)
    lags: np.ndarray  # (entries,)
    centres: np.ndarray  # (n, 3 + PAIRS): the point and the metric of one whose front is round, and else NaN


class SourceFinder:
    """For tissue with these metrics (elements, PAIRS). A site `conducts` if any of its elements does."""

    def __init__(self, muscle: Muscle, locator: Locator, metrics: np.ndarray) -> None:
        self._muscle = muscle
        self._locator = locator
        self._metrics = metrics
        self._is_scar = np.isnan(metrics[:, 0])
        self.conducts = locator.touched_by(~self._is_scar)

    def of_stimuli(self, case: Case) -> Electrodes:
        """Whatever its strength, a depolarising current activates all its sites."""
        sites, comm = self._muscle.sites, self._muscle.comm
        taken, points = [], np.full((len(case.stimulus), 3), np.nan)
        for number, stimulus in enumerate(case.stimulus):
            indices, values = strength_of(self._muscle, number, stimulus)
            taken.append(indices[(values > 0) & self.conducts[indices]])
            owned = taken[-1][sites.space.owned[taken[-1]]]
            count, *sums = comm.sum_array(np.array([len(owned), *sites.points[owned].sum(axis=0)]))
            if not count:
                log.warning("stimulus.%d starts no front: it is in a scar, or its current is not above 0", number)
            elif count == 1 or stimulus.sphere:
                points[number] = np.divide(sums, count)

        owners = np.repeat(np.arange(len(taken)), list(map(len, taken)))
        return Electrodes(
            [f"stimulus.{number}" for number in range(len(taken))],
            [stimulus.pulses for stimulus in case.stimulus],
            owners,
            np.concatenate([[], *taken]).astype(int),
            np.zeros(len(owners)),
            self._centres(points),
        )

    def of_given(self, given: Sources) -> Electrodes:
        names, pulses = [f"source {number}" for number in range(len(given.times))], list(given.times[:, None])
        sites = self._muscle.sites
        if given.points is not None:
            places = self._locator.find(given.points, self._is_scar)
            if (is_far := places.distances > _FURTHEST * self._muscle.domain.extent).any():
                point = point_text(given.points[is_far][0])
                raise InputError(f"the point {point} is far from the tissue; {self._muscle.domain.bounds}")
            metrics = self._metrics_at(places)
            return Electrodes(names, pulses, *self._around(places, metrics), np.column_stack([places.nearest, metrics]))

        assert given.nodes is not None
        owners = np.flatnonzero(np.isin(given.nodes, sites.nodes))
        indices = np.searchsorted(sites.nodes, given.nodes[owners])
        points = np.full((len(given.nodes), 3), -np.inf)
        points[owners] = sites.points[indices]
        points = self._muscle.comm.max_array(points)
        if (is_absent := np.isinf(points[:, 0])).any():
            raise InputError(f"the node {given.nodes[is_absent][0]} is none of the tissue's, which count from 0")
        if self._muscle.comm.any(not self.conducts[indices].all()):
            log.warning("some of the `nodes` are in a scar, and start no front")
        return Electrodes(
            names, pulses, owners, indices, np.where(self.conducts[indices], 0, np.inf), self._centres(points)
        )

    def _around(self, places: Places, metrics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The owners, sites and lags. The samples of a front seed only their own elements, as in other codes."""
        if len(metrics) > MOST_FACTORED:
            rays = self._muscle.sites.points[places.sites] - places.nearest[places.owners]
            return places.owners, places.sites, times_along(self._metrics[places.elements[places.owners]], rays)
        halo = self._locator.halo(places, self._is_scar)
        of_halo = self._metrics[halo.elements]
        slowness = np.sqrt(np.maximum(_largest(of_halo), _largest(metrics)[halo.owners]))
        return halo.owners, halo.sites, slowness * halo.detours + times_along(of_halo, halo.rays)

    def _centres(self, points: np.ndarray) -> np.ndarray:
        centres = np.full((len(points), 3 + self._metrics.shape[1]), np.nan)
        is_round = np.isfinite(points[:, 0])
        if 0 < is_round.sum() <= MOST_FACTORED:
            places = self._locator.find(points[is_round], self._is_scar)
            centres[is_round] = np.column_stack([points[is_round], self._metrics_at(places)])
        return centres

    def _metrics_at(self, places: Places) -> np.ndarray:
        """Out of a line or a sheet, they get its slowest speed."""
        metrics = np.zeros((len(places.elements), self._metrics.shape[1]))
        metrics[places.elements >= 0] = self._metrics[places.elements[places.elements >= 0]]
        values, axes = np.linalg.eigh(self._muscle.comm.sum_array(metrics)[:, _PLACES])
        values = np.where(values < _ABSENT * values[:, -1:], values[:, -1:], values)
        return (axes * values[:, None] @ axes.swapaxes(1, 2))[:, *np.transpose(PAIRS)]


def _largest(metrics: np.ndarray) -> np.ndarray:
    """The eigenvalue (n,) of metrics (n, PAIRS)."""
    return np.linalg.eigvalsh(metrics[:, _PLACES])[:, -1]
