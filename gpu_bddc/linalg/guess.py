"""Initial guesses for a sequence of systems with one symmetric matrix."""

from collections.abc import Callable

import numpy as np

from .backend import Array
from .global_sum import GlobalSum
from .linop import LinOp, Projector

_FRACTION_KEPT = 3 / 5  # of a full basis: less forgets too much, and more compresses too often
_LEAST_NEW_ENERGY = (
    1e-4  # the fraction of a correction's that must lie outside the span; its inverse magnifies round-off
)
_LARGEST_DEFECT = 1e-7  # in Q A Q^T = I: far above round-off, and a spoilt basis gets worse quickly


class ProjectedGuess:
    """The best approximation, in the energy norm, from the span of recent solutions (Fischer's method).

    The basis V holds each solve's correction to its guess, and a small matrix T makes Q = T V orthonormal in energy.
    With the last solution x', the guess is x' + Q^T Q (b - A x'). Round-off in Q thus acts on the change alone, and not
    on a solution that is mostly the resting potential. A full basis is cut down to the span of the last solutions, and
    tested against the matrix.

    A solve calls `prepare`, `predict`, `measure` once it has found the `correction` d, `remember` and `learn`. The
    three in the middle are capturable, and it waits for `measure`. All methods are collective.
    """

    def __init__(self, matrix: LinOp, capacity: int) -> None:
        self._matrix = matrix
        self._space = matrix.space
        self._executor = executor = matrix.executor
        self._kernels = kernels = matrix.kernels
        self._as_graph = kernels.graph_cache()
        self._null_part = Projector(self._space, matrix.nullspace, matrix.nullspace) if len(matrix.nullspace) else None

        self._kept = int(_FRACTION_KEPT * capacity)
        self._vectors = executor.zeros(1 + capacity, self._space.size)
        self.correction = self._vectors[0]
        self._basis = self._vectors[1:]
        self._solution = self._space.zeros()  # x'
        self._image = self._space.zeros()  # A x'
        self._work = self._space.zeros()

        self._sum = GlobalSum(executor, self._space.comm, 1 + capacity)
        self._products = kernels.mirror(self._sum.total)  # of d and V with some vector
        self._padded = kernels.mirror(executor.zeros(2, capacity, capacity))  # T and its transpose
        self._predicted = kernels.mirror(executor.zeros(capacity))  # Q (b - A x')
        self._weights = kernels.mirror(executor.zeros(capacity))
        self._mixture = kernels.mirror(executor.zeros(self._kept, capacity))
        self._forget()

    def _forget(self) -> None:
        self._transform = np.zeros((0, 0))  # T
        self._changes = np.zeros((1, 0))  # rows, in terms of Q: from each recent solution to the next; the last is open
        self._has_predicted = False

    @property
    def _size(self) -> int:
        return len(self._transform)

    @property
    def _rows(self) -> int:
        """Of the basis, that kernels take. A graph has one size, so there the unused rows count with weights of 0."""
        return self._size if self._kernels.on_host else len(self._basis)

    def prepare(self) -> None:
        if self._size == len(self._basis):
            self._compress()
            self._restart_if_spoilt()
        self._padded.host[:] = 0
        self._padded.host[:, : self._size, : self._size] = self._transform, self._transform.T
        self._has_predicted = True

    def predict(self, b: Array, x: Array) -> None:
        rows = self._rows
        kernels = self._kernels
        self._subtract(b, self._image, self._work)
        kernels.dots(self._basis[:rows], self._work, self._space.counted, self._sum.part)

        # x = x' + V^T T^T T V (b - A x')
        self._padded.upload()
        transforms = self._padded.array[:, :rows, :rows]
        kernels.dense_product(transforms[0], self._sum()[:rows], self._predicted.array[:rows])
        kernels.dense_product(transforms[1], self._predicted.array[:rows], self._weights.array[:rows])
        self._executor.copy(self._solution, x)
        kernels.combine(self._basis[:rows], self._weights.array, x)
        self._predicted.download()

    def discard_prediction(self) -> None:
        self._has_predicted = False

    def fall_back(self, x: Array) -> None:
        """In place of a prediction that has failed, the last solution. The basis starts anew from it."""
        self.restart()
        self._executor.copy(self._solution, x)

    def measure(self, first_residual: Array, residual: Array) -> None:
        # A d = r_0 - r
        self._subtract(first_residual, residual, self._work)
        self._report_products(self._work)

    def remember(self, b: Array, x: Array, residual: Array) -> None:
        """x is the solution, with the correction in it."""
        self._executor.copy(x, self._solution)
        self._subtract(b, residual, self._image)

    def learn(self, corrected: bool) -> None:
        if self._has_predicted:
            self._changes[-1] += self._predicted.host[: self._size]
        if corrected and not self._append():
            # A sound guess leaves nothing to correct within the span.
            self._restart_if_spoilt()

    def _subtract(self, x: Array, y: Array, difference: Array) -> None:
        self._executor.copy(x, difference)
        self._kernels.axpby(-1.0, y, 1.0, difference)

    def _report_products(self, image: Array) -> None:
        self._kernels.dots(self._vectors[: 1 + self._rows], image, self._space.counted, self._sum.part)
        self._sum()
        self._products.download()

    def _look(self, key: str, report: Callable[[], None]) -> None:
        self._as_graph(key, report)
        self._kernels.synchronize()

    def _coordinates(self) -> np.ndarray:
        """Q A y (size,), for the image A y whose products were reported."""
        return self._transform @ self._products.host[1 : 1 + self._size]

    def _append(self) -> bool:
        """Take in d, the products of whose image were reported, if enough of it is new."""
        energy = self._products.host[0]
        within_span = self._coordinates()
        new_energy = energy - within_span @ within_span
        if not 0 < _LEAST_NEW_ENERGY * energy < new_energy < np.inf:
            return False
        self._executor.copy(self.correction, self._basis[self._size])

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

    def _report_last_solution(self) -> None:
        self._report_products(self._image)

    def _compress(self) -> None:
        """V becomes C Q, where the orthonormal rows of C span the last solution and the changes that led to it."""
        self._look("last solution", self._report_last_solution)
        closed_changes = self._changes[:-1]
        wanted = np.vstack([self._coordinates(), closed_changes[::-1]])
        orthonormal = np.linalg.qr(wanted.T).Q

        self._mixture.host[:] = orthonormal.T @ self._transform
        self._mixture.upload()
        self._kernels.mix_rows(self._mixture.array, self._basis)
        self._transform = np.eye(len(wanted))
        self._changes = self._changes @ orthonormal

    def _restart_if_spoilt(self) -> None:
        """Gram-Schmidt magnifies round-off, and null vectors too. One product shows it: Q A Q^T z should be z."""
        if not self._size:
            return
        z = np.cos(np.arange(self._size))  # any vector without a pattern
        self._weights.host[:] = 0
        self._weights.host[: self._size] = z @ self._transform
        self._look("combination", self._report_combination)
        if not np.abs(self._coordinates() - z).max() <= _LARGEST_DEFECT:
            self.restart()

    def _report_combination(self) -> None:
        self._weights.upload()
        self.correction.fill(0.0)
        self._kernels.combine(self._basis[: self._rows], self._weights.array, self.correction)
        self._matrix.apply_in_capture(self.correction, self._work)
        self._report_products(self._work)

    def clear(self) -> None:
        """As before the first solve."""
        self._forget()
        self._solution.fill(0.0)

    def restart(self) -> None:
        """The basis becomes the last solution alone."""
        self._forget()
        if self._null_part is not None:
            self._null_part.project(self._solution)
        self._executor.copy(self._solution, self.correction)
        self._matrix.apply(self._solution, self._image)
        self._look("last solution", self._report_last_solution)
        self._append()


def _bordered(matrix: np.ndarray) -> np.ndarray:
    """With one more row and column of zeros. np.pad takes as long as a small kernel."""
    larger = np.zeros((matrix.shape[0] + 1, matrix.shape[1] + 1))
    larger[:-1, :-1] = matrix
    return larger
