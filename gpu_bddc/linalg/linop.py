"""Matrices, preconditioners and solvers are all linear operators; a factory holds choices and does the set-up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backend import Array, Product
from .executor import Executor
from .global_sum import GlobalSum
from .space import Space


class LinOp(ABC):
    """A linear map into the vectors of `space`. `nullspace` (k, size) holds its null vectors, on the host."""

    is_capturable = False
    """Whether `apply` keeps to the rules of `backend.GraphCache`."""

    def __init__(self, space: Space, nullspace: np.ndarray | None = None) -> None:
        self.space = space
        self.executor = space.executor
        self.kernels = space.executor.kernels
        self.nullspace = np.zeros((0, space.size)) if nullspace is None else nullspace

    @abstractmethod
    def apply(self, b: Array, x: Array) -> None:
        """x = this operator applied to b. Both are vectors in the executor's memory."""

    def apply_in_capture(self, b: Array, x: Array) -> None:
        if self.is_capturable:
            self.apply(b, x)
        else:
            self.kernels.aside(partial(self.apply, b, x))

    @classmethod
    def factory(cls, executor: Executor, **options: Any) -> "Factory":
        return Factory(cls, executor, options)


@dataclass(frozen=True)
class Factory:
    """The choices for a solver or a preconditioner. `generate` sets one up for a matrix."""

    product: Callable[..., Any]
    executor: Executor
    options: dict[str, Any] = field(default_factory=dict)

    def generate(self, matrix: LinOp) -> Any:
        if matrix.executor is not self.executor:
            raise ValueError("the matrix and the factory have different executors")
        return self.product(matrix, **self.options)


class Reducing(LinOp):
    """A preconditioner that can also replace the system by a smaller, equivalent one, and precondition that.

    `reduce`, `expand` and `residual_square` must be capturable.
    """

    reduced_matrix: LinOp
    reduced_preconditioner: LinOp
    residual_square: Callable[[Array, Array], None] | None = None
    """As `Space.own_square`, but of the original residual from the reduced one, if the two differ."""
    has_unlisted_null_vectors = False
    """Whether the reduced matrix has null vectors besides its `nullspace`."""
    remedies: Sequence[str] = ()
    """What a user may try if it turns out indefinite."""

    @abstractmethod
    def reduce(self, b: Array, x: Array | None) -> tuple[Array, Array]:
        """The reduced right-hand side, and a vector for the reduced solution with what is of use in the guess x."""

    @abstractmethod
    def expand(self, b: Array, reduced_x: Array, x: Array) -> None:
        """The solution x from the reduced one."""

    def apply(self, b: Array, x: Array) -> None:
        reduced_b, reduced_x = self.reduce(b, None)
        self.reduced_preconditioner.apply(reduced_b, reduced_x)
        self.expand(b, reduced_x, x)


def sparse_product(executor: Executor, matrix: Any) -> Product:
    """The product with a SciPy matrix on this rank alone. Stored zeros are left out."""
    matrix = sp.csr_array(matrix)
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return executor.kernels.sparse_product(matrix)


def _only_rows(matrix: Any, kept: np.ndarray) -> Any:
    return sp.diags_array(kept.astype(float)) @ matrix


class Csr(LinOp):
    """The sum over the ranks of their sparse matrices. Shared rows are sent while the others are computed."""

    is_capturable = True

    def __init__(self, space: Space, local: Any, nullspace: np.ndarray | None = None) -> None:
        super().__init__(space, nullspace)
        self._shared_rows = None
        if space.shared:
            self._shared_rows = sparse_product(self.executor, _only_rows(local, space.is_shared))
            local = _only_rows(local, ~space.is_shared)
        self._other_rows = sparse_product(self.executor, local)

    def apply(self, b: Array, x: Array) -> None:
        self.multiply(b, x, 1.0, False)

    def multiply(self, b: Array, x: Array, alpha: float, add: bool) -> None:
        """x = alpha A b. With `add`, x holds this rank's partial sums of another vector, which is added."""
        if self._shared_rows is None:
            self._other_rows(b, x, alpha, add)
            return
        self._shared_rows(b, x, alpha, add)
        self.space.start_halo_sum(x)
        self._other_rows(b, x, alpha, True)
        self.space.finish_halo_sum(x)


class Function(LinOp):
    """The operator that function(b, x) applies."""

    def __init__(
        self,
        space: Space,
        function: Callable[[Array, Array], None],
        nullspace: np.ndarray | None = None,
        is_capturable: bool = False,
    ) -> None:
        super().__init__(space, nullspace)
        self.is_capturable = is_capturable
        self._function = function

    def apply(self, b: Array, x: Array) -> None:
        self._function(b, x)


class Diagonal(LinOp):
    is_capturable = True

    def __init__(self, space: Space, diagonal: np.ndarray) -> None:
        super().__init__(space)
        self._diagonal = self.executor.array(diagonal)

    def apply(self, b: Array, x: Array) -> None:
        self.kernels.multiply(self._diagonal, b, x)


class Projector:
    """x -> x - Z^T (T Z^T)^-1 T x: removes the `directions` Z (k, size) until the `tests` T (k, size) give zero."""

    def __init__(self, space: Space, directions: np.ndarray, tests: np.ndarray) -> None:
        self._space = space
        self._executor = space.executor
        self._directions = self._executor.array(directions)
        self._tests = self._directions if tests is directions else self._executor.array(tests)

        overlaps = space.comm.sum_array((tests * space.owned) @ directions.T)
        self._to_weights = self._executor.array(-np.linalg.inv(overlaps))
        self._products = GlobalSum(self._executor, space.comm, len(overlaps))
        self._weights = self._executor.zeros(len(overlaps))

    def project(self, x: Array) -> None:
        kernels = self._executor.kernels
        if len(self._weights):
            kernels.dots(self._tests, x, self._space.counted, self._products.part)
            kernels.dense_product(self._to_weights, self._products(), self._weights)
            kernels.combine(self._directions, self._weights, x)
