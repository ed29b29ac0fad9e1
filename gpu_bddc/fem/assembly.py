"""Continuous linear elements. Matrices are assembled within each subdomain, and never across them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.executor import Executor
from ..linalg.indexing import distinct, number_values, stable_order
from ..mesh.mesh import Block, Mesh
from ..mesh.shapes import SHAPES

Coefficients = Callable[[Block], tuple[np.ndarray | float, np.ndarray | float]]
"""D (elements, 3, 3) and c (elements,) of the form grad(u) . D grad(v) + c u v. Scalars broadcast."""

Density = Callable[[Block], np.ndarray | float]


class Assembler:
    """Assembles blocks whose `nodes` are the rows of the matrix; row k lies at points[k].

    An element's `section`, if it has one, is a line's cross-section or a sheet's thickness.
    """

    def __init__(self, executor: Executor, points: np.ndarray, blocks: Iterable[Block]) -> None:
        self._executor = executor
        self.points = points
        self.blocks = list(blocks)

    @cached_property
    def pattern(self) -> sp.csr_array:
        """True where an element has both the row and the column."""
        size = len(self.points)
        mesh = Mesh(self.points, self.blocks)
        diagonal = np.flatnonzero(mesh.used_nodes()) * (size + 1)
        keys = distinct(np.concatenate([diagonal, *(_pairs(chunk, size) for chunk in mesh.chunks())]))
        row_starts = np.searchsorted(keys, size * np.arange(size + 1)).astype(np.int32)
        columns = (keys % max(size, 1)).astype(np.int32)
        upper = sp.csr_array((np.ones(len(keys), bool), columns, row_starts), (size, size))
        return upper + upper.T

    def matrix(self, coefficients: Coefficients) -> sp.csr_array:
        """All matrices of one assembler share their pattern, stored zeros included."""
        return self.matrices(lambda chunk: [self.element_matrices(chunk, *coefficients(chunk))], 1)[0]

    def matrices(self, of_elements: Callable[[Block], Iterable[Array]], count: int) -> list[sp.csr_array]:
        """From that many sets of element matrices (elements, k, k)."""
        executor = self._executor
        pattern = self.pattern
        indptr = executor.indices(pattern.indptr)
        indices = executor.indices(pattern.indices)
        entries = [executor.zeros(pattern.nnz) for _ in range(count)]
        for block in self.blocks:
            for chunk in block.chunks():
                rows = chunk.nodes.ravel()
                by_row = stable_order(rows)
                row_starts = np.flatnonzero(np.diff(rows[by_row], prepend=-1, append=-1))
                nodes, order, starts = map(executor.indices, (chunk.nodes, by_row, row_starts))
                for local, data in zip(of_elements(chunk), entries):
                    executor.kernels.assemble(local, nodes, order, starts, indptr, indices, data)
        return [
            sp.csr_array((executor.to_host(each), pattern.indices, pattern.indptr), pattern.shape) for each in entries
        ]

    def element_matrices(
        self, chunk: Block, tensors: np.ndarray | float, density: np.ndarray | float, for_row_sums: bool = False
    ) -> Array:
        """(elements, k, k)."""
        shape = SHAPES[chunk.kind]
        if for_row_sums or not np.any(density):
            shape = shape.for_linear_integrands()
        if np.ndim(tensors) < 2:
            tensors = np.reshape(tensors, (-1, 1, 1)) * np.eye(3)
        if "section" in chunk.data:
            tensors = tensors * chunk.data["section"][:, None, None]
            density = density * chunk.data["section"]
        inputs = (
            self.points.take(chunk.nodes, axis=0),
            np.broadcast_to(tensors, (len(chunk), 3, 3)),
            np.broadcast_to(density, len(chunk)),
            shape.values,
            shape.gradients,
            shape.weights,
        )
        return self._executor.kernels.element_matrices(*map(self._executor.array, inputs))

    def lumped(self, *densities: Density) -> np.ndarray:
        """The integrals of each density times each shape function: (densities, rows)."""
        integrals = np.zeros((len(densities), len(self.points)))
        for block in self.blocks:
            for chunk in block.chunks():
                overlaps = self._executor.to_host(self.element_matrices(chunk, 0.0, 1.0, for_row_sums=True))
                per_node = np.einsum("eab->ea", overlaps)
                for sums, density in zip(integrals, densities):
                    np.add.at(sums, chunk.nodes.ravel(), (per_node * np.reshape(density(chunk), (-1, 1))).ravel())
        return integrals


def diagonal_matrix(values: np.ndarray) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(values))


def _pairs(block: Block, size: int) -> np.ndarray:
    """The distinct keys i size + j of two nodes i < j of one element."""
    corners = block.nodes.T.astype(np.int64, order="C")
    return distinct(np.array([np.minimum(a, b) * size + np.maximum(a, b) for a, b in combinations(corners, 2)]))


def break_apart(mesh: Mesh) -> tuple[list[Block], np.ndarray, np.ndarray]:
    """Give each subdomain its own copy of its nodes: the blocks on these copies, and each copy's subdomain and node."""

    def keys(block: Block) -> np.ndarray:
        return block.data["subdomain"].astype(np.int64)[:, None] * len(mesh.points) + block.nodes

    blocks = [replace(block, nodes=np.empty(block.nodes.shape, np.int32)) for block in mesh.blocks]
    chunks = list(replace(mesh, blocks=blocks).chunks())
    of_chunks = []
    for old, new in zip(mesh.chunks(), chunks):
        of_chunk, new.nodes[:] = number_values(keys(old))
        of_chunks.append(of_chunk)

    copies = distinct(np.concatenate([np.zeros(0, np.int64), *of_chunks]))
    for chunk, of_chunk in zip(chunks, of_chunks):
        chunk.nodes[:] = np.searchsorted(copies, of_chunk).take(chunk.nodes)
    subdomain, node = np.divmod(copies, max(len(mesh.points), 1))
    return blocks, subdomain, node
