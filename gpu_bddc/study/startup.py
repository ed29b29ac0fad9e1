"""What every command sets up first: ranks, an executor, and BLAS threads that fit beside the other ranks."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..case.schema import Case
from ..case.toml_file import load_case
from ..errors import InputError
from ..linalg import Communicator, Executor, world
from ..linalg.executor import choose_executor
from ..mesh.formats.carp import read_points
from ..physics.device_memory import warn_of_device_memory
from ..physics.model import Model
from ..physics.scheme import Problem, build_problem

log = logging.getLogger("gpu_bddc")

CaseLike = Case | str | Path | Mapping[str, Any]


def loaded(case: CaseLike, comm: Communicator) -> Case:
    """Collective."""
    with comm.together():
        return _with_electrodes_of_file(case if isinstance(case, Case) else load_case(case))


def _with_electrodes_of_file(case: Case) -> Case:
    output = case.output
    if output.electrode_file is None:
        return case
    points = read_points(output.electrode_file) * (case.mesh.unit or 1.0)
    if not np.isfinite(points).all():
        raise InputError(f"{output.electrode_file} has coordinates that are not finite")
    electrodes = output.electrodes | {f"pts{number}": point for number, point in enumerate(points.tolist())}
    return case.model_copy(update={"output": output.model_copy(update={"electrodes": electrodes})})


@contextmanager
def opened(
    case: CaseLike, executor: str | Executor, threads: int | None, comm: Communicator | None
) -> Iterator[Problem[Model]]:
    """The case's model and scheme, for as long as they are in use. Collective."""
    comm = comm or world()
    case = loaded(case, comm)
    if isinstance(executor, str):
        executor = choose_executor(executor, comm, threads, case.solver.gpu_aware_mpi)
    ranks = "1 rank" if comm.size == 1 else f"{comm.size} ranks"
    log.info("%s on %s, executor %s", case.model, ranks, executor)
    with threadpool_limits(1):  # the dense blocks are too small to gain from threads
        problem = build_problem(case, executor, comm)
        warn_of_device_memory(problem.model)
        yield problem
