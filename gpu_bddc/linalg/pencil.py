"""Steps in time of many lengths: a sequence of systems (A + c M) x = b, in which the weight c may change.

Each starts from its Galerkin projection onto the last solutions. The Gram matrices of A and of M are kept apart, so the
same basis serves every weight. Flexible CG then adds what is missing, and that correction joins the basis.
"""

from collections.abc import Callable
from functools import partial
from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import NumericalError
from .backend import Array
from .linop import LinOp, Projector
from .log import Convergence

_FRACTION_KEPT = 1 / 2  # of a full basis
_LEAST_EIGENVALUE = 1e-10  # of a Gram matrix with a unit diagonal, below which a direction counts as round-off


class Pencil:
    """`whole` is A + M, and `mass` applies M. Both are capturable, and the arrays that they get must live on."""

    def __init__(self, whole: LinOp, mass: Callable[[Array, Array], None]) -> None:
        self.space = whole.space
        self.mass = mass
        self._whole = whole
        self._product = self.space.zeros()
        self._as_graph = whole.kernels.graph_cache()

    def __call__(self, x: Array, y: Array, weight: float) -> None:
        """y = (A + weight M) x."""
        self._as_graph((id(x), id(y)), partial(self._whole.apply_in_capture, x, y))
        if weight != 1:
            self._as_graph(id(x), partial(self.mass, x, self._product))
            self._whole.kernels.axpby(weight - 1, self._product, 1.0, y)


class Goal(NamedTuple):
    """A solve ends once the residual's norm is at most `residual`, or the new part alpha z of an update `is_small`."""

    residual: float
    is_small: Callable[[float, Array], bool] | None
    iterations: int  # at most


