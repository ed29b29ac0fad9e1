"""The exact elimination of the interiors. I stands for interior unknowns, and G for those of the interface."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.comm import SERIAL
from ..linalg.indexing import Groups, selection
from ..linalg.linop import Csr, Factory, LinOp, Reducing, sparse_product
from ..linalg.space import Space
from .local import DenseLocalSolver, LocalSolver
from .matrix import SubdomainMatrix, solver_as_product

_BYTES_PER_SYMMETRIC_ENTRY = 4  # half of a dense block of float64 is stored
_BYTES_PER_SPARSE_ENTRY = 12  # a value and its column


class SchurComplement(LinOp):
    """S = A_GG - A_GI A_II^-1 A_IG in float64. Copy k stands for entry index_of_copy[k] of the space.

    The second term is applied through the interiors, or as dense blocks on the rows that touch an interior. Without
    `explicit` the form that moves fewer bytes is taken: the first for solids, the second for sheets.
    """

    def __init__(
        self,
        local: LocalSolver,
        interior_inverse: Product,
        space: Space,
        index_of_copy: np.ndarray,
        explicit: bool,
        nullspace: np.ndarray | None = None,
    ) -> None:
        super().__init__(space, nullspace)
        decomposition = local.decomposition
        interior = decomposition.interior
        boundary = decomposition.boundary
        to_copies = selection(index_of_copy, space.size)
        from_copies = sp.csr_array(to_copies.T)

        a_gg = from_copies @ (decomposition.submatrix(boundary, boundary) @ to_copies)
        self._a_gg = Csr(space, a_gg if decomposition.coupling is None else a_gg + decomposition.coupling)
        local_ig = decomposition.submatrix(interior, boundary)
        local_gi = decomposition.submatrix(boundary, interior)
        self.a_ig = sparse_product(self.executor, local_ig @ to_copies)
        self.a_gi = sparse_product(self.executor, from_copies @ local_gi)
        self.interior_inverse = interior_inverse

        self.interior_b = self.executor.zeros(len(interior.members))
        self.interior_x = self.executor.zeros(len(interior.members))
        self._correction = _explicit_correction(local, local_ig, local_gi, index_of_copy, space.size, explicit)

    def apply(self, b: Array, x: Array) -> None:
        # x = -A_GI A_II^-1 A_IG b
        if self._correction is not None:
            self._correction(b, x, -1.0, False)
        else:
            self.a_ig(b, self.interior_b, 1.0, False)
            self.interior_inverse(self.interior_b, self.interior_x, 1.0, False)
            self.a_gi(self.interior_x, x, -1.0, False)
        # x += A_GG b, and one halo for both terms
        self._a_gg.multiply(b, x, 1.0, True)


def _explicit_correction(
    local: LocalSolver,
    local_ig: sp.csr_array,
    local_gi: sp.csr_array,
    index_of_copy: np.ndarray,
    size: int,
    demanded: bool,
) -> Product | None:
    """A_GI A_II^-1 A_IG as dense blocks, if that is demanded or moves fewer bytes."""
    if not isinstance(local, DenseLocalSolver):
        return None
    decomposition = local.decomposition
    row_of_copy = decomposition.boundary.members

    touches_interior = abs(local_gi).sum(axis=1) + abs(local_ig).sum(axis=0) > 0
    subdomain_of_row = np.full(len(decomposition.subdomain), -1)
    subdomain_of_row[row_of_copy[touches_interior]] = decomposition.copies.group[touches_interior]
    coupled = Groups(subdomain_of_row, decomposition.count)

    explicit_bytes = _BYTES_PER_SYMMETRIC_ENTRY * (coupled.sizes**2).sum()
    inverse_bytes = _BYTES_PER_SYMMETRIC_ENTRY * (decomposition.interior.sizes**2).sum()
    coupling_bytes = _BYTES_PER_SPARSE_ENTRY * (local_ig.nnz + local_gi.nnz)
    if not (demanded or explicit_bytes < inverse_bytes + coupling_bytes):
        return None

    index_of_row = np.zeros(len(decomposition.subdomain), int)
    index_of_row[row_of_copy] = index_of_copy
    return local.explicit_correction(coupled, index_of_row, size)


class Condensation(Reducing):
    """Reduces a SubdomainMatrix to its interface. Subclasses supply the interface's preconditioner.

    If `local_solver` is a factory, it solves the Dirichlet problems in place of `local`.
    """

    reduced_matrix: SchurComplement

    def __init__(self, local: LocalSolver, explicit: bool, local_solver: Factory | str) -> None:
        decomposition = local.decomposition
        matrix = decomposition.matrix
        super().__init__(matrix.space)
        self.subdomains = decomposition.global_count
        self.dense = local.dense
        self.interface_indices = decomposition.interface_indices

        self.reduced_matrix = SchurComplement(
            local,
            _dirichlet_solver(local, local_solver),
            decomposition.interface,
            decomposition.unknown_of_copy,
            explicit,
            nullspace=matrix.nullspace[:, self.interface_indices],
        )
        self._interior = self.executor.indices(matrix.unknown_of_row[decomposition.interior.members])
        self._interface = self.executor.indices(self.interface_indices)

    @cached_property
    def _reduced_vectors(self) -> tuple[Array, Array]:
        interface = self.reduced_matrix.space
        return interface.zeros(), interface.zeros()

    def reduce(self, b: Array, x: Array | None) -> tuple[Array, Array]:
        """g = b_G - A_GI A_II^-1 b_I."""
        schur = self.reduced_matrix
        reduced_b, reduced_x = self._reduced_vectors

        from_interiors = reduced_x  # borrowed until the guess goes in
        self.kernels.gather(b, self._interior, schur.interior_b)
        schur.interior_inverse(schur.interior_b, schur.interior_x, 1.0, False)
        schur.a_gi(schur.interior_x, from_interiors, -1.0, False)

        schur.space.start_completing(from_interiors)
        self.kernels.gather(b, self._interface, reduced_b)
        schur.space.finish_completing(from_interiors)
        self.kernels.axpby(1.0, from_interiors, 1.0, reduced_b)

        if x is not None:
            self.kernels.gather(x, self._interface, reduced_x)
        return reduced_b, reduced_x

    def expand(self, b: Array, reduced_x: Array, x: Array) -> None:
        """x_I = A_II^-1 (b_I - A_IG x_G)."""
        schur = self.reduced_matrix
        self.kernels.gather(b, self._interior, schur.interior_b)
        schur.a_ig(reduced_x, schur.interior_b, -1.0, True)
        schur.interior_inverse(schur.interior_b, schur.interior_x, 1.0, False)

        self.kernels.scatter(schur.interior_x, self._interior, x)
        self.kernels.scatter(reduced_x, self._interface, x)


def _dirichlet_solver(local: LocalSolver, choice: Factory | str) -> Product:
    """A_II^-1 for all of this rank's subdomains."""
    if not isinstance(choice, Factory):
        return local.interior_inverse()
    interior = local.decomposition.interior
    blocks = local.decomposition.submatrix(interior, interior)
    matrix = SubdomainMatrix(local.executor, SERIAL, blocks, np.arange(blocks.shape[0]), symmetric=local.symmetric)
    return solver_as_product(choice, matrix)
