"""The exact elimination of the interiors. I stands for interior unknowns, and G for those of the interface."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.comm import SERIAL
from ..linalg.executor import Executor
from ..linalg.indexing import Groups, entry_rows, selection, sum_by_index, with_columns
from ..linalg.linop import Csr, Factory, LinOp, Reducing, sparse_product
from ..linalg.space import Space
from .decomposition import Decomposition
from .local import DenseLocalSolver, LocalSolver
from .matrix import SubdomainMatrix, solver_as_product

_BYTES_PER_SYMMETRIC_ENTRY = 4  # half of a dense block of float64 is stored
_BYTES_PER_SPARSE_ENTRY = 12  # a value and its column
_ROUND_OFF = 1e-13  # of the smaller of an entry's two diagonal entries


class Interiors:
    """A_II^-1, A_IG and A_GI, with two vectors on the interiors."""

    def __init__(self, executor: Executor, inverse: Product, a_ig: sp.csr_array, a_gi: sp.csr_array) -> None:
        self.inverse = inverse
        self.a_ig = sparse_product(executor, a_ig)
        self.a_gi = sparse_product(executor, a_gi)
        self.b = executor.zeros(a_ig.shape[0])
        self.x = executor.zeros(a_ig.shape[0])

    @classmethod
    def of(cls, decomposition: Decomposition, inverse: Product, index_of_copy: np.ndarray, size: int) -> "Interiors":
        """Copy k stands for entry index_of_copy[k] of `size`."""
        local_ig, local_gi = decomposition.interior_couplings
        to_copies = selection(index_of_copy, size)
        return cls(decomposition.executor, inverse, local_ig @ to_copies, sp.csr_array(to_copies.T) @ local_gi)

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        """The product with A_GI A_II^-1 A_IG."""
        self.a_ig(x, self.b, 1.0, False)
        self.inverse(self.b, self.x, 1.0, False)
        self.a_gi(self.x, y, alpha, add)


class SchurComplement(LinOp):
    """S = A_GG - A_GI A_II^-1 A_IG in float64. Copy k stands for entry index_of_copy[k] of the space.

    The second term is applied through the interiors, or as dense blocks on the rows that touch an interior. Without
    `explicit` the form that moves fewer bytes is taken: the first for solids, the second for sheets.
    """

    is_capturable = True

    def __init__(
        self,
        local: LocalSolver,
        interiors: Interiors,
        space: Space,
        index_of_copy: np.ndarray,
        explicit: bool,
        nullspace: np.ndarray | None = None,
    ) -> None:
        super().__init__(space, nullspace)
        decomposition = local.decomposition
        a_gg = sp.csr_array(selection(index_of_copy, space.size).T) @ rows_of_copies(
            decomposition, index_of_copy, space.size
        )
        if decomposition.coupling is not None:
            a_gg = a_gg + decomposition.coupling
        self._a_gg = Csr(space, a_gg)
        del a_gg
        self._correction = _explicit_correction(local, index_of_copy, space.size, explicit) or interiors

    def apply(self, b: Array, x: Array) -> None:
        # x = -A_GI A_II^-1 A_IG b
        self._correction(b, x, -1.0, False)
        # x += A_GG b, and one halo for both terms
        self._a_gg.multiply(b, x, 1.0, True)


def rows_of_copies(
    decomposition: Decomposition,
    index_of_copy: np.ndarray,
    size: int,
    part_of: Callable[[sp.csr_array], sp.csr_array] = lambda blocks: blocks,
) -> sp.csr_array:
    """All the A_GG, or a part of each, as (copies, size)."""
    parts = decomposition.boundary_blocks()
    rows = [with_columns(part_of(_without_round_off(blocks)), index_of_copy[copies], size) for copies, blocks in parts]
    return sp.vstack([sp.csr_array((0, size)), *rows], "csr")


def _without_round_off(matrix: sp.csr_array) -> sp.csr_array:
    """Right angles give entries that are zero but for round-off: a third of a grid's. They move to the diagonal."""
    diagonal = np.abs(matrix.diagonal())
    rows = entry_rows(matrix)
    is_round_off = np.abs(matrix.data) < _ROUND_OFF * np.minimum(diagonal[rows], diagonal[matrix.indices])
    if not is_round_off.any():
        return matrix
    row_sums = sum_by_index(rows[is_round_off], matrix.data[is_round_off], len(diagonal))
    matrix.data[is_round_off] = 0
    return (matrix + sp.diags_array(row_sums)).copy()


