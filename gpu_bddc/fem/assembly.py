"""Continuous linear elements. Matrices are assembled within each subdomain, and never across them."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp

from ..linalg.executor import Executor
from ..linalg.indexing import distinct, entry_rows
from ..mesh.mesh import Block, Mesh
from ..mesh.shapes import SHAPES

Coefficients = Callable[[Block], tuple[np.ndarray | float, np.ndarray | float]]
"""For some elements, the tensor D and the density c of the form grad(u) . D grad(v) + c u v. Scalars broadcast."""


class Assembler:
    """Assembles blocks whose `nodes` are the rows of the matrix; row k lies at points[k]."""

    def __init__(self, executor: Executor, points: np.ndarray, blocks: Iterable[Block]) -> None:
        self._executor, self.points, self.blocks = executor, points, list(blocks)
        size, parts = len(points), [sp.csr_array((0, len(points)), dtype=bool)]
        for block in self.blocks:
            starts = np.arange(len(block) + 1, dtype=np.int32) * block.nodes.shape[1]
            parts.append(
                sp.csr_array((np.ones(block.nodes.size, bool), block.nodes.ravel(), starts), (len(block), size))
            )
        incidence = sp.vstack(parts, "csr")
        pattern = (sp.csr_array(incidence.T) @ incidence).sorted_indices()
        self._indptr, self._indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)

    def matrix(self, coefficients: Coefficients) -> sp.csr_array:
        """All matrices of one assembler share their pattern, stored zeros included."""
        executor, kernels = self._executor, self._executor.kernels
        indptr, indices = executor.indices(self._indptr), executor.indices(self._indices)
        data = executor.zeros(len(self._indices))
        for chunk in (chunk for block in self.blocks for chunk in block.chunks()):
            shape, (tensors, density) = SHAPES[chunk.kind], coefficients(chunk)
            if np.ndim(tensors) < 2:
                tensors = np.reshape(tensors, (-1, 1, 1)) * np.eye(3)
            inputs = (
                self.points[chunk.nodes],
                np.broadcast_to(tensors, (len(chunk), 3, 3)),
                np.broadcast_to(density, len(chunk)),
            )
            local = kernels.element_matrices(
                *map(executor.array, (*inputs, shape.values, shape.gradients, shape.weights))
            )
            order = np.argsort(chunk.nodes.ravel(), kind="stable")
            starts = np.flatnonzero(np.diff(chunk.nodes.ravel()[order], prepend=-1, append=-1))
            nodes, order, starts = map(executor.indices, (chunk.nodes, order, starts))
            kernels.assemble(local, nodes, order, starts, indptr, indices, data)
        return self.with_data(executor.to_host(data))

    def mass(self, density: Callable[[Block], np.ndarray | float], kind: str = "consistent") -> sp.csr_array:
        """`consistent`, `lumped` (row sums on the diagonal) or `blended` (their mean)."""
        matrix = self.matrix(lambda block: (0.0, density(block)))
        if consistent_share := {"lumped": 0.0, "blended": 0.5, "consistent": 1.0}[kind]:
            sums = matrix.sum(axis=1)
            matrix.data *= consistent_share
            matrix.data[entry_rows(matrix) == matrix.indices] += (1 - consistent_share) * sums[
                np.diff(matrix.indptr) > 0
            ]
            return matrix
        return sp.csr_array(sp.diags_array(matrix.sum(axis=1)))

    def with_data(self, data: np.ndarray) -> sp.csr_array:
        return sp.csr_array((data, self._indices, self._indptr), (len(self.points),) * 2)


def break_apart(mesh: Mesh) -> tuple[list[Block], np.ndarray, np.ndarray]:
    """Give each subdomain its own copy of its nodes: the blocks on these copies, and each copy's subdomain and node."""

    def names(block: Block) -> np.ndarray:
        return block.data["subdomain"].astype(np.int64)[:, None] * len(mesh.points) + block.nodes

    copies = distinct(np.concatenate([np.zeros(0, np.int64), *(distinct(names(chunk)) for chunk in mesh.chunks())]))
    blocks = [Block(b.kind, np.searchsorted(copies, names(b)).astype(np.int32), b.data) for b in mesh.blocks]
    subdomain, node = np.divmod(copies, max(len(mesh.points), 1))
    return blocks, subdomain, node


def add_keeping_zeros(*matrices: sp.sparray) -> sp.csr_array:
    """SciPy's sum drops stored zeros, and the engine reads the mesh's connections from them."""
    parts = [sp.coo_array(matrix) for matrix in matrices]
    data, rows, columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    return sp.csr_array((data, (rows, columns)), matrices[0].shape)
