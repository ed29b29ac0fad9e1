"""One solve of a case's main system, for studies of the solvers."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg import Communicator, Executor
from ..linalg.indexing import scramble
from ..linalg.linop import Projector
from ..physics.model import Model
from ..results.storage import replacing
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
) -> dict[str, Any]:
    """Solve from a zero guess for a random right-hand side that is free of the null space. Every rank calls this."""
    with opened(case, executor, threads, comm) as model:
        matrix, model.solvers.guess = model.main_matrix(model.case.time.step), "zero"
        space, kernels = matrix.space, model.executor.kernels
        b, x, residual = random_right_hand_side(matrix, seed), space.zeros(), space.zeros()
        solver, setup_seconds = _timed(model, lambda: model.main_solver(matrix))
        solver.apply(b, x)  # loads or compiles the kernels
        solve_seconds = min(_timed(model, lambda: solver.apply(b, x))[1] for _ in range(repeats))
        matrix.apply(x, residual)
        kernels.axpby(1.0, b, -1.0, residual)
        if export is not None:
            export_system(
                Path(export), matrix, {"rhs": model.executor.to_host(b), "solution": model.executor.to_host(x)}
            )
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
    b = matrix.executor.array(scramble(scramble(matrix.space.ids) + np.uint64(seed)) / 2.0**63 - 1)
    Projector(matrix.space, matrix.nullspace, matrix.nullspace).project(b)
    return b


def _timed(model: Model, work: Any) -> tuple[Any, float]:
    """The slowest rank's time, less what went into compiling."""
    from numba.core import event

    compiling: list[float] = []
    model.comm.barrier()
    with event.install_timer("numba:compiler_lock", compiling.append):
        start, result = time.perf_counter(), work()
        model.executor.kernels.synchronize()
        seconds = time.perf_counter() - start
    return result, model.comm.max(seconds - sum(compiling))


def export_system(folder: Path, matrix: SubdomainMatrix, vectors: dict[str, np.ndarray]) -> None:
    space, whole = matrix.space, matrix.collect().sorted_indices()
    arrays = {name: space.collect(values) for name, values in {"nullspace": matrix.nullspace, **vectors}.items()}
    arrays["nullspace"] = arrays["nullspace"][0] if len(matrix.nullspace) == 1 else arrays["nullspace"]
    with space.comm.together():
        if space.comm.is_root:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot write into {folder}: {error.strerror}") from error
            with replacing(folder / "matrix.npz") as partial, partial.open("wb") as file:
                sp.save_npz(file, sp.csr_matrix(whole), compressed=False)
            for name, values in arrays.items():
                with replacing(folder / f"{name}.npy") as partial, partial.open("wb") as file:
                    np.save(file, values)
