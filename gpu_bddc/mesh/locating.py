"""Points that are none of a mesh's nodes: linear interpolation to them, and their nearest places in elements."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .mesh import Mesh
from .shapes import corner_simplices

_TETRAHEDRA = {
    "tetra": [[0, 1, 2, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
    "wedge": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "hexahedron": [[0, 6, 1, 2], [0, 6, 2, 3], [0, 6, 3, 7], [0, 6, 7, 4], [0, 6, 4, 5], [0, 6, 5, 1]],
}
_CANDIDATES = (2, 8, 32, 256)  # nearest tetrahedra that are tried, in rounds
_PAIRS_AT_ONCE = 200_000
_FLAT = 1e-12  # of the product of its diagonal: a Gram matrix with a lesser determinant is singular
_INSIDE = 1e-9  # of a barycentric coordinate


def tetrahedra_of(mesh: Mesh) -> np.ndarray:
    """The nodes (n, 4) of those into which its solids can be cut."""
    parts = [block.nodes[:, _TETRAHEDRA[block.kind]].reshape(-1, 4) for block in mesh.blocks if block.dimension == 3]
    return np.concatenate([np.zeros((0, 4), np.int32), *parts])


def interpolation(nodes: np.ndarray, tetrahedra: np.ndarray, points: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """The matrix (points, nodes), and how far each point (points,) is from the tetrahedra (n, 4) of the nodes (m, 3).

    One that does takes the values of a place nearby on their boundary.
    """
    misses = np.full(len(points), np.inf)
    if not len(tetrahedra):
        return sp.csr_array((len(points), len(nodes))), misses
    corners = nodes[tetrahedra]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    search = KDTree(corners.mean(axis=1), balanced_tree=False)
    found = np.zeros(len(points), np.int64)
    weights = np.zeros((len(points), 4))

    for count in _CANDIDATES:
        left = np.flatnonzero(misses > 0)
        for some in np.array_split(left, len(left) * count // _PAIRS_AT_ONCE + 1):
            candidates = search.query(points[some], range(1, min(count, search.n) + 1))[1]
            local = np.einsum("pkx,pkxa->pka", points[some, None] - corners[candidates, 0], inverses[candidates])
            barycentric = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
            is_inside = barycentric.min(axis=2) > -_INSIDE
            barycentric = barycentric.clip(min=0) / barycentric.clip(min=0).sum(axis=2, keepdims=True)
            distances = np.where(is_inside, 0.0, np.inf)
            if count == _CANDIDATES[-1]:
                places = np.einsum("pka,pkax->pkx", barycentric, corners[candidates])
                distances = np.where(is_inside, 0.0, np.linalg.norm(places - points[some, None], axis=2))
            best = np.arange(len(some)), distances.argmin(axis=1)
            found[some], weights[some], misses[some] = candidates[best], barycentric[best], distances[best]
    rows = 4 * np.arange(len(points) + 1)
    return sp.csr_array((weights.ravel(), tetrahedra[found].ravel(), rows), (len(points), len(nodes))), misses


def nearest_in_elements(kind: str, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The place in each of some elements (n, k, 3) that is nearest to its point (n, 3), as weights (n, k)."""
    simplices = _TETRAHEDRA.get(kind) or corner_simplices(kind).tolist()
    parts = {part for nodes in simplices for size in range(1, 5) for part in combinations(sorted(nodes), size)}
    nearest, least = np.zeros(corners.shape[:2]), np.full(len(points), np.inf)
    for first, *others in sorted(parts):
        edges = corners[:, others] - corners[:, [first]]
        gram = edges @ edges.swapaxes(1, 2)
        is_sound = np.linalg.det(gram) > _FLAT * np.einsum("nii->ni", gram).prod(axis=1)
        gram[~is_sound] = np.eye(len(others))
        weights = np.linalg.solve(gram, edges @ (points - corners[:, first])[:, :, None])
        place = corners[:, first] + (weights * edges).sum(axis=1)
        is_inside = is_sound & (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
        squares = ((place - points) ** 2).sum(axis=1)
        rows = np.flatnonzero(is_inside & (squares < least))
        least[rows], nearest[rows] = squares[rows], 0
        nearest[rows[:, None], [first, *others]] = np.hstack([1 - weights[rows].sum(axis=1), weights[rows, :, 0]])
    return nearest
