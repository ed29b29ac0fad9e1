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


class Places(NamedTuple):
    """For n points. One rank has the element of each, and all have the first two."""

    nearest: np.ndarray  # (n, 3): in the tissue
    distances: np.ndarray  # (n,)
    elements: np.ndarray  # (n,): among this rank's elements of tissue, or -1
    owners: np.ndarray  # (corners,): the point of each node of those elements
    sites: np.ndarray  # (corners,)
    weights: np.ndarray  # (corners,): which interpolate at the nearest place


class Locator:
    def __init__(self, muscle: Muscle) -> None:
        self._muscle = muscle
        self._blocks = muscle.assembler.blocks
        self._firsts = offsets(np.array([len(block) for block in self._blocks], int))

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
        """Of points (n, 3). The elements of the mask `shunned` (elements,) lose a tie. Collective."""
        comm, sites = self._muscle.comm, self._muscle.sites
        point, element = self._candidates(points)
        nearest, names = np.zeros((len(point), 3)), np.zeros(len(point), np.int64)
        weights = np.zeros((len(point), _MOST_CORNERS))
        for block, first in zip(self._blocks, self._firsts):
            chosen = (element >= first) & (element < first + len(block))
            nodes = block.nodes[element[chosen] - first]
            corners = sites.points[nodes]
            weights[chosen, : nodes.shape[1]] = own = nearest_in_elements(block.kind, corners, points[point[chosen]])
            nearest[chosen] = np.einsum("nk,nkx->nx", own, corners)
            names[chosen] = names_of_rows(sites.nodes[nodes]) >> np.uint64(1)

        tie = _TIE * self._muscle.domain.extent
        nearness = -np.linalg.norm(nearest - points[point], axis=1)
        if shunned is not None:
            nearness -= 2 * tie * shunned[element]
        wins = np.ones(len(point), bool)
        for keys, lowest, slack in ((nearness, -np.inf, tie), (names, -1, 0)):
            best = np.full(len(points), lowest, keys.dtype)
            np.maximum.at(best, point[wins], keys[wins])
            wins &= keys >= comm.max_array(best)[point] - slack

        elements, found = np.full(len(points), -1), np.zeros(points.shape)
        elements[point[wins]], found[point[wins]] = element[wins], nearest[wins]
        found = comm.sum_array(found)
        starts = self._corners.indptr[element[wins]]
        sizes = self._corners.indptr[element[wins] + 1] - starts
        of_corners = np.repeat(point[wins], sizes), self._corners.indices[ranges(starts, sizes)]
        weights = weights[wins][np.arange(_MOST_CORNERS) < sizes[:, None]]
        return Places(found, np.linalg.norm(found - points, axis=1), elements, *of_corners, weights)

    def _candidates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and an element."""
        if not (self.search.n and len(points)):
            return np.zeros(0, int), np.zeros(0, int)
        near = self.search.query(points, range(1, min(_NEAR_NODES, self.search.n) + 1))[1]
        at = self._elements_at
        counts = at.indptr[near + 1] - at.indptr[near]
        elements = at.indices[ranges(at.indptr[near].ravel(), counts.ravel())]
        keys = np.repeat(np.arange(len(points)), counts.sum(axis=1)) * at.shape[1] + elements
        return np.divmod(distinct(keys), at.shape[1])
