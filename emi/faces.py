"""The faces between different spaces. Each is found from both of its sides, which may lie on different ranks."""

import numpy as np

from gpu_bddc.linalg.comm import Communicator
from gpu_bddc.linalg.indexing import offsets
from gpu_bddc.linalg.route import Route
from gpu_bddc.mesh.mesh import Block, Mesh
from gpu_bddc.mesh.partition import equal_pairs, facet_names
from gpu_bddc.mesh.shapes import FACET_KINDS, SHAPES


def find_faces(mesh: Mesh, comm: Communicator) -> list[Block]:
    """Facets with their `element`, its `label`, `material` and `subdomain`, `other label` and `other material`."""
    names, elements, sides = facet_names(mesh)
    own = np.stack([mesh.column("label"), mesh.column("material")], axis=1)[elements]
    other = _partners(names, own)
    lone = np.flatnonzero(other[:, 0] < 0)
    route = Route(comm, (names[lone] % np.uint64(comm.size)).astype(np.int64))
    other[lone] = route.reply(_partners(route.send(names[lone]), route.send(own[lone])))
    between, faces = np.flatnonzero((other[:, 0] >= 0) & (other[:, 0] != own[:, 0])), []
    for block, start in zip(mesh.blocks, offsets(np.array([len(block) for block in mesh.blocks]))):
        in_block = between[(elements[between] >= start) & (elements[between] < start + len(block))]
        for side, facet in enumerate(SHAPES[block.kind].facets):
            at = in_block[sides[in_block] == side]
            rows = elements[at] - start
            data = {name: block.data[name][rows] for name in ("label", "material", "subdomain", "tag")}
            data |= {"element": elements[at], "other label": other[at, 0], "other material": other[at, 1]}
            faces.append(Block(FACET_KINDS[len(facet)], block.nodes[rows][:, facet], data))
    return faces


def _partners(names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The row of the other facet of the same name, or -1."""
    i, j = equal_pairs(names)
    found = np.full_like(rows, -1)
    found[i], found[j] = rows[j], rows[i]
    return found
