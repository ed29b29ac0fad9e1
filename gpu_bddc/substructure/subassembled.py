"""The inverse of the interface problem that is joined only in the primal constraints: the heart of both methods.

bddc.py explains the symbols.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.backend import Array, Product
from ..linalg.blocks import BlockProduct
from ..linalg.executor import Executor
from ..linalg.lanes import columns_of, part_of
from ..linalg.linop import LinOp
from ..linalg.space import Space
from .coarse import CoarseSolver


@dataclass(frozen=True)
class LocalOperators:
    """Sums over this rank's subdomains, with the weights and the restrictions folded in."""

    neumann: Product  # sum of R_i^T D_i N_i D_i^T R_i
    basis: BlockProduct  # Phi
    cobasis: BlockProduct  # Psi^T
    storage: np.dtype

    def part(self, executor: Executor, new_index: np.ndarray, size: int) -> "LocalOperators":
        """Entry k of their vectors becomes new_index[k] of `size`, or is left out. They must be symmetric blocks."""
        assert isinstance(self.neumann, BlockProduct)
        neumann, basis = (part_of(executor, each.batch, new_index, size) for each in (self.neumann, self.basis))
        products = BlockProduct(executor, neumann), BlockProduct(executor, basis), BlockProduct(executor, basis, True)
        return LocalOperators(*products, self.storage)


class SubassembledInverse:
    """apply(b, x) gives this rank's partial sums of x = (sum of R_i^T D_i N_i D_i^T R_i + Phi S_c^-1 Psi^T) b."""

    def __init__(self, operators: LocalOperators, coarse_space: Space, coarse_solver: CoarseSolver) -> None:
        self.operators = operators
        self._coarse_space = coarse_space
        self._coarse_solver = coarse_solver
        self._coarse_b = coarse_space.zeros()
        self._coarse_x = coarse_space.zeros()

    def with_operators(self, operators: LocalOperators) -> "SubassembledInverse":
        """A `part` of its own. The coarse solver then serves only the unknowns that this needs. Collective."""
        is_needed = self._coarse_space.reduce(columns_of(operators.basis.batch), np.logical_or)
        return SubassembledInverse(operators, self._coarse_space, self._coarse_solver.only_for(is_needed))

    def apply(self, b: Array, x: Array) -> None:
        # b_c = Psi^T b
        self.operators.cobasis(b, self._coarse_b, 1.0, False)
        self._coarse_solver.start(self._coarse_b)

        # x = sum of R_i^T D_i N_i D_i^T R_i b, while b_c travels
        self.operators.neumann(b, x, 1.0, False)

        # x_c = S_c^-1 b_c
        self._coarse_solver.finish(self._coarse_b, self._coarse_x)

        # x += Phi x_c
        self.operators.basis(self._coarse_x, x, 1.0, True)


class InterfaceInverse(LinOp):
    """BDDC's M^-1."""

    is_capturable = True

    def __init__(self, interface: Space, inverse: SubassembledInverse) -> None:
        super().__init__(interface)
        self._inverse = inverse

    def apply(self, b: Array, x: Array) -> None:
        # x = sum of R_i^T D_i N_i D_i^T R_i b + Phi S_c^-1 Psi^T b, over this rank's subdomains
        self._inverse.apply(b, x)
        # and then over those of the other ranks.
        self.space.halo_sum(x)
