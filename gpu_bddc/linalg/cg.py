"""Conjugate gradients with one global reduction in each iteration."""

import numpy as np

from .backend import Array
from .krylov import KrylovSolver
from .log import Convergence

_LEAST_PREDICTABLE_DROP = 1e-11  # of r.r in one iteration; a larger drop leaves too few digits after cancellation


class Cg(KrylovSolver):
    """For symmetric positive semi-definite matrices.

    The matrix is applied to z = M r, and s = A p follows by recurrence (Chronopoulos and Gear), so that all inner
    products are known at once; they also give the norm of the next residual. Each direction is made conjugate to the
    last explicitly, which tolerates a preconditioner that rounds.
    """

    def _allocate(self) -> None:
        self._z = self.space.zeros()  # M r
        self._w = self.space.zeros()  # A z
        self._p = self.space.zeros()  # the direction
        self._s = self.space.zeros()  # A p
        self._dots = self.executor.zeros(9)

    def _iterate(self, b: Array, x: Array, result: Convergence) -> None:
        curvature = 0.0  # p . A p
        while not result.finished:
            # z = M r, w = A z
            self.preconditioner.apply(self._r, self._z)
            self.matrix.apply(self._z, self._w)
            rz, zw, zs, rr, rw, rs, ww, ws, ss = self._inner_products()

            # The new direction z + beta p is conjugate to p.
            beta = -zs / curvature if curvature else 0.0
            curvature = zw + beta * zs
            if not 0 < curvature < np.inf:
                return
            alpha = rz / curvature
            result.cg_coefficients.append((alpha, beta))

            # p = z + beta p, s = w + beta s, x += alpha p, r -= alpha s
            self.kernels.cg_update(alpha, beta, self._z, self._w, self._p, self._s, x, self._r)

            # |r - alpha (w + beta s)|^2, from the products of the old vectors
            next_rr = rr - 2 * alpha * (rw + beta * rs) + alpha * alpha * (ww + 2 * beta * ws + beta * beta * ss)
            predictable = next_rr > _LEAST_PREDICTABLE_DROP * rr and self._residual_norm is None
            result.residuals.append(next_rr**0.5 if predictable else self._measure())

    def _inner_products(self) -> list[float]:
        self.kernels.cg_dots(self._r, self._z, self._w, self._s, self.space.counted, self._dots)
        return self.space.comm.sum_array(self.executor.to_host(self._dots)).tolist()
