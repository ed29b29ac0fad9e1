"""Ginkgo's own solvers and preconditioners as LinOps, through pyginkgo (the `ginkgo` extra). They run on the host."""

import importlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, NumericalError
from .backend import Array
from .gmres import DEFAULT_RESTART
from .linop import LinOp


class Ginkgo(LinOp):
    """`method` is `direct`, `ilu`, `cg` or `gmres`, for a non-singular matrix that one rank holds."""

    def __init__(self, matrix: Any, method: str = "direct", rtol: float = 1e-12, limit: int = 1000) -> None:
        super().__init__(matrix.space)
        if self.space.comm.size > 1:
            raise InputError("pyginkgo has no MPI: use Ginkgo as a local or coarse solver")
        try:
            bindings = importlib.import_module("pyGinkgo.pyGinkgoBindings")
        except ImportError as error:
            raise InputError("Ginkgo's solvers need pyginkgo: install the ginkgo extra") from error
        host = bindings.ReferenceExecutor()

        # Ginkgo only views these arrays and this matrix, so they must live as long as the solver.
        local = sp.csr_array(matrix.assembled()).sorted_indices()
        self._arrays = (local.data, local.indices.astype(np.int32), local.indptr.astype(np.int32))
        self._matrix = bindings.matrix.Csr_double_int32(host, local.shape, *self._arrays)

        makers = {
            "direct": lambda: bindings.solver.direct_double_int32(host, self._matrix, "LU"),
            "ilu": lambda: bindings.preconditioner.Ilu_double_int32(host, self._matrix),
            "cg": lambda: bindings.solver.cg_double(host, self._matrix, limit, rtol, True),
            "gmres": lambda: bindings.solver.gmres_double(host, self._matrix, limit, DEFAULT_RESTART, rtol, True),
        }
        if method not in makers:
            raise InputError(f"unknown Ginkgo method {method!r}; choose from {', '.join(makers)}")
        self._bindings = bindings
        self._host = host
        self._method = method
        self._operator = makers[method]()
        self.iterations = 0

    def apply(self, b: Array, x: Array) -> None:
        host_b = self.executor.to_host(b).reshape(-1, 1)
        host_x = np.zeros((self.space.size, 1))
        rhs = self._bindings.matrix.dense_double(self._host, host_b)
        solution = self._bindings.matrix.dense_double(self._host, host_x)
        outcome = self._operator.apply(rhs, solution)
        if self._method in ("cg", "gmres"):
            log = outcome[0]
            self.iterations = log.get_num_iterations()
            if not log.has_converged():
                raise NumericalError(f"Ginkgo's {self._method} did not converge in {self.iterations} iterations")
        x[:] = self.executor.array(np.array(solution).ravel())
