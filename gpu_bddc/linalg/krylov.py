"""What CG and GMRES have in common: reductions, null spaces, initial guesses, stopping and logging."""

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


class KrylovSolver(LinOp):
    """apply(b, x) solves matrix x = b, and raises NumericalError unless a residual criterion is met.

    The part of b in the matrix's null space is dropped, and x is found up to a null vector. `guess` is x as `given`,
    `zero`, or the `projection` onto earlier solutions. A `preconditioner` that is a factory is generated for the
    matrix, and may reduce it; `inner` is then the solver of the reduced system. A ready LinOp is used as it is.
    """

    def __init__(
        self,
        matrix: LinOp,
        preconditioner: Factory | LinOp | None = None,
        criteria: Sequence[stop.Criterion] = (stop.RelativeResidual(1e-8), stop.Iterations(1000)),
        guess: Literal["given", "zero", "projection"] = "given",
        **options: Any,
    ) -> None:
        super().__init__(matrix.space, matrix.nullspace)
        self.matrix, self.criteria, self._guess = matrix, criteria, guess
        self._loggers: list[Logger] = []
        self._residual_norm: Callable[[Array], float] | None = None
        self.inner: KrylovSolver | None = None
        exact = isinstance(preconditioner, Factory)
        generated = preconditioner.generate(matrix) if isinstance(preconditioner, Factory) else preconditioner
        self.preconditioner: Any = generated or Diagonal(self.space, np.ones(self.space.size))
        if exact and isinstance(generated, Reducing):
            ready = Factory(lambda _: generated.reduced_preconditioner, self.executor)
            self.inner = type(self)(generated.reduced_matrix, ready, criteria, guess, **options)
            self.inner._residual_norm, self.inner._loggers = generated.residual_norm, self._loggers
        else:
            self._r = self.space.zeros()
            cheap = isinstance(self.preconditioner, Diagonal)  # then a long history costs more than it saves
            self._history = ProjectedGuess(self.space, 8 if cheap else 20) if guess == "projection" else None
            self._allocate(**options)

    def add_logger(self, logger: Logger) -> None:
        self._loggers.append(logger)

    def apply(self, b: Array, x: Array) -> None:
        if len(self.nullspace):
            projector, consistent = self._consistency
            self.executor.copy(b, consistent)
            projector.project(consistent)
            b = consistent
        result = self._start(self.space.norm(b))
        self._solve(b, x, result)
        for logger in self._loggers:
            logger.on_solve(result)
        if not result.converged:
            raise NumericalError(
                f"{type(self).__name__.upper()} did not converge: the residual went from {result.residuals[0]:.2e} to "
                f"{result.residuals[-1]:.2e} in {result.iterations} iterations, and {result.target:.2e} was asked for"
            )

    @cached_property
    def _consistency(self) -> tuple[Projector, Array]:
        return Projector(self.space, self.nullspace, self.nullspace), self.space.zeros()

    def _start(self, norm: float) -> Convergence:
        if not np.isfinite(norm):
            raise NumericalError("the right-hand side is not finite")
        targets = [c.tolerance * norm for c in self.criteria if isinstance(c, stop.RelativeResidual)]
        targets += [c.tolerance for c in self.criteria if isinstance(c, stop.AbsoluteResidual)]
        limit = min((c.limit for c in self.criteria if isinstance(c, stop.Iterations)), default=10_000)
        return Convergence(norm, max([*targets, 1e-140]), limit)  # below that, squares underflow

    def _solve(self, b: Array, x: Array, result: Convergence) -> None:
        if self.inner is not None:
            reduced_b, reduced_x = self.preconditioner.reduce(b, x if self._guess == "given" else None)
            self.inner._solve(reduced_b, reduced_x, result)
            self.preconditioner.expand(b, reduced_x, x)
            return
        from_zero = self._guess != "given" or result.rhs_norm == 0
        if from_zero:
            x.fill(0.0)
        if self._history is not None:
            from_zero = not self._history.predict(b, x)
        if from_zero:
            self.executor.copy(b, self._r)
        else:
            self._update_residual(b, x)
        result.residuals.append(self._measure())
        if self._history is not None:
            self._history.note_start(x, self._r)
        self._iterate(b, x, result)
        if self._history is not None and result.converged:
            self._history.note_end(x, self._r, result.iterations > 0)

    def _update_residual(self, b: Array, x: Array) -> None:
        self.matrix.apply(x, self._r)
        self.kernels.axpby(1.0, b, -1.0, self._r)

    def _measure(self) -> float:
        return (self._residual_norm or self.space.norm)(self._r)

    @abstractmethod
    def _allocate(self) -> None: ...

    @abstractmethod
    def _iterate(self, b: Array, x: Array, result: Convergence) -> None:
        """Improve x and its residual `_r` until the result is finished."""
