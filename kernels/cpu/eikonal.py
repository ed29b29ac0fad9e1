"""The eikonal kernels, with one face in each lane. gpu_bddc.linalg.eikonal has the formulas."""

from math import inf
from typing import Any

import numpy as np

from ..layout import FACES, FLAT, Array
from .compiling import inlined, kernel
from .reals import any_of, everywhere, gather, least, load, prefetch, sqrt, store, where
from .threads import Team

_LEAD = 3  # due nodes, whose faces are on their way from memory
_TINY = 1e-300
_BLOCK = 64  # consecutive nodes, which a round passes over at once if none is due


class EikonalKernels:
    """One thread marches: a round is too short to share."""

    def __init__(self, team: Team, stars: Any, front: Any) -> None:
        self._team = team
        self._stars = stars
        self._front = front

    def measure_faces(self, points: Array, metrics: Array) -> None:
        self._team.run(_measure_faces, len(points), self._stars.gram.nbytes, tuple(self._stars), points, metrics)

    def aim_faces(self, points: Array, metrics: Array, sources: Array) -> None:
        self._team.run(_aim_faces, len(points), self._stars.gram.nbytes, tuple(self._stars), points, metrics, sources)

    def march(self, pace: Any, until: float) -> float:
        due = self._front.due
        if not len(due):
            return inf
        due_of_blocks = np.minimum.reduceat(due, np.arange(0, len(due), _BLOCK))
        times = map(float, (pace.stride, pace.tolerance, until))
        return _march(tuple(self._stars), tuple(self._front), due_of_blocks, bool(pace.is_factored), *times)


@inlined
def _to_corners(corners: Array, row: int, points: Array, tail: Any) -> Any:
    return (
        gather(points, corners, row, 3, 0) - tail[0],
        gather(points, corners, row, 3, 1) - tail[1],
        gather(points, corners, row, 3, 2) - tail[2],
    )


@inlined
def _metrics_of(metrics: Array, elements: Array, batch: int) -> Any:
    return (
        gather(metrics, elements, batch, 6, 0),
        gather(metrics, elements, batch, 6, 1),
        gather(metrics, elements, batch, 6, 2),
        gather(metrics, elements, batch, 6, 3),
        gather(metrics, elements, batch, 6, 4),
        gather(metrics, elements, batch, 6, 5),
    )


@inlined
def _times(m: Any, x: Any) -> Any:
    """For a symmetric matrix as its PAIRS."""
    return (
        m[0] * x[0] + m[3] * x[1] + m[4] * x[2],
        m[3] * x[0] + m[1] * x[1] + m[5] * x[2],
        m[4] * x[0] + m[5] * x[1] + m[2] * x[2],
    )


@inlined
def _dot(x: Any, y: Any) -> Any:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@kernel
def _measure_faces(begin: int, end: int, stars: Any, points: Array, metrics: Array) -> None:
    starts, corners, elements, gram = stars[:4]
    for node in range(begin, end):
        point = points[node, 0], points[node, 1], points[node, 2]
        for batch in range(starts[node], starts[node + 1]):
            metric = _metrics_of(metrics, elements, batch)
            a = _to_corners(corners, 3 * batch, points, point)
            b = _to_corners(corners, 3 * batch + 1, points, point)
            c = _to_corners(corners, 3 * batch + 2, points, point)
            of_a, of_b, of_c = _times(metric, a), _times(metric, b), _times(metric, c)
            store(gram, 6 * batch, _dot(a, of_a))
            store(gram, 6 * batch + 1, _dot(b, of_b))
            store(gram, 6 * batch + 2, _dot(c, of_c))
            store(gram, 6 * batch + 3, _dot(a, of_b))
            store(gram, 6 * batch + 4, _dot(a, of_c))
            store(gram, 6 * batch + 5, _dot(b, of_c))


@inlined
def _source(sources: Array, number: int, points: Array, node: int) -> Any:
    """Its point, its metric, and the ray from it to the node."""
    row = sources[number]
    ray = points[node, 0] - row[0], points[node, 1] - row[1], points[node, 2] - row[2]
    return (row[0], row[1], row[2]), (row[4], row[5], row[6], row[7], row[8], row[9]), ray


