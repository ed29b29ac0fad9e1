"""Where a plane across one axis cuts a mesh, as triangles."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .mesh import Block
from .shapes import SHAPES


class Section(NamedTuple):
    """Each corner of a triangle lies on an edge between two points, that fraction of the way from the first."""

    elements: np.ndarray  # (triangles,): in the block
    ends: np.ndarray  # (triangles, 3, 2)
    fractions: np.ndarray  # (triangles, 3)


def section_of(block: Block, points: np.ndarray, axis: int, level: float) -> Section:
    """Of convex elements. Those of two dimensions are taken whole."""
    if block.dimension == 2:
        corners = np.stack([block.nodes, block.nodes], axis=2)
        return _fans(np.arange(len(block)), corners, np.zeros(block.nodes.shape), np.ones(block.nodes.shape, bool))

    is_above = (points[:, axis] > level).take(block.nodes.T)
    elements = np.flatnonzero(is_above.any(axis=0) & ~is_above.all(axis=0))
    ends = block.nodes[elements][:, _edges(block.kind)]
    first, second = np.moveaxis(points[ends], 2, 0)
    is_cut = (first[..., axis] > level) != (second[..., axis] > level)
    rise = np.where(is_cut, (second - first)[..., axis], 1.0)
    fractions = is_cut * (level - first[..., axis]) / rise

    # A convex polygon's corners are in the order of their angles about its centre.
    corners = np.delete(first + fractions[..., None] * (second - first), axis, axis=2)
    corners -= (corners * is_cut[..., None]).sum(axis=1, keepdims=True) / is_cut.sum(axis=1)[:, None, None]
    order = np.argsort(np.where(is_cut, np.arctan2(corners[..., 1], corners[..., 0]), np.inf), axis=1)
    in_order = np.arange(len(elements))[:, None], order
    return _fans(elements, ends[in_order], fractions[in_order], is_cut[in_order])


def _edges(kind: str) -> np.ndarray:
    """(edges, 2). An edge is what two facets have in common."""
    shared = (sorted(set(one) & set(other)) for one, other in combinations(SHAPES[kind].facets, 2))
    return np.array([pair for pair in shared if len(pair) == 2])


def _fans(elements: np.ndarray, ends: np.ndarray, fractions: np.ndarray, exists: np.ndarray) -> Section:
    """From polygons, whose corners that exist (n, k) come first."""
    polygon, third = np.nonzero(exists[:, 2:])
    corners = polygon[:, None], np.column_stack([0 * third, third + 1, third + 2])
    return Section(elements[polygon], ends[corners], fractions[corners])
