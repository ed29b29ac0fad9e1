"""The Purkinje system as a graph: a His bundle, and a tree in each ventricle whose ends meet the muscle."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..linalg.indexing import count_within
from ..mesh.formats import read_mesh

SIDES = ("left", "right")

_HIS_LENGTH = 1.0  # cm
_COINCIDENT = 1e-5  # cm


class Tree(NamedTuple):
    """Node 0 is its root. It may have loops."""

    points: np.ndarray  # (nodes, 3)
    segments: np.ndarray  # (segments, 2)


@dataclass(frozen=True)
class Network:
    """The His bundle starts at node 0. Each of the `bundles` is the segment from its far end to a side's root."""

    points: np.ndarray  # (nodes, 3)
    segments: np.ndarray  # (segments, 2)
    side: np.ndarray  # (nodes,): 0 in the His bundle, 1 on the left and 2 on the right
    ends: np.ndarray  # (junctions,): nodes
    bundles: dict[str, int]

    @classmethod
    def joined(cls, trees: dict[str, Tree], fork: np.ndarray, upward: np.ndarray) -> Self:
        """The His bundle comes down to the `fork` (3,), against the unit vector `upward`."""
        points = [np.array([fork + _HIS_LENGTH * upward, fork])]
        segments = [np.array([[0, 1]])]
        sides = [np.zeros(2, int)]
        ends = []
        bundles = {}
        for side, tree in trees.items():
            root = sum(map(len, points))
            bundles[side] = sum(map(len, segments))
            points.append(tree.points)
            segments += [np.array([[1, root]]), tree.segments + root]
            sides.append(np.full(len(tree.points), 1 + SIDES.index(side)))
            ends.append(root + 1 + np.flatnonzero(np.bincount(tree.segments.ravel())[1:] == 1))
        return cls(np.vstack(points), np.vstack(segments), np.concatenate(sides), np.concatenate(ends), bundles)

    @property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(np.subtract(*self.points[self.segments.T]), axis=1)

    def arrays(self, activation: np.ndarray, muscle_nodes: np.ndarray) -> dict[str, np.ndarray]:
        """For the results, with a time for each node, and the mesh's node at each end."""
        of_graph = {"points": self.points, "segments": self.segments, "side": self.side}
        return {**of_graph, "activation": activation, "ends": self.ends, "muscle_nodes": muscle_nodes}

    def subdivided(self, longest: float) -> Self:
        """The old nodes keep their numbers."""
        counts = np.ceil(self.lengths / longest).astype(int)
        first, last = np.repeat(self.segments, counts, axis=0).T
        place = count_within(counts)
        fraction = (place + 1) / np.repeat(counts, counts)
        is_inner = fraction < 1

        # Each piece ends at a new node, but for the last one of its segment.
        heads = np.where(is_inner, len(self.points) + np.cumsum(is_inner) - 1, last)
        tails = np.where(place == 0, first, np.roll(heads, 1))
        inner = self.points[first] + fraction[:, None] * (self.points[last] - self.points[first])
        return replace(
            self,
            points=np.vstack([self.points, inner[is_inner]]),
            segments=np.column_stack([tails, heads]),
            side=np.concatenate([self.side, self.side[last][is_inner]]),
            bundles={side: int(counts[:number].sum()) for side, number in self.bundles.items()},
        )

    def blocked(self, sides: list[str]) -> Self:
        """With those bundle branches cut where they leave the His bundle."""
        return replace(self, segments=np.delete(self.segments, [self.bundles[side] for side in sides], 0), bundles={})


def read_tree(path: Path, unit: float) -> Tree:
    """The line elements of a mesh file, from its first node. Those that a line of no length joins become one."""
    mesh = read_mesh(path)
    lines = [block.nodes[:, :2] for block in mesh.blocks if block.dimension == 1]
    if not lines or mesh.dimension > 1:
        raise InputError(f"{path} must hold a Purkinje tree, as line elements alone")
    segments = np.vstack(lines)
    points = mesh.points * unit

    is_void = np.linalg.norm(np.subtract(*points[segments.T]), axis=1) < _COINCIDENT
    piece = _pieces(segments, len(points))
    if apart := np.count_nonzero(piece[segments[:, 0]] != piece[0]):
        raise InputError(f"{path}: {apart} of its {len(segments)} lines are not joined to its first node, the root")
    if is_void.all():
        raise InputError(f"{path}: the tree has no length; check purkinje.unit")

    merged = _pieces(segments[is_void], len(points))
    kept, numbers = np.unique(merged[segments[~is_void]], return_inverse=True)
    firsts = np.unique(merged, return_index=True)[1]
    return Tree(points[firsts[kept]], np.unique(np.sort(numbers.reshape(-1, 2)), axis=0))


def _pieces(segments: np.ndarray, nodes: int) -> np.ndarray:
    """(nodes,), with node 0 in piece 0."""
    return connected_components(sp.csr_array((np.ones(len(segments)), segments.T), (nodes, nodes)), directed=False)[1]
