"""Continuous linear elements. Matrices are assembled within each subdomain, and never across them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.executor import Executor
from ..linalg.indexing import distinct, entry_rows
from ..mesh.mesh import Block, Mesh
from ..mesh.shapes import SHAPES

Coefficients = Callable[[Block], tuple[np.ndarray | float, np.ndarray | float]]
"""D (elements, 3, 3) and c (elements,) of the form grad(u) . D grad(v) + c u v. Scalars broadcast."""


class Assembler:
    """Assembles blocks whose `nodes` are the rows of the matrix; row k lies at points[k].

    An element's `section`, if it has one, is a line's cross-section or a sheet's thickness.
    """

    def __init__(self, executor: Executor, points: np.ndarray, blocks: Iterable[Block]) -> None:
        self._executor = executor
        self.points = points
        self.blocks = list(blocks)

        # Two rows are coupled if an element has both.
        no_elements = sp.csr_array((0, len(points)), dtype=bool)
        incidence = sp.vstack([no_elements, *(_incidence(block, len(points)) for block in self.blocks)], "csr")
        pattern = (sp.csr_array(incidence.T) @ incidence).sorted_indices()
        self._indptr = pattern.indptr.astype(np.int32)
        self._indices = pattern.indices.astype(np.int32)

    def matrix(self, coefficients: Coefficients) -> sp.csr_array:
        """All matrices of one assembler share their pattern, stored zeros included."""
        executor = self._executor
        indptr = executor.indices(self._indptr)
        indices = executor.indices(self._indices)
        data = executor.zeros(len(self._indices))
        for block in self.blocks:
            for chunk in block.chunks():
                local = self._element_matrices(chunk, *coefficients(chunk))
                rows = chunk.nodes.ravel()
                by_row = np.argsort(rows, kind="stable")
                row_starts = np.flatnonzero(np.diff(rows[by_row], prepend=-1, append=-1))
                nodes, order, starts = map(executor.indices, (chunk.nodes, by_row, row_starts))
                executor.kernels.assemble(local, nodes, order, starts, indptr, indices, data)
        size = len(self.points)
        return sp.csr_array((executor.to_host(data), self._indices, self._indptr), (size, size))

    def _element_matrices(self, chunk: Block, tensors: np.ndarray | float, density: np.ndarray | float) -> Array:
        """(elements, k, k)."""
        if np.ndim(tensors) < 2:
            tensors = np.reshape(tensors, (-1, 1, 1)) * np.eye(3)
        if "section" in chunk.data:
            tensors = tensors * chunk.data["section"][:, None, None]
            density = density * chunk.data["section"]
        shape = SHAPES[chunk.kind]
        inputs = (
            self.points[chunk.nodes],
            np.broadcast_to(tensors, (len(chunk), 3, 3)),
            np.broadcast_to(density, len(chunk)),
            shape.values,
            shape.gradients,
            shape.weights,
        )
        return self._executor.kernels.element_matrices(*map(self._executor.array, inputs))

    def mass(self, density: Callable[[Block], np.ndarray | float], kind: str = "consistent") -> sp.csr_array:
        """`consistent`, `lumped` (row sums on the diagonal) or `blended` (their mean)."""
        matrix = self.matrix(lambda block: (0.0, density(block)))
        if kind == "consistent":
            return matrix
        row_sums = matrix.sum(axis=1)
        if kind == "lumped":
            return sp.csr_array(sp.diags_array(row_sums))

        on_diagonal = entry_rows(matrix) == matrix.indices
        matrix.data[on_diagonal] += row_sums[matrix.indices[on_diagonal]]
        matrix.data /= 2
        return matrix


def _incidence(block: Block, size: int) -> sp.csr_array:
    """Which nodes each element has: (elements, size)."""
    starts = np.arange(len(block) + 1, dtype=np.int32) * block.nodes.shape[1]
    return sp.csr_array((np.ones(block.nodes.size, bool), block.nodes.ravel(), starts), (len(block), size))


def break_apart(mesh: Mesh) -> tuple[list[Block], np.ndarray, np.ndarray]:
    """Give each subdomain its own copy of its nodes: the blocks on these copies, and each copy's subdomain and node."""

    def keys(block: Block) -> np.ndarray:
        return block.data["subdomain"].astype(np.int64)[:, None] * len(mesh.points) + block.nodes

    of_chunks = [distinct(keys(chunk)) for chunk in mesh.chunks()]
    copies = distinct(np.concatenate([np.zeros(0, np.int64), *of_chunks]))
    blocks = [replace(block, nodes=np.searchsorted(copies, keys(block)).astype(np.int32)) for block in mesh.blocks]
    subdomain, node = np.divmod(copies, max(len(mesh.points), 1))
    return blocks, subdomain, node


def add_keeping_zeros(*matrices: sp.sparray) -> sp.csr_array:
    """SciPy's sum drops stored zeros, and the engine reads the mesh's connections from them."""
    parts = [sp.coo_array(matrix) for matrix in matrices]
    data = np.concatenate([part.data for part in parts])
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col for part in parts])
    return sp.csr_array((data, (rows, columns)), matrices[0].shape)
