"""What is installed, whether the CUDA kernels compile, and whether they are right on each rank's GPU."""

import logging
import re
import time
from collections import Counter
from functools import partial
from importlib.metadata import distributions
from itertools import chain

import numpy as np

from ..domain.device_memory import device_name
from ..errors import InputError, NumericalError
from ..ionic.cell_code import TASKS
from ..ionic.files import BUILT_IN
from ..ionic.model import CellModel
from ..ionic.population import Population
from ..ionic.program import Program
from ..linalg import Communicator, CudaExecutor, Executor, ReferenceExecutor
from ..linalg.blocks import BlockBuilder, BlockProduct
from ..linalg.executor import cuda_obstacle, load_kernels
from ..linalg.halo import Exchange
from .self_test import KERNEL_JOBS, SMALL_CASES, difference, model_job

log = logging.getLogger("gpu_bddc")

_PACKAGES = re.compile(
    r"gpu.bddc|numpy|scipy|numba|mpi4py|mpich|cupy.*|nvidia.(cuda|cublas).*|h5py|myokit|pyginkgo", re.I
)

_KERNEL_SIZE = 5003  # a prime, and more than one thread block of a reduction takes
_MODEL_STEPS = 5
_MODEL_TOLERANCE = 1e-6  # well above that of the small cases' solves
_MESSAGE_SIZES = (3, 200_000)  # MPI sends short and long ones in different ways

_BLOCK_SIZE = 160  # rows, as in a typical subdomain
_BLOCK_COUNTS = (4, 64, 1024, 8192)  # the last outgrows any cache
_BLOCKS_AT_ONCE = 256
_REPEATS = 10
_LONG_ENOUGH = 0.005  # seconds for a product, beside which its launch is nothing


def examine(comm: Communicator, architecture: str | None, require_gpu: bool, gpu_aware_mpi: bool) -> None:
    obstacle = cuda_obstacle()
    with comm.together():
        executor = None if obstacle else CudaExecutor.for_local_rank(comm)
    name = executor and device_name(executor)
    devices = comm.gather(f"rank {comm.rank}: " + (f"{executor}, {name}" if executor else f"no GPU: {obstacle}"))
    names = comm.gather(name)
    if comm.is_root:
        versions = sorted({f"{d.name} {d.version}" for d in distributions() if _PACKAGES.fullmatch(d.name)})
        print(", ".join(versions), f"MPI: {_mpi_library()}, {comm.size} rank(s)", *devices, sep="\n", flush=True)
        _warn_of_sharing(names)

    with comm.together():
        if obstacle and (require_gpu or gpu_aware_mpi):
            raise InputError(f"rank {comm.rank} has no GPU: {obstacle}")
        if gpu_aware_mpi and comm.size == 1:
            raise InputError("--gpu-aware-mpi needs messages to try: start two or more ranks with mpiexec or srun")
        if architecture and comm.is_root:
            _compile(architecture)
    if architecture:
        return

    _test_devices(comm, executor)
    if comm.size > 1 and not comm.any(obstacle):
        _test_messages(comm, gpu_aware=False)
    if gpu_aware_mpi:
        _test_messages(comm, gpu_aware=True)


def _warn_of_sharing(names: list[str | None]) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            ranks = ", ".join(str(rank) for rank, each in enumerate(names) if each == name)
            log.warning(
                "ranks %s share the GPU %s, and will take turns on it: start one rank for each GPU", ranks, name
            )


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
        programs[f"generated {stem} tiles"] = cell.code.tile_program()
        if cell.code.fits_tables:
            programs[f"generated {stem} mixed tiles"] = cell.code.tile_program(is_mixed=True)
    try:
        nvrtc = load_kernels("cuda.nvrtc")
        reports = nvrtc.compile_files(architecture), nvrtc.compile_programs(architecture, programs)
        for name, registers, spilled in chain(*reports):
            print(f"{name:52}{registers:4} registers {spilled:6} bytes spilled")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"cannot compile for {architecture} (is the cuda12 or cuda13 extra installed?): {error}"
        ) from error


def _differences(executor: Executor) -> dict[str, tuple[float, float]]:
    """Each job's difference from the reference, and the one allowed."""
    jobs = [(name, job, _KERNEL_SIZE, allowed) for name, (job, allowed) in KERNEL_JOBS.items()]
    jobs += [(name, partial(model_job, name), _MODEL_STEPS, _MODEL_TOLERANCE) for name in SMALL_CASES]
    return {
        name: (difference(job(executor, size), job(ReferenceExecutor(), size)), allowed)
        for name, job, size, allowed in jobs
    }


def _test_devices(comm: Communicator, executor: Executor | None) -> None:
    """Each rank tests its own. Collective."""
    with comm.together():
        own = _differences(executor) if executor else {}
    of_ranks = comm.allgather(own)
    wrong = []
    for name in max(of_ranks, key=len):
        found = {rank: each[name] for rank, each in enumerate(of_ranks) if each}
        ranks = ", ".join(str(rank) for rank, (value, allowed) in found.items() if not value <= allowed)
        largest = np.max([value for value, _ in found.values()])
        wrong += [f"{name} (rank {ranks})"] * bool(ranks)
        _say(comm, f"{name:22} differs from the reference by {largest:.0e}: {'WRONG' if ranks else 'ok'}")
    if wrong:
        raise NumericalError(f"the cuda executor gives wrong answers in: {', '.join(wrong)}")

    rates = [f"{dtype} {_bandwidth(executor, dtype):.3g}" for dtype in ("float64", "int16")] if executor else []
    for rank, of_rank in enumerate(comm.allgather(rates)):
        if of_rank:
            _say(comm, f"rank {rank}: bandwidth of symmetric block products in GB/s: {', '.join(of_rank)}")


def _test_messages(comm: Communicator, gpu_aware: bool) -> None:
    """Each rank sends to the next, as a halo does. Collective."""
    route = "messages " + ("from device memory" if gpu_aware else "through pinned host memory")
    if gpu_aware:
        _say(comm, f"trying {route}: if the ranks crash now, this MPI is not GPU-aware")
    executor = CudaExecutor.for_local_rank(comm, gpu_aware)
    before = (comm.rank - 1) % comm.size
    after = (comm.rank + 1) % comm.size

    for size in _MESSAGE_SIZES:
        exchange = Exchange(executor, comm, {after: size}, {before: size})
        for repeat in range(2):
            values = np.arange(size) + repeat
            executor.copy(executor.array(values + comm.rank / comm.size), exchange.sent)
            exchange.start()
            exchange.finish()
            if comm.any((executor.to_host(exchange.received) != values + before / comm.size).any()):
                raise NumericalError(f"{route} arrive with wrong values")
    _say(comm, f"{route}: ok")


def _say(comm: Communicator, line: str) -> None:
    if comm.is_root:
        print(line, flush=True)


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
