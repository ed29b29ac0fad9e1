"""What a run asks of a GPU, counted on the simulated device. That needs PYTHONPATH=tests/cuda_host."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from simulated_gpu import launches, memory, streams

from gpu_bddc import Case, load_results
from gpu_bddc.linalg import ConvergenceLogger, world
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Diagonal
from gpu_bddc.simulation.simulation import Simulation
from gpu_bddc.study.run_folder import RunFolder
from gpu_bddc.study.startup import device_load, opened

from .common import Row


@contextmanager
def _solves_counted() -> Iterator[dict[str, Counter[str]]]:
    """Gives the counts within solves: those with the `engine`, and those with `jacobi`."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    loggers: dict[KrylovSolver, ConvergenceLogger] = {}
    apply = KrylovSolver.apply

    def counted_apply(solver: KrylovSolver, b: Array, x: Array, *criteria: object) -> None:
        if solver not in loggers:
            loggers[solver] = ConvergenceLogger()
            solver.add_logger(loggers[solver])
        before = streams.counts.copy()
        apply(solver, b, x, *criteria)
        total = totals["jacobi" if isinstance(solver.preconditioner, Diagonal) else "engine"]
        total.update(streams.counts - before, solves=1, iterations=loggers[solver].last.iterations)

    with patch.object(KrylovSolver, "apply", counted_apply):
        yield totals


def counted_run(case: Case, with_traffic: bool = False) -> Row:
    """The largest of the ranks' counts, in the `run` and in its solves. The graphs' capture counts, but not the set-up.

    `with_traffic` lists each launch's bytes and operations, as `ran`. It is slower.
    """
    comm = world()
    memory.used["peak"] = memory.used["arrays"]
    with tempfile.TemporaryDirectory() as own_folder, opened(case, "cuda", 1, comm) as problem:
        model = problem.model
        folder = Path(comm.broadcast(own_folder))
        simulation = Simulation(problem)
        output = RunFolder(simulation, folder)
        model.executor.kernels.synchronize()
        streams.counts.clear()
        with _solves_counted() as solves, launches.metered(with_traffic) as ran:
            simulation.advance()
            counts = {"run": streams.counts.copy(), **solves}
            model.executor.kernels.synchronize()
        output.finish(0.0, 0.0)
        summary = comm.broadcast(load_results(folder).summary if comm.is_root else None)

    return {name: comm.combine(each, Counter.__or__) for name, each in sorted(counts.items())} | {
        "nodes": model.domain.node_count,
        "ticks": round(case.time.end / case.time.step),
        "levels": len(summary["level_dofs"]),
        "peak": memory.used["peak"],
        "estimate": device_load(model).needed,
        "ran": ran,
    }
