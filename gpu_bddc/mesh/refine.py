"""Uniform refinement. The old nodes keep their numbers, and children inherit their parent's data."""

from itertools import product

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import number_by_appearance
from ..linalg.slices import positions, reduce_by_key
from .mesh import Block, Mesh
from .spreading import PLACE

Children = list[list[frozenset[int]]]  # each node of each child is the centre of some of the parent's nodes


def _parse(text: str) -> Children:
    """Commas part the children, and blanks their nodes. `01` is the centre of the parent's nodes 0 and 1."""
    return [[frozenset(map(int, node)) for node in child.split()] for child in text.split(",")]


def _extruded(base: Children, size: int) -> Children:
    """Of a base with `size` nodes, times a line."""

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


def refine(mesh: Mesh, comm: Communicator = SERIAL) -> tuple[Mesh, sp.csr_array]:
    """And the interpolation from this part's nodes. The new ones are numbered alike on any ranks. Collective."""
    # Every node of the fine mesh is the centre of some parents. Each element proposes its own, and names merge them.
    proposals = [np.arange(len(mesh.points))[:, None]]
    ordered = []
    for block in mesh.blocks:
        if block.kind not in _CHILDREN:
            raise InputError(f"mesh.refine cannot refine {block.kind} elements")
        nodes = _shortest_diagonal(mesh.points, block.nodes) if block.kind == "tetra" else block.nodes
        ordered.append(nodes)
        proposals += [nodes[:, sorted(centre)] for centre in _centres(block.kind) if len(centre) > 1]
    names = np.concatenate([mesh.names_of(parents) for parents in proposals])
    node_of_proposal, first = number_by_appearance(names)
    is_first = np.zeros(len(node_of_proposal), bool)
    is_first[first] = True

    cuts = np.cumsum([len(parents) for parents in proposals])[:-1]
    new_parents = [parents[mask] for parents, mask in zip(proposals, np.split(is_first, cuts))]
    interpolation = sp.vstack([_averaging(parents, len(mesh.points)) for parents in new_parents], "csr")

    ids = np.arange(len(first))
    if comm.size > 1:
        new = first[len(mesh.points) :]
        ids = np.concatenate([mesh.ids, _new_ids(mesh, names[new], new - len(mesh.points), comm)])
        ascending = np.argsort(ids)
        ids = ids[ascending]
        interpolation = interpolation[ascending]
        node_of_proposal = np.argsort(ascending)[node_of_proposal]

    centre_nodes = iter(np.split(node_of_proposal, cuts)[1:])
    blocks = [
        _children(block, [next(centre_nodes) if len(c) > 1 else nodes[:, min(c)] for c in _centres(block.kind)])
        for block, nodes in zip(mesh.blocks, ordered)
    ]
    return Mesh(interpolation @ mesh.points, blocks, ids, groups=mesh.groups), interpolation


def _new_ids(mesh: Mesh, names: np.ndarray, first_proposals: np.ndarray, comm: Communicator) -> np.ndarray:
    """The new nodes follow the old, in the order in which one rank with all the elements would propose them."""
    turns = []
    earlier = 0
    for block in mesh.blocks:
        places = comm.max(int(block.data[PLACE].max(initial=0))) + 1
        for _ in (centre for centre in _centres(block.kind) if len(centre) > 1):
            turns.append(earlier + block.data[PLACE])
            earlier += places
    first_turns = reduce_by_key(comm, names, np.concatenate(turns)[first_proposals], np.minimum)
    return comm.max(int(mesh.ids.max(initial=-1))) + 1 + positions(comm, first_turns)


def _centres(kind: str) -> list[frozenset[int]]:
    """The distinct nodes of an element's children."""
    return sorted({node for child in _CHILDREN[kind] for node in child}, key=sorted)


def _averaging(parents: np.ndarray, size: int) -> sp.csr_array:
    """The matrix (n, size) of the means over the rows of parents (n, k)."""
    count, k = parents.shape
    return sp.csr_array((np.full(parents.size, 1 / k), parents.ravel(), np.arange(count + 1) * k), (count, size))


def _children(block: Block, centre_nodes: list[np.ndarray]) -> Block:
    """From the fine node (elements,) at each of the kind's centres."""
    centres = _centres(block.kind)
    children = [[centres.index(node) for node in child] for child in _CHILDREN[block.kind]]
    fine = block.cut_into(block.kind, np.stack(centre_nodes, axis=1, dtype=np.int32).take(children, axis=1))
    if PLACE in block.data:
        fine.data[PLACE] = (len(children) * block.data[PLACE][:, None] + np.arange(len(children))).ravel()
    return fine


def _shortest_diagonal(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Reorder each tetrahedron (n, 4) so that its inner octahedron is cut along the shortest diagonal."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    lengths = [np.linalg.norm(np.array([1, -1, 1, -1]) @ points[nodes[:, order]], axis=1) for order in orders]
    return np.take_along_axis(nodes, orders[np.argmin(lengths, axis=0)], axis=1)
