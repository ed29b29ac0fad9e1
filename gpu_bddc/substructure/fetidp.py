"""FETI-DP with the Dirichlet preconditioner, from the same local operators as BDDC.

Multipliers are fully redundant: they are forces on the copies that sum to zero at each unknown. With B the orthogonal
projection onto such vectors and P = I - R R^T D the weighted jump, F = B S~^-1 B is preconditioned by P^T S P.
"""

from typing import Literal

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.indexing import selection
from ..linalg.linop import Csr, Factory, Function, Reducing, sparse_product
from ..linalg.space import Space
from .coarse import ReplicatedSolver
from .decomposition import Decomposition
from .local import choose_local_solver
from .matrix import SubdomainMatrix
from .primal import Adaptive, Averages, PrimalSpace
from .scaling import Deluxe, Scaling, Stiffness
from .schur import Condensation, SchurComplement
from .subassembled import SubassembledInverse


class FetiDp(Condensation):
    """Has BDDC's options, but always two levels and float64: the coarse solve is part of the operator.

    A Krylov solver that generates it iterates on the multipliers, and still stops on the residual of the matrix.
    """

    levels = 2

    def __init__(
        self,
        matrix: SubdomainMatrix,
        primal: PrimalSpace | None = None,
        scaling: Scaling | None = None,
        local_solver: Literal["auto", "dense", "sparse"] | Factory = "auto",
        coarse_solver: Factory | None = None,
        share_identical: bool = True,
        explicit_schur: bool = False,
    ) -> None:
        decomposition = Decomposition(matrix)
        local = choose_local_solver(decomposition, local_solver, share_identical)
        super().__init__(local, explicit_schur, local_solver if isinstance(local_solver, Factory) else None)
        scaling = scaling or (Deluxe() if isinstance(primal, Adaptive) else Stiffness())
        copies = Space.private(self.executor, decomposition.comm, len(decomposition.copy_of))
        each, constraints = np.arange(copies.size), (primal or Averages()).constraints(local)
        inverse = SubassembledInverse(local, constraints, selection(each, copies.size), each, copies.size, False)
        schur = SchurComplement(local, self.reduced_matrix.interior_inverse, copies, each, explicit_schur)
        self.reduced_preconditioner = _Dual(decomposition, scaling.weights(local), inverse, schur)
        inverse.attach_coarse_solver(lambda coarse: ReplicatedSolver(coarse, factory=coarse_solver))
        self.coarse_size, self.dense = inverse.coarse_space.global_size, local.dense


class _Dual(Reducing):
    """Reduces the interface problem to the multipliers."""

    def __init__(
        self, decomposition: Decomposition, weights: sp.csr_array, inverse: SubassembledInverse, schur: SchurComplement
    ) -> None:
        super().__init__(decomposition.interface)
        spread = selection(decomposition.copy_of, self.space.size)
        self._inverse, self._schur = inverse, schur
        self._sum, self._average = Csr(self.space, sp.csr_array(spread.T)), Csr(self.space, spread.T @ weights)
        self._spread, self._spread_equally, self._spread_by_weight = (
            sparse_product(self.executor, matrix)
            for matrix in (spread, spread @ sp.diags_array(1 / decomposition.multiplicity), weights.T @ spread)
        )
        self._joined = self.space.zeros()
        self._load, self._rhs, self._multipliers, self._work, self._force = (schur.space.zeros() for _ in range(5))
        self.reduced_matrix = Function(schur.space, self._jump_under)
        self.reduced_preconditioner = Function(schur.space, self._dirichlet)
        self.residual_norm = self._interface_residual

    def reduce(self, b: Array, x: Array | None) -> tuple[Array, Array]:
        self._spread_by_weight(b, self._load, 1.0, False)
        self._jump_under(self._load, self._rhs)
        self._multipliers.fill(0.0)
        return self._rhs, self._multipliers

    def expand(self, b: Array, reduced_x: Array, x: Array) -> None:
        self.kernels.axpby(-1.0, reduced_x, 1.0, self._load)
        self._inverse.apply(self._load, self._work)
        self._average.apply(self._work, x)

    def _jump_under(self, force: Array, jump: Array) -> None:
        self._inverse.apply(force, jump)
        self._sum.apply(jump, self._joined)
        self._spread_equally(self._joined, jump, -1.0, True)

    def _close(self, jump: Array, force: Array) -> None:
        """force = S P jump. Its sum, left in `_joined`, is the residual of the averaged solution."""
        self._average.apply(jump, self._joined)
        self.executor.copy(jump, self._work)
        self._spread(self._joined, self._work, -1.0, True)
        self._schur.apply(self._work, force)
        self._sum.apply(force, self._joined)

    def _dirichlet(self, jump: Array, force: Array) -> None:
        self._close(jump, force)
        self._spread_by_weight(self._joined, force, -1.0, True)

    def _interface_residual(self, jump: Array) -> float:
        self._close(jump, self._force)
        return self.space.norm(self._joined)
