"""The `solver` table as factories."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..case.solver import Solver
from ..errors import InputError
from ..linalg import Cg, ConvergenceLogger, Executor, Factory, Ginkgo, Gmres, LinOp, stop
from ..linalg.iteration import Guess
from ..linalg.krylov import KrylovSolver
from ..linalg.linop import Diagonal
from ..linalg.newton import Newton, NonlinearProblem
from ..memory import return_free_memory
from ..precond import Amg, BlockJacobi, BlockPreconditioner, Schwarz
from ..substructure import Adaptive, Averages, Bddc, Deluxe, FetiDp, Rho, Stiffness, SubdomainMatrix

NestedGrids = Callable[[np.ndarray], list]
"""On the root, for the ids of some unknowns, the interpolations between nested grids, from the finest down."""

_SCALINGS = {"stiffness": Stiffness, "deluxe": Deluxe, "rho": Rho}


class Solvers:
    """Makes a model's solvers. Those of its main system all count their work in `log` and `newton_iterations`.

    With `diagonal_only`, the main system is so well conditioned that it needs no engine.
    """

    def __init__(
        self,
        table: Solver,
        executor: Executor,
        *,
        nested: NestedGrids | None = None,
        diagonal_only: bool = False,
    ) -> None:
        self.log = ConvergenceLogger()
        self.newton_iterations = 0
        self._table = table
        self.diagonal_only = diagonal_only
        self._scaling = "deluxe" if table.primal == "adaptive" else table.scaling

        self._preconditioner = self._engine(executor)
        if table.method.startswith("block"):
            blocks = {
                "bddc": self._preconditioner,
                "jacobi": BlockJacobi.factory(executor),
                "amg": Amg.factory(executor),
                "schwarz": Schwarz.factory(executor, nested=nested),
            }
            self._preconditioner = BlockPreconditioner.factory(
                executor, blocks=blocks[table.blocks], factorized=table.method == "block-factorized"
            )

    def restart_counts(self, solves: int = 0, iterations: int = 0, newton_iterations: int = 0) -> None:
        self.log.solves = solves
        self.log.iterations = iterations
        self.newton_iterations = newton_iterations

    def _engine(self, executor: Executor, lossless: bool = False) -> Factory:
        table = self._table
        ginkgo = Ginkgo.factory(executor)
        options = {
            "primal": Adaptive(table.threshold) if table.primal == "adaptive" else Averages(table.primal),
            "scaling": _SCALINGS[self._scaling](),
            "local_solver": ginkgo if table.local_solver == "ginkgo" else table.local_solver,
            "coarse_solver": ginkgo if table.coarse_solver == "ginkgo" else None,
            "share_identical": table.share_identical and not lossless,
        }
        if table.method != "fetidp":
            return Bddc.factory(executor, levels=table.levels, narrow=table.narrow and not lossless, **options)
        if table.levels not in (None, 2):
            raise InputError("FETI-DP solves its coarse problem exactly, so solver.levels must be 2")
        return FetiDp.factory(executor, **options)

    def generate(self, matrix: SubdomainMatrix, guess: Guess | None = None, lossless: bool = False) -> KrylovSolver:
        """For the main system. With `lossless`, the engine neither narrows nor shares its blocks."""
        if self.diagonal_only:
            solver = self.jacobi(matrix, matrix.diagonal(), guess)
        else:
            krylov = self._krylov(matrix.symmetric)
            preconditioner = self._engine(matrix.executor, lossless) if lossless else self._preconditioner
            solver = krylov(matrix, preconditioner, self.criteria(), guess or self._table.guess)
            return_free_memory()
        solver.add_logger(self.log)
        return solver

    def jacobi(self, matrix: LinOp, diagonal: np.ndarray, guess: Guess | None = None) -> KrylovSolver:
        """CG with the matrix's diagonal (size,) as its preconditioner. It does not count in `log`."""
        preconditioner = Diagonal(matrix.space, 1 / diagonal)
        return Cg(matrix, preconditioner, self.criteria(), guess or self._table.guess)

    def newton(self, problem: NonlinearProblem, symmetric: bool) -> Newton:
        """For a main system that is nonlinear."""
        table = self._table
        return Newton(
            problem,
            self._krylov(symmetric),
            self._preconditioner,
            self.log,
            exact=table.newton == "exact",
            rtol=table.newton_rtol,
            linear_rtol=table.rtol,
            limit=table.max_newton_iterations,
            linear_limit=table.max_iterations,
        )

    def _krylov(self, symmetric: bool) -> Callable[..., KrylovSolver]:
        if self._table.krylov == "cg" and not symmetric:
            raise InputError("solver.krylov 'cg' needs a symmetric matrix, and this scheme's is not; take gmres")
        if symmetric and self._table.krylov != "gmres":
            return Cg
        return partial(Gmres, restart=self._table.restart)

    def criteria(self) -> list[stop.Criterion]:
        return [stop.RelativeResidual(self._table.rtol), stop.Iterations(self._table.max_iterations)]

    def describe(self, solver: KrylovSolver) -> dict[str, Any]:
        """What a run says of its solver."""
        table = self._table
        engine = solver.preconditioner
        if isinstance(engine, BlockPreconditioner):
            method = f"{table.method} {table.blocks}"
            engine = engine.blocks[-1]
        else:
            method = table.method if isinstance(engine, Bddc | FetiDp) else "jacobi"

        if isinstance(engine, Bddc | FetiDp):
            chosen_local = "dense" if engine.dense else "sparse"
            local = chosen_local if table.local_solver == "auto" else table.local_solver
            primal = "small coarse space" if isinstance(engine, Bddc) and engine.weakly_coupled else table.primal
            method += f" ({primal}, {self._scaling}, {engine.levels} levels, {local} local solver)"
        return {
            "solver": f"{type(solver).__name__.upper()} with {method}",
            "dofs": solver.space.global_size,
            "subdomains": getattr(engine, "subdomains", 0),
            "coarse_dofs": getattr(engine, "coarse_size", 0),
            "level_dofs": getattr(engine, "level_sizes", [solver.space.global_size]),
        }
