"""The rows of the composite-DG matrices: each subdomain's copies of its own unknowns, and its traces."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.indexing import distinct, number_values
from gpu_bddc.mesh.mesh import Block, Mesh, chunks_of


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

    points            of the rows
    ids               (unknowns,), ascending
    unknowns          (rows,): each one's place among those
    subdomains        (rows,): the connected pieces of the elements, each with its traces
    volume            the elements' assembler
    elements, faces   blocks whose nodes are the rows of their own side
    traces            for each face, the rows of the other side, in the shape of its nodes
    """

    def __init__(self, executor: Executor, mesh: Mesh, clefts: list[Block], faces: list[Block], labels: int) -> None:
        self._executor = executor
        nodes, label_of_row = self._number([*mesh.blocks, *clefts], faces, max(len(mesh.points), 1), labels)
        self.points = PointsOfRows(mesh.points, nodes)
        self.ids, self.unknowns = number_values(mesh.ids.take(nodes) * labels + label_of_row)
        self.volume = self.assembler(self.elements)
        self.subdomains = self._subdomains()

    def assembler(self, blocks: list[Block]) -> Assembler:
        return Assembler(self._executor, self.points, blocks)  # type: ignore[arg-type]

    def _number(
        self, elements: list[Block], faces: list[Block], node_count: int, label_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gives each row's node and label."""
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

        blocks = [replace(block, nodes=rows) for (block, _), rows in zip(sides, numbered)]
        self.elements = blocks[: len(elements)]
        self.faces = blocks[len(elements) : len(elements) + len(faces)]
        self.traces = numbered[len(elements) + len(faces) :]
        return (row_keys // label_count % node_count).astype(np.int32), (row_keys % label_count).astype(np.int32)

    def _subdomains(self) -> np.ndarray:
        count, piece = connected_components(self.volume.pattern, connection="strong")  # which spares its transpose
        own = np.concatenate([piece.take(face.nodes.ravel()) for face in self.faces])
        traces = np.concatenate([piece.take(traces.ravel()) for traces in self.traces])
        links = sp.csr_array((np.ones(len(own), bool), (own, traces)), (count, count))
        return connected_components(links, directed=False)[1].take(piece)
