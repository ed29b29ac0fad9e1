"""Whether a run fits into its GPUs. All functions but `device_name` are collective."""

import logging
import socket
from collections import Counter
from typing import NamedTuple

from ..errors import InputError
from ..linalg import Communicator, Executor
from .model import Model

log = logging.getLogger("gpu_bddc")

# Fitted to peaks on the simulated device, with `python -m bench.a100 memory`.
_LEAST_SHARE = 0.3  # of a model's bytes for a node, which a device holds in any case
_BATCHES_AT_ONCE = 8  # of dense blocks, during the engine's set-up
_MOST_BATCH_BYTES_PER_NODE = 30_000  # a small mesh does not fill them

_REMEDY = "use more GPUs, a coarser mesh or --executor cpu"


class Load(NamedTuple):
    """Bytes of one GPU, for all the ranks that use it."""

    device: str
    needed: float
    free: int

    def __str__(self) -> str:
        return f"{self.needed / 1e9:.3g} GB of the GPU {self.device}, which has {self.free / 1e9:.3g} GB free"


def device_name(executor: Executor) -> str | None:
    """The same for all ranks that share a GPU, whichever number each has for it."""
    device = executor.kernels.device()
    return device and f"{device[0]} on {socket.gethostname()}"


def _fullest(executor: Executor, comm: Communicator, own_need: float) -> Load:
    """Some rank must have a GPU."""
    name = device_name(executor)
    needs = comm.combine(Counter({name: own_need}), Counter.__add__)
    device = executor.kernels.device()
    loads = [Load(name, needs[name], device[1])] if name and device else []
    (fullest,) = comm.combine(loads, lambda first, second: sorted(first + second, key=_share_needed)[-1:])
    return fullest


def _share_needed(load: Load) -> float:
    return load.needed / max(load.free, 1)


def require_device_memory(executor: Executor, comm: Communicator, nodes: float, bytes_per_node: float) -> None:
    """Refuses a mesh that cannot fit, before it is built."""
    if comm.any(not executor.kernels.on_host):
        least = _fullest(executor, comm, _LEAST_SHARE * bytes_per_node * nodes / comm.size)
        if least.needed > least.free:
            raise InputError(f"a mesh of {nodes:.3g} nodes needs at least {least}: {_REMEDY}")


def peak_load(model: Model) -> Load | None:
    """An estimate that errs on the high side, for the fullest GPU. None if no rank has one."""
    kernels = model.executor.kernels
    if not model.comm.any(not kernels.on_host):
        return None
    nodes = len(model.domain.mesh.ids)
    batches = min(_BATCHES_AT_ONCE * 8 * kernels.batch_entries, _MOST_BATCH_BYTES_PER_NODE * nodes)
    own_need = nodes * model.bytes_per_node + (0 if model.solvers.diagonal_only else batches)
    return _fullest(model.executor, model.comm, own_need)


def warn_of_device_memory(model: Model) -> None:
    if (load := peak_load(model)) and load.needed > load.free:
        log.warning("this case needs up to %s. If it runs out of memory, %s", load, _REMEDY)
