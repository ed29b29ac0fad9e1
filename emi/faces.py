"""The faces between different spaces. Each is found from both of its sides, which may lie on different ranks."""

import numpy as np

from gpu_bddc.linalg.comm import Communicator
from gpu_bddc.linalg.indexing import offsets, scramble
from gpu_bddc.linalg.route import Route
from gpu_bddc.mesh.facets import equal_pairs, is_single
from gpu_bddc.mesh.mesh import Block, Mesh
from gpu_bddc.mesh.shapes import FACET_KINDS, SHAPES

EXTRACELLULAR = 0
"""The label of the extracellular space. Cells count from 1."""


def is_gap(face: Block) -> np.ndarray:
    """Which of its facets lie between two cells."""
    return (face.data["label"] != EXTRACELLULAR) & (face.data["other label"] != EXTRACELLULAR)


def mirrored(face: Block) -> Block:
    """With the labels and materials that its other side has."""
    swapped: dict[str, np.ndarray] = {}
    for name in ("label", "material"):
        swapped |= {name: face.data[f"other {name}"], f"other {name}": face.data[name]}
    return Block(face.kind, face.nodes, face.data | swapped)


def find_faces(mesh: Mesh, comm: Communicator) -> list[Block]:
    """Facets with their `element`, its `label`, `material` and `subdomain`, `other label` and `other material`."""
    of_elements = np.stack([mesh.column("label"), mesh.column("material")], axis=1)
    names, elements, sides = _unmatched_facets(mesh)
    this_side = of_elements[elements]
    other_label, other_material = _other_sides(comm, names, this_side).T
    between_spaces = np.flatnonzero((other_label >= 0) & (other_label != this_side[:, 0]))

    faces = []
    block_starts = offsets(np.array([len(block) for block in mesh.blocks]))
    for block, start, end in zip(mesh.blocks, block_starts, block_starts[1:]):
        of_block = between_spaces[(elements[between_spaces] >= start) & (elements[between_spaces] < end)]
        for side, corners in enumerate(SHAPES[block.kind].facets):
            facets = of_block[sides[of_block] == side]
            rows = elements[facets] - start
            data = {name: block.data[name][rows] for name in ("label", "material", "subdomain", "tag")}
            data["element"] = elements[facets]
            data["other label"] = other_label[facets]
            data["other material"] = other_material[facets]
            faces.append(Block(FACET_KINDS[len(corners)], block.nodes[rows][:, corners], data))
    return faces


def _unmatched_facets(mesh: Mesh) -> list[np.ndarray]:
    """Their names, their elements' numbers in the mesh, and their own in the element.

    Those are left out that meet their partner within their chunk and their space, as most do.
    """
    found = [(np.zeros(0, np.uint64), np.zeros(0, np.int32), np.zeros(0, np.int8))]
    first = 0
    of_nodes = scramble(mesh.ids)
    for chunk in mesh.chunks():
        of_corners = of_nodes.take(chunk.nodes.T)
        names = np.array([of_corners[list(corners)].sum(axis=0) for corners in SHAPES[chunk.kind].facets])
        is_kept = is_single((names + scramble(-chunk.data["label"].astype(np.int64) - 1)).ravel())
        sides, elements = np.nonzero(is_kept.reshape(names.shape))
        found.append((names[sides, elements], (first + elements).astype(np.int32), sides.astype(np.int8)))
        first += len(chunk)
    return [np.concatenate(each) for each in zip(*found)]


def _other_sides(comm: Communicator, names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For facets with names (n,) and rows (n, k), the row of the other facet of that name on any rank, or -1."""
    other = _partners(names, rows)
    unmatched = np.flatnonzero(other[:, 0] < 0)
    route = Route.by_hash(comm, names[unmatched])
    other[unmatched] = route.reply(_partners(route.send(names[unmatched]), route.send(rows[unmatched])))
    return other


def _partners(names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The same among these facets alone."""
    i, j = equal_pairs(names)
    found = np.full_like(rows, -1)
    found[i] = rows[j]
    found[j] = rows[i]
    return found
