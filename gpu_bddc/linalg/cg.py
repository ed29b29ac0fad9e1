"""Conjugate gradients with one global reduction in each iteration."""

from collections import deque
from functools import partial
from math import log

from .global_sum import GlobalSum
from .iteration import Guess, Iteration
from .krylov import Composites, KrylovSolver
from .linop import LinOp
from .log import Convergence
from .tally import LOG_ROWS, Entry, Status

_SOLVES_REMEMBERED = 2  # the least of their iterations is ordered at once: a needless one costs more than a wait


class _CgIteration(Iteration):
    def __init__(self, matrix: LinOp, preconditioner: LinOp, guess: Guess) -> None:
        super().__init__(matrix, preconditioner, guess)
        self._z = self.space.zeros()  # M r
        self._w = self.space.zeros()  # A z
        self._p = self.space.zeros()  # the direction
        self._s = self.space.zeros()  # A p
        self._dots = GlobalSum(self.executor, self.space.comm, 9)

        self._as_graph = self.kernels.graph_cache()
        self._composite = Composites(self._as_graph)
        self._is_on_device = self.space.comm.any(not self.kernels.on_host)  # ranks may have different executors
        self._recent_counts = deque([0], _SOLVES_REMEMBERED)

    @property
    def runs_ahead(self) -> bool:
        return self._is_on_device and self.residual_square is None

    def _iteration(self) -> None:
        kernels = self.kernels

        # z = M r, w = A z
        self.preconditioner.apply_in_capture(self._r, self._z)
        self.matrix.apply_in_capture(self._z, self._w)

        kernels.cg_dots(self._r, self._z, self._w, self._s, self.space.counted, self._dots.part)
        kernels.cg_scalars(self._dots(), self.tally.state)

        # p = z + beta p, s = w + beta s, d += alpha p, r -= alpha s
        kernels.cg_update(self.tally.state, self._z, self._w, self._p, self._s, self._d, self._r)

    def prepare(self) -> int:
        super().prepare()
        return min(*self._recent_counts, LOG_ROWS) if self.runs_ahead else 0

    def order(self, iterations: int) -> None:
        self._composite(iterations, partial(self._iterations_and_report, iterations))

    def _iterations_and_report(self, iterations: int) -> None:
        for _ in range(iterations):
            self._as_graph("iteration", self._iteration)
        if self._history and iterations and self.runs_ahead:
            self._as_graph("correction", partial(self._history.measure, self._first_r, self._r))
        self.tally.report()

    def _iterate(self, result: Convergence) -> None:
        while self._read_report(result) != Status.BROKEN and not result.finished:
            if self.tally[Entry.STATUS] != Status.RUNNING:
                self.tally.resume()
            self.order(_iterations_left(result) if self.runs_ahead else 1)
            self.kernels.synchronize()
        self._recent_counts.append(result.iterations)

    def _read_report(self, result: Convergence) -> float:
        """Gives the status."""
        new = range(result.iterations, int(self.tally[Entry.COUNT]))
        for alpha, beta, residual in map(self.tally.logged, new):
            result.cg_coefficients.append((alpha, beta))
            result.residuals.append(residual)

        status = self.tally[Entry.STATUS]
        if new and (status == Status.UNMEASURED or self.residual_square):
            result.residuals[-1] = self._measure()
        return status


def _iterations_left(result: Convergence) -> int:
    """At the mean rate so far, but at most twice as many again, since the rate may yet improve."""
    gained = log(result.residuals[0] / result.residuals[-1])
    wanted = log(result.residuals[-1] / result.target)
    expected = round(result.iterations * wanted / gained) if gained > 0 else result.iterations
    return max(1, min(expected, 2 * result.iterations, result.limit - result.iterations, LOG_ROWS))


class Cg(KrylovSolver):
    """For symmetric positive semi-definite matrices.

    The matrix is applied to z = M r, and s = A p follows by recurrence (Chronopoulos and Gear), so that all inner
    products are known at once; they also give the norm of the next residual. Each direction is made conjugate to the
    last explicitly, which tolerates a preconditioner that rounds.
    """

    _iteration_type = _CgIteration
