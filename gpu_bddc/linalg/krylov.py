"""What CG and GMRES have in common: reductions, null spaces, initial guesses, stopping and logging."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..errors import NumericalError
from . import stop
from .backend import Array
from .guess import ProjectedGuess
from .linop import Diagonal, Factory, LinOp, Projector, Reducing
from .log import Convergence, Logger

log = logging.getLogger("gpu_bddc")

_HISTORY = 20  # vectors in the basis of a projected guess; each costs two passes over memory in every solve
_HISTORY_WITH_DIAGONAL = 8  # iterations are so cheap there that a longer one costs more than it saves
_ITERATIONS_WITHOUT_LIMIT = 10_000  # where no criterion gives a number
_SMALLEST_TARGET = 1e-140  # below this, the squares in a norm underflow
_WORST_GUESS = 100  # |b - A x| / |b|. The best guess in energy may be above 1, but not this far.
_SHRUNK = 0.01  # of the largest |b|; it costs a guess two digits of its sixteen

# From the previous solution, a change within the tolerance would be lost, step after step, and the state would freeze.
_SHARE_OF_CHANGE_LOST = 0.01
_NEGLIGIBLE_CHANGE = 1e-6  # of |b|

Guess = Literal["given", "previous", "zero", "projection"]


class KrylovSolver(LinOp):
    """apply(b, x) solves matrix x = b, and raises NumericalError unless a residual criterion is met.

    The part of b in the matrix's null space is dropped, and x is found up to a null vector. `guess` is x as `given`,
    `zero`, or the `projection` onto earlier solutions. `previous` is `given` for steps in time: however loose the
    relative tolerance, the change from x is found too. A `preconditioner` that is a factory is generated for the
    matrix, and may reduce it; `inner` is then the solver of the reduced system. A ready LinOp is used as it is.
    """

    def __init__(
        self,
        matrix: LinOp,
        preconditioner: Factory | LinOp | None = None,
        criteria: Sequence[stop.Criterion] = (stop.RelativeResidual(1e-8), stop.Iterations(1000)),
        guess: Guess = "given",
        **options: Any,
    ) -> None:
        super().__init__(matrix.space, matrix.nullspace)
        self.matrix = matrix
        self.criteria = criteria
        self.inner: KrylovSolver | None = None
        self._guess = guess
        self._loggers: list[Logger] = []
        self._has_warned = False
        self._largest_rhs = 0.0  # since a guess last lost its null part
        self._has_unlisted_null_vectors = False
        self._residual_norm: Callable[[Array], float] | None = None

        generated = preconditioner.generate(matrix) if isinstance(preconditioner, Factory) else preconditioner
        self.preconditioner: Any = generated or Diagonal(self.space, np.ones(self.space.size))

        # A ready preconditioner may stem from another matrix, and then its reduced system is not ours.
        if isinstance(preconditioner, Factory) and isinstance(generated, Reducing):
            self.inner = self._solver_of_reduced_system(generated, options)
        else:
            self._r = self.space.zeros()
            capacity = _HISTORY_WITH_DIAGONAL if isinstance(self.preconditioner, Diagonal) else _HISTORY
            self._history = ProjectedGuess(matrix, capacity) if guess == "projection" else None
            self._allocate(**options)

    def _solver_of_reduced_system(self, reduction: Reducing, options: dict[str, Any]) -> "KrylovSolver":
        """Its preconditioner comes as a factory, so that it may reduce the system once more, as FETI-DP's does."""
        preconditioner = Factory(lambda _: reduction.reduced_preconditioner, self.executor)
        inner = type(self)(reduction.reduced_matrix, preconditioner, self.criteria, self._guess, **options)
        inner._residual_norm = reduction.residual_norm
        inner._has_unlisted_null_vectors = reduction.has_unlisted_null_vectors
        inner._loggers = self._loggers
        return inner

    def add_logger(self, logger: Logger) -> None:
        self._loggers.append(logger)

    def apply(self, b: Array, x: Array) -> None:
        if len(self.nullspace):
            b = self._without_null_part(b)
        result = self._start(self.space.norm(b))
        self._solve(b, x, result)
        for logger in self._loggers:
            logger.on_solve(result)
        self._warn_if_indefinite(result)
        if not result.converged:
            raise NumericalError(
                f"{type(self).__name__.upper()} did not converge: the residual went from {result.residuals[0]:.2e} to "
                f"{result.residuals[-1]:.2e} in {result.iterations} iterations, and {result.target:.2e} was asked for"
            )

    def _warn_if_indefinite(self, result: Convergence) -> None:
        if not self._has_warned and result.is_indefinite:
            self._has_warned = True
            log.warning(
                "CG's condition estimate is %.3g, so the preconditioner is not positive definite. The likely cause is "
                "a nearly singular local problem, from a high contrast or too few primal constraints, or its rounding: "
                "try solver.narrow = false, solver.primal = 'adaptive' or solver.krylov = 'gmres'",
                result.condition,
            )

    def _without_null_part(self, b: Array) -> Array:
        self.executor.copy(b, self._consistent_b)
        self._null_projector.project(self._consistent_b)
        return self._consistent_b

    @cached_property
    def _null_projector(self) -> Projector:
        return Projector(self.space, self.nullspace, self.nullspace)

    @cached_property
    def _consistent_b(self) -> Array:
        return self.space.zeros()

    def _start(self, rhs_norm: float) -> Convergence:
        if not np.isfinite(rhs_norm):
            raise NumericalError("the right-hand side is not finite")
        relative = [c.tolerance * rhs_norm for c in self.criteria if isinstance(c, stop.RelativeResidual)]
        limits = [c.limit for c in self.criteria if isinstance(c, stop.Iterations)]
        target = max([*relative, self._floor()])
        return Convergence(rhs_norm, target, min(limits, default=_ITERATIONS_WITHOUT_LIMIT))

    def _floor(self) -> float:
        """A residual that is small enough for any b."""
        absolute = [c.tolerance for c in self.criteria if isinstance(c, stop.AbsoluteResidual)]
        return max([*absolute, _SMALLEST_TARGET])

    def _solve(self, b: Array, x: Array, result: Convergence) -> None:
        if self.inner is not None:
            given = x if self._guess in ("given", "previous") else None
            reduced_b, reduced_x = self.preconditioner.reduce(b, given)
            self.inner._solve(reduced_b, reduced_x, result)
            self.preconditioner.expand(b, reduced_x, x)
            return

        if self._guess != "zero" and result.rhs_norm != 0 and self._start_from_guess(b, x, result):
            self._improve(b, x, result)
            if not result.broke_down:
                return
            # The guess may have brought more round-off than the tolerance allows.
            result.residuals.clear()
            result.cg_coefficients.clear()

        x.fill(0.0)
        self.executor.copy(b, self._r)
        result.residuals.append(self._measure())
        self._improve(b, x, result)

    def _start_from_guess(self, b: Array, x: Array, result: Convergence) -> bool:
        """The projection, or if that has broken down the last solution; or x as given. False if none is of use."""
        tolerable = max(_WORST_GUESS * result.rhs_norm, result.target)
        shrunk = self._has_shrunk(result.rhs_norm)
        if self._history is not None:
            if shrunk and self._has_unlisted_null_vectors:
                self._history.clear()
                return False
            self._history.predict(b, x)
        if shrunk and len(self.nullspace):
            self._null_projector.project(x)
        self._update_residual(b, x)
        start = self._measure()

        if self._history is not None and not start <= tolerable:
            self._history.fall_back(x)
            self._update_residual(b, x)
            start = self._measure()

        usable = start <= tolerable if self._history is not None else np.isfinite(start)
        if usable:
            result.residuals.append(start)
        if usable and self._guess == "previous":
            for_the_change = max(_SHARE_OF_CHANGE_LOST * start, _NEGLIGIBLE_CHANGE * result.rhs_norm, self._floor())
            result.target = min(result.target, for_the_change)
        return bool(usable)

    def _has_shrunk(self, rhs_norm: float) -> bool:
        """Then a guess must lose its null part. No iteration removes that, and it would drown small solutions."""
        shrunk = rhs_norm < _SHRUNK * self._largest_rhs
        self._largest_rhs = rhs_norm if shrunk else max(self._largest_rhs, rhs_norm)
        return shrunk

    def _improve(self, b: Array, x: Array, result: Convergence) -> None:
        """Iterate from x and its residual `_r`, and let the history learn the solution."""
        history = self._history
        if history is None:
            self._iterate(b, x, result)
            return
        if not result.finished:
            start_residual, correction = history.begin_correction(self._r)
            self._iterate(start_residual, correction, result)
            self.kernels.axpby(1.0, correction, 1.0, x)
        if result.converged:
            history.accept(b, x, self._r, corrected=result.iterations > 0)
        else:
            history.restart()

    def _update_residual(self, b: Array, x: Array) -> None:
        """r = b - A x."""
        self.matrix.apply(x, self._r)
        self.kernels.axpby(1.0, b, -1.0, self._r)

    def _measure(self) -> float:
        """The norm of the original system's residual."""
        return (self._residual_norm or self.space.norm)(self._r)

    @abstractmethod
    def _allocate(self) -> None: ...

    @abstractmethod
    def _iterate(self, b: Array, x: Array, result: Convergence) -> None:
        """Improve x and its residual `_r` until the result is finished."""
