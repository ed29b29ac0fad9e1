"""The `solver` table as factories."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..case.schema import Solver
from ..errors import InputError
from ..linalg import Cg, ConvergenceLogger, Executor, Factory, Ginkgo, Gmres, LinOp, stop
from ..linalg.krylov import KrylovSolver
from ..precond import Amg, BlockJacobi, BlockPreconditioner, Schwarz
from ..substructure import Adaptive, Averages, Bddc, Deluxe, FetiDp, Rho, Stiffness, SubdomainMatrix


class Solvers:
    """Makes the solvers of a model's main system, all with one `log`.

    `nested` gives the interpolations between nested grids for some unknowns, on the root.
    """

    def __init__(
        self,
        table: Solver,
        executor: Executor,
        explicit_schur: bool = False,
        nested: Callable[[np.ndarray], list] | None = None,
    ) -> None:
        self.table, self.log = table, ConvergenceLogger()
        self.guess: Any = {"previous": "given"}.get(table.guess, table.guess)
        ginkgo, adaptive = Ginkgo.factory(executor), table.primal == "adaptive"
        self._scaling = "deluxe" if adaptive else table.scaling
        options = {
            "primal": Adaptive(table.threshold) if adaptive else Averages(table.primal),
            "scaling": {"stiffness": Stiffness, "deluxe": Deluxe, "rho": Rho}[self._scaling](),
            "local_solver": ginkgo if table.local_solver == "ginkgo" else table.local_solver,
            "coarse_solver": ginkgo if table.coarse_solver == "ginkgo" else None,
            "share_identical": table.share_identical,
            "explicit_schur": explicit_schur,
        }
        self.preconditioner = Bddc.factory(executor, levels=table.levels, narrow=table.narrow, **options)
        if table.method == "fetidp":
            if (table.levels or 2) > 2:
                raise InputError("FETI-DP solves its coarse problem exactly, so solver.levels must be 2")
            self.preconditioner = FetiDp.factory(executor, **options)
        elif table.method != "bddc":
            blocks: dict[str, Factory] = {
                "bddc": self.preconditioner,
                "jacobi": BlockJacobi.factory(executor),
                "amg": Amg.factory(executor),
                "schwarz": Schwarz.factory(executor, nested=nested),
            }
            factorized = table.method == "block-factorized"
            self.preconditioner = BlockPreconditioner.factory(
                executor, blocks=blocks[table.blocks], factorized=factorized
            )

    def krylov(self, symmetric: bool) -> Callable[..., KrylovSolver]:
        if self.table.krylov == "cg" and not symmetric:
            raise InputError("solver.krylov 'cg' needs a symmetric matrix, and this scheme's is not; take gmres")
        return Cg if symmetric and self.table.krylov != "gmres" else partial(Gmres, restart=self.table.restart)

    def criteria(self, floor: float = 0.0) -> list[stop.Criterion]:
        table = self.table
        return [stop.RelativeResidual(table.rtol), stop.AbsoluteResidual(floor), stop.Iterations(table.max_iterations)]

    def generate(self, matrix: SubdomainMatrix, floor: float = 0.0) -> KrylovSolver:
        """A residual below `floor` counts as zero."""
        solver = self.krylov(matrix.symmetric)(matrix, self.preconditioner, self.criteria(floor), self.guess)
        solver.add_logger(self.log)
        return solver

    def describe(self, solver: KrylovSolver) -> dict[str, Any]:
        table, name = self.table, type(solver).__name__.upper()
        engine: LinOp | Any = solver.preconditioner
        if isinstance(engine, BlockPreconditioner):
            name, engine = f"{name} with {table.method} {table.blocks}", engine.blocks[-1]
        else:
            name += f" with {table.method if isinstance(engine, Bddc | FetiDp) else 'jacobi'}"
        if isinstance(engine, Bddc | FetiDp):
            local = table.local_solver if table.local_solver != "auto" else "dense" if engine.dense else "sparse"
            name += f" ({table.primal}, {self._scaling}, {engine.levels} levels, {local} local solver)"
        sizes = {"subdomains": getattr(engine, "subdomains", 0), "coarse_dofs": getattr(engine, "coarse_size", 0)}
        return {"solver": name, "dofs": solver.space.global_size, **sizes}
