"""Meshes as (points, kind, nodes): grids, and those of gmsh, TetGen and Triangle (pip install gmsh meshpy)."""

from itertools import combinations, permutations

import numpy as np

Arrays = tuple[np.ndarray, str, np.ndarray]

_BOXES = {1: "line", 2: "quad", 3: "hexahedron"}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def _grid(axes: list[np.ndarray], corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`corners` is (elements in a box, nodes, axes)."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    numbers = np.arange(len(points)).reshape([len(each) for each in axes])
    firsts = numbers[(slice(-1),) * len(axes)].ravel()
    offsets = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), numbers.shape)
    return points, (firsts[:, None, None] + offsets).reshape(-1, corners.shape[1])


def boxes(axes: list[np.ndarray]) -> Arrays:
    dimension = len(axes)
    points, nodes = _grid(axes, _CORNERS[None, : 2**dimension, :dimension])
    return points, _BOXES[dimension], nodes


def cut_boxes(axes: list[np.ndarray]) -> Arrays:
    """Each into Kuhn's simplices, which share its diagonal."""
    dimension = len(axes)
    paths = [np.eye(dimension + 1, dimension, -1, dtype=int)[:, order] for order in permutations(range(dimension))]
    points, nodes = _grid(axes, np.cumsum(paths, axis=1))
    return points, _SIMPLICES[dimension], nodes


def with_unit_edges(points: np.ndarray, kind: str, nodes: np.ndarray) -> Arrays:
    """Simplices, scaled to a mean edge of 1."""
    pairs = np.unique(
        np.sort(np.concatenate([nodes[:, pair] for pair in combinations(range(nodes.shape[1]), 2)])), axis=0
    )
    return points / np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1).mean(), kind, nodes


def of_gmsh(size: tuple[float, ...]) -> Arrays:
    """Delaunay's, with edges of about 1."""
    import gmsh

    dimension = len(size)
    gmsh.initialize()
    options = {"General.Terminal": 0, "Mesh.Algorithm": 5, "Mesh.MeshSizeMax": 1.0 if dimension == 2 else 0.8}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    (gmsh.model.occ.addRectangle if dimension == 2 else gmsh.model.occ.addBox)(0, 0, 0, *size)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(dimension)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    _, corners = gmsh.model.mesh.getElementsByType(2 if dimension == 2 else 4)
    gmsh.finalize()
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :dimension]
    return with_unit_edges(points, _SIMPLICES[dimension], corners.reshape(-1, dimension + 1).astype(int) - 1)


def of_meshpy(size: tuple[float, ...]) -> Arrays:
    """Triangle's or TetGen's, with edges of about 1."""
    from meshpy import tet, triangle

    dimension = len(size)
    outline = (triangle if dimension == 2 else tet).MeshInfo()
    outline.set_points((_CORNERS[: 2**dimension, :dimension] * size).tolist())
    if dimension == 2:
        outline.set_facets([(0, 1), (1, 2), (2, 3), (3, 0)])
        mesh = triangle.build(outline, max_volume=0.62, min_angle=25)
    else:
        outline.set_facets([[0, 1, 2, 3], [4, 5, 6, 7], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]])
        mesh = tet.build(outline, options=tet.Options("pq"), max_volume=0.17)
    return with_unit_edges(np.array(mesh.points), _SIMPLICES[dimension], np.array(mesh.elements))
