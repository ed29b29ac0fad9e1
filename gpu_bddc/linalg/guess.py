"""Initial guesses for a sequence of systems with one symmetric matrix."""

import numpy as np

from .backend import Array
from .space import Space


class ProjectedGuess:
    """The best approximation, in the energy norm, from the span of recent solutions (Fischer's method).

    The basis holds each solve's correction to its guess, which is nearly conjugate to the earlier ones, so the Gram
    matrix stays well conditioned. A full basis is cut down to the span of the last solutions, 3/5 as many.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self._space, self._executor, self._keep = space, space.executor, 3 * capacity // 5
        self._basis, self._start_residual = self._executor.zeros(capacity, space.size), space.zeros()
        self._gram = np.zeros((0, 0))
        self._solutions = np.zeros((0, 0))  # rows: the recent solutions in terms of the basis
        self._weights = np.zeros(0)

    def predict(self, b: Array, x: Array) -> bool:
        """Add the guess to x, if there is one."""
        if len(self._gram) == len(self._basis):
            self._compress()
        if not (self._gram.diagonal() > 0).all():  # round-off has spoilt the basis, so it starts anew
            self._gram, self._solutions = np.zeros((0, 0)), np.zeros((0, 0))
        basis = self._basis[: len(self._gram)]
        self._weights = np.zeros(0)
        if len(basis):
            scale = 1 / np.sqrt(self._gram.diagonal())
            inverse = np.linalg.pinv(scale[:, None] * self._gram * scale, 1e-10, hermitian=True)
            self._weights = scale * (inverse @ (scale * self._space.dots(basis, b)))
            self._executor.kernels.combine(basis, self._executor.array(self._weights), x)
        return len(basis) > 0

    def note_start(self, x: Array, residual: Array) -> None:
        self._executor.copy(x, self._basis[len(self._gram)])
        self._executor.copy(residual, self._start_residual)

    def note_end(self, x: Array, residual: Array, corrected: bool) -> None:
        size, kernels, weights = len(self._gram), self._executor.kernels, self._weights
        if corrected:
            kernels.axpby(1.0, x, -1.0, self._basis[size])
            kernels.axpby(-1.0, residual, 1.0, self._start_residual)  # now A times the correction
            column = self._space.dots(self._basis[: size + 1], self._start_residual)
            if not column[-1] > 0:
                return
            self._gram = np.block([[self._gram, column[:-1, None]], [column]])
            self._solutions = np.vstack([np.pad(self._solutions, ((0, 0), (0, 1))), [*weights, 1.0]])[-self._keep :]

    def _compress(self) -> None:
        energy = np.sqrt(self._gram.diagonal())
        orthonormal, triangle = np.linalg.qr((self._solutions * energy).T)
        change = orthonormal.T / energy
        weights = self._executor.array(change)
        for start in range(0, self._space.size, 1 << 16):  # in pieces, to need no second basis
            piece = self._basis[:, start : start + (1 << 16)]
            piece[: len(change)] = weights @ piece
        self._gram, self._solutions = change @ self._gram @ change.T, triangle.T
