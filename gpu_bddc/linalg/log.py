"""What a solver reports."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

_DIVERGED = 10  # times the least residual so far; CG's ordinary ups and downs are smaller


@dataclass
class Convergence:
    """One solve. `residuals` holds the norm before the first iteration and after each."""

    rhs_norm: float
    target: float
    limit: int
    residuals: list[float] = field(default_factory=list)
    cg_coefficients: list[tuple[float, float]] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    @property
    def converged(self) -> bool:
        return self.residuals[-1] <= self.target

    @property
    def finished(self) -> bool:
        return self.converged or self.iterations >= self.limit or not np.isfinite(self.residuals[-1])

    @property
    def broke_down(self) -> bool:
        """Whether it failed for another reason than too few iterations: it gave up, or lost what it had gained."""
        diverged = not self.residuals[-1] <= _DIVERGED * min(self.residuals)
        return not self.converged and (self.iterations < self.limit or diverged)

    def eigenvalues(self) -> np.ndarray:
        """Ritz values of the preconditioned operator, from the Lanczos matrix that CG's coefficients define."""
        alpha, beta = np.array(self.cg_coefficients).T
        if not (alpha.all() and np.isfinite([alpha, beta]).all()):  # r . M r vanished, so M is singular
            return np.zeros(1)
        # T[k, k] = 1 / alpha[k] + beta[k] / alpha[k - 1], and T[k, k - 1] = sqrt(beta[k]) / alpha[k - 1]
        diagonal = 1 / alpha + np.concatenate([[0], beta[1:] / alpha[:-1]])
        off_diagonal = np.sqrt(np.abs(beta[1:])) / alpha[:-1]
        return eigvalsh_tridiagonal(diagonal, off_diagonal)

    @property
    def condition(self) -> float | None:
        """The Lanczos estimate, or None without a CG iteration."""
        if not self.cg_coefficients:
            return None
        ritz = self.eigenvalues()
        return float(ritz[-1] / ritz[0]) if ritz[0] else np.inf

    @property
    def is_indefinite(self) -> bool:
        """Whether the least Ritz value is not positive. With positive coefficients it is, which spares finding it."""
        if all(alpha > 0 and beta >= 0 for alpha, beta in self.cg_coefficients):
            return False
        return not self.eigenvalues()[0] > 0


class Logger(Protocol):
    def on_solve(self, result: Convergence) -> None: ...


class ConvergenceLogger:
    """Counts solves and iterations, and keeps the last solve."""

    last: Convergence

    def __init__(self) -> None:
        self.solves = 0
        self.iterations = 0

    def on_solve(self, result: Convergence) -> None:
        self.last = result
        self.solves += 1
        self.iterations += result.iterations
