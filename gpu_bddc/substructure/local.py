"""The subdomains' Dirichlet and constrained Neumann problems, by dense or by sparse direct solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.blocks import BlockBuilder, chunks, dense_blocks, dense_rows, transposed
from ..linalg.direct import DENSE_LIMIT, block_inverse, if_singular
from ..linalg.indexing import Groups
from ..linalg.linop import Factory
from ..linalg.sparse_lu import Factors, LuProduct, balancing
from .decomposition import Decomposition

_COLUMNS_AT_ONCE = 256  # of a Schur complement by sparse solves, whose right-hand sides are dense
_KEPT_ENTRIES = 2  # of the S_i, for each entry of the matrix


@dataclass(frozen=True)
class NeumannBlocks:
    """[[S_i, C_i^T], [C_i, 0]]^-1 = [[inverse, basis], [cobasis, -coarse]], padded, for a chunk of subdomains."""

    chunk: np.ndarray  # (count,)
    inverse: Array | None  # (count, copies, copies)
    basis: Array  # (count, copies, constraints)
    cobasis: Array  # (count, constraints, copies)
    coarse: Array  # (count, constraints, constraints)


class LocalSolver(ABC):
    dense: bool

    def __init__(self, decomposition: Decomposition, share_identical: bool) -> None:
        self.decomposition = decomposition
        self.executor = decomposition.executor
        self.symmetric = decomposition.matrix.symmetric
        self.share_identical = share_identical

    @property
    def _blocks(self) -> sp.csr_array:
        return self.decomposition.blocks

    def interior_inverse(self, storage: Any) -> Product:
        """A_II^-1, on vectors of the interior rows."""
        interior = self.decomposition.interior
        size = len(interior.members)
        index_of_row = np.zeros(len(interior.group), int)
        index_of_row[interior.members] = np.arange(size)
        return block_inverse(
            self.executor,
            self._blocks,
            interior,
            index_of_row,
            size,
            symmetric=self.symmetric,
            dense=self.dense,
            share_identical=self.share_identical,
            storage=storage,
        )

    @abstractmethod
    def schur_blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        """Chunks of subdomains (count,) with their padded S_i (count, copies, copies)."""

    @abstractmethod
    def solve_neumann(
        self, constraints: sp.csr_array, rows: Groups, copies: Groups, use: Callable[[NeumannBlocks], None]
    ) -> Product | None:
        """Hand each chunk's blocks to `use`. If they lack the inverse, return it as a product on the copies.

        `constraints` (rows, copies) holds all the C_i, and `rows` groups its rows by subdomain. The blocks have the
        copies in the order of `copies`.
        """


class DenseLocalSolver(LocalSolver):
    """Everything is formed explicitly, on the executor, so that an iteration only streams memory."""

    dense = True

    @cached_property
    def _row_scale(self) -> np.ndarray:
        return balancing(self._blocks.diagonal())

    def schur_blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        """They are kept if that takes little room, as on a coarse level, whose set-up goes over them four times."""
        boundary = self.decomposition.boundary
        if (boundary.sizes**2).sum() <= _KEPT_ENTRIES * self._blocks.nnz:
            return iter(self._kept_schur_blocks)
        return self._schur_blocks(boundary)

    @cached_property
    def _kept_schur_blocks(self) -> list[tuple[np.ndarray, Array]]:
        return list(self._schur_blocks(self.decomposition.boundary))

    def _schur_blocks(self, boundary: Groups, among: np.ndarray | bool = True) -> Iterator[tuple[np.ndarray, Array]]:
        for chunk in chunks(self.executor, (boundary.sizes + self.decomposition.interior.sizes) * among):
            # S_i = A_GG - A_GI A_II^-1 A_IG
            a_gg, correction = self._eliminated(boundary, chunk)
            yield chunk, a_gg - correction

    def explicit_correction(self, coupled: Groups, index_of_row: np.ndarray, size: int) -> Product:
        """A_GI A_II^-1 A_IG as dense blocks on the `coupled` rows, for vectors of `size`. index_of_row: (rows,)."""
        builder = BlockBuilder(self.executor, (size, size), self.symmetric, share_identical=self.share_identical)
        sizes = np.where(coupled.sizes > 0, coupled.sizes + self.decomposition.interior.sizes, 0)
        for chunk in chunks(self.executor, sizes):
            indices = coupled.padded(chunk, index_of_row)
            builder.add(self._eliminated(coupled, chunk)[1], indices, indices)
        return builder.build()

    def solve_neumann(
        self, constraints: sp.csr_array, rows: Groups, copies: Groups, use: Callable[[NeumannBlocks], None]
    ) -> None:
        decomposition = self.decomposition
        is_reordered = copies is not decomposition.copies
        schur_blocks = self._schur_blocks(decomposition.rows_of(copies)) if is_reordered else self.schur_blocks()
        for blocks in self._saddle_inverses(constraints, rows, copies, schur_blocks):
            use(blocks)

    def neumann_blocks(self, constraints: sp.csr_array, rows: Groups, among: np.ndarray) -> Iterator[NeumannBlocks]:
        """Those of `solve_neumann`, for the subdomains marked in `among` (subdomains,)."""
        schur_blocks = self._schur_blocks(self.decomposition.boundary, among)
        return self._saddle_inverses(constraints, rows, self.decomposition.copies, schur_blocks)

    def _saddle_inverses(
        self, constraints: sp.csr_array, rows: Groups, copies: Groups, schur_blocks: Iterator[tuple[np.ndarray, Array]]
    ) -> Iterator[NeumannBlocks]:
        copy_scale = balancing(self.decomposition.copy_diagonal)
        constraint_scale = 1 / (abs(constraints) @ copy_scale)
        for chunk, schur in schur_blocks:
            border = dense_blocks(self.executor, constraints, rows, copies, chunk)
            count, m, n = border.shape

            # [[S_i, C_i^T], [C_i, 0]]
            saddle = self.executor.zeros(count, n + m, n + m)
            saddle[:, :n, :n] = schur
            saddle[:, n:, :n] = border
            saddle[:, :n, n:] = transposed(border)

            scales = np.hstack([copies.padded(chunk, copy_scale, 0.0), rows.padded(chunk, constraint_scale, 0.0)])
            inverse = self._invert(saddle, scales)
            yield NeumannBlocks(chunk, inverse[:, :n, :n], inverse[:, :n, n:], inverse[:, n:, :n], -inverse[:, n:, n:])

    def _eliminated(self, rows: Groups, chunk: np.ndarray) -> tuple[Array, Array]:
        """A_GG and A_GI A_II^-1 A_IG on these rows of the boundary: (count, rows, rows)."""
        interior = self.decomposition.interior
        scales = interior.padded(chunk, self._row_scale, 0.0)
        n = scales.shape[1]

        # [[A_II, A_IG], [A_GI, A_GG]]
        table = np.hstack([interior.padded(chunk), rows.padded(chunk)])
        self._slot[table[table >= 0]] = np.nonzero(table >= 0)[1]
        whole = dense_rows(self.executor, self._blocks, table, table.shape[1], self._slot)
        self._slot[table] = -1

        responses = self._invert(whole[:, :n, :n], scales) @ whole[:, :n, n:]
        return whole[:, n:, n:], whole[:, n:, :n] @ responses

    @cached_property
    def _slot(self) -> np.ndarray:
        """Scratch space (rows,), which is -1 between its uses."""
        return np.full(self._blocks.shape[0], -1, np.int32)

    def _invert(self, dense: Array, scales: np.ndarray) -> Array:
        with if_singular("a subdomain's problem is singular: its constraints do not fix it"):
            return self.executor.kernels.invert_blocks(dense, scales)


class SparseLocalSolver(LocalSolver):
    """SuperLU factorises on the host, one subdomain at a time; the triangular solves run on the executor."""

    dense = False

    def schur_blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        for subdomain in range(self.decomposition.count):
            yield np.array([subdomain]), self._as_batch(self._schur(subdomain))

    def _schur(self, subdomain: int) -> np.ndarray:
        """S_i = A_GG - A_GI A_II^-1 A_IG."""
        interior = self.decomposition.interior[subdomain]
        boundary = self.decomposition.boundary[subdomain]
        schur = self._blocks[boundary][:, boundary].toarray()
        if len(interior):
            factors = Factors(self._blocks[interior][:, interior])
            a_ig = sp.csc_array(self._blocks[interior][:, boundary])
            a_gi = self._blocks[boundary][:, interior]
            for start in range(0, len(boundary), _COLUMNS_AT_ONCE):
                columns = slice(start, start + _COLUMNS_AT_ONCE)
                schur[:, columns] -= a_gi @ factors.solve(a_ig[:, columns].toarray())
        return schur

    def solve_neumann(
        self, constraints: sp.csr_array, rows: Groups, copies: Groups, use: Callable[[NeumannBlocks], None]
    ) -> Product:
        decomposition = self.decomposition

        def factorised() -> Iterator[tuple[np.ndarray, Factors]]:
            for subdomain in range(decomposition.count):
                own = copies[subdomain]
                saddle = self._saddle(subdomain, own, constraints[rows[subdomain]][:, own])
                factors = Factors(saddle, border=rows.sizes[subdomain])
                use(self._coarse_blocks(subdomain, saddle, factors, rows.sizes[subdomain]))
                unloaded = np.full(saddle.shape[0] - len(own), -1)
                yield np.concatenate([own, unloaded]), factors

        return LuProduct(self.executor, len(decomposition.unknown_of_copy), factorised())

    def _saddle(self, subdomain: int, copies: np.ndarray, constraints: sp.csr_array) -> sp.csr_array:
        """[[A_i, C_i^T], [C_i, 0]], in the order copies, interior, multipliers. It spares forming S_i."""
        interior = self.decomposition.interior[subdomain]
        rows = np.concatenate([self.decomposition.boundary.members[copies], interior])
        border = sp.hstack([constraints, sp.csr_array((constraints.shape[0], len(interior)))])
        return sp.block_array([[self._blocks[rows][:, rows], border.T], [border, None]], format="csr")

    def _coarse_blocks(self, subdomain: int, saddle: sp.csr_array, factors: Factors, border: int) -> NeumannBlocks:
        """The inverse's last `border` columns and rows. With no constraint, one of zeros pads the blocks."""
        copies = self.decomposition.copies.sizes[subdomain]
        first_multiplier = saddle.shape[0] - border
        units = np.eye(saddle.shape[0], max(border, 1), -first_multiplier)
        columns = factors.solve(units)
        rows = columns if self.symmetric else Factors(saddle.T, border).solve(units)
        return NeumannBlocks(
            np.array([subdomain]),
            inverse=None,
            basis=self._as_batch(columns[:copies]),
            cobasis=self._as_batch(rows[:copies].T),
            coarse=self._as_batch(-columns[first_multiplier:] if border else np.zeros((1, 1))),
        )

    def _as_batch(self, block: np.ndarray) -> Array:
        return self.executor.array(block[None])


def choose_local_solver(decomposition: Decomposition, kind: str | Factory, share_identical: bool) -> LocalSolver:
    """`dense`, `sparse`, or `auto`: dense unless a subdomain is too large for it. A factory is `auto`. Collective."""
    sizes = decomposition.interior.sizes + decomposition.boundary.sizes
    largest = decomposition.comm.max(int(sizes.max(initial=0)))
    solvers: dict[str, type[LocalSolver]] = {"dense": DenseLocalSolver, "sparse": SparseLocalSolver}
    solvers["auto"] = solvers["dense" if largest <= DENSE_LIMIT else "sparse"]
    return solvers[kind if isinstance(kind, str) else "auto"](decomposition, share_identical)
