"""Whether a run fits into its GPUs, known before the solver's set-up."""

import logging
import socket
from collections import Counter
from typing import NamedTuple

from ..errors import InputError
from ..linalg import Communicator, Executor
from ..physics.model import Model

log = logging.getLogger("gpu_bddc")

# Fitted to peaks on the simulated device, with `python -m bench.a100 memory`.
_LEAST_SHARE = 0.3  # of the model's bytes for a node, which a device holds in any case
_BATCHES_AT_ONCE = 8  # of dense blocks, during the engine's set-up
_MOST_BATCH_BYTES_PER_NODE = 30_000  # a small mesh does not fill them

_REMEDY = "use more GPUs, a coarser mesh or --executor cpu"


class DeviceMemory(NamedTuple):
    """Bytes of one GPU, for all the ranks that use it."""

    name: str
    estimate: float
    least: float
    free: int


def device_name(executor: Executor) -> str | None:
    """The same for all ranks that share a GPU, whichever number each has for it."""
    device = executor.kernels.device()
    return device and f"{device[0]} on {socket.gethostname()}"


def _sum_on_device(comm: Communicator, name: str | None, value: float) -> float:
    return comm.combine(Counter({name: value}), Counter.__add__)[name]


def fullest_device(model: Model) -> DeviceMemory | None:
    """None if no rank has a GPU. Collective."""
    comm = model.comm
    kernels = model.executor.kernels
    name = device_name(model.executor)
    if not comm.any(name):
        return None

    nodes = len(model.domain.mesh.ids)
    held = nodes * model.bytes_per_node
    batches = min(_BATCHES_AT_ONCE * 8 * kernels.batch_entries, _MOST_BATCH_BYTES_PER_NODE * nodes)
    estimate = _sum_on_device(comm, name, held + (0 if model.solvers.diagonal_only else batches))
    least = _sum_on_device(comm, name, _LEAST_SHARE * held)

    device = kernels.device()
    own = [DeviceMemory(name, estimate, least, device[1])] if name and device else []
    (fullest,) = comm.combine(own, lambda first, second: sorted(first + second, key=_shortage)[-1:])
    return fullest


def _shortage(memory: DeviceMemory) -> tuple[bool, float]:
    return memory.least > memory.free, memory.estimate / max(memory.free, 1)


def require_device_memory(model: Model) -> None:
    """Refuses what cannot fit, and warns of what may not. Collective."""
    memory = fullest_device(model)
    if memory is None or memory.estimate <= memory.free:
        return
    need = f"this case needs up to {memory.estimate / 1e9:.3g} GB of the GPU {memory.name}"
    message = f"{need}, which has {memory.free / 1e9:.3g} GB free"
    if memory.least > memory.free:
        raise InputError(f"{message}: {_REMEDY}")
    log.warning("%s. If it runs out of memory, %s", message, _REMEDY)
