"""A Krylov solve from the outside: null spaces, reductions to smaller systems, stopping and logging."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from math import isfinite
from typing import Any

import numpy as np

from ..errors import NumericalError
from . import stop
from .backend import Array, GraphCache
from .iteration import Guess, Iteration
from .linop import Diagonal, Factory, LinOp, Projector, Reducing
from .log import Convergence, Logger
from .tally import Entry

log = logging.getLogger("gpu_bddc")

_ITERATIONS_WITHOUT_LIMIT = 10_000  # where no criterion gives a number
_MOST_IN_ONE_GRAPH = 8  # iterations; beside more, a launch for each is nothing
_PATIENCE = 50  # an iteration has about so many kernels, so capturing it costs as many calls as that often saves

System = tuple[Array, Array]
"""b and x."""


class Composites:
    """For work with a number of iterations, whose parts are captured graphs. A frequent number becomes one graph."""

    def __init__(self, graphs: GraphCache) -> None:
        self._as_graph = graphs
        self._seen: Counter[int] = Counter()

    def __call__(self, iterations: int, work: Callable[[], None]) -> None:
        self._seen[iterations] += 1
        if iterations <= _MOST_IN_ONE_GRAPH and self._seen[iterations] > _PATIENCE:
            self._as_graph(iterations, work)
        else:
            work()


class KrylovSolver(LinOp):
    """apply(b, x) solves matrix x = b, and raises NumericalError unless a residual criterion is met.

    The part of b in the matrix's null space is dropped, and x is found up to a null vector. `guess` is x as `given`,
    `zero`, or the `projection` onto earlier solutions. `previous` is `given` for steps in time: however loose the
    relative tolerance, the change from x is found too. A `preconditioner` that is a factory is generated for the
    matrix, and may reduce it; `inner` is then the solver of the reduced system. A ready LinOp is used as it is.
    """

    _iteration_type: Callable[..., Iteration]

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
        self.has_warned = False
        self._arrays: tuple[Array, ...] = (None, None, None)  # b, x and the yardstick, for which `_as_graph` is
        self._systems: list[System] = []  # this solver's, and those of the inner ones

        generated = preconditioner.generate(matrix) if isinstance(preconditioner, Factory) else preconditioner
        self.preconditioner: Any = generated or Diagonal(self.space, np.ones(self.space.size))

        # A ready preconditioner may stem from another matrix, and then its reduced system is not ours.
        self._iteration: Iteration
        if isinstance(preconditioner, Factory) and isinstance(generated, Reducing):
            self.inner = self._solver_of_reduced_system(generated, options)
            self._iteration = self.inner._iteration
        else:
            self._iteration = self._iteration_type(matrix, self.preconditioner, guess, **options)

    def _solver_of_reduced_system(self, reduction: Reducing, options: dict[str, Any]) -> "KrylovSolver":
        """Its preconditioner comes as a factory, so that it may reduce the system once more, as FETI-DP's does."""
        preconditioner = Factory(lambda _: reduction.reduced_preconditioner, self.executor)
        inner = type(self)(reduction.reduced_matrix, preconditioner, self.criteria, self._guess, **options)
        if inner.inner is None:
            inner._iteration.residual_square = reduction.residual_square
            inner._iteration.has_unlisted_null_vectors = reduction.has_unlisted_null_vectors
        inner._loggers = self._loggers
        return inner

    def add_logger(self, logger: Logger) -> None:
        self._loggers.append(logger)

    def apply(self, b: Array, x: Array, criteria: stop.Criteria | None = None) -> None:
        """`criteria` take the place of the solver's own, for this solve."""
        result = self._open(b, x, criteria or self.criteria)
        self._iteration.complete(*self._systems[-1], result)
        self._as_graph(("close", result.converged), partial(self._close, self._systems, result.converged))
        self._iteration.learn(result)

        for logger in self._loggers:
            logger.on_solve(result)
        self._warn_if_indefinite(result)
        if not result.converged:
            raise NumericalError(
                f"{type(self).__name__.upper()} did not converge: the residual went from {result.residuals[0]:.2e} to "
                f"{result.residuals[-1]:.2e} in {result.iterations} iterations, and {result.target:.2e} was asked for"
            )

    def _warn_if_indefinite(self, result: Convergence) -> None:
        if not self.has_warned and result.is_indefinite:
            self.has_warned = True
            log.warning(
                "CG's condition estimate is %.3g, so the preconditioner is not positive definite. The likely cause is "
                "a nearly singular local problem, from a high contrast or too few primal constraints, or its rounding: "
                "try %s",
                result.condition,
                " or ".join(getattr(self.preconditioner, "remedies", ()) or ["GMRES"]),
            )

    def _open(self, b: Array, x: Array, criteria: stop.Criteria) -> Convergence:
        """Everything up to the first wait."""
        yardstick = next((each.yardstick for each in criteria if isinstance(each, stop.RelativeTo)), None)
        if any(new is not old for new, old in zip((b, x, yardstick), self._arrays)):
            self._arrays = b, x, yardstick
            self._as_graph = self.kernels.graph_cache()
            self._composite = Composites(self._as_graph)

        limits = [each.limit for each in criteria if isinstance(each, stop.Iterations)]
        limit = min(limits, default=_ITERATIONS_WITHOUT_LIMIT)
        tally = self._iteration.tally
        tally.set_limits(criteria, finds_change=self._guess == "previous")
        iterations = min(self._iteration.prepare(), limit)

        def begin_and_iterate() -> None:
            self._as_graph("begin", self._begin)
            self._iteration.order(iterations)

        self._composite(iterations, begin_and_iterate)
        self.kernels.synchronize()
        if not isfinite(tally[Entry.RHS_NORM]):
            raise NumericalError("the right-hand side is not finite")
        return Convergence(tally[Entry.RHS_NORM], tally[Entry.TARGET], limit, [tally[Entry.START]])

    def _begin(self) -> None:
        b, x, yardstick = self._arrays
        if len(self.nullspace):
            self.executor.copy(b, self._consistent_b)
            b = self._consistent_b
            self._null_projector.project(b)

        tally = self._iteration.tally
        self.space.own_square(b, tally.rhs_square)
        if yardstick is not None:
            self.space.own_square(yardstick, tally.yardstick_square)
        self._systems = self._reduced(b, x)
        self._iteration.begin(*self._systems[-1])

    def _reduced(self, b: Array, x: Array) -> list[System]:
        if self.inner is None:
            return [(b, x)]
        given = x if self._guess in ("given", "previous") else None
        return [(b, x), *self.inner._reduced(*self.preconditioner.reduce(b, given))]

    def _close(self, systems: list[System], converged: bool) -> None:
        (b, x), *inner_systems = systems
        if self.inner is None:
            self._iteration.conclude(b, x, converged)
            return
        self.inner._close(inner_systems, converged)
        _, reduced_x = inner_systems[0]
        self.preconditioner.expand(b, reduced_x, x)

    @cached_property
    def _null_projector(self) -> Projector:
        return Projector(self.space, self.nullspace, self.nullspace)

    @cached_property
    def _consistent_b(self) -> Array:
        return self.space.zeros()
