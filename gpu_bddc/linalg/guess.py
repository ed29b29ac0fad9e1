"""Initial guesses for a sequence of systems with one symmetric matrix."""

import numpy as np

from .backend import Array
from .linop import LinOp, Projector

_SHARE_KEPT = 3 / 5  # of a full basis: less forgets too much, and more compresses too often
_LEAST_NEW_ENERGY = 1e-4  # the share of a correction's that must lie outside the span; its inverse magnifies round-off
_LARGEST_DEFECT = 1e-7  # in Q A Q^T = I: far above round-off, and a spoilt basis gets worse quickly
_COLUMNS_AT_ONCE = 1 << 16  # the basis is compressed in pieces, to need no second one


class ProjectedGuess:
    """The best approximation, in the energy norm, from the span of recent solutions (Fischer's method).

    The basis V holds each solve's correction to its guess, and a small matrix T makes Q = T V orthonormal in energy.
    With the last solution x', the guess is x' + Q^T Q (b - A x'). Round-off in Q thus acts on the change alone, and not
    on a solution that is mostly the resting potential. A full basis is cut down to the span of the last solutions, and
    tested against the matrix.

    A solve calls `predict`, adds to `begin_correction()`, and calls `accept`. All methods are collective.
    """

    def __init__(self, matrix: LinOp, capacity: int) -> None:
        self._matrix = matrix
        self._space = matrix.space
        self._executor = matrix.executor
        self._kernels = matrix.kernels
        self._null_part = Projector(self._space, matrix.nullspace, matrix.nullspace) if len(matrix.nullspace) else None

        self._kept = int(_SHARE_KEPT * capacity)
        self._basis = self._executor.zeros(capacity, self._space.size)
        self._solution = self._space.zeros()  # x'
        self._image = self._space.zeros()  # A x' between solves, and work space within one
        self._forget()

    def _forget(self) -> None:
        self._transform = np.zeros((0, 0))  # T
        self._changes = np.zeros((1, 0))  # rows, in terms of Q: from each recent solution to the next; the last is open

    @property
    def _size(self) -> int:
        return len(self._transform)

    def predict(self, b: Array, x: Array) -> None:
        if self._size == len(self._basis):
            self._compress()
            self._restart_if_spoilt(work=x)

        self._executor.copy(self._solution, x)
        if self._size:
            self._kernels.axpby(1.0, b, -1.0, self._image)
            change = self._coordinates(self._image)
            self._add_combination(change, x)
            self._changes[-1] += change

    def fall_back(self, x: Array) -> None:
        """In place of a prediction that has failed, the last solution. The basis starts anew from it."""
        self.restart()
        self._executor.copy(self._solution, x)

    def begin_correction(self, residual: Array) -> tuple[Array, Array]:
        """The right-hand side r_0 and the zeroed unknown of A d = r_0. Found as x - x_0, d would lose its digits."""
        self._executor.copy(residual, self._image)
        correction = self._basis[self._size]
        correction.fill(0.0)
        return self._image, correction

    def accept(self, b: Array, x: Array, residual: Array, corrected: bool) -> None:
        """x is the solution, and has the correction in it if there was one."""
        self._executor.copy(x, self._solution)
        if corrected:
            # A d = r_0 - r
            self._kernels.axpby(-1.0, residual, 1.0, self._image)
            if not self._append(self._image):
                # A sound guess leaves nothing to correct within the span.
                self._restart_if_spoilt(work=self._image)

        # A x' = b - r
        self._executor.copy(b, self._image)
        self._kernels.axpby(-1.0, residual, 1.0, self._image)

    def _coordinates(self, image: Array) -> np.ndarray:
        """Q A y (size,), from the image A y."""
        return self._transform @ self._space.dots(self._basis[: self._size], image)

    def _add_combination(self, coordinates: np.ndarray, x: Array) -> None:
        """x += Q^T coordinates."""
        self._kernels.combine(self._basis[: self._size], self._executor.array(coordinates @ self._transform), x)

    def _append(self, image: Array) -> bool:
        """Take in the vector d that lies after the basis, from its image A d, if enough of it is new."""
        *overlaps, energy = self._space.dots(self._basis[: self._size + 1], image)
        within_span = self._transform @ overlaps
        new_energy = energy - within_span @ within_span
        if not 0 < _LEAST_NEW_ENERGY * energy < new_energy < np.inf:
            return False

        # Gram-Schmidt, on T alone: q = (d - Q^T within_span) / length
        length = np.sqrt(new_energy)
        transform = _bordered(self._transform)
        transform[-1, :-1] = -within_span @ self._transform / length
        transform[-1, -1] = 1 / length
        self._transform = transform

        changes = _bordered(self._changes)
        changes[-2, :-1] += within_span
        changes[-2, -1] = length
        self._changes = changes[-self._kept :]
        return True

    def _compress(self) -> None:
        """V becomes C Q, where the orthonormal rows of C span the last solution and the changes that led to it."""
        closed_changes = self._changes[:-1]
        wanted = np.vstack([self._coordinates(self._image), closed_changes[::-1]])
        orthonormal = np.linalg.qr(wanted.T).Q

        on_device = self._executor.array(orthonormal.T @ self._transform)
        for start in range(0, self._space.size, _COLUMNS_AT_ONCE):
            piece = self._basis[:, start : start + _COLUMNS_AT_ONCE]
            piece[: len(wanted)] = on_device @ piece
        self._transform = np.eye(len(wanted))
        self._changes = self._changes @ orthonormal

    def _restart_if_spoilt(self, work: Array) -> None:
        """Gram-Schmidt magnifies round-off, and null vectors too. One product shows it: Q A Q^T z should be z."""
        if not self._size:
            return
        z = np.cos(np.arange(self._size))  # any vector without a pattern
        combination = self._basis[self._size]
        combination.fill(0.0)
        self._add_combination(z, combination)
        self._matrix.apply(combination, work)
        if not np.abs(self._coordinates(work) - z).max() <= _LARGEST_DEFECT:
            self.restart()

    def clear(self) -> None:
        """As before the first solve."""
        self._forget()
        self._solution.fill(0.0)

    def restart(self) -> None:
        """The basis becomes the last solution alone."""
        self._forget()
        if self._null_part is not None:
            self._null_part.project(self._solution)
        self._executor.copy(self._solution, self._basis[0])
        self._matrix.apply(self._solution, self._image)
        self._append(self._image)


def _bordered(matrix: np.ndarray) -> np.ndarray:
    """With one more row and column of zeros. np.pad takes as long as a small kernel."""
    larger = np.zeros((matrix.shape[0] + 1, matrix.shape[1] + 1))
    larger[:-1, :-1] = matrix
    return larger
