"""The Purkinje system as a graph of travel times, which every rank has whole. All is collective.

An end activates the muscle within the junction's radius after a delay, and the nodes of its nearest element as the
front goes on from there. The muscle at the end activates it, after another delay.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from gpu_bddc.case.schema import Case
from gpu_bddc.fem.arrivals import Seeds
from gpu_bddc.physics.junctions import check_loose_ends, reach_of
from gpu_bddc.physics.purkinje import network_of

from ..muscle import Muscle
from .places import Locator
from .speeds import CM_PER_MS, times_along

_NEGLIGIBLE = 1e-9  # ms


class Trees:
    def __init__(self, muscle: Muscle, locator: Locator) -> None:
        table = muscle.case.purkinje
        assert table is not None
        self._comm = muscle.comm
        self.network = network = network_of(muscle, table)
        ends = network.points[network.ends]
        places = locator.find(ends)
        reach = reach_of(table, muscle.domain)
        is_loose = places.distances > reach
        check_loose_ends(ends, is_loose, reach, muscle.domain.bounds)

        is_joined = ~is_loose[places.owners]
        self._corner_ends, self._corners = places.owners[is_joined], places.sites[is_joined]
        self._weights = places.weights[is_joined]
        self._elements = places.elements[self._corner_ends]
        points = muscle.sites.points[self._corners]
        self._rays = points - places.nearest[self._corner_ends]
        distances = np.linalg.norm(points - ends[self._corner_ends], axis=1)
        self._beyond_radius = 1 - table.junction_radius / distances.clip(min=table.junction_radius)

        within = locator.search.query_ball_point(ends, table.junction_radius)
        self._ends_of_ball = np.repeat(np.arange(len(ends)), list(map(len, within)))
        self._ball = np.concatenate([[], *within]).astype(int)

        by_distance = np.lexsort((muscle.sites.nodes[self._corners], -distances))
        nearest = np.full(len(ends), -1)
        nearest[self._corner_ends[by_distance]] = muscle.sites.nodes[self._corners[by_distance]]
        self._muscle_nodes = self._comm.max_array(nearest)

    def measure(self, metrics: np.ndarray, conducts: np.ndarray) -> None:
        """Take the elements' metrics, and the mask (sites,) of those at an element that conducts."""
        lags = times_along(metrics[self._elements], self._rays)
        self._is_in_scar = lags == np.inf
        lags *= np.where(self._is_in_scar, 1, self._beyond_radius)
        self._seeded = np.concatenate([self._corners, self._ball])
        self._seeding = np.concatenate([self._corner_ends, self._ends_of_ball])
        self._lags = np.concatenate([lags, np.where(conducts[self._ball], 0, np.inf)])

    def begin(self, case: Case, his: float) -> None:
        """A solve, in which the His bundle is paced at this time, or at infinity."""
        assert case.purkinje is not None
        network, table = self.network, case.eikonal
        self._delays = table
        low, high = np.sort(network.side[network.segments], axis=1).T
        delays = np.array([0, table.left_delay, table.right_delay])[high * (low == 0)]
        self._crossings = network.lengths / (case.purkinje.speed * CM_PER_MS) + delays
        self.times = np.full(len(network.points), np.inf)
        self._has_news = self._enter(np.zeros(1, int), np.array([his]))

    def _enter(self, nodes: np.ndarray, times: np.ndarray) -> bool:
        """Whether any of these nodes (n,) gains. The paths start from one further node, which is joined to them."""
        gains = times < self.times[nodes] - _NEGLIGIBLE
        if not gains.any():
            return False
        size = len(self.times)
        tails, heads = self.network.segments.T
        rows = np.concatenate([tails, heads, np.full(gains.sum(), size)])
        columns = np.concatenate([heads, tails, nodes[gains]])
        weights = np.concatenate([self._crossings, self._crossings, times[gains]])
        graph = sp.csr_array((weights, (rows.astype(np.int32), columns.astype(np.int32))), (size + 1, size + 1))
        self.times = np.minimum(self.times, dijkstra(graph, indices=size)[:size])
        return True

    def shortcut(self, times_of: Callable[[np.ndarray], np.ndarray]) -> Seeds:
        ends = self.network.ends
        arrivals = np.full(len(ends), np.inf)
        arrivals[self._corner_ends] = 0
        times = np.where(self._is_in_scar, np.inf, times_of(self._corners))
        np.add.at(arrivals, self._corner_ends, times * np.where(times < np.inf, self._weights, 1))
        has_news = self._enter(ends, self._delays.retrograde_delay - self._comm.max_array(-arrivals)) or self._has_news
        self._has_news = False
        if not has_news:
            return Seeds(np.zeros(0, int), np.zeros(0))
        return Seeds(self._seeded, self.times[ends][self._seeding] + self._delays.junction_delay + self._lags)

    def arrays(self, activation: np.ndarray) -> dict[str, np.ndarray]:
        return self.network.arrays(np.where(activation < np.inf, activation, np.nan), self._muscle_nodes)