@kernel
def _aim_faces(begin: int, end: int, stars: Any, points: Array, metrics: Array, sources: Array) -> None:
    starts, corners, elements, _, bends, origins, _, _ = stars
    for node in range(begin, end):
        own, first = 0, inf
        for number in range(len(sources)):
            _, metric, ray = _source(sources, number, points, node)
            arrival = sources[number, 3] + np.sqrt(max(_dot(ray, _times(metric, ray)), 0.0))
            if arrival < first:
                own, first = number, arrival
        origins[node] = sources[own, 3]

        point, _, ray = _source(sources, own, points, node)
        for batch in range(starts[node], starts[node + 1]):
            of_faces = _metrics_of(metrics, elements, batch)
            square = _dot(_times(of_faces, ray), ray)
            distance = where(square >= _TINY, sqrt(square), 0)
            store(bends, 4 * batch + 3, distance)
            for corner in range(3):
                to_corners = _to_corners(corners, 3 * batch + corner, points, point)
                weighted = _times(of_faces, to_corners)
                lengths = sqrt(_dot(weighted, to_corners)) * distance
                cosine = where(lengths >= _TINY, _dot(weighted, ray) / lengths, 1)
                store(bends, 4 * batch + corner, where(cosine < 0, 1, where(cosine < 1, 1 - cosine, 0)))


@inlined
def _lesser(a: Any, best: Any) -> Any:
    return where(a < best, a, best)


@inlined
def _over_side(best: Any, g0: Any, g1: Any, g01: Any, c0: Any, c1: Any) -> Any:
    det, alpha, c = g0 * g1 - g01 * g01, g0 + g1 - 2 * g01, c1 - c0
    t = ((g0 - g01) * c + sqrt(det * (alpha - c * c))) / alpha
    hits = (t * (g1 - g01) + g01 * c >= 0) & (t * (g0 - g01) >= g0 * c)
    return where(hits & (FLAT * g0 * g1 < det) & (c0 + t < best), c0 + t, best)


@inlined
def _over_face(best: Any, g: Any, c0: Any, c1: Any, c2: Any) -> Any:
    """With k = det G^-1, and the times less c0."""
    k = (
        g[1] * g[2] - g[5] * g[5],
        g[0] * g[2] - g[4] * g[4],
        g[0] * g[1] - g[3] * g[3],
        g[4] * g[5] - g[3] * g[2],
        g[3] * g[5] - g[4] * g[1],
        g[3] * g[4] - g[0] * g[5],
    )
    det = g[0] * k[0] + g[3] * k[3] + g[4] * k[4]
    b, c = c1 - c0, c2 - c0
    ones = k[0] + k[3] + k[4], k[3] + k[1] + k[5], k[4] + k[5] + k[2]
    of_c = k[3] * b + k[4] * c, k[1] * b + k[5] * c, k[5] * b + k[2] * c
    alpha, beta = ones[0] + ones[1] + ones[2], ones[1] * b + ones[2] * c
    t = (beta + sqrt(beta * beta - alpha * (of_c[1] * b + of_c[2] * c - det))) / alpha
    hits = (t * ones[0] >= of_c[0]) & (t * ones[1] >= of_c[1]) & (t * ones[2] >= of_c[2])
    return where(hits & (FLAT * g[0] * g[1] * g[2] < det) & (alpha >= 0) & (c0 + t < best), c0 + t, best)


@inlined
def _projected(t: Any, bend: Any, start: float, reach: Any) -> Any:
    since = t - start
    return t - bend * where(since < reach, where(since < 0, 0, since), reach * reach / since)


