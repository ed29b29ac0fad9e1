"""Newton's method with a cubic backtracking line search."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..errors import NumericalError
from . import stop
from .backend import Array
from .krylov import KrylovSolver
from .linop import Factory, LinOp
from .log import ConvergenceLogger
from .space import Space


class NonlinearProblem(Protocol):
    space: Space

    def residual(self, x: Array, out: Array) -> None:
        """out = F(x). The Jacobian is that of the last x given here."""

    def jacobian(self) -> LinOp:
        """An operator that always applies the current Jacobian."""

    def jacobian_matrix(self) -> LinOp:
        """The current Jacobian as a matrix, for a preconditioner's set-up."""


class Newton:
    """Solves F(x) = 0 until |F| <= max(rtol |F(x0)|, atol).

    `exact` sets the preconditioner up for every Jacobian and solves to `linear_rtol`. Otherwise one preconditioner
    is kept until the iterations for each digit have doubled, and tolerances follow Eisenstat and Walker's second rule.
    """

    def __init__(
        self,
        problem: NonlinearProblem,
        krylov: Callable[..., KrylovSolver],
        preconditioner: Factory,
        log: ConvergenceLogger,
        *,
        exact: bool,
        rtol: float,
        linear_rtol: float,
        limit: int = 25,
        linear_limit: int = 1000,
    ) -> None:
        self._problem, self._krylov, self._preconditioner, self._log = problem, krylov, preconditioner, log
        self._exact, self._rtol, self._linear_rtol = exact, rtol, linear_rtol
        self._limit, self._linear_limit = limit, linear_limit
        self._space, self._kernels = problem.space, problem.space.executor.kernels
        self._residual, self._direction = problem.space.zeros(), problem.space.zeros()
        self._best_cost, self._stale = np.inf, True
        self.residuals: Sequence[float] = []
        self.solver: KrylovSolver

    def solve(self, x: Array, atol: float = 0.0) -> int:
        """Improve x in place; return the number of iterations."""
        self.residuals = norms = [self._evaluate(x)]
        target = max(self._rtol * norms[0], atol)
        while not norms[-1] <= target:
            if len(norms) > self._limit or not np.isfinite(norms[-1]):
                raise self._failure("did not converge", target)
            forcing = min(0.1, 0.9 * (norms[-1] / norms[-2]) ** 2) if len(norms) > 1 else 0.01
            self._find_direction(self._linear_rtol if self._exact else max(forcing, 0.5 * target / norms[-1]))
            norms.append(self._search_line(x, norms[-1], target))
        return len(norms) - 1

    def prepare(self) -> None:
        """Set the preconditioner up for the current Jacobian."""
        matrix = self._problem.jacobian_matrix()
        if self._exact:
            self.solver = self._krylov(matrix, self._preconditioner, guess="zero")
        else:
            self.solver = self._krylov(self._problem.jacobian(), self._preconditioner.generate(matrix), guess="zero")
        self.solver.add_logger(self._log)
        self._best_cost, self._stale = np.inf, self._exact

    def _evaluate(self, x: Array) -> float:
        self._problem.residual(x, self._residual)
        return self._space.norm(self._residual)

    def _find_direction(self, rtol: float) -> None:
        if self._stale:
            self.prepare()
        self.solver.criteria = [stop.RelativeResidual(rtol), stop.Iterations(self._linear_limit)]
        self.solver.apply(self._residual, self._direction)
        last = self._log.last
        if last.iterations > 2 and last.residuals[-1] > 0:
            cost = last.iterations / np.log10(last.residuals[0] / last.residuals[-1])
            self._best_cost = min(self._best_cost, cost)
            self._stale |= cost > 2 * self._best_cost and last.iterations > 10

    def _search_line(self, x: Array, norm: float, target: float) -> float:
        """Step along -direction until f = |F|^2 / 2 has fallen enough; its slope at zero is -|F|^2."""
        tried: list[tuple[float, float]] = []
        length, taken = 1.0, 0.0
        while length > 1e-8:
            self._kernels.axpby(taken - length, self._direction, 1.0, x)
            taken, ratio = length, self._evaluate(x) / norm
            if ratio * ratio <= 1 - 2e-4 * length:
                return ratio * norm
            if ratio < 1e50:
                tried.append((length, (0.5 * ratio * ratio - 0.5 + length) / length**2))
            length = float(np.clip(_model_minimum(tried), 0.1 * length, 0.5 * length))
        raise self._failure("found no step that lowers the residual", target)

    def _failure(self, what: str, target: float) -> NumericalError:
        history = ", ".join(f"{norm:.2e}" for norm in self.residuals[-6:])
        return NumericalError(
            f"Newton's method {what}: its last residuals are {history}, and {target:.2e} was asked for"
        )


def _model_minimum(tried: list[tuple[float, float]]) -> float:
    """Minimise 1/2 - t + b t^2 + a t^3, given b + a t at the last two lengths t (a = 0 with only one)."""
    if not tried:
        return 0.0
    (t0, q0), (t1, q1) = tried[-2:][0], tried[-1]
    a = (q1 - q0) / (t1 - t0) if t1 != t0 else 0.0
    b = q1 - a * t1
    root = b + np.sqrt(max(b * b + 3 * a, 0.0))
    return 1 / root if root > 0 else np.inf
