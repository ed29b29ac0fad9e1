"""Whether a run fits into its GPUs. All functions but `device_name` are collective."""

import socket
from collections import Counter
from typing import NamedTuple

from ..errors import InputError
from ..linalg import Communicator, Executor

# Fitted to peaks on the simulated device, with `python -m bench.a100 memory`.
_LEAST_FRACTION = 0.3  # of a model's bytes for a node, which a device holds in any case
_BATCHES_AT_ONCE = 8  # of dense blocks, during the engine's set-up
_MOST_BATCH_BYTES_PER_NODE = 30_000  # a small mesh does not fill them

REMEDY = "use more GPUs, a coarser mesh or --executor cpu"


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
    (fullest,) = comm.combine(loads, lambda first, second: sorted(first + second, key=_fraction_needed)[-1:])
    return fullest


def _fraction_needed(load: Load) -> float:
    return load.needed / max(load.free, 1)


def require_device_memory(executor: Executor, comm: Communicator, nodes: float, bytes_per_node: float) -> None:
    """Refuses a mesh that cannot fit, before it is built."""
    if comm.any(not executor.kernels.on_host):
        least = _fullest(executor, comm, _LEAST_FRACTION * bytes_per_node * nodes / comm.size)
        if least.needed > least.free:
            raise InputError(f"a mesh of {nodes:.3g} nodes needs at least {least}: {REMEDY}")


def peak_load(executor: Executor, comm: Communicator, nodes: int, bytes_per_node: float, has_engine: bool) -> Load:
    """An estimate that errs on the high side, for the fullest GPU, from this rank's nodes."""
    kernels = executor.kernels
    batches = min(_BATCHES_AT_ONCE * 8 * kernels.batch_entries, _MOST_BATCH_BYTES_PER_NODE * nodes)
    return _fullest(executor, comm, nodes * bytes_per_node + batches * has_engine)
