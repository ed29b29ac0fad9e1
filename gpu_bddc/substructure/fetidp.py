"""FETI-DP with the Dirichlet preconditioner, from the same local operators as BDDC. bddc.py explains the symbols.

Multipliers are fully redundant: they are forces on the copies that sum to zero at each unknown. R spreads the interface
unknowns to their copies, and S~^-1 is the subassembled inverse. With B the orthogonal projection onto such forces and
P = I - R R^T D the weighted jump, F = B S~^-1 B is preconditioned by P^T S P.
"""

from typing import Literal

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.indexing import selection
from ..linalg.linop import Csr, Factory, Function, Reducing, sparse_product
from ..linalg.space import Space
from .coarse import ReplicatedSolver
from .constrained import solve_constrained_problems
from .decomposition import Decomposition
from .local import choose_local_solver
from .matrix import SubdomainMatrix
from .primal import Averages, PrimalSpace, default_scaling
from .scaling import Scaling
from .schur import Condensation, Interiors, SchurComplement
from .soundness import refusing_singular, remedies_for, require_sound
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
        primal = primal or Averages()
        scaling = scaling or default_scaling(primal)
        self.remedies = remedies_for(matrix, primal, narrow=False)
        with refusing_singular(matrix, primal):
            self._set_up(matrix, primal, scaling, local_solver, coarse_solver, share_identical, explicit_schur)
        require_sound(matrix, primal, self, self._without_multipliers)

    def _set_up(
        self,
        matrix: SubdomainMatrix,
        primal: PrimalSpace,
        scaling: Scaling,
        local_solver: str | Factory,
        coarse_solver: Factory | None,
        share_identical: bool,
        explicit_schur: bool,
    ) -> None:
        decomposition = Decomposition(matrix)
        local = choose_local_solver(decomposition, local_solver, share_identical)
        super().__init__(local, local_solver)
        self.reduced_matrix = self._schur_complement(local, explicit_schur)

        # Here each copy has an entry of its own, and the weights stay out of the local operators.
        copies = Space.private(self.executor, decomposition.comm, len(decomposition.unknown_of_copy))
        each_copy = np.arange(copies.size)
        identity = selection(each_copy, copies.size)

        # S~^-1
        operators, (coarse_matrix,) = solve_constrained_problems(
            local, primal.constraints(local), identity, each_copy, copies.size, narrow=False
        )
        coarse_inverse = ReplicatedSolver(coarse_matrix, factory=coarse_solver)
        inverse = SubassembledInverse(operators, coarse_matrix.space, coarse_inverse)
        self.coarse_size = coarse_matrix.space.global_size
        self.level_sizes = [matrix.space.global_size, self.coarse_size]

        # All the S_i, side by side
        interiors = Interiors.of(decomposition, self.interiors.inverse, each_copy, copies.size)
        schur = SchurComplement(local, interiors, copies, each_copy, explicit_schur)
        self.reduced_preconditioner = self._dual = _Dual(decomposition, scaling.weights(local), inverse, schur)

    def _without_multipliers(self, b: Array, x: Array) -> None:
        """The solution for multipliers of zero, which is BDDC's M^-1 b."""
        g, u = self.reduce(b, None)
        _, multipliers = self._dual.reduce(g, None)
        self._dual.expand(g, multipliers, u)
        self.expand(b, u, x)


class _Dual(Reducing):
    """Reduces the interface problem S u = g to F multipliers = B S~^-1 D^T R g."""

    has_unlisted_null_vectors = True  # the redundant multipliers

    def __init__(
        self, decomposition: Decomposition, weights: sp.csr_array, inverse: SubassembledInverse, schur: SchurComplement
    ) -> None:
        super().__init__(decomposition.interface)
        self._inverse = inverse
        self._schur = schur

        spread = selection(decomposition.unknown_of_copy, self.space.size)
        equal_weights = sp.diags_array(1 / decomposition.multiplicity)
        self._sum = Csr(self.space, sp.csr_array(spread.T))  # R^T
        self._average = Csr(self.space, spread.T @ weights)  # R^T D
        self._spread = sparse_product(self.executor, spread)  # R
        self._spread_equally = sparse_product(self.executor, spread @ equal_weights)  # R (R^T R)^-1
        self._spread_by_weight = sparse_product(self.executor, weights.T @ spread)  # D^T R

        copies = schur.space
        self._joined = self.space.zeros()
        self._load = copies.zeros()
        self._rhs = copies.zeros()
        self._multipliers = copies.zeros()
        self._work = copies.zeros()
        self._force = copies.zeros()

        self.reduced_matrix = Function(copies, self._jump_under, is_capturable=True)
        self.reduced_preconditioner = Function(copies, self._dirichlet, is_capturable=True)
        self.residual_square = self._interface_residual

    def reduce(self, b: Array, x: Array | None) -> tuple[Array, Array]:
        self._spread_by_weight(b, self._load, 1.0, False)
        self._jump_under(self._load, self._rhs)
        self._multipliers.fill(0.0)
        return self._rhs, self._multipliers

    def expand(self, b: Array, reduced_x: Array, x: Array) -> None:
        """u = R^T D S~^-1 (load - multipliers)."""
        self.kernels.axpby(-1.0, reduced_x, 1.0, self._load)
        self._inverse.apply(self._load, self._work)
        self._average.apply(self._work, x)

    def _jump_under(self, force: Array, jump: Array) -> None:
        """jump = B S~^-1 force, where B = I - R (R^T R)^-1 R^T."""
        self._inverse.apply(force, jump)
        self._sum.apply(jump, self._joined)
        self._spread_equally(self._joined, jump, -1.0, True)

    def _close(self, jump: Array, force: Array) -> None:
        """force = S P jump. Its sum R^T force, left in `_joined`, is the residual of the averaged solution."""
        self._average.apply(jump, self._joined)
        self.executor.copy(jump, self._work)
        self._spread(self._joined, self._work, -1.0, True)
        self._schur.apply(self._work, force)
        self._sum.apply(force, self._joined)

    def _dirichlet(self, jump: Array, force: Array) -> None:
        """force = P^T S P jump."""
        self._close(jump, force)
        self._spread_by_weight(self._joined, force, -1.0, True)

    def _interface_residual(self, jump: Array, square: Array) -> None:
        self._close(jump, self._force)
        self.space.own_square(self._joined, square)
