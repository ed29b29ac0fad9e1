"""Continuous linear elements. Matrices are assembled within each subdomain, and never across them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.executor import Executor
from ..linalg.indexing import distinct, number_values, selection, stable_order
from ..mesh.mesh import Block, Mesh
from ..mesh.shapes import SHAPES, signed_measures

Coefficients = Callable[[Block], tuple[np.ndarray | float, np.ndarray | float]]
"""D (elements, 3, 3) and c (elements,) of the form grad(u) . D grad(v) + c u v. Scalars broadcast."""

Density = Callable[[Block], np.ndarray | float]


class Assembler:
    """Assembles blocks whose `nodes` are the rows of the matrix; row k lies at points[k].

    An element's `section`, if it has one, is a line's cross-section or a sheet's thickness.
    """

    def __init__(self, executor: Executor, points: np.ndarray, blocks: Iterable[Block]) -> None:
        self.executor = executor
        self.points = points
        self.blocks = list(blocks)

    def chunks(self) -> Iterator[Block]:
        return (chunk for block in self.blocks for chunk in block.chunks())

    @cached_property
    def pattern(self) -> sp.csr_array:
        """True where an element has both the row and the column."""
        size = len(self.points)
        parts = [(touched := _incidence(block, size)).T.tocsr() @ touched for block in self.blocks]
        return sum(parts[1:], parts[0] if parts else sp.csr_array((size, size), dtype=bool)).T.tocsr()  # which sorts it

    def matrix(self, coefficients: Coefficients) -> sp.csr_array:
        """All matrices of one assembler share their pattern, stored zeros included."""
        return self.matrices(lambda chunk: [self.element_matrices(chunk, *coefficients(chunk))], 1)[0]

    def matrices(self, of_elements: Callable[[Block], Iterable[Array]], count: int) -> list[sp.csr_array]:
        """From that many sets of element matrices (elements, k, k)."""
        executor = self.executor
        pattern = self.pattern
        indptr, indices = (executor.adopt(np.asarray(each, np.int32)) for each in (pattern.indptr, pattern.indices))
        entries = [executor.zeros(pattern.nnz) for _ in range(count)]
        for chunk in self.chunks():
            rows = chunk.nodes.ravel()
            by_row = stable_order(rows)
            row_starts = np.flatnonzero(np.diff(rows[by_row], prepend=-1, append=-1))
            nodes, order, starts = map(executor.indices, (chunk.nodes, by_row, row_starts))
            for local, data in zip(of_elements(chunk), entries):
                executor.kernels.assemble(local, nodes, order, starts, indptr, indices, data)
        return [
            sp.csr_array((executor.hand_back(each), pattern.indices, pattern.indptr), pattern.shape) for each in entries
        ]

    def element_matrices(self, chunk: Block, tensors: np.ndarray | float, density: np.ndarray | float) -> Array:
        """(elements, k, k)."""
        shape = SHAPES[chunk.kind]
        if not np.any(density):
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
        return self.executor.kernels.element_matrices(*map(self.executor.array, inputs))

    def product(self, coefficients: Coefficients, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The matrix, which is never formed, times a function from points (n, 3) to values (n, m): (rows, m)."""
        result = np.zeros((len(self.points), function(self.points[:0]).shape[1]))
        for chunk in self.chunks():
            nodes, places = number_values(chunk.nodes)
            values = function(self.points.take(nodes, axis=0)).take(places, axis=0)
            local = self.executor.hand_back(self.element_matrices(chunk, *coefficients(chunk))) @ values
            result[nodes] += selection(places.ravel(), len(nodes)).T @ local.reshape(places.size, -1)
        return result

    def lumped(self, *densities: Density) -> np.ndarray:
        """The integrals of each density times each shape function: (densities, rows)."""
        integrals = np.zeros((len(densities), len(self.points)))
        for chunk in self.chunks():
            measures = np.abs(signed_measures(chunk.kind, self.points.take(chunk.nodes, axis=0)))
            per_node = measures @ SHAPES[chunk.kind].values
            for sums, density in zip(integrals, densities):
                weights = np.reshape(density(chunk) * chunk.data.get("section", 1.0), (-1, 1))
                np.add.at(sums, chunk.nodes.ravel(), (per_node * weights).ravel())
        return integrals


def diagonal_matrix(values: np.ndarray) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(values))


def _incidence(block: Block, size: int) -> sp.csr_array:
    """(elements, size): true at each element's nodes."""
    starts = np.arange(0, block.nodes.size + 1, block.nodes.shape[1], dtype=np.int32)
    return sp.csr_array((np.ones(block.nodes.size, bool), block.nodes.ravel(), starts), (len(block), size))


class Patches:
    """Small assemblers for a few rows at a time, so that nobody needs the memory of a whole matrix."""

    def __init__(self, whole: Assembler) -> None:
        self._whole = whole
        self._elements_at = [_incidence(block, len(whole.points)).T.tocsr() for block in whole.blocks]

    def around(self, rows: np.ndarray) -> tuple[Assembler, np.ndarray]:
        """An assembler of all elements at these rows (n,), and its own rows as those of the whole, which ascend."""
        whole = self._whole
        blocks = [block[distinct(at[rows].indices)] for block, at in zip(whole.blocks, self._elements_at)]
        nodes, places = number_values(np.concatenate([rows, *(block.nodes.ravel() for block in blocks)]))
        parts = np.split(places, np.cumsum([len(rows), *(block.nodes.size for block in blocks)]))[1:]
        blocks = [replace(block, nodes=part.reshape(block.nodes.shape)) for block, part in zip(blocks, parts)]
        return Assembler(whole.executor, whole.points.take(nodes, axis=0), blocks), nodes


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
