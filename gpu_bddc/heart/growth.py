"""Purkinje trees that grow on the endocardium, by the heart's own coordinates.

Insulated fascicles run to the places that Durrer et al. (1970) saw excited first. From there the tree reaches ends
that are scattered evenly: each joins it where the new branch, plus most of the way back to the root, is shortest. That
covers any heart without the gaps of a fractal tree, whose branches die where they collide.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ..errors import InputError
from ..linalg import Communicator
from .anatomy import FREE_WALL, Anatomy
from .clouds import thinned
from .trees import SIDES, Tree

Place = tuple[float, float]
"""`apicobasal` and `rotational`."""


class _Plan(NamedTuple):
    surface: str
    entry: Place  # of the bundle branch
    fascicles: list[Place]  # where they end
    highest: tuple[float, float]  # the `apicobasal` up to which the free wall has ends, and the septum


_PLANS = {
    # The septum, high on the anterior wall, and low on the posterior wall
    "left": _Plan("lv", (0.9, 0.83), [(0.69, 0.75), (0.76, 0.52), (0.42, 0.15)], (0.9, 0.93)),
    # The septum, and the feet of the anterior and the posterior papillary muscle
    "right": _Plan("rv", (0.9, 0.8), [(0.58, 0.84), (0.43, 0.53), (0.6, 0.26)], (0.94, 0.87)),
}
_WAYPOINTS_PER_END = 4  # along the distance between two ends
_NEIGHBOURS = 10
_DIRECTNESS = 0.8  # 0 would give the shortest tree, and 1 the shortest way to each end
_REACH = 3  # distances between ends, within which one looks for the tree first
_FEWEST_ENDS = 10
_MOST_UNREACHED = 0.05
_ROUND_OFF = 6  # decimals of the coordinates that are the same on any ranks


def grow_trees(anatomy: Anatomy, points: np.ndarray, spacing: float, seed: int, comm: Communicator) -> dict[str, Tree]:
    """With ends at least `spacing` apart. `points` (nodes, 3) are this rank's. Collective, and whole on every rank."""
    random = np.random.default_rng(seed)
    trees = {}
    for side in SIDES[: 1 + anatomy.has_right_ventricle]:
        plan = _PLANS[side]
        on_surface = anatomy.at_nodes[plan.surface] == 1
        places = [anatomy.at_nodes[name][on_surface].round(_ROUND_OFF) for name in ("apicobasal", "rotational")]
        rows = np.column_stack([points[on_surface], *places])
        cloud = thinned(comm, rows, spacing / _WAYPOINTS_PER_END, random.random(3))
        trees[side] = _grown(cloud[:, :3], cloud[:, 3:], plan, spacing, random)
    return trees


def _grown(points: np.ndarray, places: np.ndarray, plan: _Plan, spacing: float, random: np.random.Generator) -> Tree:
    """Through some of the waypoints (n, 3), which have these places (n, 2)."""
    search = KDTree(points)
    is_low = places[:, 0] < np.where(places[:, 1] < FREE_WALL, *plan.highest)
    entry, *sources = (_nearest(places, place) for place in (plan.entry, *plan.fascicles))
    is_low[[entry, *sources]] = False
    ends = _scattered(search, random.permutation(np.flatnonzero(is_low)), spacing)
    if len(ends) < _FEWEST_ENDS:
        raise InputError(
            f"the surface {plan.surface!r} has room for only {len(ends)} Purkinje junctions that are {spacing:g} cm "
            "apart: check mesh.unit, or for a small heart lower purkinje.spacing and junction_radius"
        )

    graph = _neighbours(search)
    builder = _Builder(points, entry)
    _, towards_entry = dijkstra(graph, indices=entry, return_predecessors=True)
    for source in dict.fromkeys(sources):
        builder.add_fascicle(_path(towards_entry, source))

    # No branch leads through an end.
    graph.data[np.isin(graph.indices, ends)] = 0
    graph.eliminate_zeros()
    from_sources = KDTree(points[sources]).query(points[ends])[0]
    for end in ends[np.argsort(from_sources, kind="stable")]:
        for limit in (_REACH * spacing, np.inf):
            distances, towards_end = dijkstra(graph, indices=end, return_predecessors=True, limit=limit)
            costs = distances + _DIRECTNESS * builder.ways
            if np.isfinite(costs.min()):
                builder.add_branch(_path(towards_end, int(costs.argmin()))[::-1])
                break
    if np.isinf(builder.ways[ends]).mean() > _MOST_UNREACHED:
        raise InputError(
            f"the Purkinje tree on the surface {plan.surface!r} cannot reach its ends: purkinje.spacing must be a few "
            "edges of the mesh, and the surface one piece"
        )
    return Tree(np.array(builder.points), np.array(builder.segments))


def _nearest(places: np.ndarray, place: Place) -> int:
    around = (places[:, 1] - place[1] + 0.5) % 1 - 0.5
    return int(np.hypot(places[:, 0] - place[0], 2 * around).argmin())  # a ventricle's girth is twice its length


def _scattered(search: KDTree, candidates: np.ndarray, spacing: float) -> np.ndarray:
    """Each that is not within the spacing of an earlier one."""
    is_covered = np.zeros(search.n, bool)
    chosen = []
    for candidate in candidates:
        if not is_covered[candidate]:
            chosen.append(candidate)
            is_covered[search.query_ball_point(search.data[candidate], spacing)] = True
    return np.array(chosen, int)


def _neighbours(search: KDTree) -> sp.csr_array:
    count = min(_NEIGHBOURS, search.n - 1)
    distances, nearest = search.query(search.data, range(2, count + 2))
    graph = sp.csr_array((distances.ravel(), nearest.ravel(), count * np.arange(search.n + 1)), (search.n,) * 2)
    return sp.csr_array(graph.maximum(graph.T))


def _path(predecessors: np.ndarray, last: int) -> list[int]:
    """From the start of the search."""
    path = [last]
    while predecessors[path[-1]] >= 0:
        path.append(int(predecessors[path[-1]]))
    return path[::-1]


class _Builder:
    """`ways` (waypoints,) has the length from the root to each at which a branch may start, and else infinity."""

    def __init__(self, waypoints: np.ndarray, entry: int) -> None:
        self._waypoints = waypoints
        self.points = [waypoints[entry]]
        self.segments: list[tuple[int, int]] = []
        self.ways = np.full(len(waypoints), np.inf)
        self._node_at: dict[int, int] = {}
        self._entry = entry

    def _extend(self, node: int, waypoint: int) -> tuple[int, float]:
        self.segments.append((node, len(self.points)))
        self.points.append(self._waypoints[waypoint])
        return len(self.points) - 1, float(np.linalg.norm(self.points[-1] - self.points[node]))

    def add_fascicle(self, path: list[int]) -> None:
        node, way = 0, 0.0
        for waypoint in path:
            if waypoint != self._entry:
                node, length = self._extend(node, waypoint)
                way += length
        self._node_at[path[-1]], self.ways[path[-1]] = node, way

    def add_branch(self, path: list[int]) -> None:
        """From the last of its waypoints that the tree has."""
        start = max(number for number, waypoint in enumerate(path) if waypoint in self._node_at)
        for before, waypoint in pairwise(path[start:]):
            self._node_at[waypoint], length = self._extend(self._node_at[before], waypoint)
            self.ways[waypoint] = self.ways[before] + length
