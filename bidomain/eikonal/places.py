"""Where points lie in the tissue, or come nearest to it. The answer is the same on any number of ranks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from gpu_bddc.linalg.indexing import distinct, offsets, ranges
from gpu_bddc.mesh.locating import nearest_in_elements
from gpu_bddc.mesh.mesh import names_of_rows

from ..muscle import Muscle

_NEAR_NODES = 12  # whose elements are tried
_MOST_CORNERS = 8
_TIE = 1e-9  # of the mesh's extent
_HALO = 0.5  # of an element's radius


class Places(NamedTuple):
    """For n points. One rank has the element of each, and all have the first two."""

    nearest: np.ndarray  # (n, 3): in the tissue
    distances: np.ndarray  # (n,)
    elements: np.ndarray  # (n,): among this rank's elements of tissue, or -1
    owners: np.ndarray  # (corners,): the point of each node of those elements
    sites: np.ndarray  # (corners,)
    weights: np.ndarray  # (corners,): which interpolate at the nearest place


class Halo(NamedTuple):
    """Each (corners,), of the elements that touch a point's own and are very near to the point."""

    owners: np.ndarray  # the points
    elements: np.ndarray
    sites: np.ndarray
    rays: np.ndarray  # (corners, 3), from the element's nearest place
    detours: np.ndarray  # cm: the gap to that place, stretched so that it is infinite at the halo's rim


class _Near(NamedTuple):
    """Pairs of a point and an element, with the element's nearest place."""

    points: np.ndarray
    elements: np.ndarray
    nearest: np.ndarray
    weights: np.ndarray  # (pairs, _MOST_CORNERS)
    names: np.ndarray


