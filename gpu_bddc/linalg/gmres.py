"""Restarted GMRES."""

from functools import partial

import numpy as np

from .iteration import Guess, Iteration
from .krylov import KrylovSolver
from .linop import LinOp
from .log import Convergence

DEFAULT_RESTART = 30


class _GmresIteration(Iteration):
    def __init__(self, matrix: LinOp, preconditioner: LinOp, guess: Guess, restart: int = DEFAULT_RESTART) -> None:
        super().__init__(matrix, preconditioner, guess)
        self._restart = restart
        self._basis = self.executor.zeros(restart + 1, self.space.size)  # V
        self._preconditioned = self.executor.zeros(restart, self.space.size)  # Z = M V
        self._as_graph = self.kernels.graph_cache()

    def _iterate(self, result: Convergence) -> None:
        while not result.finished:
            # d += Z y
            weights = self._cycle(result)
            self.kernels.combine(self._preconditioned[: len(weights)], self.executor.array(weights), self._d)
            self._update_residual(self._first_r, self._d)
            result.residuals[-1] = self._measure()

    def _next_vector(self, k: int) -> None:
        """v_k = A M v_(k-1)."""
        self.preconditioner.apply_in_capture(self._basis[k - 1], self._preconditioned[k - 1])
        self.matrix.apply_in_capture(self._preconditioned[k - 1], self._basis[k])

    def _cycle(self, result: Convergence) -> np.ndarray:
        """Arnoldi's process A Z = V H. Gives the y (k,) that minimises |r - A Z y| after its k iterations."""
        basis = self._basis
        hessenberg = np.zeros((self._restart + 1, self._restart))
        starting_residual = result.residuals[-1]

        # v_0 = r / |r|
        norm = starting_residual if self.residual_square is None else self.space.norm(self._r)
        self.kernels.axpby(1 / norm, self._r, 0.0, basis[0])

        for k in range(1, self._restart + 1):
            self._as_graph(k, partial(self._next_vector, k))
            column = self._orthogonalise(k)
            if not np.isfinite(column).all():
                result.residuals.append(np.nan)
                return np.full(k, np.nan)
            hessenberg[: k + 1, k - 1] = column

            # y minimises |e_0 - H y|
            reduced_matrix = hessenberg[: k + 1, :k]
            unit = np.eye(k + 1)[0]
            weights = np.linalg.lstsq(reduced_matrix, unit)[0]
            reduction = float(np.linalg.norm(reduced_matrix @ weights - unit))
            result.residuals.append(starting_residual * reduction)

            length = column[k]
            if result.finished or length == 0:
                break
            self.kernels.axpby(1 / length, basis[k], 0.0, basis[k])
        return norm * weights

    def _orthogonalise(self, k: int) -> np.ndarray:
        """Take v_0 to v_(k-1) out of v_k. Gives their weights and then the length that remains: (k + 1,)."""
        basis = self._basis
        column = np.zeros(k + 1)
        for _ in range(2):
            dots = self.space.dots(basis[: k + 1], basis[k])
            self.kernels.combine(basis[:k], self.executor.array(-dots[:k]), basis[k])
            column[:k] += dots[:k]
        # By Pythagoras, which spares a third reduction.
        column[k] = np.sqrt(max(dots[k] - dots[:k] @ dots[:k], 0.0))
        return column


class Gmres(KrylovSolver):
    """For any matrix. Preconditioned on the right, in the flexible form; `restart` is the length of a cycle.

    Classical Gram-Schmidt runs twice, which makes two reductions. Each cycle ends on a recomputed residual.
    """

    _iteration_type = _GmresIteration
