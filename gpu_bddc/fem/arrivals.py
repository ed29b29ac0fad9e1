"""The times at which a front arrives at the nodes of a mesh, on any number of ranks. linalg.eikonal has the scheme."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.eikonal import FACES, Front, Pace, Stars
from ..linalg.indexing import offsets, ranges, renumber, stable_order
from ..linalg.space import Space
from ..mesh.mesh import Block
from ..mesh.shapes import corner_simplices
from .assembly import Assembler

_STRIDE = 1.3  # of the time in which a front crosses a typical edge
_TOLERANCE = 1e-6  # of that time. What is not passed on may add up along a path.
_BITS = 20  # of a coordinate
_NODES_AT_ONCE = 16_384
_SAMPLED_BATCHES = 4096


class Seeds(NamedTuple):
    """Both (n,). A node may come several times."""

    nodes: np.ndarray
    times: np.ndarray


Shortcut = Callable[[Callable[[np.ndarray], np.ndarray]], Seeds]
"""From a way to read the present times of some nodes, to those that a path outside the mesh gives. Collective."""


class Arrivals:
    """For the elements of an assembler, whose rows are the entries of the space. Methods are collective."""

    def __init__(self, space: Space, assembler: Assembler) -> None:
        self._comm = space.comm
        self._executor = executor = space.executor
        order = _along_a_curve(assembler.points)
        self._place = np.empty(space.size, np.int32)
        self._place[order] = np.arange(space.size)

        pattern = sp.csr_array(renumber(assembler.pattern, self._place, self._place, assembler.pattern.shape))
        pattern.setdiag(False)
        pattern.eliminate_zeros()
        starts, corners, elements = _faces(assembler.blocks, self._place)
        self._stars = Stars(
            executor.adopt(starts),
            executor.adopt(corners),
            executor.adopt(elements),
            executor.xp.zeros((len(corners), 6, FACES), np.float32),
            executor.xp.zeros((len(corners), 4, FACES), np.float32),
            space.zeros(),
            executor.array(pattern.indptr, np.int64),
            executor.indices(pattern.indices),
        )
        self._points = executor.array(assembler.points[order])
        self._front = Front(*(space.zeros() for _ in Front._fields))
        self._kernels = executor.kernels.eikonal_kernels(self._stars, self._front)
        self._shared = np.flatnonzero(space.is_shared)
        self._border = space.part(self._shared)
        self.crossing = 0.0  # ms in which a front crosses a typical edge

    def measure(self, metrics: np.ndarray) -> None:
        """Take these metrics (elements, PAIRS) of float32, in (ms/cm)^2, with NaN where nothing conducts."""
        self._metrics = self._executor.adopt(metrics)
        self._kernels.measure_faces(self._points, self._metrics)
        gram = self._stars.gram
        squares = self._executor.to_host(gram[:: len(gram) // _SAMPLED_BATCHES + 1, :3, 0])
        squares = squares[squares > 0]
        self.crossing = self._comm.max(float(np.sqrt(np.median(squares))) if len(squares) else 0.0) or 1.0

    def solve(
        self, seeds: Seeds, sources: np.ndarray | None = None, shortcut: Shortcut | None = None, window: float = inf
    ) -> np.ndarray:
        """(nodes,), with infinity where no front comes. The `shortcut` is asked after every `window` of ms.

        With point `sources` (k, 10), as `aim_faces` takes them, the scheme is the factored one. They seed nothing.
        """
        for row in self._front:
            row.fill(inf)
        pace = Pace(_STRIDE * self.crossing, _TOLERANCE * self.crossing, sources is not None)
        if sources is not None:
            self._kernels.aim_faces(self._points, self._metrics, self._executor.array(sources))
        if self._comm.size > 1:
            window = pace.stride

        due = self._lower(seeds, 0.0)
        while True:
            if shortcut:
                due = min(due, self._lower(shortcut(self._times_of), pace.tolerance))
            if len(self._shared):
                agreed = self._border.reduce(self._times_of(self._shared), np.minimum)
                due = min(due, self._lower(Seeds(self._shared, agreed), 0.0))
            first = -float(self._comm.max_array(np.array([-due]))[0])
            if first == inf:
                return self._executor.to_host(self._front.times)[self._place]
            due = self._kernels.march(pace, first + max(window, pace.stride))

    def _times_of(self, nodes: np.ndarray) -> np.ndarray:
        return self._executor.to_host(self._front.times.take(self._executor.indices(self._place[nodes])))

    def _lower(self, seeds: Seeds, tolerance: float) -> float:
        """Gives the earliest of those that gain."""
        gains = np.flatnonzero(seeds.times < self._times_of(seeds.nodes) - tolerance)
        if not len(gains):
            return inf
        gains = gains[np.argsort(seeds.times[gains])]
        nodes, firsts = np.unique(seeds.nodes[gains], return_index=True)
        executor = self._executor
        times, places = executor.array(seeds.times[gains[firsts]]), executor.indices(self._place[nodes])
        executor.kernels.scatter(times, places, self._front.times)
        executor.kernels.scatter(executor.xp.minimum(times, self._front.due.take(places)), places, self._front.due)
        return float(seeds.times[gains[0]])


def _along_a_curve(points: np.ndarray) -> np.ndarray:
    """Morton's order (n,) of points (n, 3), in which neighbours in space are mostly near in memory."""
    shifted = points - points.min(axis=0, initial=inf)
    whole = (shifted * ((2**_BITS - 1) / (shifted.max(initial=0) or 1.0))).astype(np.int64)
    keys = np.zeros(len(points), np.int64)
    for axis, coordinate in enumerate(whole.T.copy()):
        for bit in range(_BITS):
            keys |= (coordinate >> bit & 1) << (3 * bit + axis)
    return np.argsort(keys)


