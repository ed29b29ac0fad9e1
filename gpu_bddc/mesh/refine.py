"""Uniform refinement. The old nodes keep their numbers, and children inherit their parent's data."""

from itertools import product

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .mesh import Block, Mesh

Children = list[list[frozenset[int]]]  # each node of each child is the centre of some of the parent's nodes


def _parse(text: str) -> Children:
    return [[frozenset(map(int, node)) for node in child.split()] for child in text.split(",")]


def _extruded(base: Children, size: int) -> Children:
    def lift(node: frozenset[int], layers: frozenset[int]) -> frozenset[int]:
        return frozenset(corner + size * layer for corner in node for layer in layers)

    return [[lift(node, end) for end in line for node in child] for child, line in product(base, _LINE)]


_LINE = _parse("0 01, 01 1")
_TRIANGLE = _parse("0 01 02, 01 1 12, 02 12 2, 01 12 02")
_QUAD = _parse("0 01 0123 03, 01 1 12 0123, 0123 12 2 23, 03 0123 23 3")
_TETRA = _parse("0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, 01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23")
_CHILDREN = {
    "line": _LINE,
    "triangle": _TRIANGLE,
    "quad": _QUAD,
    "tetra": _TETRA,
    "wedge": _extruded(_TRIANGLE, 3),
    "hexahedron": _extruded(_QUAD, 4),
}


def refine(mesh: Mesh) -> Mesh:
    names, parents, blocks = [mesh.names_of(mesh.ids[:, None])], [mesh.ids[:, None]], []
    for block in mesh.blocks:
        if block.kind not in _CHILDREN:
            raise InputError(f"mesh.refine cannot refine {block.kind} elements")
        nodes = _shortest_diagonal(mesh.points, block.nodes) if block.kind == "tetra" else block.nodes
        centres = sorted({node for child in _CHILDREN[block.kind] for node in child}, key=sorted)
        blocks.append((block, centres, sum(map(len, names))))
        for centre in centres:
            parents.append(nodes[:, sorted(centre)])
            names.append(mesh.names_of(parents[-1]))
    _, first, number = np.unique(np.concatenate(names), return_index=True, return_inverse=True)
    number, first = np.argsort(np.argsort(first))[number], np.sort(first)

    rows, start = [], 0
    for group in parents:
        new = group[first[(first >= start) & (first < start + len(group))] - start]
        entries = np.full(new.size, 1 / new.shape[1]), new.ravel(), np.arange(len(new) + 1) * new.shape[1]
        rows.append(sp.csr_array(entries, (len(new), len(mesh.points))))
        start += len(group)
    prolongation, coarser = sp.vstack(rows, "csr"), mesh.prolongations

    children = []
    for block, centres, start in blocks:
        table = number[start : start + len(centres) * len(block)].astype(np.int32).reshape(len(centres), len(block)).T
        picks = [[centres.index(node) for node in child] for child in _CHILDREN[block.kind]]
        data = {name: np.repeat(values, len(picks), axis=0) for name, values in block.data.items()}
        children.append(Block(block.kind, table[:, picks].reshape(-1, len(picks[0])), data))
    points = prolongation @ mesh.points
    return Mesh(points, children, tag_names=mesh.tag_names, prolongations=lambda: [prolongation, *coarser()])


def _shortest_diagonal(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Reorder each tetrahedron so that its inner octahedron is cut along the shortest diagonal."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    lengths = [np.linalg.norm(np.array([1, -1, 1, -1]) @ points[nodes[:, order]], axis=1) for order in orders]
    return np.take_along_axis(nodes, orders[np.argmin(lengths, axis=0)], axis=1)
