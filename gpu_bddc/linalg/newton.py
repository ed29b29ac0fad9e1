"""Newton's method with a cubic backtracking line search."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..errors import NumericalError
from . import stop
from .backend import Array
from .krylov import KrylovSolver
from .linop import Factory, LinOp
from .log import ConvergenceLogger
from .space import Space

# Eisenstat and Walker's second rule: a linear solve's tolerance is gamma (|F_k| / |F_(k-1)|)^2, within bounds.
_FORCING_GAMMA = 0.9
_FIRST_FORCING = 0.01
_LOOSEST_FORCING = 0.1

# A kept preconditioner is renewed once a digit costs this many times the iterations that it did at best.
_STALE_COST_RATIO = 2
_FEWEST_TO_JUDGE = 3  # iterations; fewer say nothing of the rate
_MOST_TO_TOLERATE = 10  # iterations; up to here a new set-up would not pay

# Backtracking: each try shortens the step to between a tenth and a half of the last.
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_LEAST_SHRINK = 0.5
_MOST_SHRINK = 0.1
_SHORTEST_LENGTH = 1e-8
_LARGEST_USEFUL_RATIO = 1e50  # of the residuals; beyond it the cubic model would overflow

_STALLED = 0.99  # the ratio of two residuals in a row


class Stall(NumericalError):
    """The residual has stopped falling, as it does where F jumps across zero."""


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
    The first is set up at once, for the problem's current Jacobian.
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
        self._problem = problem
        self._krylov = krylov
        self._preconditioner = preconditioner
        self._log = log
        self._exact = exact
        self._rtol = rtol
        self._linear_rtol = linear_rtol
        self._limit = limit
        self._linear_limit = linear_limit

        self._residual = problem.space.zeros()
        self._direction = problem.space.zeros()
        self.residuals: list[float] = []  # the norms in the last solve
        self.solver = self._new_solver()

    def solve(self, x: Array, atol: float = 0.0) -> int:
        """Improve x in place; return the number of iterations."""
        self.residuals = [self._evaluate(x)]
        target = max(self._rtol * self.residuals[0], atol)
        while not self.residuals[-1] <= target:
            if len(self.residuals) > self._limit or not np.isfinite(self.residuals[-1]):
                has_stalled = len(self.residuals) > 1 and self.residuals[-1] > _STALLED * self.residuals[-2]
                raise (Stall if has_stalled else NumericalError)(self._failure("did not converge", target))
            self._find_direction(self._linear_rtol if self._exact else self._forcing(target))
            self.residuals.append(self._search_line(x, self.residuals[-1], target))
        return len(self.residuals) - 1

    def _new_solver(self) -> KrylovSolver:
        """With a preconditioner for the current Jacobian."""
        matrix = self._problem.jacobian_matrix()
        if self._exact:
            solver = self._krylov(matrix, self._preconditioner, guess="zero")
        else:
            solver = self._krylov(self._problem.jacobian(), self._preconditioner.generate(matrix), guess="zero")
        solver.add_logger(self._log)
        self._best_cost = np.inf
        self._stale = self._exact
        return solver

    def _evaluate(self, x: Array) -> float:
        """|F(x)|."""
        self._problem.residual(x, self._residual)
        return self._problem.space.norm(self._residual)

    def _forcing(self, target: float) -> float:
        """The next linear solve's tolerance. It need never go further than half of the target."""
        norms = self.residuals
        forcing = _FIRST_FORCING
        if len(norms) > 1:
            forcing = min(_LOOSEST_FORCING, _FORCING_GAMMA * (norms[-1] / norms[-2]) ** 2)
        return max(forcing, 0.5 * target / norms[-1])

    def _find_direction(self, rtol: float) -> None:
        """Solve J direction = F."""
        if self._stale:
            self.solver = self._new_solver()
        criteria: stop.Criteria = [stop.RelativeResidual(rtol), stop.Iterations(self._linear_limit)]
        self.solver.apply(self._residual, self._direction, criteria)

        last = self._log.last
        if last.iterations >= _FEWEST_TO_JUDGE and last.residuals[-1] > 0:
            digits = np.log10(last.residuals[0] / last.residuals[-1])
            cost = last.iterations / digits
            self._best_cost = min(self._best_cost, cost)
            self._stale |= cost > _STALE_COST_RATIO * self._best_cost and last.iterations > _MOST_TO_TOLERATE

    def _search_line(self, x: Array, norm: float, target: float) -> float:
        """Move x by -t direction until f(t) = |F|^2 / (2 norm^2) has fallen enough from f(0) = 1/2, with f'(0) = -1."""
        kernels = self._problem.space.executor.kernels
        tried: list[tuple[float, float]] = []
        length = 1.0
        moved = 0.0
        while length > _SHORTEST_LENGTH:
            kernels.axpby(moved - length, self._direction, 1.0, x)
            moved = length
            ratio = self._evaluate(x) / norm
            if ratio * ratio <= 1 - 2 * _SUFFICIENT_DECREASE * length:
                return ratio * norm
            if ratio < _LARGEST_USEFUL_RATIO:
                beyond_tangent = 0.5 * ratio * ratio - 0.5 + length
                tried.append((length, beyond_tangent / length**2))
            length = float(np.clip(_model_minimum(tried), _MOST_SHRINK * length, _LEAST_SHRINK * length))
        raise Stall(self._failure("found no step that lowers the residual", target))

    def _failure(self, what: str, target: float) -> str:
        history = ", ".join(f"{norm:.2e}" for norm in self.residuals[-6:])
        return f"Newton's method {what}: its last residuals are {history}, and {target:.2e} was asked for"


def _model_minimum(tried: list[tuple[float, float]]) -> float:
    """Minimise 1/2 - t + b t^2 + a t^3, given q = b + a t at the last two lengths t (a = 0 with only one)."""
    if not tried:
        return 0.0
    t1, q1 = tried[-1]
    t0, q0 = tried[-2] if len(tried) > 1 else tried[-1]
    a = (q1 - q0) / (t1 - t0) if t1 != t0 else 0.0
    b = q1 - a * t1
    # The root of -1 + 2 b t + 3 a t^2, in the form that holds for a = 0 too.
    denominator = b + np.sqrt(max(b * b + 3 * a, 0.0))
    return 1 / denominator if denominator > 0 else np.inf
