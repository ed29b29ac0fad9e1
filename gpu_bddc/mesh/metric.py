"""Sizes in the metric of a conductivity, in which it is the same in all directions. There a subdomain should be round.

`sigma` (3,) has the conductivities along the fibre, the sheet and its normal. All sizes are up to a common factor.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from .fibres import conductivity_tensors, unit_vectors
from .grids import Grid
from .mesh import Block, Mesh, in_three_dimensions
from .shapes import SHAPES

_SAMPLES = 5  # voxels along each axis


def _tensors(points: np.ndarray, block: Block, sigma: np.ndarray) -> np.ndarray:
    """(elements, 3, 3). Without fibres, they lie along x."""
    block = replace(block, data={"fibre": np.broadcast_to([1.0, 0.0, 0.0], (len(block), 3)), **block.data})
    return conductivity_tensors(points, block, np.broadcast_to(sigma, (len(block), 3)))


def _lengths(vectors: np.ndarray, tensors: np.ndarray | None) -> np.ndarray:
    """sqrt(v . D v), for vectors (n, 3)."""
    images = vectors if tensors is None else np.einsum("exy,ey->ex", tensors, vectors)
    return np.sqrt(np.einsum("ex,ex->e", vectors, images))


def facet_sizes(mesh: Mesh, sigma: np.ndarray | None) -> np.ndarray:
    """For the facets in the order of `facet_names`, from their normals that are as long as they are large."""
    sizes = [np.zeros(0, np.float32)]
    if not mesh.element_count:
        return sizes[0]
    points = mesh.points / np.ptp(mesh.points[mesh.used_nodes()], axis=0).max()  # so that float32 holds the sizes
    for block in mesh.blocks:
        of_chunks = [_facet_sizes(points, chunk, sigma) for chunk in block.chunks()]
        sizes += [of_chunk[side] for side in range(len(SHAPES[block.kind].facets)) for of_chunk in of_chunks]
    return np.concatenate(sizes)


def _facet_sizes(points: np.ndarray, block: Block, sigma: np.ndarray | None) -> np.ndarray:
    """(facets of an element, elements)."""
    facets = SHAPES[block.kind].facets
    if block.dimension == 1:
        return np.ones((len(facets), len(block)), np.float32)

    corners = points.take(block.nodes.T, axis=0)
    if block.dimension == 2:
        upward = unit_vectors(np.cross(corners[1] - corners[0], corners[2] - corners[0]))
        normals = [np.cross(corners[b] - corners[a], upward) for a, b in facets]
    else:
        normals = [np.cross(corners[f[2]] - corners[f[0]], corners[f[-1]] - corners[f[1]]) for f in facets]
    tensors = None if sigma is None else _tensors(points, block, sigma)
    return np.array([_lengths(normal, tensors) for normal in normals], np.float32)


def voxel_edges(grid: Grid, sigma: np.ndarray, fibre: Sequence[float] | None = None) -> np.ndarray:
    """A typical voxel's (dimension,), with the mean conductivity along each. `fibre` replaces the grid's fibres."""
    counts = np.array(grid.voxels)
    voxels = np.array(list(product(*((np.arange(_SAMPLES) + 0.5) / _SAMPLES * count for count in counts)))).astype(int)
    data = grid.describe(voxels) if fibre is None else {"fibre": np.tile(fibre, (len(voxels), 1))}
    tensors = _tensors(np.zeros((0, 3)), Block("tetra", voxels, data), sigma)

    edges = []
    for half in 0.5 * np.eye(len(counts)):
        ends = [grid.place((voxels + 0.5 + way * half) / counts) for way in (1, -1)]
        edge = in_three_dimensions(ends[0] - ends[1])
        conductivity = _lengths(unit_vectors(edge), tensors) ** 2
        edges.append(_lengths(edge, None).mean() / np.sqrt(conductivity.mean()) if edge.any() else 0.0)
    return np.array(edges) if all(edges) else np.ones(len(edges))  # a flat grid is refused once it is built