def _faces(blocks: list[Block], place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `starts`, `corners` and `elements` of Stars, for nodes that have these places (nodes,)."""
    simplices = [np.zeros((0, 4), np.int32)]
    parents = [np.zeros(0, np.int32)]
    for block, first in zip(blocks, offsets(np.array([len(block) for block in blocks], int))):
        local = corner_simplices(block.kind)
        filled = np.pad(local, ((0, 0), (0, 4 - local.shape[1])), "edge")
        simplices.append(place[block.nodes][:, filled].reshape(-1, 4))
        parents.append(np.repeat(np.arange(first, first + len(block), dtype=np.int32), len(local)))
    nodes, parent = np.concatenate(simplices), np.concatenate(parents)
    del simplices, parents

    is_new = np.diff(nodes, prepend=np.int32(-1)) != 0
    counts = np.bincount(nodes[is_new], minlength=len(place))
    by_node = stable_order(np.where(is_new, nodes, np.int32(len(place))).ravel())
    firsts, batches = offsets(counts), -(-counts // FACES)
    starts = offsets(batches)
    corners = np.empty((starts[-1], 3, FACES), np.int32)
    elements = np.empty((starts[-1], FACES), np.int32)
    for begin in range(0, len(place), _NODES_AT_ONCE):
        some = slice(begin, min(begin + _NODES_AT_ONCE, len(place)))
        sizes = FACES * batches[some]
        entries = by_node[np.minimum(ranges(firsts[some], sizes), np.repeat(firsts[1:][some] - 1, sizes))]
        simplex, own = entries >> 2, entries & 3
        rows = slice(starts[some.start], starts[some.stop])
        elements[rows] = parent[simplex].reshape(-1, FACES)
        for number in range(3):
            # A repeat of the node itself gives way to the first corner, which is another.
            others = nodes.ravel()[4 * simplex + number + (number >= own)]
            others = np.where(others == nodes.ravel()[entries], nodes.ravel()[4 * simplex], others)
            corners[rows, number] = others.reshape(-1, FACES)
    return starts, corners, elements
