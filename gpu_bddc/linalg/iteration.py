"""What CG and GMRES have in common on the system that they iterate on: its guess, its residual and its scalars."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from math import isfinite, sqrt
from typing import Literal

from . import stop
from .backend import Array
from .guess import ProjectedGuess
from .linop import Diagonal, LinOp, Projector
from .log import Convergence
from .tally import Entry, Tally

_HISTORY = 20  # vectors in the basis of a projected guess; each costs two passes over memory in every solve
_HISTORY_WITH_DIAGONAL = 8  # iterations are so cheap there that a longer one costs more than it saves
_WORST_GUESS = 100  # |b - A x| / |b|. The best guess in energy may be above 1, but not this far.
_SHRUNK = 0.01  # of the largest |b|; it costs a guess two digits of its sixteen

Guess = Literal["given", "previous", "zero", "projection"]


class Iteration(ABC):
    """Solves A d = r_0 for the correction d to a guess. Found as x - x_0, d would lose its digits.

    A solve calls `prepare`, `begin` and `order`, waits, and calls `complete`, `conclude` and `learn`. Up to the wait
    it takes for granted that the guess is good, and so changes nothing that `complete` could not mend. `begin`,
    `order` and `conclude` are capturable. All methods are collective.
    """

    def __init__(self, matrix: LinOp, preconditioner: LinOp, guess: Guess) -> None:
        self.matrix = matrix
        self.preconditioner = preconditioner
        self.space = matrix.space
        self.executor = matrix.executor
        self.kernels = matrix.kernels
        self.tally = Tally(self.executor, self.space.comm)
        self.residual_square: Callable[[Array, Array], None] | None = None  # as in `Reducing`
        self.has_unlisted_null_vectors = False

        self._guess = guess
        capacity = _HISTORY_WITH_DIAGONAL if isinstance(preconditioner, Diagonal) else _HISTORY
        self._history = ProjectedGuess(matrix, capacity) if guess == "projection" else None
        self._largest_rhs = 0.0  # since a guess last lost its null part

        self._d = self._history.correction if self._history else self.space.zeros()
        self._r = self.space.zeros()
        self._first_r = self.space.zeros()
        self._square = self.executor.zeros(1)

    @property
    def runs_ahead(self) -> bool:
        """Whether `order` takes iterations that may turn out needless, to spare waits."""
        return False

    def prepare(self) -> int:
        """Gives the iterations to `order`."""
        if self._history:
            self._history.prepare()
        return 0

    def begin(self, b: Array, x: Array) -> None:
        if self._history:
            self._history.predict(b, x)
        self._begin_from(b, x, is_zero=self._guess == "zero")

    def _begin_from(self, b: Array, x: Array, is_zero: bool) -> None:
        if is_zero:
            x.fill(0.0)
            self.executor.copy(b, self._r)
        else:
            self._update_residual(b, x)
        self.executor.copy(self._r, self._first_r)
        self._d.fill(0.0)
        (self.residual_square or self.space.own_square)(self._r, self.tally.start_square)
        self.tally.start()

    def order(self, iterations: int) -> None:
        """So many, and then a report to the host."""
        self.tally.report()

    def complete(self, b: Array, x: Array, result: Convergence) -> None:
        """Find d, and fill in the result, which has the first residual so far."""
        has_guess = self._guess != "zero"
        if has_guess and not (result.rhs_norm and self._mend_guess(b, x, result)):
            has_guess = False
            self._begin_again(b, x, result, is_zero=True)
        self._iterate(result)

        if has_guess and result.broke_down:  # the guess may have brought more round-off than the tolerance allows
            if self._history:
                self._history.restart()
            self._begin_again(b, x, result, is_zero=True)
            self._iterate(result)

        if self._history and result.iterations and not self.runs_ahead:
            self._history.measure(self._first_r, self._r)
            self.kernels.synchronize()

    def _mend_guess(self, b: Array, x: Array, result: Convergence) -> bool:
        """The projection, or if that has broken down the last solution; or x as given. False if none is of use."""
        history = self._history
        if self._has_shrunk(result.rhs_norm):
            if history and self.has_unlisted_null_vectors:
                history.clear()
                return False
            if len(self.matrix.nullspace):
                self._null_projector.project(x)
                self._begin_again(b, x, result)
        if history is None:
            return isfinite(result.residuals[0])

        tolerable = max(_WORST_GUESS * result.rhs_norm, result.target)
        if not result.residuals[0] <= tolerable:
            history.fall_back(x)
            self._begin_again(b, x, result)
        return result.residuals[0] <= tolerable

    def _has_shrunk(self, rhs_norm: float) -> bool:
        """Then a guess must lose its null part. No iteration removes that, and it would drown small solutions."""
        shrunk = rhs_norm < _SHRUNK * self._largest_rhs
        self._largest_rhs = rhs_norm if shrunk else max(self._largest_rhs, rhs_norm)
        return shrunk

    def _begin_again(self, b: Array, x: Array, result: Convergence, is_zero: bool = False) -> None:
        if is_zero:
            self.tally.set_limits([stop.AbsoluteResidual(result.target)])
            if self._history:
                self._history.discard_prediction()
        self._begin_from(b, x, is_zero)
        self.order(0)
        self.kernels.synchronize()
        result.target = self.tally[Entry.TARGET]
        result.residuals[:] = [self.tally[Entry.START]]
        result.cg_coefficients.clear()

    def conclude(self, b: Array, x: Array, converged: bool) -> None:
        self.kernels.axpby(1.0, self._d, 1.0, x)
        if self._history and converged:
            self._history.remember(b, x, self._r)

    def learn(self, result: Convergence) -> None:
        if self._history and result.converged:
            self._history.learn(corrected=result.iterations > 0)
        elif self._history:
            self._history.restart()

    @cached_property
    def _null_projector(self) -> Projector:
        return Projector(self.space, self.matrix.nullspace, self.matrix.nullspace)

    def _update_residual(self, b: Array, x: Array) -> None:
        """r = b - A x."""
        self.matrix.apply_in_capture(x, self._r)
        self.kernels.axpby(1.0, b, -1.0, self._r)

    def _measure(self) -> float:
        """The norm of the original system's residual."""
        (self.residual_square or self.space.own_square)(self._r, self._square)
        return sqrt(self.space.comm.sum_array(self.executor.to_host(self._square))[0])

    @abstractmethod
    def _iterate(self, result: Convergence) -> None:
        """Improve d and its residual `_r` until the result is finished."""