def _explicit_correction(local: LocalSolver, index_of_copy: np.ndarray, size: int, demanded: bool) -> Product | None:
    """A_GI A_II^-1 A_IG as dense blocks, if that is demanded or moves fewer bytes."""
    if not isinstance(local, DenseLocalSolver):
        return None
    decomposition = local.decomposition
    row_of_copy = decomposition.boundary.members
    local_ig, local_gi = decomposition.interior_couplings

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
    """Reduces a SubdomainMatrix to its interface. Subclasses supply the interface's matrix and preconditioner.

    If `local_solver` is a factory, it solves the Dirichlet problems in place of `local`.
    """

    def __init__(self, local: LocalSolver, local_solver: Factory | str, storage: Any = np.float64) -> None:
        decomposition = local.decomposition
        matrix = decomposition.matrix
        super().__init__(matrix.space)
        self.subdomains = decomposition.global_count
        self.dense = local.dense
        self.interface = decomposition.interface
        self.interface_indices = decomposition.interface_indices

        with decomposition.comm.together():
            inverse = _dirichlet_solver(local, local_solver, storage)
        self.interiors = Interiors.of(decomposition, inverse, decomposition.unknown_of_copy, self.interface.size)
        self._to_interiors = self.executor.indices(matrix.unknown_of_row[decomposition.interior.members])
        self._to_interface = self.executor.indices(self.interface_indices)

    def _schur_complement(self, local: LocalSolver, explicit: bool) -> SchurComplement:
        decomposition = local.decomposition
        nullspace = decomposition.matrix.nullspace[:, self.interface_indices]
        index_of_copy = decomposition.unknown_of_copy
        return SchurComplement(local, self.interiors, self.interface, index_of_copy, explicit, nullspace)

    @cached_property
    def _reduced_vectors(self) -> tuple[Array, Array]:
        return self.interface.zeros(), self.interface.zeros()

    def reduce(self, b: Array, x: Array | None) -> tuple[Array, Array]:
        """g = b_G - A_GI A_II^-1 b_I."""
        reduced_b, reduced_x = self._reduced_vectors

        from_interiors = reduced_x  # borrowed until the guess goes in
        self._subtract_interiors(b, from_interiors, add=False)

        self.interface.start_halo_sum(from_interiors)
        self.kernels.gather(b, self._to_interface, reduced_b)
        self.interface.finish_halo_sum(from_interiors)
        self.kernels.axpby(1.0, from_interiors, 1.0, reduced_b)

        if x is not None:
            self.kernels.gather(x, self._to_interface, reduced_x)
        return reduced_b, reduced_x

    def _subtract_interiors(self, b: Array, g: Array, add: bool) -> None:
        """This rank's partial sums of -A_GI A_II^-1 b_I."""
        interiors = self.interiors
        self.kernels.gather(b, self._to_interiors, interiors.b)
        interiors.inverse(interiors.b, interiors.x, 1.0, False)
        interiors.a_gi(interiors.x, g, -1.0, add)

    def expand(self, b: Array, reduced_x: Array, x: Array) -> None:
        """x_I = A_II^-1 (b_I - A_IG x_G)."""
        interiors = self.interiors
        self.kernels.gather(b, self._to_interiors, interiors.b)
        interiors.a_ig(reduced_x, interiors.b, -1.0, True)
        interiors.inverse(interiors.b, interiors.x, 1.0, False)

        self.kernels.scatter(interiors.x, self._to_interiors, x)
        self.kernels.scatter(reduced_x, self._to_interface, x)


def _dirichlet_solver(local: LocalSolver, choice: Factory | str, storage: Any) -> Product:
    """A_II^-1 for all of this rank's subdomains."""
    if not isinstance(choice, Factory):
        return local.interior_inverse(storage)
    interior = local.decomposition.interior
    blocks = local.decomposition.submatrix(interior, interior)
    matrix = SubdomainMatrix(local.executor, SERIAL, blocks, np.arange(blocks.shape[0]), symmetric=local.symmetric)
    return solver_as_product(choice, matrix)