@inlined
def _arrival(node: int, stars: Any, passed: Array, is_factored: bool) -> float:
    starts, corners, _, gram, bends, origins, _, _ = stars
    best = everywhere(inf)
    for batch in range(starts[node], starts[node + 1]):
        c0 = gather(passed, corners, 3 * batch, 1, 0)
        c1 = gather(passed, corners, 3 * batch + 1, 1, 0)
        c2 = gather(passed, corners, 3 * batch + 2, 1, 0)
        if not any_of(_lesser(c0, _lesser(c1, c2)) < inf):
            continue
        row = 6 * batch
        g = (
            load(gram, row),
            load(gram, row + 1),
            load(gram, row + 2),
            load(gram, row + 3),
            load(gram, row + 4),
            load(gram, row + 5),
        )
        lengths = sqrt(g[0]), sqrt(g[1]), sqrt(g[2])
        if is_factored:
            start, distance = origins[node], load(bends, 4 * batch + 3)
            c0 = _projected(c0, load(bends, 4 * batch), start, distance + lengths[0])
            c1 = _projected(c1, load(bends, 4 * batch + 1), start, distance + lengths[1])
            c2 = _projected(c2, load(bends, 4 * batch + 2), start, distance + lengths[2])
        best = _lesser(c0 + lengths[0], _lesser(c1 + lengths[1], _lesser(c2 + lengths[2], best)))
        best = _over_side(best, g[0], g[1], g[3], c0, c1)
        best = _over_side(best, g[0], g[2], g[4], c0, c2)
        best = _over_side(best, g[1], g[2], g[5], c1, c2)
        best = _over_face(best, g, c0, c1, c2)
    return least(best)


@inlined
def _next_due(node: int, due: Array, due_of_blocks: Array, horizon: float) -> int:
    """The first from this one on, or the number of nodes."""
    while node < len(due):
        if due_of_blocks[node // _BLOCK] > horizon and node % _BLOCK == 0:
            node += _BLOCK
        elif due[node] <= horizon:
            return node
        else:
            node += 1
    return len(due)


@inlined
def _prefetch_star(node: int, stars: Any, is_factored: bool) -> None:
    """A large mesh's front does not fit into the caches. Two rows make a line."""
    starts, corners, _, gram, bends, _, neighbour_starts, neighbours = stars
    prefetch(neighbours, neighbour_starts[node] // FACES)
    prefetch(neighbours, neighbour_starts[node + 1] // FACES)
    first, last = starts[node], starts[node + 1]
    for row in range(3 * first, 3 * last + 1, 2):
        prefetch(corners, row)
    for row in range(6 * first, 6 * last + 1, 2):
        prefetch(gram, row)
    for row in range(4 * first, (4 * last + 1) * is_factored, 2):
        prefetch(bends, row)


@kernel
def _march(
    stars: Any, front: Any, due_of_blocks: Array, is_factored: bool, stride: float, tolerance: float, until: float
) -> float:
    """A node sees at once what those before it have found. `due_of_blocks` has the least `due` of each.

    Its neighbours wait a stride for more news, or until their own time, which halves the updates.
    """
    neighbour_starts, neighbours = stars[-2:]
    times, passed, due = front
    while True:
        first = due_of_blocks.min()
        if not first < until:
            return first
        horizon = first + stride
        ahead = lead = 0
        for block in range(len(due_of_blocks)):
            if due_of_blocks[block] > horizon:
                continue
            due_of_blocks[block] = inf
            for node in range(_BLOCK * block, min(_BLOCK * (block + 1), len(due))):
                if due[node] <= horizon:
                    lead = max(lead - 1, 0) if ahead > node else 0
                    while lead < _LEAD and ahead < len(due):
                        ahead = _next_due(max(ahead, node) + 1, due, due_of_blocks, horizon)
                        lead += 1
                        if ahead < len(due):
                            _prefetch_star(ahead, stars, is_factored)
                    time = min(times[node], _arrival(node, stars, passed, is_factored))
                    times[node] = time
                    is_news = time < passed[node] - tolerance
                    due[node] = time if is_news and time > horizon else inf
                    if is_news and time <= horizon:
                        passed[node] = time
                        for entry in range(np.uint64(neighbour_starts[node]), np.uint64(neighbour_starts[node + 1])):
                            other = np.uint32(neighbours[entry])
                            when = min(times[other], time + stride) if times[other] > time else time + stride
                            due[other] = min(due[other], when)
                            due_of_blocks[other // _BLOCK] = min(due_of_blocks[other // _BLOCK], when)
                due_of_blocks[block] = min(due_of_blocks[block], due[node])
