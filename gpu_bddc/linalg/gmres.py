"""Restarted GMRES."""

import numpy as np

from .backend import Array
from .krylov import KrylovSolver
from .log import Convergence


class Gmres(KrylovSolver):
    """For any matrix. Preconditioned on the right, in the flexible form; `restart` is the length of a cycle.

    Classical Gram-Schmidt runs twice, which makes two reductions. Each cycle ends on a recomputed residual.
    """

    def _allocate(self, restart: int = 30) -> None:
        self._basis = self.executor.zeros(restart + 1, self.space.size)
        self._preconditioned = self.executor.zeros(restart, self.space.size)

    def _iterate(self, b: Array, x: Array, result: Convergence) -> None:
        while not result.finished:
            weights = self._cycle(result)
            self.kernels.combine(self._preconditioned[: len(weights)], self.executor.array(weights), x)
            self._update_residual(b, x)
            result.residuals[-1] = self._measure()

    def _cycle(self, result: Convergence) -> np.ndarray:
        basis, restart, start = self._basis, len(self._preconditioned), result.residuals[-1]
        norm = start if self._residual_norm is None else self.space.norm(self._r)
        self.kernels.axpby(1 / norm, self._r, 0.0, basis[0])
        hessenberg = np.zeros((restart + 1, restart))
        for k in range(1, restart + 1):
            self.preconditioner.apply(basis[k - 1], self._preconditioned[k - 1])
            self.matrix.apply(self._preconditioned[k - 1], basis[k])
            for _ in range(2):
                dots = self.space.dots(basis[: k + 1], basis[k])
                self.kernels.combine(basis[:k], self.executor.array(-dots[:k]), basis[k])
                hessenberg[:k, k - 1] += dots[:k]
            if not np.isfinite(dots).all():
                result.residuals.append(np.nan)
                return np.full(k, np.nan)
            hessenberg[k, k - 1] = length = np.sqrt(max(dots[k] - dots[:k] @ dots[:k], 0.0))
            matrix, first = hessenberg[: k + 1, :k], np.eye(k + 1)[0]
            weights = np.linalg.lstsq(matrix, first)[0]
            result.residuals.append(start * float(np.linalg.norm(matrix @ weights - first)))
            if result.finished or length == 0:
                break
            self.kernels.axpby(1 / length, basis[k], 0.0, basis[k])
        return norm * weights
