"""The eikonal kernels in NumPy. gpu_bddc.linalg.eikonal has the formulas."""

from itertools import combinations
from typing import Any

import numpy as np

from ..layout import FLAT, PAIRS, Array

_PLACES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # among the PAIRS


class EikonalKernels:
    def __init__(self, stars: Any, front: Any) -> None:
        self._stars = stars
        self._front = front

    def measure_faces(self, points: Array, metrics: Array) -> None:
        stars = self._stars
        nodes = np.repeat(np.arange(len(points)), np.diff(stars.starts))
        edges = points[stars.corners] - points[nodes, None, None]
        weighted = np.einsum("bfxy,bify->bifx", metrics[:, _PLACES][stars.elements], edges)
        for place, (i, j) in enumerate(PAIRS):
            stars.gram[:, place] = (edges[:, i] * weighted[:, j]).sum(axis=2)

    def aim_faces(self, points: Array, metrics: Array, sources: Array) -> None:
        stars = self._stars
        rays = points[:, None] - sources[:, :3]
        distances = np.sqrt(np.einsum("nkx,kxy,nky->nk", rays, sources[:, 4:][:, _PLACES], rays).clip(min=0))
        own = (sources[:, 3] + distances).argmin(axis=1)
        stars.origins[:] = sources[own, 3]

        nodes = np.repeat(np.arange(len(points)), np.diff(stars.starts))
        ray, of_faces = rays[nodes, own[nodes]], metrics[:, _PLACES][stars.elements]
        distances = np.sqrt(np.einsum("bx,bfxy,by->bf", ray, of_faces, ray).clip(min=0))[:, None]
        to_corners = points[stars.corners] - sources[own[nodes], None, None, :3]
        weighted = np.einsum("bfxy,bify->bifx", of_faces, to_corners)
        lengths = np.sqrt((weighted * to_corners).sum(axis=3).clip(min=0)) * distances
        products = np.einsum("bifx,bx->bif", weighted, ray)
        cosines = np.divide(products, lengths, out=np.ones(lengths.shape), where=lengths > 0)
        stars.bends[:] = np.concatenate([1 - cosines.clip(0, 1), np.nan_to_num(distances)], axis=1)

    def march(self, pace: Any, until: float) -> float:
        stars = self._stars
        times, passed, due = self._front
        while (first := due.min(initial=np.inf)) < until:
            horizon = first + pace.stride
            nodes = np.flatnonzero(due <= horizon)
            owners, batches = _entries(stars.starts, nodes)
            gram = stars.gram[batches].astype(float)
            c = passed[stars.corners[batches]]
            with np.errstate(all="ignore"):
                if pace.is_factored:
                    since = (c - stars.origins[owners, None, None]).clip(min=0)
                    reach = stars.bends[batches, 3:] + np.sqrt(gram[:, :3])
                    c -= stars.bends[batches, :3] * np.minimum(since, reach**2 / since)
                arrivals = _arrivals(gram.swapaxes(1, 2)[..., _PLACES], c.swapaxes(1, 2))
            np.fmin.at(times, owners, np.fmin.reduce(arrivals, axis=1))

            news = nodes[times[nodes] < passed[nodes] - pace.tolerance]
            due[nodes] = np.inf
            due[news] = np.where(times[news] > horizon, times[news], np.inf)
            news = news[times[news] <= horizon]
            passed[news] = times[news]
            owners, entries = _entries(stars.neighbour_starts, news)
            np.minimum.at(due, stars.neighbours[entries], times[owners])
        return float(first)


def _entries(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Those of these rows, each with its row."""
    counts = starts[rows + 1] - starts[rows]
    return np.repeat(rows, counts), np.repeat(starts[rows + 1] - counts.cumsum(), counts) + np.arange(counts.sum())


def _arrivals(gram: Array, c: Array) -> Array:
    """(...,) from G (..., 3, 3) and c (..., 3). NaN or infinity where no front has come."""
    best = np.fmin.reduce(c + np.sqrt(np.einsum("...ii->...i", gram)), axis=-1)
    for corners in map(list, [*combinations(range(3), 2), range(3)]):
        best = np.fmin(best, _within(gram[..., corners, :][..., corners], c[..., corners]))
    return best


def _within(gram: Array, c: Array) -> Array:
    """NaN if the ray misses the face or the side."""
    is_sound = np.linalg.det(gram) > FLAT * np.einsum("...ii->...i", gram).prod(axis=-1)
    inverse = np.linalg.inv(np.where(is_sound[..., None, None], gram, np.eye(c.shape[-1])))
    first = c[..., 0]
    c = c - first[..., None]
    of_ones, of_c = inverse.sum(axis=-1), np.einsum("...ij,...j->...i", inverse, c)

    # alpha t^2 - 2 beta t + gamma = 0
    alpha, beta, gamma = of_ones.sum(axis=-1), of_c.sum(axis=-1), (c * of_c).sum(axis=-1) - 1
    t = (beta + np.sqrt(beta**2 - alpha * gamma)) / alpha
    hits = (t[..., None] * of_ones >= of_c).all(axis=-1)
    return np.where(is_sound & (alpha > 0) & hits, first + t, np.nan)
