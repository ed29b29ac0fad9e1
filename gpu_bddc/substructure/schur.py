"""The exact elimination of the interiors."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.comm import SERIAL
from ..linalg.indexing import Groups, selection
from ..linalg.linop import Csr, Factory, LinOp, Reducing, sparse_product
from ..linalg.space import Space
from .local import DenseLocalSolver, LocalSolver
from .matrix import SubdomainMatrix


class SchurComplement(LinOp):
    """S = A_GG - A_GI A_II^-1 A_IG in float64. Copy k stands for entry copy_of[k] of the space.

    The second term is applied through the interiors, or as dense blocks on the rows that touch an interior. Without
    `explicit` the form that moves fewer bytes is taken: the first for solids, the second for sheets.
    """

    def __init__(
        self,
        local: LocalSolver,
        interior_inverse: Product,
        space: Space,
        copy_of: np.ndarray,
        explicit: bool,
        nullspace: np.ndarray | None = None,
    ) -> None:
        super().__init__(space, nullspace)
        decomposition = local.decomposition
        interior, boundary = decomposition.interior, decomposition.boundary
        spread = selection(copy_of, space.size)
        add_up = sp.csr_array(spread.T)
        self._direct = Csr(space, add_up @ (decomposition.submatrix(boundary, boundary) @ spread))
        inward, outward = decomposition.submatrix(interior, boundary), decomposition.submatrix(boundary, interior)
        self.inward = sparse_product(self.executor, inward @ spread)
        self.outward = sparse_product(self.executor, add_up @ outward)
        self.interior_inverse = interior_inverse
        self.load, self.response = (self.executor.zeros(len(interior.members)) for _ in range(2))

        self.correction: Product | None = None
        touches = abs(outward).sum(axis=1) + abs(inward).sum(axis=0) > 0
        group, places = np.full(len(boundary.group), -1), np.zeros(len(boundary.group), int)
        group[boundary.members[touches]], places[boundary.members] = decomposition.copies.group[touches], copy_of
        coupled = Groups(group, decomposition.count)
        cheaper = 4 * (coupled.sizes**2).sum() < 4 * (interior.sizes**2).sum() + 12 * (inward.nnz + outward.nnz)
        if isinstance(local, DenseLocalSolver) and (explicit or cheaper):
            self.correction = local.explicit_correction(coupled, places, space.size)

    def apply(self, b: Array, x: Array) -> None:
        if self.correction is not None:
            self.correction(b, x, -1.0, False)
        else:
            self.inward(b, self.load, 1.0, False)
            self.interior_inverse(self.load, self.response, 1.0, False)
            self.outward(self.response, x, -1.0, False)
        self._direct.multiply(b, x, 1.0, True)


class Condensation(Reducing):
    """Reduces a SubdomainMatrix to its interface. Subclasses supply the interface's preconditioner."""

    reduced_matrix: SchurComplement

    def __init__(self, local: LocalSolver, explicit: bool, interior_solver: Factory | None) -> None:
        decomposition = local.decomposition
        matrix, interface = decomposition.matrix, decomposition.interface
        super().__init__(matrix.space)
        self.subdomains, self.interface_places = decomposition.global_count, decomposition.interface_places
        inverse = local.interior_inverse() if interior_solver is None else _delegate(local, interior_solver)
        nullspace = matrix.nullspace[:, self.interface_places]
        self.reduced_matrix = SchurComplement(local, inverse, interface, decomposition.copy_of, explicit, nullspace)
        self._interior = self.executor.indices(matrix.place[decomposition.interior.members])
        self._interface = self.executor.indices(self.interface_places)

    @cached_property
    def _work(self) -> tuple[Array, Array]:
        return self.reduced_matrix.space.zeros(), self.reduced_matrix.space.zeros()

    def reduce(self, b: Array, x: Array | None) -> tuple[Array, Array]:
        schur, (reduced_b, reduced_x) = self.reduced_matrix, self._work
        self.kernels.gather(b, self._interior, schur.load)
        schur.interior_inverse(schur.load, schur.response, 1.0, False)
        schur.outward(schur.response, reduced_x, -1.0, False)
        schur.space.start_completing(reduced_x)
        self.kernels.gather(b, self._interface, reduced_b)
        schur.space.finish_completing(reduced_x)
        self.kernels.axpby(1.0, reduced_x, 1.0, reduced_b)
        if x is not None:
            self.kernels.gather(x, self._interface, reduced_x)
        return reduced_b, reduced_x

    def expand(self, b: Array, reduced_x: Array, x: Array) -> None:
        schur = self.reduced_matrix
        self.kernels.gather(b, self._interior, schur.load)
        schur.inward(reduced_x, schur.load, -1.0, True)
        schur.interior_inverse(schur.load, schur.response, 1.0, False)
        self.kernels.scatter(schur.response, self._interior, x)
        self.kernels.scatter(reduced_x, self._interface, x)


def _delegate(local: LocalSolver, factory: Factory) -> Product:
    """Any solver's factory as the solver of this rank's Dirichlet problems."""
    executor, interior = local.executor, local.decomposition.interior
    blocks = local.decomposition.submatrix(interior, interior)
    matrix = SubdomainMatrix(executor, SERIAL, blocks, np.arange(blocks.shape[0]), symmetric=local.symmetric)
    solver, result = factory.generate(matrix), matrix.space.zeros()

    def product(x: Array, y: Array, alpha: float, add: bool) -> None:
        solver.apply(x, result)
        executor.kernels.axpby(alpha, result, float(add), y)

    return product
