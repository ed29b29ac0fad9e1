"""Conjugate gradients with one global reduction in each iteration."""

import numpy as np

from .backend import Array
from .krylov import KrylovSolver
from .log import Convergence


class Cg(KrylovSolver):
    """For symmetric positive semi-definite matrices.

    The matrix is applied to z = M r, and s = A p follows by recurrence (Chronopoulos and Gear), so that all inner
    products are known at once; they also give the norm of the next residual. Each direction is made conjugate to the
    last explicitly, which tolerates a preconditioner that rounds.
    """

    def _allocate(self) -> None:
        self._z, self._w, self._p, self._s = (self.space.zeros() for _ in range(4))
        self._dots = self.executor.zeros(9)

    def _iterate(self, b: Array, x: Array, result: Convergence) -> None:
        r, z, w, p, s = self._r, self._z, self._w, self._p, self._s
        curvature = 0.0  # p . A p
        while not result.finished:
            self.preconditioner.apply(r, z)
            self.matrix.apply(z, w)
            self.kernels.cg_dots(r, z, w, s, self.space.counted, self._dots)
            rz, zw, zs, rr, rw, rs, ww, ws, ss = self.space.comm.sum_array(self.executor.to_host(self._dots)).tolist()
            beta = -zs / curvature if curvature else 0.0
            curvature = zw + beta * zs
            if not 0 < curvature < np.inf:
                return
            alpha = rz / curvature
            self.kernels.cg_update(alpha, beta, z, w, p, s, x, r)
            result.cg_coefficients.append((alpha, beta))
            next_rr = rr - 2 * alpha * (rw + beta * rs) + alpha * alpha * (ww + 2 * beta * ws + beta * beta * ss)
            predictable = next_rr > 1e-11 * rr and self._residual_norm is None
            result.residuals.append(next_rr**0.5 if predictable else self._measure())
