"""Executors own memory and kernels. Everything else is written once, against this interface."""

import importlib
import os
from typing import Any

import numpy as np

from ..errors import InputError, one_line
from . import cuda_wheels, cupy_cache
from .backend import Array, Kernels
from .comm import Communicator

_MOST_DEFAULT_THREADS = 8  # beyond this, more ranks use the cores better


def load_kernels(name: str) -> Any:
    return importlib.import_module(f"gpu_bddc.kernels.{name}")


class Executor:
    """Holds the `kernels` of one kind of device, and makes arrays in its memory."""

    name: str

    def __init__(self, **options: Any) -> None:
        self.kernels: Kernels = load_kernels(self.name).Kernels(**options)
        self.xp = self.kernels.xp

    def __str__(self) -> str:
        return self.kernels.description

    def array(self, values: Any, dtype: Any = np.float64) -> Array:
        """A copy of host values in this executor's memory."""
        return self.kernels.to_device(np.asarray(values, dtype))

    def adopt(self, array: np.ndarray) -> Array:
        """For a host array that the caller has done with, or that neither side will change. The host makes no copy."""
        return np.ascontiguousarray(array) if self.kernels.on_host else self.kernels.to_device(array)

    def indices(self, values: Any) -> Array:
        """A copy of host values as an index for `gather` and `scatter`."""
        return self.array(values, np.int32)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, np.float64)

    def to_host(self, array: Array) -> np.ndarray:
        return self.kernels.to_host(array)

    def hand_back(self, array: Array) -> np.ndarray:
        """The reverse of `adopt`."""
        return array if self.kernels.on_host else self.kernels.to_host(array)

    def copy(self, x: Array, y: Array) -> None:
        """y = x, for vectors (n,)."""
        self.kernels.axpby(1.0, x, 0.0, y)


class ReferenceExecutor(Executor):
    """Plain NumPy: slow, and easy to check."""

    name = "reference"


class CpuExecutor(Executor):
    """Compiled vector code on `threads` threads."""

    name = "cpu"

    def __init__(self, threads: int = 1) -> None:
        super().__init__(threads=threads)


class CudaExecutor(Executor):
    """One GPU. With `gpu_aware_mpi`, MPI is handed device memory; otherwise pinned host memory."""

    name = "cuda"

    def __init__(self, device: int = 0, gpu_aware_mpi: bool = False) -> None:
        if obstacle := cuda_obstacle():
            raise InputError(f"the cuda executor cannot start: {obstacle}")
        if cupy_cache.replace_if_unwritable():
            load_kernels("caching").warn_of_unwritable_cache(cupy_cache.VARIABLE)
        super().__init__(device=device, gpu_aware_mpi=gpu_aware_mpi)

    @classmethod
    def for_local_rank(cls, comm: Communicator, gpu_aware_mpi: bool = False) -> "CudaExecutor":
        """The node's devices go to its ranks in turn."""
        return cls(comm.node_rank, gpu_aware_mpi)


def cuda_obstacle() -> str | None:
    """Why no GPU can be used, or None if one can."""
    cupy_cache.replace_if_unwritable()
    cuda_wheels.look_beside_cupy()
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        return f"CuPy does not import ({one_line(error)}); install the cuda12 or cuda13 extra"
    except (OSError, RuntimeError) as error:  # as when a limit on memory leaves no room for CUDA's libraries
        return f"CuPy does not import ({one_line(error)})"
    try:
        return None if cupy.cuda.runtime.getDeviceCount() else "CUDA finds no device"
    except RuntimeError as error:
        return f"CUDA finds no device ({error})"


def choose_executor(name: str, comm: Communicator, threads: int | None = None, gpu_aware_mpi: bool = False) -> Executor:
    """The executor of that name; `auto` is cuda if every rank has a GPU, and else cpu. Collective."""
    if name == "auto":
        name = "cpu" if comm.any(cuda_obstacle()) else "cuda"
    with comm.together():
        if name == "cuda":
            return CudaExecutor.for_local_rank(comm, gpu_aware_mpi)
        if name == "cpu":
            return CpuExecutor(threads or default_threads(comm))
        if name == "reference":
            return ReferenceExecutor()
        raise InputError(f"unknown executor {name!r}; choose auto, cuda, cpu or reference")


def default_threads(comm: Communicator) -> int:
    """This rank's share of the cores."""
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    per_rank = min(allowed, cores // comm.node_size)
    return max(1, min(per_rank, _MOST_DEFAULT_THREADS))
