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
from ..ionic.program import Program
from ..linalg import Communicator, CudaExecutor, Executor, ReferenceExecutor
from ..linalg.blocks import BlockBuilder, BlockProduct
from ..linalg.executor import cuda_obstacle, load_kernels
from .self_test import KERNEL_JOBS, SMALL_CASES, difference, model_job

_PACKAGES = re.compile(r"gpu.bddc|numpy|scipy|numba|mpi4py|mpich|cupy.*|nvidia.cuda.nvrtc.*|h5py|myokit|pyginkgo", re.I)

_KERNEL_SIZE = 5003  # a prime, and more than one thread block of a reduction takes
_MODEL_STEPS = 5
_MODEL_TOLERANCE = 1e-6  # well above that of the small cases' solves

_BLOCK_SIZE = 160  # rows, as in a typical subdomain
_BLOCK_COUNTS = (4, 64, 1024, 8192)  # the last outgrows any cache
_BLOCKS_AT_ONCE = 256
_REPEATS = 10
_LONG_ENOUGH = 0.005  # seconds for a product, beside which its launch is nothing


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
    programs: dict[str, Program] = {}
    for stem, model in models.items():
        cell = Population(ReferenceExecutor(), model, 1, tasks=tuple(TASKS))
        programs |= {f"generated {stem} {task}": program for task, program in cell.programs.items()}
        programs[f"generated {stem} tiles"] = cell.tile_program()
    try:
        for name, registers, spilled in load_kernels("cuda.nvrtc").compile_all(architecture, programs):
            print(f"{name:52}{registers:4} registers {spilled:6} bytes spilled")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"cannot compile for {architecture} (is the cuda12 or cuda13 extra installed?): {error}"
        ) from error


def _test(executor: Executor) -> None:
    jobs = [(name, job, _KERNEL_SIZE, allowed) for name, (job, allowed) in KERNEL_JOBS.items()]
    jobs += [(name, partial(model_job, name), _MODEL_STEPS, _MODEL_TOLERANCE) for name in SMALL_CASES]
    failed = []
    for name, job, size, allowed in jobs:
        found = difference(job(executor, size), job(ReferenceExecutor(), size))
        is_right = found <= allowed
        if not is_right:
            failed.append(name)
        print(f"{name:20} differs from the reference by {found:.0e}: {'ok' if is_right else 'WRONG'}")
    if failed:
        raise NumericalError(f"the cuda executor gives wrong answers in: {', '.join(failed)}")
    bandwidths = (f"{dtype} {_bandwidth(executor, dtype):.3g}" for dtype in ("float64", "int16"))
    print("bandwidth of symmetric block products in GB/s:", ", ".join(bandwidths))


def _bandwidth(executor: Executor, dtype: str) -> float:
    """The batch grows until a product takes long enough to time."""
    for count in _BLOCK_COUNTS:
        product = _block_diagonal(executor, count, dtype)
        x = executor.zeros(count * _BLOCK_SIZE)
        y = executor.zeros(count * _BLOCK_SIZE)
        product(x, y, 1.0, False)
        executor.kernels.synchronize()

        start = time.perf_counter()
        for _ in range(_REPEATS):
            product(x, y, 1.0, False)
        executor.kernels.synchronize()
        seconds = (time.perf_counter() - start) / _REPEATS
        if seconds > _LONG_ENOUGH:
            break
    return product.bytes_read / seconds / 1e9


def _block_diagonal(executor: Executor, count: int, dtype: str) -> BlockProduct:
    size = count * _BLOCK_SIZE
    block = np.eye(_BLOCK_SIZE) + 0.5
    indices = np.arange(size).reshape(count, _BLOCK_SIZE)
    builder = BlockBuilder(executor, (size, size), True, dtype)
    for start in range(0, count, _BLOCKS_AT_ONCE):
        part = indices[start : start + _BLOCKS_AT_ONCE]
        builder.add(executor.array(np.broadcast_to(block, (len(part), *block.shape))), part, part)
    return builder.build()
