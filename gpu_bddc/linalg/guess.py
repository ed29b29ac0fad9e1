"""Initial guesses for a sequence of systems with one symmetric matrix."""

import numpy as np

from .backend import Array
from .space import Space

_SHARE_KEPT = 3 / 5  # of a full basis: less forgets too much, and more compresses too often
_RANK_TOLERANCE = 1e-10  # smaller eigenvalues of the scaled Gram matrix are round-off
_COLUMNS_AT_ONCE = 1 << 16  # the basis is compressed in pieces, to need no second one


class ProjectedGuess:
    """The best approximation, in the energy norm, from the span of recent solutions (Fischer's method).

    The basis V holds each solve's correction to its guess, which is nearly conjugate to the earlier ones. A full basis
    is cut down to the span of the last solutions. A solve calls `predict`, `note_start` and `note_end` in turn.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self._space = space
        self._executor = space.executor
        self._kept = int(_SHARE_KEPT * capacity)
        self._basis = self._executor.zeros(capacity, space.size)
        self._start_residual = space.zeros()
        self._weights = np.zeros(0)  # the last guess, in terms of the basis
        self._forget()

    def _forget(self) -> None:
        self._gram = np.zeros((0, 0))  # V A V^T
        self._solutions = np.zeros((0, 0))  # rows: the recent solutions, in terms of the basis

    def predict(self, b: Array, x: Array) -> bool:
        """Add the guess V^T (V A V^T)^+ V b to x, if there is one."""
        if len(self._gram) == len(self._basis):
            self._compress()
        if not (self._gram.diagonal() > 0).all():  # round-off has spoilt the basis
            self._forget()
        basis = self._basis[: len(self._gram)]
        if not len(basis):
            self._weights = np.zeros(0)
            return False

        scale = 1 / np.sqrt(self._gram.diagonal())
        inverse = np.linalg.pinv(scale[:, None] * self._gram * scale, _RANK_TOLERANCE, hermitian=True)
        self._weights = scale * (inverse @ (scale * self._space.dots(basis, b)))
        self._executor.kernels.combine(basis, self._executor.array(self._weights), x)
        return True

    def note_start(self, x: Array, residual: Array) -> None:
        self._executor.copy(x, self._basis[len(self._gram)])
        self._executor.copy(residual, self._start_residual)

    def note_end(self, x: Array, residual: Array, corrected: bool) -> None:
        if not corrected:
            return
        kernels = self._executor.kernels
        size = len(self._gram)

        # The new basis vector is d = x - x_0, and A d = r_0 - r.
        kernels.axpby(1.0, x, -1.0, self._basis[size])
        image = self._start_residual
        kernels.axpby(-1.0, residual, 1.0, image)

        column = self._space.dots(self._basis[: size + 1], image)
        energy = column[-1]
        if not energy > 0:
            return
        self._gram = np.block([[self._gram, column[:-1, None]], [column]])

        earlier = np.pad(self._solutions, ((0, 0), (0, 1)))
        newest = [*self._weights, 1.0]
        self._solutions = np.vstack([earlier, newest])[-self._kept :]

    def _compress(self) -> None:
        """V becomes C V, where the rows of C span the recent solutions, and are orthonormal once V has unit energy."""
        energy_norms = np.sqrt(self._gram.diagonal())
        orthonormal, triangle = np.linalg.qr((self._solutions * energy_norms).T)
        change = orthonormal.T / energy_norms

        on_device = self._executor.array(change)
        for start in range(0, self._space.size, _COLUMNS_AT_ONCE):
            piece = self._basis[:, start : start + _COLUMNS_AT_ONCE]
            piece[: len(change)] = on_device @ piece
        self._gram = change @ self._gram @ change.T
        self._solutions = triangle.T
