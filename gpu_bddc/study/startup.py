"""What every command sets up first: ranks, an executor, and BLAS threads that fit beside the other ranks."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..case.idle_keys import warning_of_idle_keys
from ..case.schema import Case
from ..case.toml_file import load_case
from ..domain.array_mesh import Mesh, with_mesh
from ..domain.device_memory import REMEDY, Load, peak_load
from ..errors import InputError
from ..linalg import Communicator, Executor, world
from ..linalg.executor import choose_executor
from ..mesh.formats.carp import read_points
from ..physics.family import Family
from ..physics.model import Model
from ..physics.scheme import Problem, build_problem, scheme_of

log = logging.getLogger("gpu_bddc")

CaseLike = Case | str | Path | Mapping[str, Any]


def require_a_case(case: Any) -> None:
    if not isinstance(case, Case | str | PathLike | Mapping):
        raise InputError(f"a case is a path, a dict of tables or what load_case gives, not {case!r:.60}")


def loaded(case: CaseLike, comm: Communicator, mesh: Mesh | None = None) -> Case:
    """Collective."""
    if not isinstance(comm, Communicator):
        raise InputError("`comm` must be a gpu_bddc.linalg.Communicator; Communicator(comm) wraps one of mpi4py's")
    with comm.together():
        require_a_case(case)
        if not isinstance(mesh, Mesh | None):
            raise InputError(f"`mesh` must be a gpu_bddc.Mesh, not {mesh!r:.60}")
        case = case if isinstance(case, Case) else load_case(case)
    case = with_mesh(case, mesh, comm)
    with comm.together():
        return _with_electrodes_of_file(case)


def _with_electrodes_of_file(case: Case) -> Case:
    output = case.output
    if output.electrode_file is None:
        return case
    points = read_points(output.electrode_file) * (case.mesh.unit or 1.0)
    if not np.isfinite(points).all():
        raise InputError(f"{output.electrode_file} has coordinates that are not finite")
    electrodes = output.electrodes | {f"pts{number}": point for number, point in enumerate(points.tolist())}
    return case.model_copy(update={"output": output.model_copy(update={"electrodes": electrodes})})


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes milliseconds. NumPy's and SciPy's are loaded by now."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """The dense blocks are too small to gain from threads."""
    return _thread_pools().limit(limits=1)


def executor_for(
    case: Case, executor: str | Executor, threads: int | None, comm: Communicator, is_for_a_run: bool = True
) -> Executor:
    """Says what will run, and which keys it will not read. Collective."""
    if isinstance(executor, str):
        executor = choose_executor(executor, comm, threads, case.solver.gpu_aware_mpi)
    ranks = "1 rank" if comm.size == 1 else f"{comm.size} ranks"
    scheme = f", scheme {name}" if (name := scheme_of(case)) else ""
    log.info("%s on %s, executor %s%s", case.model, ranks, executor, scheme)
    if is_for_a_run and comm.is_root and (warning := warning_of_idle_keys(case)):
        log.warning("%s", warning)
    return executor


def problem_of(
    case: Case,
    executor: str | Executor,
    threads: int | None,
    comm: Communicator,
    is_for_a_run: bool = True,
    family: Family | None = None,
) -> Problem[Model]:
    """The model and the scheme of a case that is `loaded`. A single solve reads other keys than a run. Collective."""
    executor = executor_for(case, executor, threads, comm, is_for_a_run)
    problem = build_problem(case, executor, comm, family)
    if (load := device_load(problem.model)) and load.needed > load.free:
        log.warning("this case needs up to %s. If it runs out of memory, %s", load, REMEDY)
    return problem


def device_load(model: Model) -> Load | None:
    """The peak of a run on the fullest GPU, if any rank has one. Collective."""
    if not model.comm.any(not model.executor.kernels.on_host):
        return None
    nodes = len(model.domain.mesh.ids)
    return peak_load(model.executor, model.comm, nodes, model.bytes_per_node, not model.solvers.diagonal_only)


@contextmanager
def opened(
    case: CaseLike,
    executor: str | Executor,
    threads: int | None,
    comm: Communicator | None,
    mesh: Mesh | None = None,
    is_for_a_run: bool = True,
) -> Iterator[Problem[Model]]:
    """The case's model and scheme, for as long as they are in use. Collective."""
    comm = comm or world()
    case = loaded(case, comm, mesh)
    with one_blas_thread():
        yield problem_of(case, executor, threads, comm, is_for_a_run)
