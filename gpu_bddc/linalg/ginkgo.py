"""Ginkgo's own solvers and preconditioners as LinOps, through pyginkgo (the `ginkgo` extra). They run on the host."""

import importlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, NumericalError
from .backend import Array
from .linop import LinOp


class Ginkgo(LinOp):
    """`method` is `direct`, `ilu`, `cg` or `gmres`, for a non-singular matrix that one rank holds."""

    def __init__(self, matrix: Any, method: str = "direct", rtol: float = 1e-12, limit: int = 1000) -> None:
        super().__init__(matrix.space)
        if self.space.comm.size > 1:
            raise InputError("pyginkgo has no MPI: use Ginkgo as a local or coarse solver")
        try:
            self._bindings = gko = importlib.import_module("pyGinkgo.pyGinkgoBindings")
        except ImportError as error:
            raise InputError("Ginkgo's solvers need pyginkgo: install the ginkgo extra") from error
        local = sp.csr_array(matrix.assembled()).sorted_indices()
        self._host = host = gko.ReferenceExecutor()
        self._arrays = (
            local.data,
            local.indices.astype(np.int32),
            local.indptr.astype(np.int32),
        )  # Ginkgo only views them
        self._matrix = csr = gko.matrix.Csr_double_int32(host, local.shape, *self._arrays)
        makers = {
            "direct": lambda: gko.solver.direct_double_int32(host, csr, "LU"),
            "ilu": lambda: gko.preconditioner.Ilu_double_int32(host, csr),
            "cg": lambda: gko.solver.cg_double(host, csr, limit, rtol, True),
            "gmres": lambda: gko.solver.gmres_double(host, csr, limit, 30, rtol, True),
        }
        if method not in makers:
            raise InputError(f"unknown Ginkgo method {method!r}; choose from {', '.join(makers)}")
        self._method, self._operator = method, makers[method]()
        self.iterations = 0

    def apply(self, b: Array, x: Array) -> None:
        arrays = self.executor.to_host(b).reshape(-1, 1), np.zeros((self.space.size, 1))
        rhs, solution = (self._bindings.matrix.dense_double(self._host, array) for array in arrays)
        outcome = self._operator.apply(rhs, solution)
        if self._method in ("cg", "gmres"):
            self.iterations = outcome[0].get_num_iterations()
            if not outcome[0].has_converged():
                raise NumericalError(f"Ginkgo's {self._method} did not converge in {self.iterations} iterations")
        x[:] = self.executor.array(np.array(solution).ravel())
