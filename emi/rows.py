"""The rows of the composite-DG matrices: each subdomain's copies of its own unknowns, and its traces."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpu_bddc.linalg.indexing import distinct, number_values
from gpu_bddc.mesh.mesh import Block, chunks_of


@dataclass(frozen=True)
class PointsOfRows:
    """Stands in for the array (rows, 3), which would hold each point five times."""

    points: np.ndarray
    node_of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.node_of_row)

    def take(self, rows: np.ndarray, axis: int = 0) -> np.ndarray:
        return self.points.take(self.node_of_row.take(rows), axis=axis)


class Rows:
    """Numbers them by their subdomain, their node and their label. Blocks that come in have the mesh's nodes.

    nodes, labels     (rows,)
    elements, faces   blocks whose nodes are the rows of their own side
    traces            for each face, the rows of the other side, in the shape of its nodes
    """

    def __init__(self, elements: list[Block], faces: list[Block], node_count: int, label_count: int) -> None:
        sides = [(block, "label") for block in (*elements, *faces)] + [(face, "other label") for face in faces]
        numbered = [np.empty(block.nodes.shape, np.int32) for block, _ in sides]
        chunks = []
        for (block, label), rows in zip(sides, numbered):
            for chunk in chunks_of(len(block)):
                subdomain, labels = (block.data[name][chunk, None].astype(np.int64) for name in ("subdomain", label))
                keys, rows[chunk] = number_values((subdomain * node_count + block.nodes[chunk]) * label_count + labels)
                chunks.append((keys, rows[chunk]))

        row_keys = distinct(np.concatenate([np.zeros(0, np.int64), *(keys for keys, _ in chunks)]))
        for keys, rows in chunks:
            rows[:] = np.searchsorted(row_keys, keys).take(rows)
        self.nodes = (row_keys // label_count % max(node_count, 1)).astype(np.int32)
        self.labels = (row_keys % label_count).astype(np.int32)

        blocks = [replace(block, nodes=rows) for (block, _), rows in zip(sides, numbered)]
        self.elements = blocks[: len(elements)]
        self.faces = blocks[len(elements) : len(elements) + len(faces)]
        self.traces = numbered[len(elements) + len(faces) :]

    def subdomains(self, pattern: sp.csr_array) -> np.ndarray:
        """(rows,): the connected pieces of the elements' `pattern`, each with its traces."""
        count, piece = connected_components(pattern, connection="strong")  # as it is symmetric, and needs no copy
        own = np.concatenate([piece.take(face.nodes.ravel()) for face in self.faces])
        traces = np.concatenate([piece.take(traces.ravel()) for traces in self.traces])
        links = sp.csr_array((np.ones(len(own), bool), (own, traces)), (count, count))
        return connected_components(links, directed=False)[1].take(piece)