class Locator:
    def __init__(self, muscle: Muscle) -> None:
        self._muscle = muscle
        self._blocks = muscle.assembler.blocks
        self._firsts = offsets(np.array([len(block) for block in self._blocks], int))
        self._unshunned: tuple[np.ndarray, np.ndarray, KDTree] | None = None

    @cached_property
    def search(self) -> KDTree:
        return KDTree(self._muscle.sites.points, balanced_tree=False)

    @cached_property
    def _corners(self) -> sp.csr_array:
        """(elements, sites)."""
        sizes = np.repeat([block.nodes.shape[1] for block in self._blocks], np.diff(self._firsts)).astype(int)
        nodes = np.concatenate([np.zeros(0, np.int32), *(block.nodes.ravel() for block in self._blocks)])
        return sp.csr_array((np.ones(len(nodes), bool), nodes, offsets(sizes)), (len(sizes), self.search.n))

    @cached_property
    def _elements_at(self) -> sp.csr_array:
        return self._corners.T.tocsr()

    def touched_by(self, elements: np.ndarray) -> np.ndarray:
        """From a mask (elements,) to one (sites,). Collective."""
        return self._muscle.sites.space.reduce(self._elements_at @ elements, np.logical_or)

    def find(self, points: np.ndarray, shunned: np.ndarray | None = None) -> Places:
        """Of points (n, 3), outside the elements of the mask `shunned` (elements,). Collective."""
        comm = self._muscle.comm
        point, element, nearest, weights, names = self._near(points, shunned)
        nearness = -np.linalg.norm(nearest - points[point], axis=1)
        wins = np.ones(len(point), bool)
        for keys, lowest, slack in ((nearness, -np.inf, _TIE * self._muscle.domain.extent), (names, -1, 0)):
            best = np.full(len(points), lowest, keys.dtype)
            np.maximum.at(best, point[wins], keys[wins])
            wins &= keys >= comm.max_array(best)[point] - slack

        elements, found = np.full(len(points), -1), np.zeros(points.shape)
        elements[point[wins]], found[point[wins]] = element[wins], nearest[wins]
        found = comm.sum_array(found)
        of_corners, sites, is_corner = self._corners_of(element[wins])
        distances = np.linalg.norm(found - points, axis=1)
        return Places(found, distances, elements, point[wins][of_corners], sites, weights[wins][is_corner])

    def halo(self, places: Places, shunned: np.ndarray) -> Halo:
        """An element fades in as a point comes near it, so nothing jumps when that crosses a face. Collective."""
        sites = self._muscle.sites
        own = np.full((len(places.nearest), _MOST_CORNERS), -1)
        has_element = places.elements >= 0
        _, corners, is_corner = self._corners_of(places.elements[has_element])
        rows, columns = np.nonzero(is_corner)
        own[np.flatnonzero(has_element)[rows], columns] = sites.nodes[corners]
        own = self._muscle.comm.max_array(own)

        near = self._near(places.nearest, shunned)
        pairs, corners, is_corner = self._corners_of(near.elements)
        count = len(near.points)
        touches = np.bincount(pairs, (own[near.points[pairs]] == sites.nodes[corners, None]).any(axis=1), count) > 0
        weights = sp.csr_array((1 / is_corner.sum(axis=1)[pairs], (pairs, corners)), (count, self.search.n))
        from_centres = np.linalg.norm(sites.points[corners] - (weights @ sites.points)[pairs], axis=1)
        rims = _HALO * np.bincount(pairs, from_centres, count) / is_corner.sum(axis=1)
        gaps = np.linalg.norm(near.nearest - places.nearest[near.points], axis=1)
        is_taken = (touches & (gaps < rims))[pairs]
        pairs, corners = pairs[is_taken], corners[is_taken]
        rays, detours = sites.points[corners] - near.nearest[pairs], gaps[pairs] / (1 - gaps[pairs] / rims[pairs])
        return Halo(near.points[pairs], near.elements[pairs], corners, rays, detours)

    def _corners_of(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each corner's place among the elements and its site, and a mask (elements, _MOST_CORNERS) of them."""
        starts = self._corners.indptr[elements]
        sizes = self._corners.indptr[elements + 1] - starts
        sites = self._corners.indices[ranges(starts, sizes)]
        return np.repeat(np.arange(len(elements)), sizes), sites, np.arange(_MOST_CORNERS) < sizes[:, None]

    def _near(self, points: np.ndarray, shunned: np.ndarray | None) -> _Near:
        sites = self._muscle.sites
        point, element = self._candidates(points, shunned)
        nearest, names = np.zeros((len(point), 3)), np.zeros(len(point), np.int64)
        weights = np.zeros((len(point), _MOST_CORNERS))
        for block, first in zip(self._blocks, self._firsts):
            chosen = (element >= first) & (element < first + len(block))
            nodes = block.nodes[element[chosen] - first]
            corners = sites.points[nodes]
            weights[chosen, : nodes.shape[1]] = own = nearest_in_elements(block.kind, corners, points[point[chosen]])
            nearest[chosen] = np.einsum("nk,nkx->nx", own, corners)
            names[chosen] = names_of_rows(sites.nodes[nodes]) >> np.uint64(1)
        return _Near(point, element, nearest, weights, names)

    def _searched(self, shunned: np.ndarray | None) -> tuple[np.ndarray | None, KDTree]:
        """The sites of the other elements, unless that is all, and their tree."""
        if shunned is None or not shunned.any():
            return None, self.search
        if not (self._unshunned and np.array_equal(self._unshunned[0], shunned)):
            sites = np.flatnonzero(self._elements_at @ ~shunned)
            self._unshunned = shunned, sites, KDTree(self._muscle.sites.points[sites], balanced_tree=False)
        return self._unshunned[1:]

    def _candidates(self, points: np.ndarray, shunned: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and an element."""
        sites, search = self._searched(shunned)
        if not (search.n and len(points)):
            return np.zeros(0, int), np.zeros(0, int)
        near = search.query(points, range(1, min(_NEAR_NODES, search.n) + 1))[1]
        near = near if sites is None else sites[near]
        at = self._elements_at
        counts = at.indptr[near + 1] - at.indptr[near]
        elements = at.indices[ranges(at.indptr[near].ravel(), counts.ravel())]
        keys = np.repeat(np.arange(len(points)), counts.sum(axis=1)) * at.shape[1] + elements
        return np.divmod(distinct(keys if shunned is None else keys[~shunned[elements]]), at.shape[1])
