"""The engine's only input: a matrix that is kept as the sum of its subdomains' matrices."""

import logging
from collections.abc import Callable, Sequence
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

log = logging.getLogger("gpu_bddc")

_NULL = 1e-6  # above the round-off of a matrix that was assembled in float32


class Parts(NamedTuple):
    """The same sum as that of the `blocks`, on the same rows and subdomains, and each part positive semi-definite.

    Rows without stiffness are only there for the coupling, and every coupled unknown has a row in two subdomains.
    Each of the `other_couplings` has the same pattern. It gets coarse levels of its own, and shares all
    else.
    """

    stiffness: sp.csr_array
    coupling: sp.csr_array
    other_couplings: Sequence[sp.csr_array] = ()
    subdomains: np.ndarray | None = None  # (rows,): the connected pieces of the blocks, which then need not be formed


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
    is_disposable = False  # then BDDC frees its entries as soon as it can. It must be `on_space`.
    needs_windows = False  # then BDDC keeps what its `window` takes, if the matrix has `parts`
    traces: np.ndarray | None = None  # (rows,) of a coarse matrix: those that only a weak coupling brings
    is_from_user = False  # then the set-up tests the primal constraints, which suit the models' own matrices

    is_capturable = True
    _assemble: Callable[[], sp.csr_array]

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
        self.coefficients = np.broadcast_to(1.0, len(ids)) if coefficients is None else coefficients

        # Like the null vectors, labels and corners are kept for each unknown.
        self.labels = np.zeros(space.size, np.int32) if labels is None else labels[first_rows].astype(np.int32)
        is_corner = np.zeros(space.size, bool)
        if corners is not None:
            is_corner[unknown_of_row[corners]] = True
        self.corners = space.reduce(is_corner, np.logical_or)

    @classmethod
    def on_space(
        cls,
        space: Space,
        assemble: Callable[[], sp.csr_array],
        unknown_of_row: np.ndarray,
        labels: np.ndarray,
        nullspace: np.ndarray,
    ) -> "SubdomainMatrix":
        """A symmetric one whose blocks are assembled on first use. The labels and null vectors are the unknowns'."""
        matrix = cls.__new__(cls)
        LinOp.__init__(matrix, space, nullspace)
        matrix._assemble = assemble
        matrix.symmetric = True
        matrix.unknown_of_row = unknown_of_row
        matrix.coefficients = np.broadcast_to(1.0, len(unknown_of_row))
        matrix.labels = labels.astype(np.int32)
        matrix.corners = np.zeros(space.size, bool)
        return matrix

    @cached_property
    def blocks(self) -> sp.csr_array:
        return self._assemble()

    def forget_entries(self) -> None:
        self.__dict__.pop("blocks", None)
        self.parts = None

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
        """The matrix A = sum of R_i^T A_i R_i, from this rank's subdomain matrices A_i and their maps. Collective.

        Parameters
        ----------
        executor : Executor
            Holds the vectors, and runs the kernels.
        matrices : sequence of SciPy sparse matrices, each (n_i, n_i)
            The Neumann matrices A_i, each assembled from the elements of one subdomain alone. They may be singular,
            and a rank may have none. Leave out the unknowns that have a Dirichlet condition.
        maps : sequence of integer arrays, each (n_i,)
            Row j of A_i belongs to the global unknown maps[i][j]. The numbers lie in range(n), and may have gaps.
        labels : integer array (n,), optional
            The field of each global unknown, such as its component of a displacement. It is the same on all ranks.
            A primal average is taken over unknowns of one label, so each field gets its own on an edge or a face.
            By default all unknowns have one label, which suits a scalar PDE. A system needs labels: without them one
            average mixes its fields and leaves the subdomains' problems singular, which the set-up refuses.
        nullspace : array (k, n), or (n,) for one vector, optional
            Its rows are a basis of the null space of the assembled matrix A, not of the A_i. They are indexed by the
            global numbers, are the same on all ranks, and must be independent but need not be orthogonal. Give the
            constant for a pure Neumann problem, and the 3 (2D) or 6 (3D) rigid-body modes for a free elastic body.
            Give nothing for a clamped body, although most of its subdomains float: the primal constraints hold those.
            A solver removes the part of b that lies in this space, and finds x up to a vector of it. If a null vector
            is missing, the coarse problem is singular, and the set-up refuses it or CG fails. If a row is not a null
            vector of A, as with the near null space that AMG takes, the answer is wrong, and there is a warning.
        symmetric : bool
            Whether all the A_i are symmetric. If not, solve with `Gmres`.
        comm : Communicator
            The ranks that hold the subdomains: `world()` under MPI. By default this process has them all.

        Returns
        -------
        SubdomainMatrix
            A rank's vectors hold the unknowns of its own subdomains, in the ascending order of `space.ids`.

        Raises
        ------
        InputError
            If the matrices and the maps differ in number or in size, or a map names an unknown twice.

        Notes
        -----
        The primal constraints must remove each subdomain's own null space, and must leave no hinge between subdomains.
        The engine sees to that where the null space is a constant for each label. Where rotations are left free,
        `generate` raises an InputError. For elasticity, with a label for each component, choose as follows:

        - `Averages("vef")`, the default, works on boxes with at least two along every axis, and has worked on METIS's
          partitions of squares and cubes. `"ve"` does too in 3D, with more iterations, but not in 2D. `"v"` never does.
        - A single row of subdomains, as in a beam, or a single layer, as in a plate, needs `Adaptive()`. There the
          averages all lie on one line or in one plane, and the subdomains can turn about them.

        Examples
        --------
        A chain of five unknowns in two subdomains, with free ends. examples/elasticity.py has labels too.

        >>> from gpu_bddc.linalg import CpuExecutor
        >>> local = sp.csr_array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
        >>> maps = [np.array([0, 1, 2]), np.array([2, 3, 4])]
        >>> matrix = SubdomainMatrix.from_subdomains(CpuExecutor(), [local, local], maps, nullspace=np.ones(5))
        >>> matrix.diagonal()
        array([1., 2., 2., 2., 1.])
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
        result = cls(executor, comm, blocks, ids, labels, nullspace, symmetric=symmetric)
        result.is_from_user = True
        result._warn_of_false_null_vectors()
        return result

    def _warn_of_false_null_vectors(self) -> None:
        """A z must vanish beside |A| |z|, the sum of its terms' sizes."""
        for number, z in enumerate(self.nullspace):
            on_rows = z[self.unknown_of_row]
            products = self.blocks @ on_rows, abs(self.blocks) @ np.abs(on_rows)
            sums = (self.space.reduce(sum_by_index(self.unknown_of_row, each, self.space.size)) for each in products)
            image, terms = (self.space.comm.max(np.abs(each).max(initial=0)) for each in sums)
            if image > _NULL * terms:
                log.warning(
                    "row %d of `nullspace` is no null vector of the matrix, so the solutions will be wrong", number
                )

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
        terms = self.parts[:2] if self.parts else [self.blocks]
        total = self.space.comm.sum(sum(float(np.abs(each.diagonal()).sum()) for each in terms))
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
