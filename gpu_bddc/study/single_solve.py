"""One solve of a case's main system, for studies of the solvers."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..domain.array_mesh import Mesh
from ..linalg import Communicator, Executor
from ..linalg.indexing import scramble
from ..linalg.linop import Projector
from ..physics.model import Model
from ..results.system import export_system
from ..substructure import SubdomainMatrix
from .startup import CaseLike, opened


def solve(
    case: CaseLike,
    *,
    export: str | Path | None = None,
    seed: int = 0,
    repeats: int = 1,
    executor: str | Executor = "auto",
    threads: int | None = None,
    comm: Communicator | None = None,
    mesh: Mesh | None = None,
) -> dict[str, Any]:
    """Solve from a zero guess for a random right-hand side that is free of the null space. Every rank calls this."""
    with opened(case, executor, threads, comm, mesh, is_for_a_run=False) as problem:
        model = problem.model
        matrix = problem.main_matrix()
        space = matrix.space
        b = random_right_hand_side(matrix, seed)
        x = space.zeros()

        solver, setup_seconds = _timed(model, lambda: model.solvers.generate(matrix, guess="zero"))
        solver.apply(b, x)  # loads or compiles the kernels
        solve_seconds = min(_timed(model, lambda: solver.apply(b, x))[1] for _ in range(repeats))

        # r = b - A x
        residual = space.zeros()
        matrix.apply(x, residual)
        model.executor.kernels.axpby(1.0, b, -1.0, residual)

        if export is not None:
            vectors = {"rhs": model.executor.to_host(b), "solution": model.executor.to_host(x)}
            export_system(Path(export), matrix, vectors)
        return {
            "executor": model.executor.name,
            "ranks": model.comm.size,
            **model.solvers.describe(solver),
            "iterations": model.solvers.log.last.iterations,
            "condition": model.solvers.log.last.condition,
            "residual": space.norm(residual) / space.norm(b),
            "setup_seconds": setup_seconds,
            "solve_seconds": solve_seconds,
        }


def random_right_hand_side(matrix: SubdomainMatrix, seed: int) -> Any:
    """Uniform in (-1, 1), and the same on any number of ranks."""
    lots = scramble(scramble(matrix.space.ids) + np.uint64(seed))
    b = matrix.executor.array(lots / 2.0**63 - 1)
    Projector(matrix.space, matrix.nullspace, matrix.nullspace).project(b)
    return b


def _timed(model: Model, work: Callable[[], Any]) -> tuple[Any, float]:
    """The work's result, and the slowest rank's time, less what went into compiling."""
    from numba.core import event

    compiling: list[float] = []
    model.executor.kernels.synchronize()
    model.comm.barrier()
    with event.install_timer("numba:compiler_lock", compiling.append):
        start = time.perf_counter()
        result = work()
        model.executor.kernels.synchronize()
        seconds = time.perf_counter() - start
    return result, model.comm.max(seconds - sum(compiling))
