"""The engine's only input: a matrix that is kept as the sum of its subdomains' matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.backend import Array
from ..linalg.comm import SERIAL, Communicator
from ..linalg.executor import Executor
from ..linalg.indexing import renumber, selection
from ..linalg.linop import Csr, LinOp
from ..linalg.space import Space


class SubdomainMatrix(LinOp):
    """The sum of R_i^T A_i R_i over the subdomains of all ranks. Collective.

    `blocks` is the block-diagonal matrix of this rank's A_i; each of its connected pieces (stored zeros count) is a
    subdomain. The other arrays have an entry for each of its rows: the global number of the unknown, its label, the
    null vectors (one row each), the coefficient for rho scaling, and whether it must be a vertex.
    Vectors hold this rank's unknowns by ascending number, `space.ids`.
    """

    def __init__(
        self,
        executor: Executor,
        comm: Communicator,
        blocks: sp.csr_array,
        ids: np.ndarray,
        labels: np.ndarray | None = None,
        nullspace: np.ndarray | None = None,
        coefficients: np.ndarray | None = None,
        corners: np.ndarray | None = None,
        symmetric: bool = True,
    ) -> None:
        distinct, first, place = np.unique(ids, return_index=True, return_inverse=True)
        super().__init__(Space(executor, comm, distinct), None if nullspace is None else nullspace[:, first])
        self.blocks, self.place, self.symmetric = blocks, place.astype(np.int32), symmetric
        self.labels = np.zeros(len(distinct), np.int32) if labels is None else labels[first].astype(np.int32)
        self.coefficients = np.ones(len(ids)) if coefficients is None else coefficients
        marked = np.zeros(len(distinct), bool)
        if corners is not None:
            marked[place[corners]] = True
        self.corners = self.space.reduce(marked, np.logical_or)

    @classmethod
    def from_subdomains(
        cls,
        executor: Executor,
        matrices: Sequence[Any],
        maps: Sequence[np.ndarray],
        *,
        labels: np.ndarray | None = None,
        nullspace: np.ndarray | None = None,
        symmetric: bool = True,
        comm: Communicator = SERIAL,
    ) -> "SubdomainMatrix":
        """From this rank's SciPy matrices and their local-to-global maps.

        `labels` (n,) and `nullspace` (k, n) are indexed by the global numbers.
        """
        with comm.together():
            if len(matrices) != len(maps):
                raise InputError(f"there are {len(matrices)} subdomain matrices but {len(maps)} maps")
            for number, (matrix, ids) in enumerate(zip(matrices, maps)):
                if matrix.shape != (len(ids), len(ids)) or len(np.unique(ids)) != len(ids):
                    raise InputError(f"subdomain {number} has shape {matrix.shape} but {len(np.unique(ids))} unknowns")
        blocks = sp.csr_array(sp.block_diag([sp.coo_array((0, 0)), *map(sp.coo_array, matrices)]), dtype=float)
        ids = np.concatenate([np.zeros(0, np.int64), *maps]).astype(np.int64)
        labels = None if labels is None else np.asarray(labels)[ids]
        nullspace = None if nullspace is None else np.atleast_2d(np.asarray(nullspace, float))[:, ids]
        return cls(executor, comm, blocks, ids, labels, nullspace, symmetric=symmetric)

    def apply(self, b: Array, x: Array) -> None:
        self._operator.apply(b, x)

    @cached_property
    def _operator(self) -> Csr:
        return Csr(self.space, self.assembled())

    def assembled(self) -> sp.csr_array:
        """The sum over this rank's subdomains."""
        restriction = selection(self.place, self.space.size)
        return sp.csr_array(restriction.T) @ (self.blocks @ restriction)

    def diagonal(self) -> np.ndarray:
        return self.space.reduce(np.bincount(self.place, self.blocks.diagonal(), self.space.size).astype(float))

    @cached_property
    def typical_diagonal(self) -> float:
        """A coarse matrix inherits this, since its own diagonal may be nothing but round-off. Collective."""
        comm = self.space.comm
        return comm.sum(float(np.abs(self.blocks.diagonal()).sum())) / max(comm.sum(len(self.place)), 1) or 1.0

    def collect(self) -> sp.csr_array:
        """The whole matrix, by ascending number of the unknowns, on every rank."""
        size, positions = self.space.global_size, self.space.positions
        part = renumber(self.assembled(), positions, positions, (size, size))
        return sp.csr_array(sum(self.space.comm.allgather(part)))

    def restricted(self, keep: np.ndarray) -> "SubdomainMatrix":
        """The principal submatrix of the unknowns marked in `keep`, with the null vectors that lie within them."""
        rows = np.flatnonzero(keep[self.place])
        at = self.place[rows]
        inside = self.space.comm.sum_array(np.abs(self.nullspace[:, ~keep]).sum(axis=1)) == 0
        arrays = self.space.ids[at], self.labels[at], self.nullspace[inside][:, at], self.coefficients[rows]
        blocks = self.blocks[rows][:, rows]
        return SubdomainMatrix(self.executor, self.space.comm, blocks, *arrays, self.corners[at], self.symmetric)
