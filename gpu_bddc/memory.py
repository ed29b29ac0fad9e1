"""How much memory there is, so that what cannot fit is refused before it is tried."""

import contextlib
import ctypes
import resource
import sys
from pathlib import Path

import psutil

from .errors import InputError

_BYTES_PER_PROCESS = 3e8  # the interpreter, its libraries and the compiled kernels
_BYTES_PER_ELEMENT = 140  # beyond the model's figure for a node. It tells with tetrahedra, which are six to a node.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def memory_limit(processes: int = 1) -> int:
    """What so many processes like this one may hold together: the machine's memory, the job's share, or `ulimit`'s."""
    limits = [psutil.virtual_memory().total]
    for path in _group_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        of_each, _ = resource.getrlimit(kind)
        if of_each != resource.RLIM_INFINITY:
            limits.append(processes * of_each)
    return min(limits)


def _group_limits() -> list[Path]:
    """The files of this process's control group and of those above it, in cgroup's versions 2 and 1."""
    group_of = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            group_of |= dict.fromkeys(controllers.split(","), group)

    files = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(group_of[controller].lstrip("/"))
        files += [_GROUPS / controller / group / name for group in (own, *own.parents)]
    return files


def memory_of_run(nodes: float, elements: float, bytes_per_node: float, processes: int) -> float:
    """The peak, summed over the processes that hold so many nodes and elements."""
    return nodes * bytes_per_node + elements * _BYTES_PER_ELEMENT + processes * _BYTES_PER_PROCESS


def require_memory(
    needed: float, what: str, remedy: str = "use a coarser mesh or more nodes", processes: int = 1
) -> None:
    if needed > (limit := memory_limit(processes)):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and this job may use {limit / 1e9:.1f} GB here: {remedy}"
        )


def return_free_memory() -> None:
    """glibc keeps the holes that a set-up's temporaries leave, and later large arrays do not fit into them."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def peak_memory() -> int:
    """The most that this process has held. Linux's ru_maxrss would count the parent's memory too."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
