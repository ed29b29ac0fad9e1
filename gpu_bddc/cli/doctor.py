"""What is installed, whether the CUDA kernels compile, and whether they are right on this GPU."""

import re
import time
from functools import partial
from importlib.metadata import distributions

import numpy as np

from ..errors import InputError, NumericalError
from ..ionic.files import BUILT_IN
from ..ionic.model import CellModel
from ..ionic.population import TASKS, Population
from ..linalg import Communicator, CudaExecutor, Executor, ReferenceExecutor
from ..linalg.blocks import BlockBuilder
from ..linalg.executor import cuda_obstacle, load_kernels
from .self_test import KERNEL_JOBS, SMALL_CASES, difference, model_job

_PACKAGES = re.compile(r"gpu.bddc|numpy|scipy|numba|mpi4py|mpich|cupy.*|nvidia.cuda.nvrtc.*|h5py|myokit|pyginkgo", re.I)


def examine(comm: Communicator, architecture: str | None) -> None:
    obstacle = cuda_obstacle()
    executor = None if obstacle else CudaExecutor.for_local_rank(comm)
    devices = comm.gather(f"rank {comm.rank}: {executor or f'no GPU: {obstacle}'}")
    with comm.together():
        if comm.is_root:
            versions = sorted({f"{d.name} {d.version}" for d in distributions() if _PACKAGES.fullmatch(d.name)})
            print(", ".join(versions), f"MPI: {_mpi_library()}, {comm.size} rank(s)", *devices, sep="\n")
            if architecture:
                _compile(architecture)
            elif executor:
                _test(executor)


def _mpi_library() -> str:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "no library (the mpich extra brings one)"
    return " ".join(MPI.Get_library_version().splitlines()[0].replace("\0", "").split())


def _compile(architecture: str) -> None:
    if not re.fullmatch(r"sm_\d+[a-z]?", architecture):
        raise InputError(f"--compile takes an architecture such as sm_80 (A100) or sm_90 (H100), not {architecture!r}")
    models = {built_in.stem: CellModel(name) for name, built_in in BUILT_IN.items()}
    cells = {name: Population(ReferenceExecutor(), model, 1, tasks=tuple(TASKS)) for name, model in models.items()}
    programs = {
        f"generated {name} {task}": program for name, cell in cells.items() for task, program in cell.programs.items()
    }
    try:
        for name, registers, spilled in load_kernels("cuda.nvrtc").compile_all(architecture, programs):
            print(f"{name:52}{registers:4} registers {spilled:6} bytes spilled")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"cannot compile for {architecture} (is the cuda12 or cuda13 extra installed?): {error}"
        ) from error


def _test(executor: Executor) -> None:
    jobs = [(name, job, 5003, allowed) for name, (job, allowed) in KERNEL_JOBS.items()]
    jobs += [(name, partial(model_job, name), 5, 1e-6) for name in SMALL_CASES]
    failed = []
    for name, job, size, allowed in jobs:
        found = difference(job(executor, size), job(ReferenceExecutor(), size))
        failed += [] if found <= allowed else [name]
        print(f"{name:20} differs from the reference by {found:.0e}: {'ok' if found <= allowed else 'WRONG'}")
    if failed:
        raise NumericalError(f"the cuda executor gives wrong answers in: {', '.join(failed)}")
    print(
        "bandwidth of symmetric block products in GB/s:",
        ", ".join(f"{t} {_bandwidth(executor, t):.3g}" for t in ("float64", "int16")),
    )


def _bandwidth(executor: Executor, dtype: str) -> float:
    """The batch grows until a product takes long enough to time, or outgrows any cache."""
    for count in (4, 64, 1024, 8192):
        builder, places = (
            BlockBuilder(executor, (160 * count,) * 2, True, dtype),
            np.arange(160 * count).reshape(count, 160),
        )
        for part in np.array_split(places, -(-count // 256)):
            builder.add(executor.array(np.broadcast_to(np.eye(160) + 0.5, (len(part), 160, 160))), part, part)
        product, x, y = builder.build(), executor.zeros(places.size), executor.zeros(places.size)
        product(x, y, 1.0, False)
        executor.kernels.synchronize()
        start = time.perf_counter()
        for _ in range(10):
            product(x, y, 1.0, False)
        executor.kernels.synchronize()
        if (seconds := (time.perf_counter() - start) / 10) > 0.005:
            break
    return product.bytes_read / seconds / 1e9
