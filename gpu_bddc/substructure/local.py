"""The subdomains' Dirichlet and constrained Neumann problems, by dense or by sparse direct solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import NumericalError
from ..linalg.backend import Array, Product
from ..linalg.blocks import BlockBuilder, dense_blocks
from ..linalg.direct import DENSE_LIMIT, block_inverse
from ..linalg.indexing import Groups, chunks
from ..linalg.linop import Factory
from ..linalg.sparse_lu import Factors, LuProduct, balancing
from .decomposition import Decomposition


@dataclass(frozen=True)
class NeumannBlocks:
    """Padded blocks of [[S, C^T], [C, 0]]^-1 = [[inverse, basis], [cobasis, -coarse]] for a chunk of subdomains."""

    chunk: np.ndarray
    inverse: Array | None
    basis: Array
    cobasis: Array
    coarse: Array


class LocalSolver(ABC):
    dense: bool

    def __init__(self, decomposition: Decomposition, share: bool) -> None:
        self.decomposition, self.executor, self.share = decomposition, decomposition.executor, share
        self._blocks, self.symmetric = decomposition.matrix.blocks, decomposition.matrix.symmetric

    def interior_inverse(self) -> Product:
        """A_II^-1, on vectors of the interior rows."""
        interior = self.decomposition.interior
        places = np.zeros(len(interior.group), int)
        places[interior.members] = np.arange(len(interior.members))
        options = {"symmetric": self.symmetric, "dense": self.dense, "share": self.share}
        return block_inverse(self.executor, self._blocks, interior, places, len(interior.members), **options)

    @abstractmethod
    def schur_blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        """Chunks of subdomains with their padded Schur complements."""

    @abstractmethod
    def solve_neumann(
        self, constraints: sp.csr_array, rows: Groups, use: Callable[[NeumannBlocks], None]
    ) -> Product | None:
        """Hand each chunk's blocks to `use`. If they lack the inverse, return it as a product on the copies.

        `constraints` has a column for each copy, and `rows` groups its rows by subdomain.
        """


class DenseLocalSolver(LocalSolver):
    """Everything is formed explicitly, on the executor, so that an iteration only streams memory."""

    dense = True

    @cached_property
    def _scale(self) -> np.ndarray:
        return balancing(self._blocks.diagonal())

    def schur_blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        boundary = self.decomposition.boundary
        for chunk in chunks(boundary.sizes + self.decomposition.interior.sizes):
            yield chunk, self._dense(boundary, boundary, chunk) - self._correction(boundary, chunk)

    def explicit_correction(self, coupled: Groups, places: np.ndarray, size: int) -> Product:
        """A_GI A_II^-1 A_IG as dense blocks on the `coupled` rows, which stand for places[row] of a vector."""
        builder = BlockBuilder(self.executor, (size, size), self.symmetric, share=self.share)
        for chunk in chunks(np.where(coupled.sizes > 0, coupled.sizes + self.decomposition.interior.sizes, 0)):
            table = coupled.padded(chunk, places)
            builder.add(self._correction(coupled, chunk), table, table)
        return builder.build()

    def solve_neumann(self, constraints: sp.csr_array, rows: Groups, use: Callable[[NeumannBlocks], None]) -> None:
        copies, scale = self.decomposition.copies, balancing(self.decomposition.copy_diagonal)
        constraint_scale = 1 / (abs(constraints) @ scale)
        for chunk, schur in self.schur_blocks():
            border = dense_blocks(self.executor, constraints, rows, copies, chunk)
            n, m = schur.shape[1], border.shape[1]
            bordered = self.executor.zeros(len(chunk), n + m, n + m)
            bordered[:, :n, :n], bordered[:, n:, :n], bordered[:, :n, n:] = schur, border, border.swapaxes(1, 2)
            scales = np.hstack([copies.padded(chunk, scale), rows.padded(chunk, constraint_scale)])
            full = self._invert(bordered, scales)
            use(NeumannBlocks(chunk, full[:, :n, :n], full[:, :n, n:], full[:, n:, :n], -full[:, n:, n:]))

    def _dense(self, rows: Groups, columns: Groups, chunk: np.ndarray) -> Array:
        return dense_blocks(self.executor, self._blocks, rows, columns, chunk)

    def _correction(self, rows: Groups, chunk: np.ndarray) -> Array:
        interior = self.decomposition.interior
        inverse = self._invert(self._dense(interior, interior, chunk), interior.padded(chunk, self._scale))
        return self._dense(rows, interior, chunk) @ (inverse @ self._dense(interior, rows, chunk))

    def _invert(self, dense: Array, scales: np.ndarray) -> Array:
        try:
            return self.executor.kernels.invert_blocks(dense, scales.clip(min=0))
        except np.linalg.LinAlgError as error:
            raise NumericalError("a subdomain's problem is singular: its constraints do not fix it") from error


class SparseLocalSolver(LocalSolver):
    """SuperLU factorises on the host, one subdomain at a time; the triangular solves run on the executor."""

    dense = False

    def schur_blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        for number in range(self.decomposition.count):
            inner, outer = self.decomposition.interior[number], self.decomposition.boundary[number]
            schur = self._blocks[outer][:, outer].toarray()
            if len(inner):
                factors, into = Factors(self._blocks[inner][:, inner]), sp.csc_array(self._blocks[inner][:, outer])
                back = self._blocks[outer][:, inner]
                for start in range(0, len(outer), 256):
                    schur[:, start : start + 256] -= back @ factors.solve(into[:, start : start + 256].toarray())
            yield np.array([number]), self.executor.array(schur[None])

    def solve_neumann(self, constraints: sp.csr_array, rows: Groups, use: Callable[[NeumannBlocks], None]) -> Product:
        decomposition = self.decomposition

        def factorise(number: int) -> tuple[np.ndarray, Factors]:
            copies, inner = decomposition.copies[number], decomposition.interior[number]
            own, n, m = np.concatenate([decomposition.boundary[number], inner]), len(copies), rows.sizes[number]
            border = sp.hstack([constraints[rows[number]][:, copies], sp.csr_array((m, len(inner)))])
            bordered = sp.block_array([[self._blocks[own][:, own], border.T], [border, None]], format="csr")
            factors, units = Factors(bordered, m), np.eye(len(own) + m, max(m, 1), -len(own))
            right = factors.solve(units)
            left = right if self.symmetric else Factors(bordered.T, m).solve(units)
            blocks = right[:n], left[:n].T, -right[len(own) :] if m else np.zeros((1, 1))
            use(NeumannBlocks(np.array([number]), None, *(self.executor.array(block[None]) for block in blocks)))
            return np.concatenate([copies, np.full(len(inner) + m, -1)]), factors

        return LuProduct(self.executor, len(decomposition.copy_of), map(factorise, range(decomposition.count)))


def choose_local_solver(decomposition: Decomposition, kind: str | Factory, share: bool) -> LocalSolver:
    """`dense`, `sparse`, or `auto`: dense unless a subdomain is too large for it. Collective."""
    largest = decomposition.comm.max(int((decomposition.interior.sizes + decomposition.boundary.sizes).max(initial=0)))
    dense = {"auto": largest <= DENSE_LIMIT, "dense": True, "sparse": False}[kind if isinstance(kind, str) else "auto"]
    return (DenseLocalSolver if dense else SparseLocalSolver)(decomposition, share)
