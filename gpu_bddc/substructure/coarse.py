"""The solvers of a coarse problem take this rank's partial sums, which spares a halo sum."""

from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..linalg.backend import Array, Product
from ..linalg.blocks import BlockBuilder
from ..linalg.comm import SERIAL
from ..linalg.direct import if_singular
from ..linalg.executor import Executor, ReferenceExecutor
from ..linalg.global_sum import GlobalSum
from ..linalg.linop import Factory
from ..linalg.sparse_lu import Factors, LuProduct, balancing
from .matrix import SubdomainMatrix, solver_as_product

DENSE_INVERSE_LIMIT = 3000  # unknowns; the inverse's cubic cost is seconds here, on every rank
_ROUND_OFF_DIAGONAL = 1e-6  # of the typical one; a smaller diagonal entry says nothing of an unknown's stiffness


class CoarseSolver(Protocol):
    """x = S_c^-1 (the sum of the ranks' b). Between the two calls, messages travel while the caller works."""

    level_sizes: list[int]  # the unknowns of this level, and of those below it

    def start(self, b: Array) -> None: ...

    def finish(self, b: Array, x: Array) -> None: ...

    def only_for(self, needed: np.ndarray) -> "CoarseSolver":
        """One that may be cheaper, for a b that is 0 beyond this mask (size,), where x is then not set. Collective."""
        return self


def grounded(matrix: SubdomainMatrix) -> sp.csr_array:
    """The whole matrix, with a spring for each null vector. For a consistent right-hand side the springs stay slack."""
    whole = matrix.collect()
    nullspace = matrix.space.collect(matrix.nullspace)
    if not len(nullspace):
        return whole

    # Pivoting picks stiff unknowns on which the null vectors are independent.
    stiffness = np.maximum(whole.diagonal(), _ROUND_OFF_DIAGONAL * matrix.typical_diagonal)
    _, pivots = scipy.linalg.qr(nullspace * np.sqrt(stiffness), mode="r", pivoting=True)
    held = pivots[: len(nullspace)]

    springs = np.zeros(whole.shape[0])
    springs[held] = np.maximum(stiffness[held], matrix.typical_diagonal)
    return sp.csr_array(whole + sp.diags_array(springs))


class ReplicatedSolver(CoarseSolver):
    """Every rank has the whole of a small matrix, and computes its own entries after one global reduction.

    It multiplies by its rows of the dense inverse, or uses sparse factors, or the solver that `factory` makes.
    """

    def __init__(self, matrix: SubdomainMatrix, storage: Any = np.float64, factory: Factory | None = None) -> None:
        self.space = space = matrix.space
        self.executor = matrix.executor
        self.kernels = matrix.kernels
        size = space.global_size
        self.level_sizes = [size]
        whole = grounded(matrix)

        self._holds_whole_vectors = space.comm.size == 1 and np.array_equal(space.positions, np.arange(size))
        self._positions = self.executor.indices(space.positions)
        self._whole_b = GlobalSum(self.executor, space.comm, size)
        self._whole_x = self.executor.zeros(size)

        self._inverse: Product | None = None
        with space.comm.together():  # a rank without unknowns inverts nothing, and so meets no zero pivot
            self._invert(whole, matrix, storage, factory)

    def _invert(self, whole: sp.csr_array, matrix: SubdomainMatrix, storage: Any, factory: Factory | None) -> None:
        space = self.space
        size = space.global_size
        if factory is not None:
            serial = SubdomainMatrix(self.executor, SERIAL, whole, np.arange(size), symmetric=matrix.symmetric)
            self._inverse = solver_as_product(factory, serial)
        elif size > DENSE_INVERSE_LIMIT:
            self._inverse = LuProduct(self.executor, size, [(np.arange(size), Factors(whole))])
        elif self.kernels.on_host:
            self._inverse = self._as_one_block(whole, matrix.symmetric, storage)
        else:
            # A GPU would give one block to a few of its processors, both to invert and to apply.
            self._own_rows = self.executor.array(_dense_inverse(ReferenceExecutor(), whole)[space.positions])

    def _as_one_block(self, whole: sp.csr_array, symmetric: bool, storage: Any) -> Product:
        """This rank's rows of the inverse."""
        size = whole.shape[0]
        builder = BlockBuilder(self.executor, (size, size), symmetric and self._holds_whole_vectors, storage)
        if self.space.size:
            inverse = _dense_inverse(self.executor, whole)
            builder.add(inverse[self._positions][None], self.space.positions[None], np.arange(size)[None])
        return builder.build()

    def start(self, b: Array) -> None:
        if not self._holds_whole_vectors:
            self.kernels.scatter(b, self._positions, self._whole_b.part)
            self._whole_b.start()

    def finish(self, b: Array, x: Array) -> None:
        whole_b = b if self._holds_whole_vectors else self._whole_b.finish()
        if self._inverse is None:
            self.kernels.dense_product(self._own_rows, whole_b, x)
        elif self._holds_whole_vectors:
            self._inverse(whole_b, x, 1.0, False)
        else:
            self._inverse(whole_b, self._whole_x, 1.0, False)
            self.kernels.gather(self._whole_x, self._positions, x)


def _dense_inverse(executor: Executor, matrix: sp.csr_array) -> Array:
    dense = executor.array(matrix.toarray()[None])
    with if_singular("the coarsest problem is singular"):
        return executor.kernels.invert_blocks(dense, balancing(matrix.diagonal())[None])[0]