class PencilSolver:
    """A and M are symmetric and semi-definite. `residual` is that of the last solve. All methods are collective.

    `preconditioner_for` gives an approximate inverse for a weight, which need not be linear. `onto_range` removes the
    round-off in the null space from a residual: CG cannot reduce that, and diverges once nothing else is left.
    """

    def __init__(
        self,
        pencil: Pencil,
        preconditioner_for: Callable[[float], LinOp],
        capacity: int,
        onto_range: Projector | None = None,
    ) -> None:
        self._onto_range = onto_range
        self._space = space = pencil.space
        self._executor = executor = space.executor
        self._kernels = executor.kernels
        self._pencil = pencil
        self._preconditioner_for = preconditioner_for
        self._as_graph = self._kernels.graph_cache()

        self._basis = executor.zeros(capacity, space.size)
        self.residual, self._z, self._w, self._s, self._direction, self._correction = executor.zeros(6, space.size)
        self._weights = self._kernels.mirror(executor.zeros(capacity))
        self._dots = executor.zeros(9)
        self.forget()

    def forget(self) -> None:
        self._grams = np.zeros((2, 0, 0))  # of A and of M
        self._solutions = np.zeros((0, 0))  # rows: the last ones in terms of the basis
        self._inverse_for: tuple[float, np.ndarray] | None = None

    def solve(self, b: Array, x: Array, weight: float, goal: Goal) -> Convergence:
        """It overwrites b."""
        if 0 < len(self._basis) == self._size:
            self._compress(weight)
        coordinates = self._project(b, x, weight)
        if self._onto_range:
            self._onto_range.project(self.residual)
        start = self._space.norm(self.residual)
        if not isfinite(start):
            raise NumericalError("the right-hand side is not finite")

        result = Convergence(start, goal.residual, goal.iterations, [start])
        if not result.converged:
            # b = (A + c M) correction
            self._executor.copy(self.residual, b)
            self._iterate(weight, goal, result)
            self._kernels.axpby(-1.0, self.residual, 1.0, b)
            self._kernels.axpby(1.0, self._correction, 1.0, x)
            if len(self._basis):
                coordinates = np.append(coordinates, self._append(b, weight))
        if coordinates.any():
            self._solutions = np.vstack([coordinates, self._solutions])[: int(_FRACTION_KEPT * len(self._basis))]
        return result

    @property
    def _size(self) -> int:
        return self._grams.shape[1]

    def _project(self, b: Array, x: Array, weight: float) -> np.ndarray:
        """x and its residual. Gives x in terms of the basis."""
        x.fill(0.0)
        if not self._size:
            self._executor.copy(b, self.residual)
            return np.zeros(0)
        if not self._inverse_for or self._inverse_for[0] != weight:
            whitening = self._whitening(weight)
            self._inverse_for = weight, whitening @ whitening.T

        basis = self._basis[: self._size]
        coordinates = self._inverse_for[1] @ self._space.dots(basis, b)
        self._weights.host[: self._size] = coordinates
        self._weights.upload()
        self._kernels.combine(basis, self._weights.array, x)
        self._pencil(x, self.residual, weight)
        self._kernels.axpby(1.0, b, -1.0, self.residual)
        return coordinates

    def _iterate(self, weight: float, goal: Goal, result: Convergence) -> None:
        """Finds the `_correction`."""
        kernels = self._kernels
        preconditioner = self._preconditioner_for(weight)
        energy = 0.0
        while not result.finished:
            self._as_graph(id(preconditioner), partial(preconditioner.apply_in_capture, self.residual, self._z))
            self._pencil(self._z, self._w, weight)
            kernels.cg_dots(self.residual, self._z, self._w, self._s, self._space.counted, self._dots)
            rz, zw, zs, rr, rw, rs, ww, ws, ss = self._space.comm.sum_array(self._executor.to_host(self._dots))

            # p = z + beta p is conjugate to the last direction, and s = w + beta s is its image.
            beta = -zs / energy if energy else 0.0
            is_first = not energy
            energy = zw + beta * zs
            if not 0 < energy < np.inf:
                break
            alpha = rz / energy
            kernels.axpby(1.0, self._z, beta, self._direction)
            kernels.axpby(1.0, self._w, beta, self._s)
            kernels.axpby(alpha, self._direction, 0.0 if is_first else 1.0, self._correction)
            kernels.axpby(-alpha, self._s, 1.0, self.residual)

            square = rr - 2 * alpha * (rw + beta * rs) + alpha**2 * (ww + 2 * beta * ws + beta**2 * ss)
            result.residuals.append(sqrt(square) if square > 1e-12 * rr else self._space.norm(self.residual))
            if goal.is_small and goal.is_small(alpha, self._z):
                result.target = max(result.target, result.residuals[-1])
        if not result.converged:
            raise NumericalError(
                f"CG did not converge: the residual went from {result.residuals[0]:.2e} to {result.residuals[-1]:.2e} "
                f"in {result.iterations} iterations, and {result.target:.2e} was asked for"
            )

    def _append(self, image: Array, weight: float) -> float:
        """The correction. Gives its coordinate."""
        size = self._size + 1
        self._executor.copy(self._correction, self._basis[size - 1])
        self._pencil.mass(self._correction, self._w)
        whole, of_mass = (self._space.dots(self._basis[:size], each) for each in (image, self._w))

        grams = np.zeros((2, size, size))
        grams[:, :-1, :-1] = self._grams
        grams[:, -1] = grams[:, :, -1] = whole - weight * of_mass, of_mass
        self._grams = grams
        self._solutions = np.hstack([self._solutions, np.zeros((len(self._solutions), 1))])
        self._inverse_for = None
        return 1.0

    def _whitening(self, weight: float) -> np.ndarray:
        """T (size, k) with T^T (A + c M) T = I in the basis."""
        gram = self._grams[0] + weight * self._grams[1]
        scale = 1 / np.sqrt(np.abs(gram.diagonal()).clip(min=np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
        is_sound = values > _LEAST_EIGENVALUE
        return scale[:, None] * vectors[:, is_sound] / np.sqrt(values[is_sound])

    def _compress(self, weight: float) -> None:
        """The basis becomes an orthonormal one of the last solutions."""
        whitening = self._whitening(weight)
        whitened = self._solutions @ (self._grams[0] + weight * self._grams[1]) @ whitening
        orthonormal, triangle = scipy.linalg.qr(whitened.T, mode="economic", check_finite=False)
        mixture = (whitening @ orthonormal).T

        self._kernels.mix_rows(self._executor.array(mixture), self._basis)
        self._grams = mixture @ self._grams @ mixture.T
        self._solutions = triangle.T
        self._inverse_for = None
