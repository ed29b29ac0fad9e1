"""The engine's only input: a matrix that is kept as the sum of its subdomains' matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.backend import Array, Product
from ..linalg.comm import SERIAL, Communicator
from ..linalg.executor import Executor
from ..linalg.indexing import renumber, selection, sum_by_index
from ..linalg.linop import Csr, Factory, LinOp
from ..linalg.space import Space


class Parts(NamedTuple):
    """The same sum as that of the `blocks`, on the same rows and subdomains, and each part positive semi-definite.

    Rows without stiffness are only there for the coupling, and every coupled unknown has a row in two subdomains.
    """

    stiffness: sp.csr_array
    coupling: sp.csr_array


class SubdomainMatrix(LinOp):
    """The sum of R_i^T A_i R_i over the subdomains of all ranks. Collective.

    blocks         (rows, rows)   this rank's A_i, block diagonal. Each connected piece is a subdomain, and stored
                                  zeros connect too.
    ids            (rows,)        the global number of each row's unknown
    labels         (rows,)        unknowns with different labels never share a constraint
    nullspace      (k, rows)      the null vectors of the assembled matrix
    coefficients   (rows,)        for rho scaling
    corners        (rows,)        whether the unknown must be a vertex
    space                         that of the distinct ids, if it is known already

    Vectors hold this rank's unknowns by ascending number, `space.ids`; row k has entry unknown_of_row[k].
    If `parts` is set, BDDC treats the coupling as weak: it decomposes the stiffness alone, for a small coarse space.
    """

    parts: Parts | None = None
    traces: np.ndarray | None = None  # (rows,) of a coarse matrix: those that only a weak coupling brings

    is_capturable = True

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
        *,
        space: Space | None = None,
    ) -> None:
        distinct_ids, first_rows, unknown_of_row = np.unique(ids, return_index=True, return_inverse=True)
        space = space or Space(executor, comm, distinct_ids)
        super().__init__(space, None if nullspace is None else nullspace[:, first_rows])
        self.blocks = blocks
        self.symmetric = symmetric
        self.unknown_of_row = unknown_of_row.astype(np.int32)
        self.coefficients = np.ones(len(ids)) if coefficients is None else coefficients

        # Like the null vectors, labels and corners are kept for each unknown.
        self.labels = np.zeros(space.size, np.int32) if labels is None else labels[first_rows].astype(np.int32)
        is_corner = np.zeros(space.size, bool)
        if corners is not None:
            is_corner[unknown_of_row[corners]] = True
        self.corners = space.reduce(is_corner, np.logical_or)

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

        parts = [sp.coo_array((0, 0)), *map(sp.coo_array, matrices)]  # a rank may have none
        blocks = sp.csr_array(sp.block_diag(parts), dtype=float)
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
        restriction = selection(self.unknown_of_row, self.space.size)
        return sp.csr_array(restriction.T) @ (self.blocks @ restriction)

    def diagonal(self) -> np.ndarray:
        """Of the sum over all ranks: (space.size,). Collective."""
        return self.space.reduce(sum_by_index(self.unknown_of_row, self.blocks.diagonal(), self.space.size))

    @cached_property
    def typical_diagonal(self) -> float:
        """A coarse matrix inherits this, since its own diagonal may be nothing but round-off. Collective."""
        total = self.space.comm.sum(float(np.abs(self.blocks.diagonal()).sum()))
        rows = self.space.comm.sum(len(self.unknown_of_row))
        return total / max(rows, 1) or 1.0

    def collect(self) -> sp.csr_array:
        """The whole matrix, by ascending number of the unknowns, on every rank."""
        size = self.space.global_size
        part = renumber(self.assembled(), self.space.positions, self.space.positions, (size, size))
        return sp.csr_array(sum(self.space.comm.allgather(sp.coo_array(part))))

    def restricted(self, keep: np.ndarray) -> "SubdomainMatrix":
        """The principal submatrix of the unknowns marked in `keep` (space.size,), with the null vectors within them."""
        rows = np.flatnonzero(keep[self.unknown_of_row])
        unknowns = self.unknown_of_row[rows]
        dropped_parts = self.space.comm.sum_array(np.abs(self.nullspace[:, ~keep]).sum(axis=1))
        return SubdomainMatrix(
            self.executor,
            self.space.comm,
            self.blocks[rows][:, rows],
            ids=self.space.ids[unknowns],
            labels=self.labels[unknowns],
            nullspace=self.nullspace[dropped_parts == 0][:, unknowns],
            coefficients=self.coefficients[rows],
            corners=self.corners[unknowns],
            symmetric=self.symmetric,
            space=self.space.part(np.flatnonzero(keep)),
        )


def solver_as_product(factory: Factory, matrix: SubdomainMatrix) -> Product:
    """Any factory's solver for this matrix, in the form that the engine's own inverses have."""
    solver = factory.generate(matrix)
    solution = matrix.space.zeros()
    kernels = matrix.kernels

    def product(x: Array, y: Array, alpha: float, add: bool) -> None:
        solver.apply_in_capture(x, solution)
        kernels.axpby(alpha, solution, float(add), y)

    return product
